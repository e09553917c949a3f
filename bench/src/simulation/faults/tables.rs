//! Random tables, and their files.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// Every table and every subquery has these three columns, so that any can be the input of any.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    /// From 0 to 999.
    pub v: i64,
    pub k: Option<i64>,
    pub s: Arc<str>,
}

pub struct Table {
    pub name: String,
    /// A folder, or a URL.
    pub location: PathBuf,
    /// None for CSV.
    row_group_rows: Option<usize>,
    /// The rows of each file.
    pub files: Vec<Vec<Row>>,
    /// What its first file has once it has changed.
    pub changed: Vec<Row>,
}

impl Table {
    pub fn random(name: String, random: &mut SmallRng) -> Self {
        let mut one_of = |choices: &[usize]| *choices.choose(random).expect("there are some");
        let (files, rows_max, keys) =
            (one_of(&[1, 2, 3, 5]), one_of(&[4, 30, 60, 120]), one_of(&[3, 40, 400, 4000]) as i64);
        let (width, hot_percent, row_group_rows) =
            (one_of(&[1, 1, 1, 20, 20, 1500]), one_of(&[0, 0, 20, 70]), one_of(&[0, 10, 50]));
        let location = format!("{}/{name}", if random.random_bool(0.25) { "s3://bucket" } else { "" }).into();
        let mut rows = || {
            let row = |number| {
                let k = if random.random_range(0..100) < hot_percent { 1 } else { random.random_range(0..keys) };
                // A CSV file's first row shows the types of its columns.
                let k = (number == 0 || random.random_bool(0.95)).then_some(k);
                let (v, text) = (random.random_range(0..1000), random.random_range(0..200).to_string());
                Row { k, v, s: ["s", &text, &"x".repeat(width.saturating_sub(text.len()))].concat().into() }
            };
            Vec::from_iter((0..rows_max).map(row))
        };
        let (files, changed) = ((0..files).map(|_| rows()).collect(), rows());
        Self { name, location, row_group_rows: (row_group_rows > 0).then_some(row_group_rows), files, changed }
    }

    pub fn path(&self, file: usize) -> PathBuf {
        self.location.join(format!("{file}.{}", if self.row_group_rows.is_some() { "parquet" } else { "csv" }))
    }

    /// Its rows before its first file has changed, or after.
    pub fn rows(&self, has_changed: bool) -> Vec<Row> {
        let first = if has_changed { &self.changed } else { &self.files[0] };
        first.iter().chain(self.files[1..].iter().flatten()).cloned().collect()
    }

    pub fn encode(&self, rows: &[Row]) -> Vec<u8> {
        let Some(row_group_rows) = self.row_group_rows else {
            let line = |Row { k, v, s }: &Row| format!("{},{v},{s}\n", k.map_or_else(String::new, |k| k.to_string()));
            return format!("k,v,s\n{}", String::from_iter(rows.iter().map(line))).into();
        };
        let columns: [(_, ArrayRef, _); 3] = [
            ("k", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.k))), true),
            ("v", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.v))), true),
            ("s", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.s))), true),
        ];
        let write = || {
            let batch = RecordBatch::try_from_iter_with_nullable(columns)?;
            let properties = WriterProperties::builder().set_max_row_group_row_count(Some(row_group_rows)).build();
            let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties))?;
            writer.write(&batch)?;
            writer.into_inner()
        };
        write().expect("these rows can be written to memory")
    }
}
