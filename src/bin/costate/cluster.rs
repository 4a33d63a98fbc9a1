//! Dealing jobs out as workers come free: to threads or, under `mpirun`, to ranks.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc;

use crate::failure::Failure;

type Work<'a> = &'a (dyn Fn(usize) -> Vec<u8> + Sync);
type Done<'a> = &'a mut dyn FnMut(usize, Vec<u8>) -> Result<(), Failure>;

/// The jobs that nobody has taken.
struct Queue<'a> {
    jobs: &'a [usize],
    next: AtomicUsize,
}

impl Queue<'_> {
    fn take(&self) -> Option<usize> {
        self.jobs.get(self.next.fetch_add(1, Ordering::Relaxed)).copied()
    }

    /// Works until no job is left, or nobody listens.
    fn serve(&self, work: Work<'_>, results: &mpsc::Sender<(usize, Vec<u8>)>) {
        while let Some(job) = self.take()
            && results.send((job, work(job))).is_ok()
        {}
    }
}

/// Set once jobs are being dealt, so that a job does not deal its own.
static IS_DEALING: AtomicBool = AtomicBool::new(false);

/// Whether a launcher says that this process is one of several ranks, and they have no work yet.
pub fn has_ranks() -> bool {
    let counts = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"].map(std::env::var);
    !IS_DEALING.load(Ordering::Relaxed)
        && counts
            .into_iter()
            .flatten()
            .any(|count| count.parse().is_ok_and(|count: usize| count > 1))
}

/// Does the `work` of each job, and gives each result to `done` as it comes.
///
/// Among ranks, every one must call it. It returns only on the first, whose `jobs` count; the others exit.
pub fn deal(jobs: &[usize], work: Work<'_>, done: Done<'_>) -> Result<(), Failure> {
    let queue = &Queue { jobs, next: AtomicUsize::new(0) };
    if has_ranks() {
        IS_DEALING.store(true, Ordering::Relaxed);
        return among_ranks(queue, work, done);
    }
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for sender in std::iter::repeat_n(sender, rayon::current_num_threads().min(jobs.len())) {
            scope.spawn(move || queue.serve(work, &sender));
        }
        results.into_iter().try_for_each(|(job, result)| done(job, result))
    })
}

#[cfg(not(feature = "mpi"))]
fn among_ranks(_: &Queue<'_>, _: Work<'_>, _: Done<'_>) -> Result<(), Failure> {
    Err(Failure::input("this process is one of several ranks, but it was built without MPI".into())
        .with_help("install it with `--features mpi`, or run one process, which uses every core"))
}

/// The first rank hands out the jobs, and works in a second thread meanwhile.
#[cfg(feature = "mpi")]
fn among_ranks(queue: &Queue<'_>, work: Work<'_>, done: Done<'_>) -> Result<(), Failure> {
    use mpi::traits::{Communicator, Destination, Source};
    const STOP: u64 = u64::MAX;
    const PAUSE: std::time::Duration = std::time::Duration::from_millis(1);

    let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled)
        .ok_or_else(|| Failure::run("MPI was started twice".into()))?;
    let world = universe.world();
    if world.size() == 1 {
        return Err(Failure::input(
            "the launcher started several ranks, but MPI sees only one".into(),
        )
        .with_help("launch with the `mpirun` of the library that this was built with"));
    } else if world.rank() > 0 {
        while let (job, _) = world.process_at_rank(0).receive::<u64>()
            && job != STOP
        {
            world.process_at_rank(0).send(&work(job as usize)[..]);
        }
        drop(universe);
        std::process::exit(0);
    }
    let hand_to = |rank: i32| {
        let job = queue.take();
        world.process_at_rank(rank).send(&job.map_or(STOP, |job| job as u64));
        job
    };
    let (mut held, mut outcome) =
        (Vec::from_iter([None].into_iter().chain((1..world.size()).map(hand_to))), Ok(()));
    let mut finish = |job: usize, result: Vec<u8>| {
        if outcome.is_ok()
            && let Err(failure) = done(job, result)
        {
            queue.next.store(queue.jobs.len(), Ordering::Relaxed);
            outcome = Err(failure);
        }
    };
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        scope.spawn(move || queue.serve(work, &sender));
        while held.iter().any(Option::is_some) {
            results.try_iter().for_each(|(job, result)| finish(job, result));
            let Some(rank) =
                world.any_process().immediate_probe().map(|status| status.source_rank())
            else {
                std::thread::sleep(PAUSE);
                continue;
            };
            let (result, _) = world.process_at_rank(rank).receive_vec::<u8>();
            std::mem::replace(&mut held[rank as usize], hand_to(rank))
                .into_iter()
                .zip([result])
                .for_each(|(job, result)| finish(job, result));
        }
        results.into_iter().for_each(|(job, result)| finish(job, result));
    });
    outcome
}
