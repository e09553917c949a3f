//! What a file of any format tells about itself.

use std::path::PathBuf;

use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::plan::{Piece, Stamp};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::kind::FileKind;
use super::text::Survey;
use super::{Options, ipc, read_footer};
use crate::io::{Object, Storage};

/// What a file shows by itself.
#[derive(Debug)]
pub struct Inspection {
    pub storage: Storage,
    pub path: PathBuf,
    pub stamp: Stamp,
    /// Each with its number of rows.
    pub pieces: Vec<(Piece, u64)>,
    pub contents: Contents,
}

#[derive(Debug)]
pub enum Contents {
    Parquet(ArrowReaderMetadata),
    Text(Survey),
    Arrow(SchemaRef),
}

impl Inspection {
    pub fn of(storage: &Storage, file: &Object, kind: FileKind, options: &Options) -> Result<Self> {
        let (pieces, contents) = match kind {
            FileKind::Parquet => {
                let footer = read_footer(file)?;
                let groups = footer.metadata().row_groups().iter().enumerate();
                (
                    groups.map(|(at, group)| (Piece::RowGroup(at), group.num_rows().max(0) as u64)).collect(),
                    Contents::Parquet(footer),
                )
            }
            FileKind::Csv | FileKind::Json => Survey::of(file, kind == FileKind::Json, options)
                .map(|survey| (survey.pieces(), Contents::Text(survey)))?,
            FileKind::Arrow => ipc::survey(file).map(|(schema, pieces)| (pieces, Contents::Arrow(schema)))?,
        };
        Ok(Self { storage: storage.clone(), path: file.path.clone(), stamp: file.stamp, pieces, contents })
    }

    /// The columns of a file that tells its own.
    pub fn schema(&self) -> Option<&SchemaRef> {
        match &self.contents {
            Contents::Parquet(footer) => Some(footer.schema()),
            Contents::Arrow(schema) => Some(schema),
            Contents::Text(_) => None,
        }
    }

    pub fn survey(&self) -> Option<&Survey> {
        if let Contents::Text(survey) = &self.contents { Some(survey) } else { None }
    }
}
