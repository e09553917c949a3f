//! Tests of the whole: SQL on clusters inside this process, and the command with real processes.

mod api;
mod command;
mod concurrency;
mod corpus;
mod files;
mod harness;
mod memory;
mod planning;
mod processes;
mod random_joins;
mod s3;
mod scans;
mod sharing;
mod shell;
mod simulation;
mod standing;
mod traces;
