//! Ctrl-C, SIGTERM and SIGHUP. They make a fit stop with the best so far, and wait while results are saved.
//! At any other time they end the command, as a second Ctrl-C always does. An ignored signal stays ignored.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::{register, register_conditional_shutdown};

/// The exit status of a process that a signal ends.
const INTERRUPTED: c_int = 130;

#[cfg(unix)]
const SIGNALS: [c_int; 3] = [SIGTERM, signal_hook::consts::SIGHUP, SIGINT];
#[cfg(not(unix))]
const SIGNALS: [c_int; 2] = [SIGTERM, SIGINT];

/// Whether whatever started the command has it ignore a signal, as `nohup` does.
#[cfg(unix)]
#[allow(unsafe_code)]
fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills in the present one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

#[cfg(not(unix))]
fn is_ignored(_: c_int) -> bool {
    false
}

static ENDS_AT_ONCE: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::<AtomicBool>::default();
    for signal in SIGNALS.into_iter().filter(|signal| !is_ignored(*signal)) {
        // Without a handler, a signal still ends the command and leaves earlier results whole.
        let _ = register_conditional_shutdown(signal, INTERRUPTED, Arc::clone(&ENDS_AT_ONCE));
        // The other two often come twice, as from a terminal and then from its shell.
        if signal == SIGINT {
            let _ = register_conditional_shutdown(signal, INTERRUPTED, Arc::clone(&flag));
        }
        let _ = register(signal, Arc::clone(&flag));
    }
    flag
});

/// From now on, a signal sets this flag in place of ending the command.
pub fn flag() -> Arc<AtomicBool> {
    Arc::clone(&FLAG)
}

/// Makes the first signal end the command, with the status of Ctrl-C.
pub fn end_at_once() {
    ENDS_AT_ONCE.store(true, Ordering::SeqCst);
    LazyLock::force(&FLAG);
}

/// Lets the command, which is about to save its results, finish that.
pub fn defer() {
    ENDS_AT_ONCE.store(false, Ordering::SeqCst);
    LazyLock::force(&FLAG);
}
