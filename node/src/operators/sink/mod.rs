//! Operators that keep a result from the client, and tell it where the rows are.

mod file;
mod keep;
mod write;

pub use self::keep::{Keep, KeptResults};
pub use self::write::Write;
