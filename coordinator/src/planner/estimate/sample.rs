//! What the tables' samples tell: the rows that pass a filter, whatever its columns have to do with each other, and how
//! the keys of two tables are spread.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use datafusion_common::tree_node::TreeNode;
use datafusion_expr::utils::{conjunction, split_conjunction};
use datafusion_expr::{Expr, ExprSchemable, Operator};
use evenkeel_common::expr::{batch_of, compile, evaluate, true_rows};
use evenkeel_common::size::is_variable;
use evenkeel_storage::table::{Sample, as_number};

use super::predicate::selectivity;
use crate::planner::relation::{Relation, RelationOp, Sampled};
use crate::sql::columns::{Col, Columns};
use crate::sql::meaning::expansion::operations;

/// A larger predicate is left to the formulas.
const OPERATIONS_MAX: usize = 300;
/// Functions whose text is about as long as their argument's at most.
const SHORT_TEXT_FUNCTIONS: [&str; 6] = ["btrim", "left", "lower", "right", "substr", "upper"];
/// With so many passing rows, their share is believed.
const DECISIVE_ROWS: usize = 32;
/// If a sample's pieces span less of a column's range, the table is ordered by it, and the sample says nothing about it.
const COVERED_SHARE_MIN: f64 = 0.6;

/// A column's sampled values, if they stand for all of it.
fn representative(column: Col, columns: &Columns) -> Option<&ArrayRef> {
    let ((sample, is_whole), range) = (columns.sample(column)?, columns.statistics(column).range);
    let is_narrow = range
        .zip(sample.pieces_span)
        .is_some_and(|((least, greatest), span)| span < COVERED_SHARE_MIN * (greatest - least));
    sample.values().filter(|_| is_whole || !is_narrow)
}

/// The sampled rows that pass one term.
fn passing(term: &Expr, columns: &Columns) -> Option<BooleanBuffer> {
    let is_costly = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => binary.op == Operator::StringConcat,
        Expr::ScalarFunction(call) if SHORT_TEXT_FUNCTIONS.contains(&call.name()) => false,
        Expr::ScalarFunction(_) | Expr::Case(_) => part.get_type(columns).map_or(true, |it| is_variable(&it)),
        _ => false,
    };
    if operations(term) > OPERATIONS_MAX || term.is_volatile() || term.exists(|part| Ok(is_costly(part))).ok()? {
        return None;
    }
    let read = Vec::from_iter(Col::read_by(term));
    let values = read.iter().map(|column| representative(*column, columns).cloned()).collect::<Option<Vec<_>>>()?;
    let (shape, rows) = (columns.shape(&read), values.first()?.len());
    let truths = evaluate(&*compile(term, &shape).ok()?, &batch_of(&shape, values, rows).ok()?).ok()?;
    truths.as_boolean_opt().map(true_rows)
}

/// The share of a relation's rows that pass a filter, and for a scan which of the sampled ones do.
pub fn passing_share(predicate: &Expr, input: &Relation, columns: &Columns) -> (f64, Option<Sampled>) {
    let RelationOp::Scan { table, .. } = &*input.node else { return (selectivity(predicate, &[input], columns), None) };
    let (mut all, mut guessed, mut rare_share) = (None::<BooleanBuffer>, Vec::new(), None);
    for term in split_conjunction(predicate) {
        let Some(own) = passing(term, columns).filter(|own| all.as_ref().is_none_or(|all| all.len() == own.len()))
        else {
            guessed.push(term.clone());
            continue;
        };
        let both = all.as_ref().map_or(own.clone(), |all| all & &own);
        if both.count_set_bits() > 0 {
            all = Some(both);
            continue;
        }
        // No sampled row is left, so the term is taken to be independent, and the rows so far still show where the keys lie.
        let share = match own.count_set_bits() {
            0 => selectivity(term, &[input], columns).min(1.0 / own.len() as f64),
            count => count as f64 / own.len() as f64,
        };
        rare_share = Some(rare_share.unwrap_or(1.0) * share);
        all.get_or_insert_with(|| BooleanBuffer::new_set(own.len()));
    }
    let is_guessed = !guessed.is_empty();
    let share = conjunction(guessed).map_or(1.0, |guessed| selectivity(&guessed, &[input], columns));
    let Some(passing) = all else { return (share, None) };
    let (count, rows) = (passing.count_set_bits(), passing.len() as f64);
    let sampled_share = rare_share.map_or(count as f64 / rows, |rare| (rare * count as f64 / rows).min(4.0 / rows));
    let is_decisive = !is_guessed && (rows == table.rows() || rare_share.is_none() && count >= DECISIVE_ROWS);
    (share * sampled_share, Some(Sampled { passing, is_decisive }))
}

/// A key's sample, with the rows that pass its table's filter.
struct Keys<'a> {
    sample: &'a Sample,
    is_whole: bool,
    passing: Option<&'a BooleanBuffer>,
}

impl<'a> Keys<'a> {
    /// None if the key does not come from a scan through joins alone.
    fn of(relation: &'a Relation, key: Col, columns: &'a Columns) -> Option<Self> {
        match &*relation.node {
            RelationOp::Scan { .. } => {
                columns.sample(key).map(|(sample, is_whole)| Self { sample, is_whole, passing: None })
            }
            RelationOp::Filter { input, sampled: Some(sampled), .. } => {
                let keys = Self::of(input, key, columns)?;
                (keys.sample.values()?.len() == sampled.passing.len())
                    .then_some(Self { passing: Some(&sampled.passing), ..keys })
            }
            RelationOp::Filter { .. } | RelationOp::Map { .. } | RelationOp::Join { .. } => {
                Self::of(relation.inputs().into_iter().find(|input| input.columns.contains(&key))?, key, columns)
            }
            _ => None,
        }
    }

    fn rows(&self) -> Option<Vec<usize>> {
        let all = 0..self.sample.values()?.len();
        Some(self.passing.map_or_else(|| all.collect(), |passing| passing.set_indices().collect()))
    }

    /// The share of its rows that have each of some hashes, which are in order.
    fn shares(&self, hashes: &[u64]) -> Option<Vec<f64>> {
        let (own, rows, mut shares) = (Sample::hashes(self.sample.values()?)?, self.rows()?, vec![0.0; hashes.len()]);
        let found = rows.iter().filter_map(|row| hashes.binary_search(&own[*row]).ok());
        found.for_each(|at| shares[at] += 1.0 / rows.len() as f64);
        Some(shares)
    }

    fn share_within(&self, (least, greatest): (f64, f64)) -> Option<f64> {
        let (values, rows) = (self.sample.values()?, self.rows()?);
        let numbers = as_number(values).filter(|numbers| numbers.len() == values.len())?;
        let inside = rows.iter().filter(|row| (least..=greatest).contains(&numbers[**row])).count();
        (inside > 0).then(|| inside as f64 / rows.len() as f64)
    }
}

/// By how much two relations have more pairs with equal keys than they would with keys that are spread evenly over the
/// same values.
pub fn key_correction(sides: [(&Relation, Col); 2], columns: &Columns) -> f64 {
    let [Some(a), Some(b)] = sides.map(|(_, key)| columns.statistics(key).distinct) else { return 1.0 };
    let samples = sides.map(|(relation, key)| Keys::of(relation, key, columns));
    let even = a.max(b).max(1.0).recip();
    let by_frequent = || with_frequent_keys([samples[0].as_ref()?, samples[1].as_ref()?], [a, b]);
    let by_ranges = || {
        let [Some(ours), Some(theirs)] = sides.map(|(_, key)| columns.statistics(key).range) else { return None };
        let common = (ours.0.max(theirs.0), ours.1.min(theirs.1));
        let overlaps =
            [ours, theirs].map(|(least, greatest)| ((common.1 - common.0 + 1.0) / (greatest - least + 1.0)).max(1e-9));
        // As with a calendar of many years, of which the other table has a few.
        let inside = |at: usize| {
            let keys =
                samples[at].as_ref().filter(|_| overlaps[at] < 0.9 && representative(sides[at].1, columns).is_some());
            keys.and_then(|keys| keys.share_within(common)).unwrap_or(overlaps[at])
        };
        let values = (a * overlaps[0]).max(b * overlaps[1]).max(a.min(b).min(common.1 - common.0 + 1.0)).max(1.0);
        overlaps.iter().any(|overlap| *overlap < 0.5).then(|| inside(0) * inside(1) / values)
    };
    by_frequent().or_else(by_ranges).map_or(1.0, |share| (share / even).clamp(1e-3, 1e6))
}

/// The share of pairs with equal keys, if either side has frequent ones.
fn with_frequent_keys(sides: [&Keys; 2], distinct: [f64; 2]) -> Option<f64> {
    let mut hashes = sides.map(|side| &side.sample.frequent[..]).concat();
    hashes.sort_unstable();
    hashes.dedup();
    if hashes.is_empty() || sides[0].sample.values()?.data_type() != sides[1].sample.values()?.data_type() {
        return None;
    }
    let even = distinct[0].max(distinct[1]).recip();
    let [ours, theirs] = sides.map(|side| {
        let (shares, chance) = (side.shares(&hashes)?, 1.5 / side.rows()?.len() as f64);
        // In a part of a table, one row says little.
        Some(Vec::from_iter(shares.into_iter().map(|share| if side.is_whole || share > chance { share } else { even })))
    });
    let (ours, theirs) = (ours?, theirs?);
    let rest = |shares: &[f64]| (1.0 - shares.iter().sum::<f64>()).max(0.0);
    Some(ours.iter().zip(&theirs).map(|(a, b)| a * b).sum::<f64>() + rest(&ours) * rest(&theirs) * even)
}
