//! What a file of any format tells about itself.

use std::path::PathBuf;

use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::plan::{FileVersion, Piece};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::kind::FileKind;
use super::text::SniffedFile;
use super::{ReadOptions, ipc, read_footer};
use crate::io::{Object, Storage};

/// A file's metadata.
#[derive(Debug)]
pub struct FileMetadata {
    pub storage: Storage,
    pub path: PathBuf,
    pub version: FileVersion,
    /// Its pieces, each with its number of rows.
    pub pieces: Vec<(Piece, u64)>,
    pub contents: Contents,
}

#[derive(Debug)]
pub enum Contents {
    Parquet(ArrowReaderMetadata),
    Text(SniffedFile),
    Arrow(SchemaRef),
}

impl FileMetadata {
    pub fn of(storage: &Storage, file: &Object, kind: FileKind, options: &ReadOptions) -> Result<Self> {
        let (pieces, contents) = match kind {
            FileKind::Parquet => {
                let footer = read_footer(file)?;
                let groups = footer.metadata().row_groups().iter().enumerate();
                (
                    groups.map(|(at, group)| (Piece::RowGroup(at), group.num_rows().max(0) as u64)).collect(),
                    Contents::Parquet(footer),
                )
            }
            FileKind::Csv | FileKind::Json => SniffedFile::of(file, kind == FileKind::Json, options)
                .map(|sniffed| (sniffed.pieces(), Contents::Text(sniffed)))?,
            FileKind::Arrow => ipc::read_metadata(file).map(|(schema, pieces)| (pieces, Contents::Arrow(schema)))?,
        };
        Ok(Self { storage: storage.clone(), path: file.path.clone(), version: file.version, pieces, contents })
    }

    /// See [`SniffedFile::presume`].
    pub fn presumed(storage: &Storage, file: &Object, options: &ReadOptions) -> Option<Self> {
        let sniffed = SniffedFile::presume(file, options)?;
        let (pieces, contents) = (sniffed.pieces(), Contents::Text(sniffed));
        Some(Self { storage: storage.clone(), path: file.path.clone(), version: file.version, pieces, contents })
    }

    /// The columns of a file that tells its own.
    pub fn schema(&self) -> Option<&SchemaRef> {
        match &self.contents {
            Contents::Parquet(footer) => Some(footer.schema()),
            Contents::Arrow(schema) => Some(schema),
            Contents::Text(_) => None,
        }
    }

    pub fn sniffed(&self) -> Option<&SniffedFile> {
        if let Contents::Text(sniffed) = &self.contents { Some(sniffed) } else { None }
    }
}
