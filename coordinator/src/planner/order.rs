//! Join ordering: the cheapest bushy tree, by dynamic programming over the connected subgraphs, or greedily where
//! there are too many inputs for that or they are not connected.

use std::collections::HashMap;

use datafusion_expr::utils::{conjunction, split_conjunction_owned};
use datafusion_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use evenkeel_common::Result;
use evenkeel_common::limits;
use evenkeel_common::plan::{JoinKind, Side};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::estimate;
use super::relation::{Join, Relation, RelationOp};
use crate::sql::columns::{Col, Columns};

/// Dynamic programming looks at `3^n` pairs of sets.
const EXHAUSTIVE_INPUTS_MAX: usize = 13;
/// A larger table no longer fits in cache, and probing it costs about twice as much.
const CACHED_ROWS: f64 = 100_000.0;

/// The samples are compared for this many pairs of inputs with one key.
const SKEWED_PAIRS_MAX: usize = 28;

/// A set of a graph's inputs, a bit for each.
type InputSet = u64;

/// Relations that are joined and filtered, in an order that is still open.
#[derive(Default)]
pub struct JoinGraph {
    pub inputs: Vec<Relation>,
    /// The right sides of semi and anti joins. Each can come anywhere after the inputs that its condition reads.
    pub semi_joins: Vec<(Relation, Join)>,
    pub predicates: Vec<Expr>,
}

impl From<Relation> for JoinGraph {
    fn from(relation: Relation) -> Self {
        Self { inputs: vec![relation], ..Self::default() }
    }
}

impl JoinGraph {
    pub const SIZE_MAX: usize = InputSet::BITS as usize;

    pub fn size(&self) -> usize {
        self.inputs.len() + self.semi_joins.len()
    }

    /// Takes a tree of joins apart again, as far as they are free to move.
    pub fn of_tree(relation: Relation, columns: &Columns) -> Self {
        let (mut graph, mut trees) = (Self::default(), vec![relation]);
        while let Some(tree) = trees.pop() {
            let has_room = graph.size() + trees.len() + 2 <= Self::SIZE_MAX;
            match *tree.node {
                RelationOp::Join { left, right, join }
                    if has_room && is_free(&join) && join.kind == JoinKind::Inner =>
                {
                    graph.predicates.extend(join.keys.iter().map(|(l, r)| columns.expr(*l).eq(columns.expr(*r))));
                    graph.predicates.extend(join.residual.into_iter().flat_map(split_conjunction_owned));
                    trees.extend([right, left]);
                }
                RelationOp::Join { left, right, join } if has_room && is_free(&join) => {
                    graph.semi_joins.push((right, join));
                    trees.push(left);
                }
                node => graph.inputs.push(Relation { node: Box::new(node), ..tree }),
            }
        }
        graph
    }

    /// Any order in which each join has a key, if there is one. It is for tests.
    pub fn order_at_random(self, seed: u64, columns: &mut Columns) -> Result<Relation> {
        let (mut problem, mut random) = (Problem::new(self, columns)?, SmallRng::seed_from_u64(seed));
        let splits = problem.greedy(|left, right| (!problem.has_keys(left, right), random.random::<u64>()));
        problem.build(problem.all(), &splits, columns)
    }

    pub fn order(self, columns: &mut Columns) -> Result<Relation> {
        limits::check()?;
        let mut problem = Problem::new(self, columns)?;
        let (all, mut sizes) = (problem.all(), HashMap::new());
        let exhaustive = (problem.relations.len() <= EXHAUSTIVE_INPUTS_MAX).then(|| problem.exhaustive(all)).flatten();
        let size = |left, right| sizes.entry(left | right).or_insert_with(|| problem.rows(left | right)).to_bits();
        let splits = exhaustive.unwrap_or_else(|| problem.greedy(size));
        problem.build(all, &splits, columns)
    }
}

/// Whether a join is one that a graph can hold. One without keys has been rewritten as it stands.
pub fn is_free(join: &Join) -> bool {
    let is_plain = join.kind == JoinKind::Inner && !join.nulls_match;
    (is_plain || matches!(join.kind, JoinKind::Semi(Side::Probe) | JoinKind::Anti(Side::Probe)))
        && !(join.is_placed || join.keys.is_empty() || join.residual.as_ref().is_some_and(Expr::is_volatile))
}

/// A column that must equal others, with the number of values that it is drawn from.
#[derive(Clone, Copy)]
struct GraphInput {
    input: InputSet,
    column: Col,
    domain: f64,
}

struct SemiJoin {
    input: InputSet,
    needs: InputSet,
    join: Join,
}

/// A join tree: for each set of inputs in it, the set that is its left child.
type Splits = HashMap<InputSet, InputSet>;

struct Problem {
    /// The inputs. Each is taken out as the tree is built.
    relations: Vec<Option<Relation>>,
    /// What each input multiplies the size of a set by: its rows, or the share that a semi join lets through.
    factors: Vec<f64>,
    sizes: Vec<f64>,
    /// Columns that are all equal, at most one from each input, the smallest domain first.
    classes: Vec<Vec<GraphInput>>,
    /// Other predicates, each with the inputs that it reads and its selectivity.
    predicates: Vec<(InputSet, f64, Expr)>,
    /// Pairs of inputs, and by how much the size of their join is wrong without that: for a key of several columns, and for
    /// kept rows that have passed a filter.
    corrections: Vec<(InputSet, f64)>,
    /// The same for keys that are not spread evenly. Of each class's pairs, the first that a set has counts.
    skews: Vec<Vec<(InputSet, f64)>>,
    semi_joins: Vec<SemiJoin>,
    /// The inputs that each shares a class or a predicate with.
    neighbours: Vec<InputSet>,
}

fn members(mut set: InputSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}

fn inputs_with(read: impl IntoIterator<Item = Col>, inputs: &[Relation]) -> InputSet {
    let input_of = |column| inputs.iter().position(|input| input.columns.contains(&column));
    read.into_iter().filter_map(input_of).fold(0, |set, input| set | 1 << input)
}

/// The sides of an equality that can be a join's key.
pub fn key_sides<'a>(predicate: &'a Expr, columns: &Columns) -> Option<[&'a Expr; 2]> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = predicate else { return None };
    (left.get_type(columns).ok()? == right.get_type(columns).ok()?).then_some([left, right])
}

impl Problem {
    fn new(JoinGraph { inputs, semi_joins, predicates }: JoinGraph, columns: &mut Columns) -> Result<Self> {
        let reading = |expr: &Expr, inputs: &[Relation]| inputs_with(Col::read_by(expr), inputs);
        // An input's own filters come first, so that no key is computed from a row that they drop.
        let mut own = vec![Vec::new(); inputs.len()];
        let mut shared = Vec::new();
        for predicate in predicates {
            match reading(&predicate, &inputs) {
                set if set.count_ones() > 1 => shared.push(predicate),
                set => own[members(set).next().unwrap_or(0)].push(predicate),
            }
        }
        let mut inputs: Vec<_> = inputs.into_iter().zip(own).map(|(input, own)| input.filter(own, columns)).collect();

        let (mut classes, mut others) = (Vec::<Vec<Col>>::new(), Vec::new());
        let mut computed = HashMap::<Expr, Col>::new();
        for predicate in shared {
            let sides = key_sides(&predicate, columns)
                .filter(|sides| sides.iter().all(|side| reading(side, &inputs).is_power_of_two()));
            let Some(sides) = sides else {
                others.push((
                    reading(&predicate, &inputs),
                    estimate::selectivity(&predicate, &Vec::from_iter(&inputs), columns),
                    predicate,
                ));
                continue;
            };
            let mut class = Vec::new();
            for side in sides {
                if !computed.contains_key(side) {
                    let at = reading(side, &inputs).trailing_zeros() as usize;
                    let (input, key) = inputs.remove(at).with_one("key", side.clone(), columns)?;
                    inputs.insert(at, input);
                    computed.insert(side.clone(), key);
                }
                let key = computed[side];
                match classes.iter().position(|other| other.contains(&key)) {
                    Some(at) => class.extend(classes.swap_remove(at)),
                    None if class.contains(&key) => {}
                    None => class.push(key),
                }
            }
            classes.push(class);
        }
        let classes: Vec<_> = classes.into_iter().map(|class| one_per_input(class, &mut inputs, columns)).collect();

        let mut problem = Self {
            factors: inputs.iter().map(|input| input.rows).collect(),
            corrections: corrections(&classes, &inputs, columns),
            skews: classes.iter().map(|class| skews(class, &inputs, columns)).collect(),
            neighbours: vec![0; inputs.len() + semi_joins.len()],
            sizes: inputs
                .iter()
                .chain(semi_joins.iter().map(|(semi_join, _)| semi_join))
                .map(|input| input.rows)
                .collect(),
            relations: Vec::new(),
            classes,
            predicates: others,
            semi_joins: Vec::new(),
        };
        let spans = problem.classes.iter().map(|class| class.iter().fold(0, |set, member| set | member.input));
        for span in spans.chain(problem.predicates.iter().map(|(set, ..)| *set)) {
            members(span).for_each(|input| problem.neighbours[input] |= span);
        }
        for (semi_join, join) in &semi_joins {
            let needs = inputs_with(join.reads(), &inputs).max(1);
            let share = estimate::matched_share(
                &inputs[needs.trailing_zeros() as usize],
                semi_join,
                join,
                Side::Probe,
                columns,
            );
            problem.semi_joins.push(SemiJoin { input: 1 << problem.factors.len(), needs, join: join.clone() });
            problem.factors.push(if matches!(join.kind, JoinKind::Semi(_)) { share } else { 1.0 - share });
        }
        problem.relations =
            inputs.into_iter().chain(semi_joins.into_iter().map(|(semi_join, _)| semi_join)).map(Some).collect();
        Ok(problem)
    }

    fn all(&self) -> InputSet {
        InputSet::MAX >> (InputSet::BITS as usize - self.relations.len())
    }

    fn semi_join(&self, set: InputSet) -> Option<&SemiJoin> {
        self.semi_joins.iter().find(|semi_join| semi_join.input == set)
    }

    /// The size of the join of a set, in whatever order.
    fn rows(&self, set: InputSet) -> f64 {
        if set.is_power_of_two() {
            return self.sizes[set.trailing_zeros() as usize];
        }
        // In logarithms, since the product of sixty tables' sizes is beyond a float.
        let keys = self.classes.iter().flat_map(|class| class.iter().filter(|key| key.input & set != 0).skip(1));
        let predicates = self.predicates.iter().map(|(reads, share, _)| (*reads, *share));
        let is_covered = |(inputs, _): &(InputSet, f64)| inputs & !set == 0;
        let skews = self.skews.iter().filter_map(|pairs| pairs.iter().copied().find(is_covered));
        let covered = predicates.chain(self.corrections.iter().copied()).filter(is_covered).chain(skews);
        let factors = members(set).map(|input| self.factors[input]).chain(keys.map(|key| key.domain.recip()));
        factors.chain(covered.map(|(_, factor)| factor)).map(f64::ln).sum::<f64>().exp().clamp(1.0, 1e30)
    }

    /// Whether `left` and `right` may be joined in that order, and if so whether anything connects them.
    fn is_connected(&self, left: InputSet, right: InputSet) -> Option<bool> {
        match (self.semi_join(left), self.semi_join(right)) {
            (Some(_), _) => None,
            (_, Some(semi_join)) => (semi_join.needs & !left == 0).then_some(true),
            _ => Some(members(right).any(|input| self.neighbours[input] & left != 0)),
        }
    }

    fn has_keys(&self, left: InputSet, right: InputSet) -> bool {
        let has = |class: &[GraphInput], set: InputSet| class.iter().any(|key| key.input & set != 0);
        self.semi_join(right).is_some() || self.classes.iter().any(|class| has(class, left) && has(class, right))
    }

    /// The work of one join, in probes of a small table.
    fn cost(&self, [left, right]: [InputSet; 2], [left_rows, right_rows, rows]: [f64; 3]) -> f64 {
        let (build, probe) = (left_rows.min(right_rows), left_rows.max(right_rows));
        let pairs = if self.has_keys(left, right) { rows } else { left_rows * right_rows };
        4.0 * build + probe * if build > CACHED_ROWS { 2.0 } else { 1.0 } + pairs
    }

    fn exhaustive(&self, all: InputSet) -> Option<Splits> {
        #[derive(Clone, Copy)]
        struct Best {
            cost: f64,
            rows: f64,
            left: InputSet,
        }
        let mut best: Vec<Option<Best>> = vec![None; all as usize + 1];
        for set in 1..=all {
            if set.is_power_of_two() {
                best[set as usize] = Some(Best { cost: 0.0, rows: self.rows(set), left: 0 });
            }
            // Each split of the set comes once. The highest input is on the right, where a semi join's input must be.
            let lower = set & !(1 << set.ilog2());
            let lefts = std::iter::successors(Some(lower), |left| Some(left.wrapping_sub(1) & lower));
            for part in lefts.take_while(|part| *part != 0) {
                let [left, right] =
                    if self.semi_join(part).is_some() { [set ^ part, part] } else { [part, set ^ part] };
                let (Some(l), Some(r)) = (best[left as usize], best[right as usize]) else { continue };
                let known = best[set as usize];
                if known.is_some_and(|known| known.cost <= l.cost + r.cost)
                    || self.is_connected(left, right) != Some(true)
                {
                    continue;
                }
                let rows = known.map_or_else(|| self.rows(set), |known| known.rows);
                let cost = l.cost + r.cost + self.cost([left, right], [l.rows, r.rows, rows]);
                if known.is_none_or(|known| cost < known.cost) {
                    best[set as usize] = Some(Best { cost, rows, left });
                }
            }
        }
        best[all as usize]?;
        Some((0..).zip(best).filter_map(|(set, best)| Some((set, best?.left))).collect())
    }

    /// Joins the two trees with the least `rank`, again and again. A cross product is the last resort.
    fn greedy<Rank: Ord>(&self, mut rank: impl FnMut(InputSet, InputSet) -> Rank) -> Splits {
        let mut trees: Vec<InputSet> = (0..self.relations.len()).map(|input| 1 << input).collect();
        let mut splits = Splits::new();
        while trees.len() > 1 {
            let pairs = trees.iter().flat_map(|left| trees.iter().map(move |right| (*left, *right)));
            let ranked = pairs.filter(|(left, right)| left != right).filter_map(|(left, right)| {
                let is_product = !self.is_connected(left, right)?;
                Some(((is_product, rank(left, right)), left, right))
            });
            let (_, left, right) = ranked.min().expect("two inputs can always be joined, and then any semi join");
            trees.retain(|tree| *tree != left && *tree != right);
            trees.push(left | right);
            splits.insert(left | right, left);
        }
        splits
    }

    fn build(&mut self, set: InputSet, splits: &Splits, columns: &mut Columns) -> Result<Relation> {
        if set.is_power_of_two() {
            return Ok(self.relations[set.trailing_zeros() as usize].take().expect("an input is in the tree once"));
        }
        let (left_set, right_set) = (splits[&set], set ^ splits[&set]);
        let (mut left, mut right) = (self.build(left_set, splits, columns)?, self.build(right_set, splits, columns)?);
        if let Some(semi_join) = self.semi_join(right_set) {
            return Ok(left.join_giving(right, semi_join.join.clone(), self.rows(set)));
        }
        let within = |class: &[GraphInput], set: InputSet| Some(class.iter().find(|key| key.input & set != 0)?.column);
        let mut keys: Vec<_> =
            self.classes.iter().filter_map(|class| within(class, left_set).zip(within(class, right_set))).collect();
        let mut residual = Vec::new();
        let is_due = |reads: InputSet| reads & !set == 0 && reads & left_set != 0 && reads & right_set != 0;
        for (_, _, predicate) in self.predicates.iter().filter(|(reads, ..)| is_due(*reads)) {
            // An equality such as `a.x + b.y = c.z` becomes a key once its sides are apart.
            let is_over =
                |expr: &Expr, input: &Relation| Col::read_by(expr).iter().all(|read| input.columns.contains(read));
            let turns = key_sides(predicate, columns).into_iter().flat_map(|[a, b]| [[a, b], [b, a]]);
            match turns.into_iter().find(|[a, b]| is_over(a, &left) && is_over(b, &right)) {
                Some([a, b]) => {
                    let (with_left, with_right) =
                        (left.with_one("key", a.clone(), columns)?, right.with_one("key", b.clone(), columns)?);
                    keys.push((with_left.1, with_right.1));
                    (left, right) = (with_left.0, with_right.0);
                }
                None => residual.push(predicate.clone()),
            }
        }
        Ok(left.join_giving(right, Join::new(JoinKind::Inner, keys, conjunction(residual)), self.rows(set)))
    }
}

/// Where a class has two columns of one input, their equality becomes a filter on that input.
fn one_per_input(class: Vec<Col>, inputs: &mut Vec<Relation>, columns: &Columns) -> Vec<GraphInput> {
    let mut kept = Vec::<GraphInput>::new();
    for column in class {
        let input = inputs_with([column], inputs);
        let at = input.trailing_zeros() as usize;
        if let Some(twin) = kept.iter().find(|member| member.input == input) {
            let filtered = inputs.remove(at).filter(vec![columns.expr(column).eq(columns.expr(twin.column))], columns);
            inputs.insert(at, filtered);
        } else {
            kept.push(GraphInput { input, column, domain: estimate::domain(column, &inputs[at], columns) });
        }
    }
    kept.sort_by(|a, b| a.domain.total_cmp(&b.domain));
    kept
}

/// The corrections for keys of several columns. An input gets at most one, since a third table on the same key adds no
/// error.
fn corrections(classes: &[Vec<GraphInput>], inputs: &[Relation], columns: &Columns) -> Vec<(InputSet, f64)> {
    let correction = |a: usize, b: usize| {
        let of = |class: &[GraphInput], input: usize| class.iter().find(|member| member.input == 1 << input).copied();
        let shared: Vec<_> = classes.iter().filter_map(|class| of(class, a).zip(of(class, b))).collect();
        let keys: Vec<_> = shared.iter().map(|(a, b)| (a.column, b.column)).collect();
        let independent: f64 = shared.iter().map(|(a, b)| a.domain.max(b.domain)).product();
        (keys.len() > 1)
            .then(|| (1 << a | 1 << b, independent / estimate::joint_domain(&inputs[a], &inputs[b], &keys, columns)))
    };
    let with_kept = (0..inputs.len()).filter(|at| inputs[*at].filtered_by().next().is_some());
    let mut pairs = Vec::from_iter(with_kept.flat_map(|a| (0..inputs.len()).map(move |b| (a.min(b), a.max(b)))));
    pairs.sort_unstable();
    pairs.dedup();
    let of_kept = pairs.into_iter().map(|(a, b)| (1 << a | 1 << b, estimate::kept_correction(&inputs[a], &inputs[b])));
    (0..inputs.len()).filter_map(|a| (0..a).find_map(|b| correction(a, b))).chain(of_kept).collect()
}

/// The corrections for how a class's keys are spread, the largest first.
fn skews(class: &[GraphInput], inputs: &[Relation], columns: &Columns) -> Vec<(InputSet, f64)> {
    let side = |member: &GraphInput| (&inputs[member.input.trailing_zeros() as usize], member.column);
    let pairs = (0..class.len()).flat_map(|a| class[..a].iter().map(move |b| (&class[a], b))).take(SKEWED_PAIRS_MAX);
    let mut skews =
        Vec::from_iter(pairs.map(|(a, b)| (a.input | b.input, estimate::key_correction([a, b].map(side), columns))));
    skews.retain(|(_, factor)| *factor != 1.0);
    skews.sort_by(|a, b| b.1.total_cmp(&a.1));
    skews
}
