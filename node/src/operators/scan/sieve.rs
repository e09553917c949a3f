//! Filtering while scanning. Each test sees only the rows that passed those before it, and only its own columns; the
//! other columns are decoded last, for the rows that are left.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{Array, AsArray, Int64Array, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::physical_expr::PhysicalExpr;
use evenkeel_common::Result;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::plan::{self, Stage};

use super::window::{Column, Window};
use crate::kernels::expression::compile;
use crate::kernels::keep_rows;
use crate::operators::Setup;
use crate::operators::join::KeyFilter;

/// A join's filter that lets more than this through is not worth its time, for the rest of that part.
const PASSING_SHARE_MAX: f64 = 0.75;
/// A larger dictionary is likely to have about as many values as there are rows left to test.
const TESTED_DICTIONARY_MAX: usize = 16_384;
/// A part's possible keys are tried this many at a time. Mostly one of the first matches.
const TRIED_KEYS: usize = 1024;

enum Check {
    Predicate { predicate: Arc<dyn PhysicalExpr>, is_volatile: bool },
    Keys(Arc<KeyFilter>),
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
            let tried = Arc::new(Int64Array::from_iter_values((first..=*keys.end()).take(TRIED_KEYS)));
            let (rows, tried) = (tried.len(), conform(conform(tried, stored)?, self.schema.field(0).data_type())?);
            if self.passing(&batch_of(&self.schema, vec![tried], rows)?)?.count_set_bits() > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The verdict on each value of a dictionary, and then on NULL. A value that makes the test fail may be one that an
    /// earlier test keeps from it, so a failure here only means that rows are tested one by one.
    fn on_dictionary(&self, window: &Window) -> Option<Vec<bool>> {
        let is_steady = !matches!(self.check, Check::Predicate { is_volatile: true, .. });
        let dictionary = window.dictionary().filter(|values| is_steady && values.len() <= TESTED_DICTIONARY_MAX)?;
        let data_type = self.schema.field(0).data_type();
        let mut verdicts = Vec::new();
        for values in [dictionary.select(None, data_type).ok()?, new_null_array(data_type, 1)] {
            verdicts.extend(&self.passing(&batch_of(&self.schema, vec![values.clone()], values.len()).ok()?).ok()?);
        }
        Some(verdicts)
    }
}

/// What a scan does to its columns: its first filter, and the filters of the joins that it feeds.
pub struct Sieve {
    tests: Vec<Test>,
    keep: Vec<usize>,
    read: SchemaRef,
    kept: SchemaRef,
}

impl Sieve {
    pub fn new(setup: &Setup, op: &plan::Operator, scan: &plan::Scan) -> Result<Arc<Self>> {
        let read = op.made.0.clone();
        let (terms, keep) = match op.stages.first() {
            Some(Stage::Filter { predicate, keep }) => (split_conjunction(predicate), keep.clone()),
            _ => (Vec::new(), (0..read.fields().len()).collect()),
        };
        let columns_of = |term: &Expr| -> Vec<usize> {
            let read_by_term = term.column_refs();
            (0..read.fields().len())
                .filter(|at| read_by_term.contains(&datafusion::common::Column::from_name(read.field(*at).name())))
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
        for (build, columns) in &scan.key_filters {
            let check = Check::Keys(setup.key_filters[build].clone());
            tests.push(Test { columns: columns.clone(), schema: Arc::new(read.project(columns)?), check });
        }
        Ok(Arc::new(Self { tests, kept: Arc::new(read.project(&keep)?), keep, read }))
    }
}

#[derive(Clone, Default)]
struct Memory {
    /// None until a dictionary has been seen.
    verdicts: Option<Option<Vec<bool>>>,
    is_dropped: bool,
}

/// A sieve at work on one part.
pub struct Sifting {
    sieve: Arc<Sieve>,
    /// By test.
    memories: Vec<Memory>,
    constants: Vec<(usize, plan::Rows)>,
}

impl Sifting {
    pub fn new(sieve: Arc<Sieve>, file: &plan::ScanFile) -> Self {
        Self { memories: vec![Memory::default(); sieve.tests.len()], sieve, constants: file.constants.clone() }
    }

    /// Whether a join has none of the keys that a part can have, so that it need not be read. `span` gives a column's
    /// least and greatest value and its type in the file. Trying each key between them also finds a build side's gaps.
    pub fn rules_out<'a>(&self, span: impl Fn(usize) -> Option<(RangeInclusive<i64>, &'a DataType)>) -> bool {
        let is_stored = |column: &usize| self.constants.iter().all(|(at, _)| at != column);
        self.sieve.tests.iter().any(|test| match (&test.check, &test.columns[..]) {
            (Check::Keys(filter), [column]) if filter.is_exact() && is_stored(column) => {
                span(*column).is_some_and(|(keys, stored)| test.passes_any(keys, stored).is_ok_and(|any| !any))
            }
            _ => false,
        })
    }

    /// What passes of `rows` rows. `column` is called at most once for each column.
    pub fn sift(&mut self, rows: usize, mut column: impl FnMut(usize) -> Result<Window>) -> Result<RecordBatch> {
        let mut windows: Vec<Option<Window>> = vec![None; self.sieve.read.fields().len()];
        for (at, value) in &self.constants {
            let value = value.column(0);
            windows[*at] = Some(Window::new(value.clone(), Some(vec![0; rows].into()), value.data_type()));
        }
        let mut window = |at: usize| {
            Ok::<_, evenkeel_common::Error>(match &windows[at] {
                Some(window) => window.clone(),
                None => windows[at].insert(column(at)?).clone(),
            })
        };
        let mut passed: Option<UInt32Array> = None;
        let count = |passed: &Option<UInt32Array>| passed.as_ref().map_or(rows, Array::len);
        let select = |windows: Vec<Window>, schema: &SchemaRef, passed: &Option<UInt32Array>| {
            let columns = windows
                .iter()
                .zip(schema.fields())
                .map(|(window, field)| window.select(passed.as_ref(), field.data_type()));
            batch_of(schema, columns.collect::<Result<_>>()?, count(passed))
        };

        for (test, memory) in self.sieve.tests.iter().zip(&mut self.memories).filter(|(_, memory)| !memory.is_dropped) {
            let windows = test.columns.iter().map(|at| window(*at)).collect::<Result<Vec<_>>>()?;
            let by_dictionary = match windows.as_slice() {
                [only @ Window { codes: Some(codes), .. }] => memory
                    .verdicts
                    .get_or_insert_with(|| test.on_dictionary(only))
                    .as_ref()
                    .map(|verdicts| by_code(codes, verdicts, &passed)),
                _ => None,
            };
            let left = match by_dictionary {
                Some(left) => left,
                None => {
                    let passing = test.passing(&select(windows, &test.schema, &passed)?)?;
                    let mut left = Vec::with_capacity(passing.count_set_bits());
                    match &passed {
                        Some(passed) => left.extend(passing.set_indices().map(|at| passed.value(at))),
                        None => left.extend(passing.set_indices_u32()),
                    }
                    left
                }
            };
            if left.is_empty() {
                return Ok(RecordBatch::new_empty(self.sieve.kept.clone()));
            }
            memory.is_dropped =
                matches!(test.check, Check::Keys(_)) && left.len() as f64 > count(&passed) as f64 * PASSING_SHARE_MAX;
            passed = (left.len() < rows).then(|| left.into());
        }
        select(self.sieve.keep.iter().map(|at| window(*at)).collect::<Result<_>>()?, &self.sieve.kept, &passed)
    }

    /// Sifts `rows` rows of columns that can be read each on its own.
    pub fn stream(
        mut self,
        columns: Vec<Box<dyn Column>>,
        rows: usize,
        batch_rows: usize,
    ) -> impl Iterator<Item = Result<RecordBatch>> {
        // Each with the first row that it has not given.
        let mut columns: Vec<_> = columns.into_iter().map(|column| (column, 0)).collect();
        (0..rows).step_by(batch_rows).map(move |start| {
            let rows = batch_rows.min(rows - start);
            self.sift(rows, |at| {
                let (column, next) = &mut columns[at];
                column.read(start - std::mem::replace(next, start + rows), rows)
            })
        })
    }
}

/// The rows among `passed` whose code has a true verdict. The last verdict is NULL's.
fn by_code(codes: &UInt32Array, verdicts: &[bool], passed: &Option<UInt32Array>) -> Vec<u32> {
    let (all, values) = (0..codes.len() as u32, &codes.values()[..]);
    let nullable = |row: usize| verdicts[if codes.is_valid(row) { values[row] as usize } else { verdicts.len() - 1 }];
    let mut left = Vec::new();
    match (passed, codes.null_count()) {
        (None, 0) => keep_rows(&mut left, all, |row| verdicts[values[row] as usize]),
        (None, _) => keep_rows(&mut left, all, nullable),
        (Some(passed), 0) => {
            keep_rows(&mut left, passed.values().iter().copied(), |row| verdicts[values[row] as usize])
        }
        (Some(passed), _) => keep_rows(&mut left, passed.values().iter().copied(), nullable),
    }
    left
}
