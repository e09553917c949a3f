//! A lake table's files, as those of any table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use datafusion_common::Column;
use evenkeel_common::expr::folded;
use evenkeel_common::plan::{FileVersion, Shape};
use evenkeel_common::{Error, Result};
use roaring::RoaringBitmap;

use super::{Bounds, DataFile, FOOTERS_AT_ONCE, Opened, Pieces, Scope, TableFiles};
use crate::formats::kind::FileKind;
use crate::formats::{Contents, FileMetadata};
use crate::io::is_url;
use crate::lake::{DeletionReader, FileMapping, LakeFile, Snapshot};
use crate::listing::PartitionFilter;
use crate::listing::partitions::may_hold;

/// With more files, the table's own statistics rule files out before any footer is read.
const WHOLE_FILES_MAX: usize = 64;

/// What has been learnt of the files of one snapshot.
#[derive(Debug)]
pub struct LakeFiles {
    snapshot: Arc<Snapshot>,
    opened: Vec<std::sync::OnceLock<Arc<DataFile>>>,
}

impl LakeFiles {
    pub fn of(snapshot: Arc<Snapshot>, known: Option<Arc<Self>>) -> Arc<Self> {
        let known = known.filter(|known| Arc::ptr_eq(&known.snapshot, &snapshot));
        known.unwrap_or_else(|| Arc::new(Self { opened: vec![Default::default(); snapshot.files.len()], snapshot }))
    }

    pub fn open(&self, table: &TableFiles, scope: &Scope) -> Result<Opened> {
        let (Snapshot { schema, files, .. }, roots) = (&*self.snapshot, &table.roots);
        let wanted = match scope {
            Scope::Outline if files.len() > WHOLE_FILES_MAX => Vec::new(),
            Scope::Passing(filter) => self.passing(filter),
            _ => Vec::from_iter(0..files.len()),
        };
        let new = Vec::from_iter(wanted.iter().copied().filter(|at| self.opened[*at].get().is_none()));
        let (deletions, at_once) =
            (DeletionReader::new(roots), if is_url(table.path()) { FOOTERS_AT_ONCE } else { new.len() / 16 });
        table.metadata_cache.make_room_for(wanted.len());
        roots.storage.map(&new, at_once.min(FOOTERS_AT_ONCE), |at| {
            let (path, version) = (roots.admit(&files[*at].path)?, FileVersion::of_length(files[*at].bytes));
            let metadata = table.inspect(&path, version, Some(FileKind::Parquet))?;
            let file =
                self.data_file(&files[*at], metadata, &deletions, table).map_err(|cause| cause.in_file(&path))?;
            Ok(_ = self.opened[*at].set(Arc::new(file)))
        })?;
        let opened = wanted.iter().filter_map(|at| self.opened[*at].get().cloned()).collect();
        Ok(Opened { files: opened, is_whole: wanted.len() == files.len(), columns: Some(schema.clone()) })
    }

    /// The positions of the files that may have rows which pass.
    fn passing(&self, PartitionFilter { predicate, .. }: &PartitionFilter) -> Vec<usize> {
        let Snapshot { schema, files, .. } = &*self.snapshot;
        let column = |column: &Column| {
            let mut alike =
                (0..schema.fields().len()).filter(|at| folded(schema.field(*at).name()) == folded(&column.name));
            let at = alike.next().filter(|_| alike.next().is_none())?;
            let [min, max, nulls] = self.snapshot.bounds(at)?.clone();
            let is_key = files.iter().all(|file| file.partition.iter().any(|(key, _)| *key == at));
            Some((column.name.clone(), is_key, Bounds { min, max, nulls }))
        };
        let known = Vec::from_iter(predicate.column_refs().into_iter().filter_map(column));
        let rows = Vec::from_iter(files.iter().map(|file| file.rows.unwrap_or(u64::MAX)));
        let bounds = |column: &Column| known.iter().find(|(name, ..)| *name == column.name).map(|(.., bounds)| bounds);
        let ruled_out = Pieces { rows: &rows, bounds: &bounds }.ruled_out(predicate);
        let keys =
            known.iter().filter(|(_, is_key, _)| *is_key).map(|(name, _, bounds)| (name, bounds.min.clone(), true));
        let holds = RecordBatch::try_from_iter_with_nullable(keys).ok().and_then(|keys| may_hold(predicate, &keys));
        let may_pass = |at: &usize| {
            ruled_out.as_ref().is_none_or(|it| !it.value(*at)) && holds.as_ref().is_none_or(|it| it.value(*at))
        };
        (0..files.len()).filter(may_pass).collect()
    }

    fn data_file(
        &self,
        file: &LakeFile,
        metadata: Arc<FileMetadata>,
        deletions: &DeletionReader,
        table: &TableFiles,
    ) -> Result<DataFile> {
        let (Snapshot { schema, mapped, .. }, Contents::Parquet(footer)) = (&*self.snapshot, &metadata.contents) else {
            return Err(Error::invalid("it is not Parquet"));
        };
        let FileMapping { mut names, nested } = FileMapping::new(mapped, footer)?;
        let mut constants = table.file_name_of(&file.path);
        for (at, value) in &file.partition {
            let name = schema.field(*at).name();
            names.iter_mut().filter(|own| *own == name).for_each(|own| own.insert(0, '\0'));
            constants.push((name.clone(), value.to_array()?));
        }
        let (deleted, mut first) = (deletions.deleted_rows(file, mapped)?, 0);
        let mut opened = DataFile::in_lake(metadata.clone(), &names, constants);
        let shape = |data_type| Shape(Arc::new(Schema::new(vec![Field::new("", data_type, true)])));
        opened.renamed = nested.into_iter().map(|(at, data_type)| (at, shape(data_type))).collect();
        let mut positions = deleted.iter().peekable();
        for (at, (_, rows)) in metadata.pieces.iter().enumerate() {
            let own = std::iter::from_fn(|| positions.next_if(|position| *position < first + rows));
            let own = own.map(|position| u32::try_from(position - first)).collect::<Result<RoaringBitmap, _>>();
            let (own, mut bytes) = (own.map_err(Error::invalid)?, Vec::new());
            own.serialize_into(&mut bytes).map_err(Error::internal)?;
            opened.deleted.extend((!own.is_empty()).then(|| (at, bytes.into())));
            first += rows;
        }
        Ok(opened)
    }
}
