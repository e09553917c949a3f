//! Applying a scan's predicates and runtime filters while it decodes. Each test sees only the rows that passed those
//! before it, and only its own columns. The other columns are decoded last, for the rows that are left.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Decimal128Type, SchemaRef};
use datafusion_expr::Expr;
use datafusion_expr::utils::split_conjunction;
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::plan::{self, Stage};

use super::lazy_column::{ColumnReader, LazyColumn};
use crate::kernels::expression::compile;
use crate::kernels::keep_rows;
use crate::operators::OperatorSetup;
use crate::operators::join::RuntimeFilter;
use crate::operators::sort::TopBound;

/// A runtime filter that passes more than this share is not worth its time, and is skipped for the rest of that part.
const PASSING_SHARE_MAX: f64 = 0.75;
/// A larger dictionary is likely to have about as many values as there are rows left to test.
const TESTED_DICTIONARY_MAX: usize = 16_384;
/// A part's possible keys are tried this many at a time. Mostly one of the first matches.
const TRIED_KEYS: usize = 1024;

/// What a part's statistics say of a column that its file stores as integers.
pub struct Span<'a> {
    pub values: RangeInclusive<i64>,
    /// The column's type in the file.
    pub stored: &'a DataType,
    pub has_nulls: bool,
}

enum Check {
    Predicate { predicate: Arc<dyn PhysicalExpr>, is_volatile: bool },
    Keys(Arc<RuntimeFilter>),
    Bound(Arc<TopBound>),
}

struct Test {
    columns: Vec<usize>,
    schema: SchemaRef,
    check: Check,
}

impl Test {
    fn passing(&self, batch: &RecordBatch) -> Result<BooleanBuffer> {
        match &self.check {
            Check::Keys(filter) => filter.may_match(batch),
            Check::Bound(bound) => Ok(bound.passing(batch.column(0))),
            Check::Predicate { predicate, .. } => {
                let (truths, valid) =
                    conform(evaluate(&**predicate, batch)?, &DataType::Boolean)?.as_boolean().clone().into_parts();
                Ok(valid.map_or_else(|| truths.clone(), |valid| &truths & valid.inner()))
            }
        }
    }

    /// Whether any of these keys, which their file has as `stored`, might match.
    fn passes_any(&self, keys: RangeInclusive<i64>, stored: &DataType) -> Result<bool> {
        for first in keys.clone().step_by(TRIED_KEYS) {
            let tried = Int64Array::from_iter_values((first..=*keys.end()).take(TRIED_KEYS));
            let tried: ArrayRef = match stored {
                DataType::Decimal128(..) => {
                    Arc::new(tried.unary::<_, Decimal128Type>(i128::from).with_data_type(stored.clone()))
                }
                _ => Arc::new(tried),
            };
            let (rows, tried) = (tried.len(), conform(conform(tried, stored)?, self.schema.field(0).data_type())?);
            if self.passing(&batch_of(&self.schema, vec![tried], rows)?)?.count_set_bits() > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The test's result for each value of a dictionary, and then for NULL. If the test fails on some value, an earlier
    /// test may guard against that value, so the rows are then tested one by one.
    fn on_dictionary(&self, values_at: &LazyColumn) -> Option<Vec<bool>> {
        let is_steady = !matches!(self.check, Check::Predicate { is_volatile: true, .. } | Check::Bound(_));
        let dictionary = values_at.dictionary().filter(|values| is_steady && values.len() <= TESTED_DICTIONARY_MAX)?;
        let data_type = self.schema.field(0).data_type();
        let mut results = Vec::new();
        for values in [dictionary.select(None, data_type).ok()?, new_null_array(data_type, 1)] {
            results.extend(&self.passing(&batch_of(&self.schema, vec![values.clone()], values.len()).ok()?).ok()?);
        }
        Some(results)
    }
}

/// A scan's tests: its first filter, and the runtime filters of the joins and the top-N that it feeds.
pub struct ScanFilter {
    tests: Vec<Test>,
    keep: Vec<usize>,
    read: SchemaRef,
    kept: SchemaRef,
}

impl ScanFilter {
    pub fn new(setup: &OperatorSetup, op: &plan::Operator, scan: &plan::Scan) -> Result<Arc<Self>> {
        let read = op.made.0.clone();
        let (terms, keep) = match op.stages.first() {
            Some(Stage::Filter { predicate, keep }) => (split_conjunction(predicate), keep.clone()),
            _ => (Vec::new(), (0..read.fields().len()).collect()),
        };
        let columns_of = |term: &Expr| -> Vec<usize> {
            let read_by_term = term.column_refs();
            (0..read.fields().len())
                .filter(|at| read_by_term.contains(&datafusion_common::Column::from_name(read.field(*at).name())))
                .collect()
        };
        let mut tests = Vec::new();
        // The order stays as written, since one term may guard the next.
        for terms in terms.chunk_by(|a, b| columns_of(a) == columns_of(b)) {
            let predicate = terms[1..].iter().fold(terms[0].clone(), |all, term| all.and((*term).clone()));
            let (columns, is_volatile) = (columns_of(&predicate), predicate.is_volatile());
            let schema = Arc::new(read.project(&columns)?);
            tests.push(Test {
                check: Check::Predicate { predicate: compile(&predicate, &schema)?, is_volatile },
                columns,
                schema,
            });
        }
        if let Some((top, column)) = scan.top_n {
            let check = Check::Bound(setup.runtime_filters.top_bounds[&top].clone());
            tests.push(Test { columns: vec![column], schema: Arc::new(read.project(&[column])?), check });
        }
        for (build, columns) in &scan.runtime_filters {
            let check = Check::Keys(setup.runtime_filters.keys[build].clone());
            tests.push(Test { columns: columns.clone(), schema: Arc::new(read.project(columns)?), check });
        }
        Ok(Arc::new(Self { tests, kept: Arc::new(read.project(&keep)?), keep, read }))
    }
}

#[derive(Clone, Default)]
struct TestState {
    /// The test's results on the column's dictionary. None until a dictionary has been seen.
    results: Option<Option<Vec<bool>>>,
    is_dropped: bool,
}

/// A scan's filter, with its state for one part.
pub struct PartFilter {
    filter: Arc<ScanFilter>,
    /// One for each test.
    states: Vec<TestState>,
    constants: Vec<(usize, plan::Rows)>,
}

impl PartFilter {
    pub fn new(filter: Arc<ScanFilter>, file: &plan::ScanFile) -> Self {
        Self { states: vec![TestState::default(); filter.tests.len()], filter, constants: file.constants.clone() }
    }

    /// Whether a runtime filter passes none of the keys that a part can have, so that the part need not be read. A
    /// join's filter is tried on every key of a narrow span, which also finds gaps in the build side.
    pub fn rules_out<'a>(&self, rows: usize, span: impl Fn(usize) -> Option<Span<'a>>) -> bool {
        let span = |column: &usize| span(*column).filter(|_| self.constants.iter().all(|(at, _)| at != column));
        self.filter.tests.iter().any(|test| {
            let [column] = &test.columns[..] else { return false };
            let passes = match (&test.check, span(column)) {
                (Check::Keys(filter), Some(Span { values, stored, .. }))
                    if filter.is_bitmap()
                        && values.end().abs_diff(*values.start()) / 4 < rows as u64
                        && !stored.is_decimal() =>
                {
                    test.passes_any(values, stored)
                }
                (Check::Bound(bound), Some(Span { values, stored, has_nulls }))
                    if !(has_nulls && bound.options.nulls_first) =>
                {
                    let best = *if bound.options.descending { values.end() } else { values.start() };
                    test.passes_any(best..=best, stored)
                }
                _ => Ok(true),
            };
            passes.is_ok_and(|passes| !passes)
        })
    }

    /// Returns the rows that pass, of `rows` rows. `column` is called at most once for each column.
    pub fn apply(&mut self, rows: usize, mut column: impl FnMut(usize) -> Result<LazyColumn>) -> Result<RecordBatch> {
        let mut lazy_columns: Vec<Option<LazyColumn>> = vec![None; self.filter.read.fields().len()];
        for (at, value) in &self.constants {
            let value = value.column(0);
            lazy_columns[*at] = Some(LazyColumn::new(value.clone(), Some(vec![0; rows].into()), value.data_type()));
        }
        let mut values_at = |at: usize| {
            Ok::<_, evenkeel_common::Error>(match &lazy_columns[at] {
                Some(values_at) => values_at.clone(),
                None => lazy_columns[at].insert(column(at)?).clone(),
            })
        };
        let mut passed: Option<UInt32Array> = None;
        let count = |passed: &Option<UInt32Array>| passed.as_ref().map_or(rows, Array::len);
        let select = |lazy_columns: Vec<LazyColumn>, schema: &SchemaRef, passed: &Option<UInt32Array>| {
            let columns = lazy_columns
                .iter()
                .zip(schema.fields())
                .map(|(values_at, field)| values_at.select(passed.as_ref(), field.data_type()));
            batch_of(schema, columns.collect::<Result<_>>()?, count(passed))
        };

        for (test, memory) in self.filter.tests.iter().zip(&mut self.states).filter(|(_, memory)| !memory.is_dropped) {
            let lazy_columns = test.columns.iter().map(|at| values_at(*at)).collect::<Result<Vec<_>>>()?;
            let by_dictionary = match lazy_columns.as_slice() {
                [only @ LazyColumn { codes: Some(codes), .. }] => memory
                    .results
                    .get_or_insert_with(|| test.on_dictionary(only))
                    .as_ref()
                    .map(|results| by_code(codes, results, &passed)),
                _ => None,
            };
            let left = match by_dictionary {
                Some(left) => left,
                None => {
                    let passing = test.passing(&select(lazy_columns, &test.schema, &passed)?)?;
                    let mut left = Vec::with_capacity(passing.count_set_bits());
                    match &passed {
                        Some(passed) => left.extend(passing.set_indices().map(|at| passed.value(at))),
                        None => left.extend(passing.set_indices_u32()),
                    }
                    left
                }
            };
            if left.is_empty() {
                return Ok(RecordBatch::new_empty(self.filter.kept.clone()));
            }
            memory.is_dropped =
                matches!(test.check, Check::Keys(_)) && left.len() as f64 > count(&passed) as f64 * PASSING_SHARE_MAX;
            passed = (left.len() < rows).then(|| left.into());
        }
        select(self.filter.keep.iter().map(|at| values_at(*at)).collect::<Result<_>>()?, &self.filter.kept, &passed)
    }

    /// Filters `rows` rows batch by batch, from columns that can each be read on their own.
    pub fn stream(
        mut self,
        columns: Vec<Box<dyn ColumnReader>>,
        rows: usize,
        batch_rows: usize,
    ) -> impl Iterator<Item = Result<RecordBatch>> {
        // Each column is kept with the first row that it has not given yet.
        let mut columns: Vec<_> = columns.into_iter().map(|column| (column, 0)).collect();
        (0..rows).step_by(batch_rows).map(move |start| {
            let rows = batch_rows.min(rows - start);
            self.apply(rows, |at| {
                let (column, next) = &mut columns[at];
                column.read(start - std::mem::replace(next, start + rows), rows)
            })
        })
    }
}

/// The rows among `passed` whose dictionary code passed the test. The last result is NULL's.
fn by_code(codes: &UInt32Array, results: &[bool], passed: &Option<UInt32Array>) -> Vec<u32> {
    let (all, values) = (0..codes.len() as u32, &codes.values()[..]);
    let nullable = |row: usize| results[if codes.is_valid(row) { values[row] as usize } else { results.len() - 1 }];
    let mut left = Vec::new();
    match (passed, codes.null_count()) {
        (None, 0) => keep_rows(&mut left, all, |row| results[values[row] as usize]),
        (None, _) => keep_rows(&mut left, all, nullable),
        (Some(passed), 0) => keep_rows(&mut left, passed.values().iter().copied(), |row| results[values[row] as usize]),
        (Some(passed), _) => keep_rows(&mut left, passed.values().iter().copied(), nullable),
    }
    left
}
