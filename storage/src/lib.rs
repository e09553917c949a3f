//! Finding, reading and writing the files that tables are made of.
//!
//! - [`io`] reads bytes from one version of a file, on a disk or in an object store. Its [`io::Storage`] is the engine's
//!   only way to either.
//! - [`formats`] reads a file's metadata, and decodes CSV, JSON and Arrow. A node's scan decodes Parquet pages itself.
//! - [`listing`] turns a path or a pattern into files.
//! - [`lake`] does that for Delta and Iceberg tables, by their metadata, and commits to Delta tables.
//! - [`table`] puts these together: a table's files, each with its schema, its pieces and its statistics.
//!
//! The coordinator does this for files that every node can read, and a node for those on its own disk.

pub mod formats;
pub mod io;
pub mod lake;
pub mod listing;
pub mod table;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::BoundedAllocator = evenkeel_common::fuzz::BoundedAllocator;
