//! Tests of the whole: SQL on clusters inside this process, and the command with real processes.

mod command;
mod concurrency;
mod corpus;
mod harness;
mod memory;
mod planning;
mod processes;
mod random_joins;
mod scans;
mod sharing;
mod simulation;
mod standing;
mod traces;
