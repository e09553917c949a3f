//! The papers' formulas and our own, free of any I/O, so that the engine and the simulator decide alike.

pub mod homes;
pub mod memory;
pub mod pairing;
pub mod speed;
