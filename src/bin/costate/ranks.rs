//! Dealing jobs out to the ranks of `mpirun`, as they come free.

use costate::Result;
use costate::output::internal::{Done, Queue, Work, bad_input};

/// Whether a launcher says that this process is one of several ranks.
pub fn are_several() -> bool {
    let is_above_one = |count: String| count.parse().is_ok_and(|count: usize| count > 1);
    let variables = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
    variables.into_iter().any(|name| std::env::var(name).is_ok_and(is_above_one))
}

#[cfg(not(feature = "mpi"))]
pub fn deal(_: &Queue<'_>, _: Work<'_>, _: Done<'_>) -> Result<()> {
    Err(bad_input(
        "this process is one of several ranks, but it was built without MPI",
        Some("install it with `--features mpi`, or run one process, which uses every core"),
    ))
}

/// The first rank hands out the jobs, and works in a second thread meanwhile.
///
/// Every rank must call this. It returns only on the first, whose `queue` counts; the others exit.
#[cfg(feature = "mpi")]
pub fn deal(queue: &Queue<'_>, work: Work<'_>, done: Done<'_>) -> Result<()> {
    use costate::output::internal::failed_run;
    use mpi::traits::{Communicator, Destination, Source};
    const STOP: u64 = u64::MAX;
    const PAUSE: std::time::Duration = std::time::Duration::from_millis(1);

    let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled)
        .ok_or_else(|| failed_run("MPI was started twice"))?;
    let world = universe.world();
    if world.size() == 1 {
        return Err(bad_input(
            "the launcher started several ranks, but MPI sees only one",
            Some("launch with the `mpirun` of the library that this was built with"),
        ));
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
    // The job that each rank is working on. The first takes its own from the queue.
    let mut held = vec![None];
    held.extend((1..world.size()).map(hand_to));
    let mut outcome = Ok(());
    let mut finish = |job: usize, result: Vec<u8>| {
        if outcome.is_ok()
            && let Err(failure) = done(job, result)
        {
            queue.close();
            outcome = Err(failure);
        }
    };
    std::thread::scope(|scope| {
        let (sender, results) = std::sync::mpsc::channel();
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
            if let Some(job) = std::mem::replace(&mut held[rank as usize], hand_to(rank)) {
                finish(job, result);
            }
        }
        results.into_iter().for_each(|(job, result)| finish(job, result));
    });
    outcome
}
