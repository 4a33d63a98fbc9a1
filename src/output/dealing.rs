//! Dealing jobs out as workers come free. A result is bytes, so that it can come from another process.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use crate::Result;

/// Does the job with that number.
pub type Work<'a> = &'a (dyn Fn(usize) -> Vec<u8> + Sync);
/// Takes the result of the job with that number. An error ends the dealing.
pub type Done<'a> = &'a mut dyn FnMut(usize, Vec<u8>) -> Result<()>;
/// Has the work of each job done, and passes on each result as it comes.
pub type Dealer = fn(&Queue<'_>, Work<'_>, Done<'_>) -> Result<()>;

/// The jobs that nobody has taken.
pub struct Queue<'a> {
    jobs: &'a [usize],
    next: AtomicUsize,
}

impl<'a> Queue<'a> {
    pub(super) fn new(jobs: &'a [usize]) -> Self {
        Self { jobs, next: AtomicUsize::new(0) }
    }

    /// The next job.
    pub fn take(&self) -> Option<usize> {
        self.jobs.get(self.next.fetch_add(1, Ordering::Relaxed)).copied()
    }

    /// Drops the jobs that are left.
    pub fn close(&self) {
        self.next.store(self.jobs.len(), Ordering::Relaxed);
    }

    /// Works until no job is left, or nobody listens.
    pub fn serve(&self, work: Work<'_>, results: &mpsc::Sender<(usize, Vec<u8>)>) {
        while let Some(job) = self.take() {
            if results.send((job, work(job))).is_err() {
                break;
            }
        }
    }
}

/// The [`Dealer`] for one process.
pub fn among_threads(queue: &Queue<'_>, work: Work<'_>, done: Done<'_>) -> Result<()> {
    let threads = rayon::current_num_threads().min(queue.jobs.len());
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for sender in std::iter::repeat_n(sender, threads) {
            scope.spawn(move || queue.serve(work, &sender));
        }
        results.into_iter().try_for_each(|(job, result)| done(job, result))
    })
}
