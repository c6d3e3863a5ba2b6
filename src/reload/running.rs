//! Calls that are running code which has been edited.

use std::sync::Arc;

use pyo3::prelude::*;

use super::report::{Error, Place, Warning};
use super::source::Outline;
use super::transaction::Transaction;
use super::update::Update;
use crate::cpython::{Obj, frames, functions};

/// Code that has a new version.
pub struct Superseded<'py> {
    pub old: Obj<'py>,
    #[allow(dead_code)]
    pub new: Obj<'py>,
    pub place: Place,
    pub is_real: bool,
    #[allow(dead_code)]
    pub outlines: (Arc<Outline>, Arc<Outline>),
}

#[derive(Default)]
pub struct Plans<'py> {
    /// Edits at or after the statement that a module is executing, each with the module's globals.
    pub unreached: Vec<(Obj<'py>, Warning)>,
}

pub fn stop() {}

impl<'py> Transaction<'py> {
    pub fn plan_moves(&mut self, _: &[Update<'py>]) -> Result<(), Error> {
        let _ = self.options.update_frames;
        let running = frames::running_calls(self.py).into_iter().map(|call| call.code);
        let suspended = self
            .generators
            .iter()
            .filter_map(|it| ["gi_code", "cr_code", "ag_code"].iter().find_map(|name| it.getattr(*name).ok()));
        for code in running.chain(suspended).collect::<Vec<_>>() {
            if let Some(it) = self.superseded.iter().find(|it| it.is_real && it.old.is(&code)) {
                let message =
                    format!("a running call of `{}` finishes on its old code", functions::qualified_name_of(&code));
                self.report.warn(Some(it.place.clone()), message, "the next call runs the new code", false);
            }
        }
        self.report.warnings.extend(self.plans.unreached.drain(..).map(|(_, warning)| warning));
        Ok(())
    }

    pub fn start_moves(&mut self, _: &[Update<'py>]) {}
}
