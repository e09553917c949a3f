//! Range, band and overlap joins. Each key's rows are sorted by one side of an inequality, and a probe narrows its run to
//! the rows that can pass. The residual still decides, so it is enough never to leave out a row that would pass.
//!
//! Every inequality is put as `build <= probe`, on [`Words`]. The first gives a run's end by binary search. The second
//! gives its start, from the least word so far: for intervals sorted by their starts, that is the latest end.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::expr::evaluate;
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::{Expression, Inequality};

use super::bucket::Bucket;
use super::run::MatchRun;
use crate::kernels::batches::take_rows;
use crate::kernels::expression::compile;
use crate::kernels::words::Words;

/// One side of each of a join's inequalities.
#[derive(Clone)]
pub struct Bounds {
    values: Vec<(Arc<dyn PhysicalExpr>, SortOptions)>,
    is_build: bool,
}

impl Bounds {
    pub fn of_build(inequalities: &[Inequality], schema: &SchemaRef) -> Result<Self> {
        Self::new(inequalities.iter().map(|it| (&it.build, it.is_lower_bound)), schema, true)
    }

    pub fn of_probe(inequalities: &[Inequality], schema: &SchemaRef) -> Result<Self> {
        Self::new(inequalities.iter().map(|it| (&it.probe, it.is_lower_bound)), schema, false)
    }

    fn new<'a>(
        sides: impl Iterator<Item = (&'a Expression, bool)>,
        schema: &SchemaRef,
        is_build: bool,
    ) -> Result<Self> {
        // A NULL passes nothing, so it goes where it narrows most.
        let side = |(value, descending): (&Expression, bool)| {
            Ok((compile(value, schema)?, SortOptions { descending, nulls_first: !is_build }))
        };
        Ok(Self { values: sides.map(side).collect::<Result<_>>()?, is_build })
    }

    /// The words of each inequality. A value that fails rules nothing out, since the residual may never get to it.
    fn words(&self, rows: &RecordBatch) -> Vec<Vec<u64>> {
        let words = |(value, options): &(Arc<dyn PhysicalExpr>, SortOptions)| match evaluate(&**value, rows) {
            Ok(values) => Words::new(&canonical(&values), *options).words,
            Err(_) => vec![if self.is_build { 0 } else { u64::MAX }; rows.num_rows()],
        };
        self.values.iter().map(words).collect()
    }

    /// Sorts each key's rows, and indexes them. Rows that are sorted already stay in place, as those of a copy must.
    pub fn index(&self, mut bucket: Bucket) -> Result<Bucket> {
        if self.values.is_empty() || bucket.starts.is_empty() {
            return Ok(bucket);
        }
        let mut starts = [&bucket.starts[..], &bucket.collisions].concat();
        starts.sort_unstable();
        let runs = || starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        let words = self.words(&bucket.rows);
        let mut sorted = Vec::from_iter(words[0].iter().copied().zip(0u32..));
        runs().for_each(|run| sorted[run].sort_unstable());
        let mut words = Vec::from_iter(
            words.iter().map(|words| Vec::from_iter(sorted.iter().map(|(_, row)| words[*row as usize]))),
        );
        for least in &mut words[1..] {
            runs().flat_map(|run| run.skip(1)).for_each(|row| least[row] = least[row].min(least[row - 1]));
        }
        bucket.rows = take_rows(&bucket.rows, &UInt32Array::from_iter_values(sorted.iter().map(|(_, row)| *row)))?;
        bucket.bytes += 8 * words.len() * sorted.len();
        bucket.bounds = words.into();
        Ok(bucket)
    }

    /// Narrows the runs of some probe rows, and drops those that become empty.
    pub fn narrow(&self, runs: &mut Vec<MatchRun>, probes: &RecordBatch, buckets: &[Bucket]) {
        if self.values.is_empty() || runs.iter().all(|run| run.len == 1) {
            return;
        }
        let words = self.words(probes);
        runs.retain_mut(|run| {
            let bounds = &buckets[run.bucket.index()].bounds;
            let (row, start, mut end) = (run.row as usize, run.start as usize, run.rows().end as usize);
            if let Some(sorted) = bounds.first() {
                end = start + sorted[start..end].partition_point(|word| *word <= words[0][row]);
            }
            let passed =
                bounds.get(1).map_or(0, |least| least[start..end].partition_point(|word| *word > words[1][row]));
            (run.start, run.len) = ((start + passed) as u32, (end - start - passed) as u32);
            run.len > 0
        });
    }
}
