//! A progress bar that shows only on a terminal, and only once the work has proved long.

use std::fmt::Display;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use costate::output::Status;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const DELAY: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(100);

/// The bar is cleared when this is dropped.
pub struct Activity {
    bar: ProgressBar,
    ticker: Option<(Sender<()>, JoinHandle<()>)>,
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner())
}

impl Activity {
    pub fn start(what: &'static str) -> Self {
        let bar = ProgressBar::hidden()
            .with_style(style("{spinner} {prefix} {elapsed}"))
            .with_prefix(what);
        let (stop, stopped) = mpsc::channel();
        let shown = bar.clone();
        let ticker = std::thread::Builder::new().spawn(move || {
            if stopped.recv_timeout(DELAY) == Err(RecvTimeoutError::Timeout) {
                shown.set_draw_target(ProgressDrawTarget::stderr());
                while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                    shown.tick();
                }
            }
        });
        Self { bar, ticker: ticker.ok().map(|ticker| (stop, ticker)) }
    }

    /// Says how much is done, out of how much at most, with a remark.
    pub fn show(&self, done: usize, limit: usize, remark: &str) {
        show(&self.bar, done, limit, &remark);
    }

    /// What a runner calls to move the bar.
    pub fn observer(&self) -> impl Fn(&Status) + Send + Sync + use<> {
        let bar = self.bar.clone();
        move |status| show(&bar, status.done, status.limit, status)
    }
}

fn show(bar: &ProgressBar, done: usize, limit: usize, remark: &dyn Display) {
    if bar.length() != Some(limit as u64) {
        bar.set_style(style("{spinner} {prefix} {bar:24} {pos}/{len} {msg}, {elapsed}"));
        bar.set_length(limit as u64);
    }
    bar.set_position(done as u64);
    if !bar.is_hidden() {
        bar.set_message(remark.to_string());
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        if let Some((stop, ticker)) = self.ticker.take() {
            drop(stop);
            let _ = ticker.join();
        }
        self.bar.finish_and_clear();
    }
}
