//! Delta Lake. A table's log has a JSON file of actions for each version, and now and then a checkpoint of all of them.

mod actions;
mod checkpoint;
mod commit;
mod log;
mod schema;
pub(super) mod statistics;

pub use self::commit::{Change, Committed, Layout, Writer};
pub(crate) use self::log::Log;
pub(super) use self::log::is_in_log;
pub(super) use self::schema::decimal;
pub use self::schema::storable;

pub(super) const LOG: &str = "_delta_log";
