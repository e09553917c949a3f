//! Eager aggregation, after Yan and Larson (1995): grouping an input of a join before the join, where that shrinks it.
//!
//! The early groups have the columns that anything above them reads. The aggregation above then merges their results. A
//! call on another input's columns is weighted by each early group's count, so a join that only multiplies counts does not
//! produce its pairs. A join and a grouping on one key become a grouping and a join of one row for each key.

use arrow::datatypes::DataType;
use datafusion_common::tree_node::TreeNode;
use datafusion_expr::expr::AggregateFunction;
use datafusion_expr::{BinaryExpr, Cast, Expr, ExprFunctionExt, ExprSchemable, Operator, cast, lit, when};
use datafusion_functions_aggregate::expr_fn::count;
use evenkeel_common::Result;
use evenkeel_common::expr::functions::arithmetic::OPERATORS;
use evenkeel_common::expr::functions::comparable::differs_from_bits;
use evenkeel_common::expr::{FUNCTIONS, never_fails};
use evenkeel_common::plan::Side;

use super::Lowering;
use crate::planner::estimate;
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, ColSet};
use crate::sql::meaning::substitute;
use crate::sql::reaggregation::{Phases, two_phases};

/// An early group must stand for this many rows, since estimates are rough.
const REDUCTION_MIN: f64 = 3.0;
/// More groups than this do not stay in cache.
const CACHED_GROUPS: f64 = 200_000.0;

type Calls = Vec<(Col, Expr)>;

/// A relation below an aggregation, and how the aggregation looks from there.
#[derive(Clone)]
struct Place {
    /// The input that is taken at each step down.
    path: Vec<usize>,
    /// The aggregation's calls, with the columns that are computed on the way written out.
    calls: Calls,
    /// The columns that are read above, other than by the calls.
    read: ColSet,
    /// The fewest rows on the way. Runtime filters bring its own rows down to about as many.
    rows: f64,
    /// What its rows cost above, in look-ups.
    work_above: f64,
    /// Whether an outer join may put NULLs in its place.
    is_optional: bool,
}

fn parts(call: &Expr) -> Option<(&str, &Expr, Option<&Expr>)> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = call else { return None };
    let ([argument], false, []) = (&params.args[..], params.distinct, &params.order_by[..]) else { return None };
    Some((func.name(), argument, params.filter.as_deref()))
}

impl Lowering {
    pub(super) fn aggregate_early(&mut self, relation: &mut Relation) -> Result<()> {
        let RelationOp::Aggregate { input, keys, calls } = &mut *relation.node else { return Ok(()) };
        let top = Place {
            path: Vec::new(),
            calls: calls.clone(),
            read: keys.iter().copied().collect(),
            rows: input.rows,
            work_above: input.rows * self.grouping_cost(&*keys),
            is_optional: false,
        };
        let mut best = None;
        self.find_place(input, top, false, &mut best);
        let Some((_, place)) = best else { return Ok(()) };

        let below = place.path.iter().fold(&mut *input, |relation, at| relation.inputs_mut().swap_remove(*at));
        let (own, others): (Calls, Calls) = place.calls.iter().cloned().partition(|(_, call)| reads_only(call, below));
        let own = Vec::from_iter(own.into_iter().map(|(column, call)| (column, self.without_early_overflow(call))));
        let Some(mut phases) = two_phases(&own, &mut self.columns)? else { return Ok(()) };
        self.counts.extend(
            phases.first.iter().filter(|(_, call)| parts(call).is_some_and(|it| it.0 == "count")).map(|it| it.0),
        );
        others.into_iter().try_for_each(|call| self.weigh(call, &mut phases))?;

        let (before, Phases { first, second, results }) = (below.rows, phases);
        let added = Vec::from_iter(first.iter().map(|(column, _)| *column));
        let early_keys = below.columns.iter().copied().filter(|column| place.read.contains(column)).collect();
        let mut early = below.take().aggregate(early_keys, first, &self.columns);
        let (reduction, gone) = (early.rows / before, early.inputs()[0].columns.clone());
        self.aggregate_early(&mut early)?;
        *below = early;
        let mut above = &mut *input;
        for at in &place.path {
            above.columns.retain(|column| place.read.contains(column) || !gone.contains(column));
            above.columns.extend(&added);
            above.rows = (above.rows * reduction).max(relation.rows.min(above.rows));
            above = above.inputs_mut().swap_remove(*at);
        }
        let keys = std::mem::take(keys);
        let mut merged = input.take().aggregate(keys.clone(), second, &self.columns);
        merged.rows = relation.rows;
        self.aggregate_early(&mut merged)?;
        *relation = merged.project(&keys, results);
        Ok(())
    }

    /// What a row costs an aggregation with these keys.
    fn grouping_cost<'a>(&self, keys: impl IntoIterator<Item = &'a Col>) -> f64 {
        2.0 + keys
            .into_iter()
            .map(|key| if self.columns.data_type(*key).is_primitive() { 0.5 } else { 2.0 })
            .sum::<f64>()
    }

    /// Keeps in `best` the place at or below `relation` that saves most.
    fn find_place(&self, relation: &Relation, mut place: Place, is_below_join: bool, best: &mut Option<(f64, Place)>) {
        if is_below_join
            && let Some(saving) = self.saving(relation, &place)
            && best.as_ref().is_none_or(|(most, _)| saving > *most)
        {
            *best = Some((saving, place.clone()));
        }
        match &*relation.node {
            RelationOp::Filter { predicate, .. } if !predicate.is_volatile() => {
                place.read.extend(Col::read_by(predicate))
            }
            RelationOp::Map { computed, .. }
                if !is_below_join && computed.iter().all(|(_, expr)| !expr.is_volatile()) =>
            {
                let own = |column| computed.iter().find(|(other, _)| *other == column).map(|(_, expr)| expr.clone());
                place.calls.iter_mut().for_each(|(_, call)| *call = substitute(std::mem::take(call), &own));
                let read = Vec::from_iter(place.read.iter().filter_map(|column| own(*column)));
                place.read.extend(read.iter().flat_map(Col::read_by));
            }
            RelationOp::Join { left, right, join } if !join.residual.as_ref().is_some_and(Expr::is_volatile) => {
                place.read.extend(join.reads());
                place.work_above += place.rows;
                for (at, (input, side, other)) in
                    [(left, Side::Probe, Side::Build), (right, Side::Build, Side::Probe)].into_iter().enumerate()
                {
                    if join.kind.emits_pairs() || join.kind.tracks_matches_of(side) {
                        let (path, rows) = ([&place.path[..], &[at]].concat(), place.rows.min(input.rows));
                        let is_optional =
                            place.is_optional || join.kind.emits_pairs() && join.kind.tracks_matches_of(other);
                        self.find_place(input, Place { path, rows, is_optional, ..place.clone() }, true, best);
                    }
                }
                return;
            }
            _ => return,
        }
        place.path.push(0);
        self.find_place(relation.inputs()[0], place, is_below_join, best);
    }

    /// None if it would be wrong to group `relation` early, or would not pay.
    fn saving(&self, relation: &Relation, place: &Place) -> Option<f64> {
        let keys = Vec::from_iter(relation.columns.iter().copied().filter(|column| place.read.contains(column)));
        // Equal floats may differ, as the two zeros do. Without keys, no rows would give a group.
        let suits =
            |key: &Col| !differs_from_bits(self.columns.data_type(*key)) && !self.columns.data_type(*key).is_nested();
        let is_possible = place.calls.iter().all(|(_, call)| self.may_go_early(call, relation, place).is_some());
        if place.rows < self.rows_min || keys.is_empty() || !keys.iter().all(suits) || !is_possible {
            return None;
        }
        let groups = estimate::groups(relation, &keys, &self.columns);
        let (share, misses) = (groups / relation.rows, if groups > CACHED_GROUPS { 3.0 } else { 0.0 });
        let saving = (1.0 - share) * (place.work_above + 2.0 * place.rows)
            - 1.25 * place.rows * (self.grouping_cost(&keys) + 6.0 * share + misses);
        (share * REDUCTION_MIN <= 1.0 && saving > 0.0).then_some(saving)
    }

    fn may_go_early(&self, call: &Expr, relation: &Relation, place: &Place) -> Option<()> {
        let (name, argument, filter) = parts(call)?;
        let is_possible = if reads_only(call, relation) {
            // It is then evaluated on rows that a join drops, and not on those that an outer join makes up.
            matches!(name, "min" | "max" | "sum" | "count" | "avg")
                && [argument].into_iter().chain(filter).all(|expr| self.cannot_fail(expr))
                && (!place.is_optional || Col::of(argument).is_some() && filter.is_none())
        } else {
            let is_count = Col::of(argument).is_some_and(|column| self.counts.contains(&column));
            let is_weighable = name == "count"
                || name == "sum" && (is_count || argument.get_type(&self.columns).ok()? == DataType::Float64);
            Col::read_by(call).iter().all(|column| !relation.columns.contains(column))
                && (matches!(name, "min" | "max") || is_weighable && !place.is_optional)
        };
        is_possible.then_some(())
    }

    fn cannot_fail(&self, expr: &Expr) -> bool {
        let is_wide = |expr: &Expr| {
            expr.get_type(&self.columns).is_ok_and(|it| it.is_floating() || matches!(it, DataType::Decimal128(..)))
        };
        let is_total = |part: &Expr| match part {
            Expr::Case(_) => true,
            Expr::BinaryExpr(BinaryExpr { op: Operator::Plus | Operator::Minus | Operator::Multiply, .. }) => {
                is_wide(part)
            }
            Expr::Cast(Cast { expr, field }) => match (expr.get_type(&self.columns), field.data_type()) {
                (Ok(from), DataType::Float64) => from.is_numeric(),
                (Ok(from), DataType::Int64) => from.is_signed_integer(),
                (Ok(DataType::Int32), DataType::Decimal128(digits, scale)) => {
                    i32::from(*digits) - i32::from(*scale) >= 10
                }
                _ => false,
            },
            _ => {
                never_fails(part)
                    || OPERATORS[..3].iter().any(|(_, it)| it.arguments(part).is_some()) && self.has_room(part)
            }
        };
        expr.exists(|part| Ok(!is_total(part))).is_ok_and(|may_fail| !may_fail)
    }

    /// Whether decimal arithmetic cannot overflow, by the digits of the columns and constants in it.
    fn has_room(&self, arithmetic: &Expr) -> bool {
        fn digits(expr: &Expr, of: &dyn Fn(&Expr) -> Option<DataType>) -> Option<u32> {
            let operands = OPERATORS[..3].iter().find_map(|(operator, it)| Some((*operator, it.arguments(expr)?)));
            match (operands, expr, of(expr)?) {
                (Some((Operator::Multiply, [a, b])), ..) => Some(digits(a, of)? + digits(b, of)?),
                (Some((_, [a, b])), _, DataType::Decimal128(_, scale)) => {
                    Some(digits(a, of)?.max(digits(b, of)?) + 1 + u32::try_from(scale).ok()?)
                }
                (None, Expr::Literal(datafusion_common::ScalarValue::Decimal128(value, ..), _), _) => {
                    Some(1 + value.unwrap_or(0).unsigned_abs().max(1).ilog10())
                }
                (None, _, DataType::Decimal128(digits, _)) => Some(digits.into()),
                _ => None,
            }
        }
        digits(arithmetic, &|expr| expr.get_type(&self.columns).ok()).is_some_and(|digits| digits <= 34)
    }

    /// Only a whole sum has to fit its type, so the parts of one of large integers are decimals.
    fn without_early_overflow(&self, mut call: Expr) -> Expr {
        let is_small = |argument: &Expr| match (argument, Col::of(argument)) {
            (Expr::Cast(Cast { expr, .. }), _) => {
                expr.get_type(&self.columns).is_ok_and(|it| it.primitive_width() < Some(8))
            }
            (_, Some(column)) if self.counts.contains(&column) => true,
            (_, column) => column
                .and_then(|column| self.columns.integer_bounds(column))
                .is_some_and(|(least, greatest)| i32::try_from(least).and(i32::try_from(greatest)).is_ok()),
        };
        if let Expr::AggregateFunction(AggregateFunction { func, params }) = &mut call
            && func.name() == "sum"
            && params.args[0].get_type(&self.columns).is_ok_and(|it| it.is_integer())
            && !is_small(&params.args[0])
        {
            params.args[0] = cast(std::mem::take(&mut params.args[0]), DataType::Decimal128(20, 0));
        }
        call
    }

    /// Adds a call on other inputs' columns, each of whose rows stands for as many as its early group has.
    fn weigh(&mut self, (column, call): (Col, Expr), phases: &mut Phases) -> Result<()> {
        let (name, argument, filter) = parts(&call).expect("the call has been checked");
        let mut weight = || {
            let known = phases.first.iter().find(|(_, call)| *call == count(lit(1i64))).map(|(column, _)| *column);
            let weight = known.map_or_else(|| self.columns.computed("rows", &count(lit(1i64))), Ok)?;
            phases.first.extend(known.is_none().then(|| (weight, count(lit(1i64)))));
            self.counts.insert(weight);
            Ok::<_, evenkeel_common::Error>(self.columns.expr(weight))
        };
        let weighted = match name {
            "min" | "max" => None,
            "count" => Some(when(argument.clone().is_not_null(), weight()?).end()?),
            _ => Some(match weight()? {
                weight if argument.get_type(&self.columns)? == DataType::Float64 => {
                    argument.clone() * cast(weight, DataType::Float64)
                }
                weight => OPERATORS[2].1.call([argument.clone(), weight]),
            }),
        };
        let merging = match (weighted.map(|values| FUNCTIONS.aggregate["sum"].call(vec![values])), filter) {
            (Some(sum), Some(filter)) => sum.filter(filter.clone()).build()?,
            (sum, _) => sum.unwrap_or(call.clone()),
        };
        let merged = self.columns.computed(name, &merging)?;
        let value = self.columns.expr(merged);
        let value = if name == "count" { when(value.clone().is_null(), lit(0i64)).otherwise(value)? } else { value };
        phases.second.push((merged, merging));
        phases.results.push((column, value));
        Ok(())
    }
}

fn reads_only(call: &Expr, relation: &Relation) -> bool {
    Col::read_by(call).iter().all(|column| relation.columns.contains(column))
}
