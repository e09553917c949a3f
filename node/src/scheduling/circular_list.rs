//! The circular list of a node's unblocked queues, and the order in which a worker goes round it.

use std::collections::BTreeMap;

use evenkeel_common::QueryId;

use super::Assignment;
use super::queue::Schedulable;

/// A worker stays with one query for about this long, so that its tables stay in cache.
const QUANTUM_NS: u64 = 2_000_000;
/// The most time that a query can save up while it has nothing to run. With it, a short query is served as soon as it
/// has work.
const LEAD_NS: u64 = 10_000_000;

/// The unblocked operators of every running query.
#[derive(Clone)]
pub struct CircularList<E> {
    queries: BTreeMap<QueryId, Assignment<E>>,
    /// Rises whenever a query is added or removed.
    version: u64,
}

impl<E> Default for CircularList<E> {
    fn default() -> Self {
        Self { queries: BTreeMap::new(), version: 0 }
    }
}

/// One worker's place in the list.
pub struct Cursor {
    worker: usize,
    neighbours: Vec<usize>,
    /// Each query's virtual time on this worker, the least first. A new query starts near the others.
    served: Vec<(QueryId, u64)>,
    /// The virtual time of the queries that have work.
    clock_ns: u64,
    current: usize,
    version: u64,
}

impl Cursor {
    /// The cursor of `worker`, who visits the others' queues in the order of `neighbours`.
    pub fn new(worker: usize, neighbours: Vec<usize>) -> Self {
        Self { worker, neighbours, served: Vec::new(), clock_ns: 0, current: 0, version: 0 }
    }

    /// Charges the query of the last selected activation for the time that it took.
    pub fn charge(&mut self, ns: u64) {
        let (idle, current) = self.served.split_at_mut(self.current);
        self.clock_ns = self.clock_ns.max(current[0].1);
        current[0].1 += ns;
        idle.iter_mut().for_each(|(_, served)| *served = self.clock_ns.saturating_sub(LEAD_NS).max(*served));
        self.served.sort_by_key(|(_, served)| served / QUANTUM_NS);
    }

    fn follow<E>(&mut self, list: &CircularList<E>) {
        if std::mem::replace(&mut self.version, list.version) != list.version {
            let known = BTreeMap::from_iter(self.served.drain(..));
            let served = |query| known.get(query).copied().unwrap_or(self.clock_ns.saturating_sub(LEAD_NS));
            self.served.extend(list.queries.keys().map(|query| (*query, served(query))));
            self.served.sort_by_key(|(_, served)| *served);
        }
    }
}

impl<E: Schedulable> CircularList<E> {
    /// Replaces a query's operators, or removes the query.
    pub fn set(&mut self, query: QueryId, assignment: Option<Assignment<E>>) {
        let is_listed = assignment.is_some();
        let before = match assignment {
            Some(assignment) => self.queries.insert(query, assignment),
            None => self.queries.remove(&query),
        };
        self.version += u64::from(before.is_some() != is_listed);
    }

    /// The operator that an activation was selected from.
    pub fn operator(&self, query: QueryId, position: usize) -> &E {
        &self.queries[&query].entries[position].0
    }

    /// The number of queries.
    pub fn queries(&self) -> usize {
        self.queries.len()
    }

    /// Takes the next activation for a worker, from the query that has had least of its time and is not `excluded`.
    /// It comes with its operator's position in that query's list.
    pub fn select(&self, cursor: &mut Cursor, excluded: &[QueryId]) -> Option<(QueryId, usize, E::Activation)> {
        cursor.follow(self);
        for only_with_priority in [true, false] {
            for (turn, (query, _)) in
                cursor.served.iter().enumerate().filter(|(_, (query, _))| !excluded.contains(query))
            {
                if let Some((operator, activation)) =
                    self.queries[query].take(cursor.worker, &cursor.neighbours, only_with_priority)
                {
                    cursor.current = turn;
                    return Some((*query, operator, activation));
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use evenkeel_common::OpId;
    use evenkeel_common::settings::{Settings, Strategy};

    use super::*;
    use crate::scheduling::{OperatorSummary, Queues, WorkerAssigner};

    #[derive(Clone)]
    struct Op(Rc<Queues<&'static str>>, bool);

    impl Schedulable for Op {
        type Activation = &'static str;

        fn queues(&self) -> &Queues<&'static str> {
            &self.0
        }

        fn may_run(&self) -> bool {
            self.1
        }

        fn is_trigger(name: &&'static str) -> bool {
            name.ends_with("scan")
        }
    }

    /// `chain` has consumers first.
    fn seated(strategy: Strategy, chain: Vec<Op>) -> Option<Assignment<Op>> {
        let count = chain.len();
        let summary =
            |at| OperatorSummary { work_ns: 1.0, consumer: (at < count).then(|| OpId::at(at)), keeps_rows: false };
        let settings = Settings { strategy, ..Settings::default() };
        let mut assigner = WorkerAssigner::new(&settings, (1..=count).map(summary).collect(), &[0; 3], 0);
        Some(assigner.assign((0..count).rev().map(OpId::at).zip(chain).collect(), OpId(0)))
    }

    fn op(may_run: bool, activations: &[(usize, &'static str)]) -> Op {
        let queues = Queues::new(3, 4);
        activations.iter().for_each(|(worker, name)| queues.push(*worker, *name));
        Op(Rc::new(queues), may_run)
    }

    fn order(list: &CircularList<Op>) -> Vec<&'static str> {
        let mut cursor = Cursor::new(0, vec![2, 1]);
        let next = || {
            let (_, _, name) = list.select(&mut cursor, &[])?;
            cursor.charge(if name == "long" { 3 * QUANTUM_NS } else { QUANTUM_NS });
            Some(name)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn each_strategy_has_its_own_order_of_the_same_queues() {
        let under = |strategy| {
            let mut list = CircularList::default();
            let probe = op(true, &[(1, "far probe"), (2, "near probe"), (0, "own probe")]);
            let scan = op(true, &[(2, "near scan"), (0, "own scan")]);
            list.set(QueryId(1), seated(strategy, vec![op(false, &[(0, "held back")]), probe, scan]));
            order(&list)
        };
        assert_eq!(under(Strategy::Dp), ["own probe", "own scan", "near probe", "far probe", "near scan"]);
        assert_eq!(under(Strategy::Ps), ["own probe", "own scan", "near scan", "near probe", "far probe"]);
        assert_eq!(under(Strategy::Sp), ["own probe", "own scan", "near scan"]);
        assert_eq!(under(Strategy::Fp), ["own scan", "near scan"]);
    }

    #[test]
    fn queries_get_equal_time_and_not_equal_turns() {
        let mut list = CircularList::default();
        list.set(QueryId(1), seated(Strategy::Dp, vec![op(true, &[(0, "long"); 3])]));
        list.set(QueryId(2), seated(Strategy::Dp, vec![op(true, &[(0, "b"); 4])]));
        assert_eq!(order(&list), ["long", "b", "b", "b", "b", "long", "long"]);
    }

    #[test]
    fn a_full_queue_spills_to_the_next_until_there_is_no_room() {
        let queues = Queues::new(2, 2);
        (0..3).for_each(|activation| queues.push(1, activation));
        assert!(queues.has_room());
        queues.push(1, 3);
        assert!(!queues.has_room());
        assert_eq!([queues.pop(0), queues.pop(1)], [Some(2), Some(0)]);
    }
}
