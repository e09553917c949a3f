//! Deciding, for each shared query, which of its columns are read and whether its rows are stored.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use datafusion_expr::Expr;

use super::algebra::{JoinKind, Op, Reuse, Shared, Tree};
use super::columns::{Col, ColSet, Columns};

/// How a statement uses a shared query.
pub struct Usage {
    pub shared: Rc<Shared>,
    /// The positions of the columns that some reader needs.
    pub read: BTreeSet<usize>,
    pub is_stored: bool,
    readers: usize,
    /// Whether it reads a query that has several readers, so that copies of it would multiply.
    has_repeats: bool,
    /// Whether all its readers get the same rows.
    is_one_relation: bool,
}

/// The shared queries of a statement. Each comes after those that it reads.
#[derive(Default)]
pub struct Usages {
    pub all: Vec<Usage>,
    positions: HashMap<*const Shared, usize>,
}

impl Usages {
    pub fn of(root: &Tree, columns: &Columns) -> Self {
        let mut usages = Self::default();
        usages.count_readers(root);
        for at in 0..usages.all.len() {
            let Usage { shared, readers, .. } = &usages.all[at];
            let reads = |test: fn(&Usage) -> bool| {
                shared
                    .body
                    .any(&|tree| matches!(&tree.op, Op::Shared(inner) if test(&usages.all[usages.position(inner)])))
            };
            let has_repeats = reads(|inner| inner.readers > 1 || inner.has_repeats);
            let may_differ = reads(|inner| !inner.is_one_relation) || shared.body.any(&|tree| may_vary(tree, columns));
            let is_scan = !shared.body.any(&|tree| !matches!(tree.op, Op::Scan(_) | Op::Project(_)));
            let is_stored = match shared.reuse {
                Reuse::Always => true,
                _ if *readers == 1 => false,
                Reuse::IfNeeded => may_differ || has_repeats,
                Reuse::IfRepeated => may_differ || !is_scan,
            };
            let usage = &mut usages.all[at];
            (usage.is_stored, usage.has_repeats, usage.is_one_relation) =
                (is_stored, has_repeats, is_stored || !may_differ);
        }
        usages.note_reads(root, &root.columns.iter().copied().collect());
        for at in (0..usages.all.len()).rev() {
            let body = usages.all[at].shared.body.clone();
            usages.note_reads(&body, &usages.all[at].read.iter().map(|position| body.columns[*position]).collect());
        }
        usages
    }

    pub fn position(&self, shared: &Rc<Shared>) -> usize {
        self.positions[&Rc::as_ptr(shared)]
    }

    fn count_readers(&mut self, tree: &Tree) {
        tree.inputs.iter().for_each(|input| self.count_readers(input));
        let Op::Shared(shared) = &tree.op else { return };
        if !self.positions.contains_key(&Rc::as_ptr(shared)) {
            self.count_readers(&shared.body);
            self.positions.insert(Rc::as_ptr(shared), self.all.len());
            let (shared, read) = (shared.clone(), BTreeSet::new());
            self.all.push(Usage {
                shared,
                read,
                is_stored: false,
                readers: 0,
                has_repeats: false,
                is_one_relation: false,
            });
        }
        let at = self.position(shared);
        self.all[at].readers += 1;
    }

    fn note_reads(&mut self, tree: &Tree, needed: &ColSet) {
        if let Op::Shared(shared) = &tree.op {
            let at = self.position(shared);
            self.all[at].read.extend((0..tree.columns.len()).filter(|at| needed.contains(&tree.columns[*at])));
        }
        for (input, needed) in tree.inputs.iter().zip(needs_of_inputs(tree, needed)) {
            self.note_reads(input, &needed);
        }
    }
}

/// Whether two runs of an operator on the same rows may give different ones.
fn may_vary(tree: &Tree, columns: &Columns) -> bool {
    // The others depend on the order of their rows, as a sum of floats does.
    let is_exact = |(result, call): (Col, &Expr)| match call {
        Expr::AggregateFunction(call) if matches!(call.func.name(), "sum" | "avg") => {
            !columns.data_type(result).is_floating()
        }
        Expr::AggregateFunction(call) => matches!(call.func.name(), "count" | "min" | "max" | "bool_and" | "bool_or"),
        _ => false,
    };
    match &tree.op {
        Op::Aggregate { calls, .. } => !tree.made(calls).all(is_exact),
        // These may tell tied rows apart, and are too costly to run twice anyway.
        Op::Window(_) | Op::Join(JoinKind::AsOf(_), _) | Op::Recursive { .. } => true,
        op => op.is_limit() || op.exprs().into_iter().any(Expr::is_volatile),
    }
}

/// The columns that each input of `tree` must give, for it to give those that are `needed`.
pub fn needs_of_inputs(tree: &Tree, needed: &ColSet) -> Vec<ColSet> {
    let for_needed =
        |exprs| tree.made(exprs).filter(|(made, _)| needed.contains(made)).flat_map(|(_, it)| Col::read_by(it));
    let read: ColSet = match &tree.op {
        Op::Union => {
            let positions = Vec::from_iter((0..tree.columns.len()).filter(|at| needed.contains(&tree.columns[*at])));
            return tree.inputs.iter().map(|input| positions.iter().map(|at| input.columns[*at]).collect()).collect();
        }
        Op::Recursive { .. } => return tree.inputs.iter().map(|term| term.columns.iter().copied().collect()).collect(),
        Op::Project(exprs) => for_needed(exprs).collect(),
        Op::Aggregate { keys, calls } => for_needed(calls).chain(keys.iter().copied()).collect(),
        Op::Window(calls) => for_needed(calls).chain(needed.iter().copied()).collect(),
        op => op.exprs().into_iter().flat_map(Col::read_by).chain(needed.iter().copied()).collect(),
    };
    let within = |input: &Tree, read: &ColSet| input.columns.iter().copied().filter(|it| read.contains(it)).collect();
    match (&tree.op, &tree.inputs[..]) {
        (Op::Join(JoinKind::Semi | JoinKind::Anti | JoinKind::Mark(_), on), [left, right]) => {
            vec![within(left, &read), within(right, &on.iter().flat_map(Col::read_by).collect())]
        }
        (_, inputs) => inputs.iter().map(|input| within(input, &read)).collect(),
    }
}
