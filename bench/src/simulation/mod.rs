//! The real coordinator and nodes in one thread, on virtual time. One seed decides everything that happens.
//!
//! A [`World`] has processes, whose clocks, executors and entropy are simulated. They talk over a [`Network`], and read
//! [`Files`] through a [`Disk`]. Two things are built on that. [`faults`] runs SQL while things go wrong, and checks the
//! answers. [`Machines`] times joins on clusters of any size, with a few real rows that each stand for many.

/// The seams' traits want `Debug`, and these types hold closures, or each other.
macro_rules! debug_by_name {
    ($($type:ty),+) => {$(
        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(stringify!($type))
            }
        }
    )+};
}

mod array;
mod disk;
pub mod faults;
mod model;
mod network;
mod process;
mod world;

pub use self::array::{Access, Array, Disks};
pub use self::disk::{Contents, Disk, Files};
pub use self::model::{Kind, Machines, OneJoin, Operator, Outcome, Profile, Route, Skew, Workload, nodes};
pub use self::network::{Links, Network};
pub use self::process::Process;
pub use self::world::World;

/// What every simulated time says of itself.
pub const LABEL: &str = "SIMULATED, not measured";
