//! Encoding rows as files.

mod adapters;
mod cells;
mod csv;
mod encoder;
mod parquet;

pub use self::adapters::{Adapted, json_writer};
pub use self::cells::texts;
pub use self::csv::{CsvEncoder, CsvStyle};
pub use self::encoder::FileEncoder;
pub use self::parquet::parquet_properties;
