//! Ctrl-C. A fit stops with the best so far; anything else, or a second Ctrl-C, ends the command.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

/// The exit status of a process that Ctrl-C ends.
const INTERRUPTED: i32 = 130;

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// The flag that the first Ctrl-C sets from now on.
pub fn flag() -> Arc<AtomicBool> {
    // Without a handler, Ctrl-C still ends the command and leaves earlier results whole.
    let _ = ctrlc::set_handler(|| {
        if FLAG.swap(true, Ordering::Relaxed) {
            std::process::exit(INTERRUPTED);
        }
    });
    Arc::clone(&FLAG)
}

/// Makes the first Ctrl-C end the command, even during a fit.
pub fn end_at_once() {
    let _ = ctrlc::set_handler(|| std::process::exit(INTERRUPTED));
}
