//! Holding the end of a choose node back, if the sizes that it has found are far from their estimates.

use evenkeel_common::plan::Kind;
use evenkeel_common::{NodeId, Result};
use evenkeel_protocol::messages::Command;
use evenkeel_protocol::termination::EndCommand;

use super::Supervisor;
use crate::execution::running::{Choice, Delivery, Failure};

/// A size is far from its estimate by this factor, unless both are under this many batches.
const ERROR_MAX: f64 = 3.0;
const SMALL_BATCHES: f64 = 2.0;

/// A plan's choose nodes come one after another.
#[derive(Default)]
pub struct OpenChoice {
    /// The rows of each store so far.
    rows: Vec<u64>,
    held: Vec<(NodeId, EndCommand)>,
    /// It is offered once the stores' rows are committed, since another plan would not commit them.
    waiting: Option<Choice>,
}

impl OpenChoice {
    pub fn is_open(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }
    pub fn add(&mut self, rows: Vec<u64>) {
        self.rows.resize(rows.len(), 0);
        self.rows.iter_mut().zip(rows).for_each(|(sum, rows)| *sum += rows);
    }
}

impl Supervisor {
    /// Sends the commands of end detection, unless the client is to choose first.
    pub(super) fn announce(&mut self, commands: Vec<(NodeId, EndCommand)>) -> Result<(), Failure> {
        if let Some((_, EndCommand::Ended { op, .. })) = commands.first()
            && let Kind::Choose { stores } = &self.plan[*op].kind
        {
            let sizes = Vec::from_iter(stores.iter().copied().zip(std::mem::take(&mut self.choice.rows)));
            let is_surprise = |(store, rows): &(_, u64)| {
                let (found, expected) = (*rows as f64, self.plan[*store].rows_estimate);
                // An empty build ends its join anyway.
                *rows > 0
                    && found.max(expected)
                        > (ERROR_MAX * found.min(expected)).max(SMALL_BATCHES * self.settings.batch_rows as f64)
            };
            if sizes.iter().filter(|(store, _)| self.plan[*op].after.contains(store)).any(is_surprise) {
                self.choice.waiting = Some(Choice { query: self.query, op: *op, sizes });
                self.choice.held = commands;
                return self.consider_wave();
            }
        }
        Ok(self.send_end_commands(commands)?)
    }

    pub(super) fn offer_choice(&mut self) {
        self.choice.waiting.take().map(|choice| self.client.send(Ok(Delivery::Choice(choice))));
    }

    pub(super) fn resume(&mut self) -> Result<()> {
        let held = std::mem::take(&mut self.choice.held);
        self.send_end_commands(held)
    }

    fn send_end_commands(&mut self, commands: Vec<(NodeId, EndCommand)>) -> Result<()> {
        if let Some((_, EndCommand::Ended { op, .. })) = commands.first() {
            self.waves.ended.insert(*op);
            if matches!(self.plan[*op].kind, Kind::Choose { .. }) {
                self.epoch.note_choice(*op);
            }
        }
        commands.into_iter().try_for_each(|(node, command)| self.send(node, Command::End(command)))
    }
}
