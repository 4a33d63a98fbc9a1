//! A command that works on one study.

use costate::output::{LoadedStudy, Task, internal};
use costate::{ErrorKind, Result};

use crate::arguments::StudyCommand;
use crate::progress::Activity;
use crate::{interrupt, publish};

pub fn run(command: &StudyCommand) -> Result<()> {
    let (arguments, task) = command.split();
    let destination = &arguments.destination;
    let activity = Activity::start(task.name());
    let study = LoadedStudy::read(&arguments.study, &arguments.reader())?;
    destination.prepare()?;

    let mut runner = publish::runner(&activity);
    if matches!(task, Task::Fit(_)) {
        runner = runner.interrupt(interrupt::flag());
    }
    match runner.run(&study, &task) {
        Ok(outcome) => destination.publish(outcome, activity),
        Err(error) => {
            drop(activity);
            if destination.json && error.kind() != ErrorKind::Input {
                publish::print(&internal::failure_json(&study, &task, &error))?;
            }
            Err(error)
        }
    }
}
