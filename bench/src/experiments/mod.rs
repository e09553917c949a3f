//! Checking, storing and charting benchmark runs, and the papers' experiments.

pub mod answers;
pub mod chart;
pub mod papers;
pub mod results;
pub mod sizing;
