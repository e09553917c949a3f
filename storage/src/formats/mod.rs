//! The file formats: telling which one a file is in, reading its metadata, and decoding it.

mod blocks;
mod ipc;
pub(crate) mod kind;
mod metadata;
mod options;
mod parquet;
pub(crate) mod text;
pub(crate) mod types;
pub mod write;

pub use self::blocks::{RowBlock, RowBlocks, decode, pull};
pub use self::kind::format_of;
pub(crate) use self::metadata::{Contents, FileMetadata};
pub use self::options::ReadOptions;
pub use self::parquet::read_footer;
pub use self::types::common_type;
