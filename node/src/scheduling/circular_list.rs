//! The circular list of a node's unblocked queues, and the order in which a worker goes round it.

use evenkeel_common::QueryId;

use super::Queues;

/// An unblocked operator.
pub trait Entry: Clone {
    /// What its queues hold.
    type Activation;

    /// Its queues.
    fn queues(&self) -> &Queues<Self::Activation>;

    /// Flow control: whether there is room for an activation's output.
    fn may_run(&self) -> bool;
}

/// The unblocked operators of every running query.
#[derive(Clone)]
pub struct CircularList<E> {
    queries: Vec<(QueryId, Vec<E>)>,
}

impl<E> Default for CircularList<E> {
    fn default() -> Self {
        Self { queries: Vec::new() }
    }
}

/// One worker's place in the list.
pub struct Cursor {
    worker: usize,
    neighbours: Vec<usize>,
    turn: usize,
}

impl Cursor {
    /// The cursor of `worker`, who visits the others' queues in the order of `neighbours`.
    pub fn new(worker: usize, neighbours: Vec<usize>) -> Self {
        Self { worker, neighbours, turn: worker }
    }
}

impl<E: Entry> CircularList<E> {
    /// Replaces a query's operators. `entries` has consumers before their producers. None removes the query.
    pub fn set(&mut self, query: QueryId, entries: Vec<E>) {
        self.queries.retain(|(other, _)| *other != query);
        if !entries.is_empty() {
            self.queries.push((query, entries));
        }
    }

    /// Takes the next activation for a worker. Queries take turns. Within one, the worker's primary queues come before
    /// the others', and downstream before upstream, which keeps a batch in cache and the queues short.
    pub fn select(&self, cursor: &mut Cursor) -> Option<(&E, E::Activation)> {
        for _ in 0..self.queries.len() {
            cursor.turn = (cursor.turn + 1) % self.queries.len();
            let entries = &self.queries[cursor.turn].1;
            let first_in = |workers: &[usize]| {
                let mut runnable = entries.iter().filter(|entry| !entry.queues().is_empty() && entry.may_run());
                runnable.find_map(|entry| Some((entry, workers.iter().find_map(|at| entry.queues().pop(*at))?)))
            };
            if let Some(found) = first_in(&[cursor.worker]).or_else(|| first_in(&cursor.neighbours)) {
                return Some(found);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[derive(Clone)]
    struct Op(Rc<Queues<&'static str>>, bool);

    impl Entry for Op {
        type Activation = &'static str;

        fn queues(&self) -> &Queues<&'static str> {
            &self.0
        }

        fn may_run(&self) -> bool {
            self.1
        }
    }

    fn op(may_run: bool, activations: &[(usize, &'static str)]) -> Op {
        let queues = Queues::new(3, 4);
        activations.iter().for_each(|(worker, name)| queues.push(*worker, *name));
        Op(Rc::new(queues), may_run)
    }

    fn order(list: &CircularList<Op>) -> Vec<&'static str> {
        let mut cursor = Cursor::new(0, vec![2, 1]);
        std::iter::from_fn(|| list.select(&mut cursor).map(|(_, name)| name)).collect()
    }

    #[test]
    fn primary_queues_come_first_then_downstream_then_near_neighbours() {
        let mut list = CircularList::default();
        let probe = op(true, &[(1, "far probe"), (2, "near probe"), (0, "own probe")]);
        let scan = op(true, &[(2, "near scan"), (0, "own scan")]);
        list.set(QueryId(1), vec![op(false, &[(0, "held back")]), probe, scan]);
        assert_eq!(order(&list), ["own probe", "own scan", "near probe", "far probe", "near scan"]);
    }

    #[test]
    fn queries_take_turns() {
        let mut list = CircularList::default();
        list.set(QueryId(1), vec![op(true, &[(0, "a"), (0, "a"), (0, "a")])]);
        list.set(QueryId(2), vec![op(true, &[(0, "b"), (0, "b")])]);
        assert_eq!(order(&list), ["b", "a", "b", "a", "a"]);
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
