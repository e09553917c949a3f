//! The strategies, as rules for which worker may take from which queue. The queues and the operators are the same for all.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use evenkeel_common::OpId;
use evenkeel_common::settings::{Settings, Strategy};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Schedulable;

/// What a strategy knows of an operator.
#[derive(Clone, Copy, Debug)]
pub struct OperatorSummary {
    /// Its estimated work.
    pub work_ns: f64,
    /// Where its rows go.
    pub consumer: Option<OpId>,
    /// Whether it ends one pipeline chain and begins another.
    pub keeps_rows: bool,
}

/// The workers that a strategy gives an operator.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerGroup {
    /// Its position in its chain, from 1.
    pub rank: usize,
    /// Under `fp`, the workers that may run it. Under `ps`, those whose queues get its triggers.
    pub workers: Range<usize>,
}

/// One query's unblocked operators, consumers first, and the rule for taking their activations.
#[derive(Clone)]
pub struct Assignment<E> {
    strategy: Strategy,
    /// Each operator with its workers.
    pub entries: Vec<(E, WorkerGroup)>,
    /// *SharingLevel* in the paper on progressive sharing: any worker may take from the queues of operators up to this
    /// rank. The first of those that is still listed is *FirstActiveOp*.
    sharing_level: Arc<AtomicUsize>,
}

impl<E: Schedulable> Assignment<E> {
    /// Takes an activation for `worker`. Downstream operators come before upstream ones, which keeps a batch in cache
    /// and the queues short.
    pub(super) fn take(
        &self,
        worker: usize,
        neighbours: &[usize],
        only_with_priority: bool,
    ) -> Option<(usize, E::Activation)> {
        let runnable = || {
            self.entries.iter().enumerate().filter(|(_, (entry, group))| {
                (!only_with_priority || entry.has_priority())
                    && (self.strategy != Strategy::Fp || group.workers.contains(&worker))
                    && !entry.queues().is_empty()
                    && entry.may_run()
            })
        };
        let up_to = |rank: usize, workers: &[usize]| {
            let mut entries = runnable().filter(|(_, (_, group))| group.rank <= rank);
            entries.find_map(|(position, (entry, _))| {
                Some((position, workers.iter().find_map(|at| entry.queues().pop(*at))?))
            })
        };
        up_to(usize::MAX, &[worker]).or_else(|| match self.strategy {
            Strategy::Dp | Strategy::Fp => up_to(usize::MAX, neighbours),
            // Under `sp`, a worker takes only new work from others. What it has begun, it carries to the end of the
            // chain itself.
            Strategy::Sp => runnable().find_map(|(position, (entry, _))| {
                Some((position, neighbours.iter().find_map(|at| entry.queues().pop_if(*at, E::is_trigger))?))
            }),
            Strategy::Ps => up_to(self.sharing_level.load(SeqCst), neighbours).or_else(|| {
                let first_with_work = runnable().map(|(_, (_, group))| group.rank).min()?;
                self.sharing_level.fetch_max(first_with_work, SeqCst);
                up_to(first_with_work, neighbours)
            }),
        })
    }
}

/// Assigns one query's operators to a node's workers, again whenever one of them begins or ends.
pub struct WorkerAssigner {
    strategy: Strategy,
    summaries: Vec<OperatorSummary>,
    ranks: Vec<usize>,
    /// The workers of each NUMA node.
    numa_nodes: Vec<Range<usize>>,
    /// Each operator's workers, once it has been unblocked.
    groups: Vec<Option<WorkerGroup>>,
    sharing_level: Arc<AtomicUsize>,
}

impl WorkerAssigner {
    /// `numa` has each worker's NUMA node. `seed` picks the errors in the estimates.
    pub fn new(settings: &Settings, mut summaries: Vec<OperatorSummary>, numa: &[usize], seed: u64) -> Self {
        let (mut random, error) = (SmallRng::seed_from_u64(seed), settings.estimate_error as f64 / 100.0);
        let mut ranks = vec![1; summaries.len()];
        for (at, summary) in summaries.iter_mut().enumerate() {
            summary.work_ns = (summary.work_ns * (1.0 + error * random.random_range(-1.0..=1.0))).max(1.0);
            if let Some(consumer) = summary.consumer {
                ranks[consumer.index()] =
                    ranks[consumer.index()].max(if summary.keeps_rows { 2 } else { ranks[at] + 1 });
            }
        }
        let mut end = 0;
        let workers_of = |node: &[usize]| next_run(&mut end, node.len());
        let (numa_nodes, groups) = (numa.chunk_by(|a, b| a == b).map(workers_of).collect(), vec![None; ranks.len()]);
        Self { strategy: settings.strategy, summaries, ranks, numa_nodes, groups, sharing_level: Arc::default() }
    }

    fn chain_from(&self, head: OpId) -> Vec<OpId> {
        let next = |op: &OpId| {
            let OperatorSummary { consumer, keeps_rows, .. } = self.summaries[op.index()];
            consumer.filter(|_| *op == head || !keeps_rows)
        };
        std::iter::successors(Some(head), next).collect()
    }

    /// `live` are the node's unblocked operators, consumers first. `first` is the first that has not ended everywhere.
    pub fn assign<E>(&mut self, live: Vec<(OpId, E)>, first: OpId) -> Assignment<E> {
        let workers = self.numa_nodes.last().map_or(1, |last| last.end);
        let work_ns = |op: &OpId| self.summaries[op.index()].work_ns;
        let is_live = |op: &OpId| live.iter().any(|(other, _)| other == op);
        let worker_groups: Vec<(OpId, Range<usize>)> = match self.strategy {
            Strategy::Dp | Strategy::Sp => Vec::new(),
            // One chain at a time. Every node agrees on which, so none waits for rows that another will not take.
            Strategy::Fp => {
                let chain: Vec<OpId> = self.chain_from(first).into_iter().filter(is_live).collect();
                chain.iter().copied().zip(share_out(chain.iter().map(work_ns).collect(), workers)).collect()
            }
            Strategy::Ps => {
                let heads =
                    Vec::from_iter(live.iter().rev().map(|(op, _)| *op).filter(|op| self.ranks[op.index()] == 1));
                let costs = heads.iter().map(|head| self.chain_from(*head).iter().map(work_ns).sum()).collect();
                // A page is on the node of the worker that first writes it, so a chain's memory stays with its workers.
                let on_nodes =
                    |nodes: Range<usize>| self.numa_nodes[nodes.start].start..self.numa_nodes[nodes.end - 1].end;
                let worker_groups = match self.numa_nodes.len() {
                    1 => share_out(costs, workers),
                    nodes => share_out(costs, nodes).into_iter().map(on_nodes).collect(),
                };
                heads.into_iter().zip(worker_groups).collect()
            }
        };
        let mut entries = Vec::new();
        for (op, entry) in live {
            let others = if self.strategy == Strategy::Fp { 0..0 } else { 0..workers };
            let workers = worker_groups
                .iter()
                .find(|(other, _)| *other == op)
                .map_or(others, |(_, worker_group)| worker_group.clone());
            let group = WorkerGroup { rank: self.ranks[op.index()], workers };
            if self.groups[op.index()].replace(group.clone()).is_none() {
                self.sharing_level.store(0, SeqCst);
            }
            entries.push((entry, group));
        }
        Assignment { strategy: self.strategy, entries, sharing_level: self.sharing_level.clone() }
    }

    /// The workers that an operator was last given.
    pub fn worker_group(&self, op: OpId) -> Range<usize> {
        self.groups[op.index()].as_ref().map_or(0..0, |group| group.workers.clone())
    }

    /// The NUMA nodes that a group of workers is on.
    pub fn numa_nodes(&self, worker_group: &Range<usize>) -> Range<usize> {
        let before = |worker| self.numa_nodes.partition_point(|node| node.end <= worker);
        before(worker_group.start)..before(worker_group.end - 1) + 1
    }
}

fn next_run(end: &mut usize, length: usize) -> Range<usize> {
    *end += length;
    *end - length..*end
}

/// Gives each cost a range of `units`, so that the most loaded unit has as little as possible. With fewer units than
/// costs, the cheapest neighbours share one.
fn share_out(costs: Vec<f64>, units: usize) -> Vec<Range<usize>> {
    // Each with its cost, its members and its units.
    let mut groups: Vec<(f64, usize, usize)> = costs.into_iter().map(|cost| (cost, 1, 1)).collect();
    while groups.len() > units {
        let together = |at: &usize| groups[*at - 1].0 + groups[*at].0;
        let at = (1..groups.len()).min_by(|a, b| together(a).total_cmp(&together(b))).expect("there are two");
        let (cost, members, _) = groups.remove(at);
        groups[at - 1] = (groups[at - 1].0 + cost, groups[at - 1].1 + members, 1);
    }
    for _ in groups.len()..units {
        let most_loaded = groups.iter_mut().max_by(|a, b| (a.0 / a.2 as f64).total_cmp(&(b.0 / b.2 as f64)));
        most_loaded.into_iter().for_each(|(.., units)| *units += 1);
    }
    let mut end = 0;
    let runs = |(_, members, units)| std::iter::repeat_n(next_run(&mut end, units), members);
    groups.into_iter().flat_map(runs).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assigner(strategy: Strategy, operators: &[(f64, Option<u32>)], numa: &[usize]) -> WorkerAssigner {
        let summary = |&(work_ns, to): &(f64, Option<u32>)| OperatorSummary {
            work_ns,
            consumer: to.map(OpId),
            keeps_rows: false,
        };
        let mut assigner = WorkerAssigner::new(
            &Settings { strategy, ..Settings::default() },
            operators.iter().map(summary).collect(),
            numa,
            0,
        );
        assigner.assign((0..operators.len()).rev().map(|op| (OpId::at(op), ())).collect(), OpId(0));
        assigner
    }

    fn worker_groups(assigner: &WorkerAssigner) -> Vec<Range<usize>> {
        (0..assigner.groups.len()).map(|op| assigner.worker_group(OpId::at(op))).collect()
    }

    #[test]
    fn fp_ties_workers_to_one_chain_by_cost_and_pairs_cheap_neighbours_when_it_has_too_few() {
        let operators = [(10.0, Some(1)), (50.0, Some(2)), (20.0, None), (99.0, None)];
        assert_eq!(worker_groups(&assigner(Strategy::Fp, &operators, &[0; 8])), [0..1, 1..6, 6..8, 0..0]);
        assert_eq!(worker_groups(&assigner(Strategy::Fp, &operators, &[0; 2])), [0..1, 0..1, 1..2, 0..0]);
    }

    #[test]
    fn ps_keeps_concurrent_chains_on_numa_nodes_of_their_own() {
        let operators = [(10.0, Some(1)), (20.0, None), (5.0, Some(3)), (5.0, None)];
        let seated = assigner(Strategy::Ps, &operators, &[0, 0, 1, 1, 2, 2, 3, 3]);
        assert_eq!([seated.worker_group(OpId(0)), seated.worker_group(OpId(2))], [0..6, 6..8]);
        assert_eq!(seated.numa_nodes(&(0..6)), 0..3);
    }
}
