//! Tests of the whole: SQL on clusters inside this process, and the command with real processes.
#![expect(clippy::disallowed_methods, reason = "tests use real threads and clocks")]

mod api;
mod command;
mod concurrency;
mod corpus;
mod estimates;
mod files;
mod harness;
mod imports;
mod limits;
mod memory;
mod one_thread;
mod output;
mod planning;
mod processes;
mod random_joins;
mod random_orders;
mod random_queries;
mod runtime_filters;
mod s3;
mod scans;
mod sharing;
mod shell;
mod simulation;
mod standing;
mod tables;
mod traces;
mod warehouse;
