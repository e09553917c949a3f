//! The end of an operator, and its next life if it is in the step of a recursion.
//!
//! A step's operators are made afresh for each iteration. What does not depend on the work table, such as the hash table
//! of a join's constant side, is outside the step and is kept.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::plan::Kind;
use evenkeel_common::{OpId, Result};
use evenkeel_protocol::termination::EndCommand;

use super::Fragment;

impl Fragment {
    /// Acts on a step of end detection.
    pub fn on_end_command(self: &Arc<Self>, command: EndCommand) -> Result<()> {
        match command {
            EndCommand::Confirm { op, .. } => {
                self.tracker.lock().on_command(command);
                self.advance(op);
            }
            EndCommand::Ended { op, .. } => {
                // Another node may begin the next iteration first. Its rows must wait here.
                if self.plan[op].repeated_by.is_some() {
                    self.state(op).reset();
                }
                self.tracker.lock().on_command(command);
                self.unblock();
                self.release(op);
            }
            EndCommand::Repeat { op } => {
                self.create_operators(self.plan.step_of(op), None)?;
                self.state(op).is_closing.store(false, SeqCst);
                self.tracker.lock().on_command(command);
                self.unblock();
            }
        }
        Ok(())
    }

    /// Drops an operator that has ended, unless some iteration may need it again.
    fn release(&self, op: OpId) {
        let has_ended = |op: &OpId| self.tracker.lock().has_ended(*op);
        let may_repeat = |recursion: OpId| self.plan[recursion].repeated_by.is_some() || !has_ended(&recursion);
        let needs_it = |(other, _): (OpId, _)| {
            self.plan.partner(other) == Some(op) && self.plan[other].repeated_by.is_some_and(may_repeat)
        };
        if self.plan[op].repeated_by.is_some() || self.plan.iter().any(needs_it) {
            return;
        }
        self.state(op).release();
        for repeated in self.plan.step_of(op) {
            // A recursion without first rows ends while its step's tables are still being built.
            let table =
                self.plan.partner(repeated).filter(|it| matches!(self.plan[*it].kind, Kind::Build(_)) && has_ended(it));
            table.into_iter().chain([repeated]).for_each(|op| self.state(op).release());
        }
    }
}
