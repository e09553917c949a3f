//! The record of a statement's plans, and of the work on them that is committed.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use evenkeel_common::plan::{Kind, Operator, Plan, Target};
use evenkeel_common::{BackupId, OpId, SegmentId};
use evenkeel_protocol::messages::{Member, ToNode};
use parking_lot::Mutex;

use super::commit::{Commit, Segment};
use super::lineage;
use super::remainder::{Needed, Remainder};
use crate::cluster::Members;

/// Nanoseconds by the name of a node.
pub type WorkByNode = BTreeMap<String, u64>;

/// A byte may be copied for each so many nanoseconds of work, which keeps the copies near 1% of it. Each change of nodes
/// makes another likelier, and allows more.
const WORK_NS_PER_COPIED_BYTE: u64 = 256;

/// Choose nodes can give a statement several plans. Here they are one *whole* plan, in which each follows the one before, and
/// reads its stores in place of inheriting them. Commits name operators by their ids in that.
pub struct Ledger {
    /// None if the statement has no waves.
    pub backup: Option<BackupId>,
    /// The nodes that the plans were made for.
    names: Vec<String>,
    /// Each with its operators' ids in the whole.
    plans: Vec<(Arc<Plan>, Vec<OpId>)>,
    whole: OnceCell<Plan>,
    /// The choose nodes that have ended.
    chosen: BTreeSet<OpId>,
    commits: Vec<Commit>,
    /// The work that has been done and not been found lost, by node and operator.
    work: BTreeMap<(String, OpId), u64>,
    copied_bytes: u64,
    /// The nodes that may have some of the backup.
    keepers: Members,
    epoch: u32,
    rounds: u32,
}

/// One run's access to its statement's ledger.
#[derive(Clone)]
pub struct Epoch {
    pub ledger: Arc<Mutex<Ledger>>,
    /// It rises with each recovery. What a run of an earlier epoch commits is ignored.
    number: u32,
    /// For each operator of the run's plan, the one in the whole.
    origins: Arc<[Option<OpId>]>,
}

impl Epoch {
    /// That of a statement's first plan.
    pub fn first(backup: Option<BackupId>, plan: &Arc<Plan>, members: &Members) -> Self {
        let (plans, whole, chosen, commits, work, copied_bytes, epoch, rounds) = Default::default();
        let (names, keepers) = (members.iter().map(|node| node.member.name.clone()).collect(), members.clone());
        let ledger =
            Ledger { backup, names, plans, whole, chosen, commits, work, copied_bytes, keepers, epoch, rounds };
        Self { ledger: Arc::new(Mutex::new(ledger)), number: 0, origins: Arc::default() }.followed_by(plan)
    }

    /// That of a plan which a choose node has put in the place of the last.
    pub fn followed_by(&self, plan: &Arc<Plan>) -> Self {
        let ledger = &mut *self.ledger.lock();
        let first: usize = ledger.plans.iter().map(|(plan, _)| plan.operators.len()).sum();
        let ids = Vec::from_iter(plan.iter().map(|(id, op)| match op.kind {
            Kind::Inherit { store } => ledger.latest().1[store.index()],
            _ => OpId::at(first + id.index()),
        }));
        let origins = ids.iter().copied().map(Some).collect();
        ledger.plans.push((plan.clone(), ids));
        ledger.whole.take();
        Self { origins, ..self.clone() }
    }

    pub fn is_first(&self) -> bool {
        self.number == 0
    }

    fn origin(&self, op: OpId) -> OpId {
        self.origins[op.index()].expect("it does more than restore rows")
    }

    /// The last plan that the planner has made, and the sizes of this run's stores by their ids in that.
    pub fn as_planned(&self, sizes: &[(OpId, u64)]) -> (Arc<Plan>, Vec<(OpId, u64)>) {
        let (plan, ids) = self.ledger.lock().latest().clone();
        let planned =
            |store| OpId::at(ids.iter().position(|id| *id == self.origin(store)).expect("it is the last plan's"));
        (plan, sizes.iter().map(|(store, rows)| (planned(*store), *rows)).collect())
    }

    pub fn commit(&self, mut commit: Commit) {
        commit.renumber(|op| self.origin(op));
        let mut ledger = self.ledger.lock();
        if ledger.epoch == self.number {
            ledger.commits.push(commit);
        }
    }

    pub fn note_choice(&self, choose: OpId) {
        self.ledger.lock().chosen.insert(self.origin(choose));
    }

    /// Counts more time of a node's, for each operator of the run.
    pub fn add_work(&self, name: &str, ns: impl Iterator<Item = u64>) {
        let mut ledger = self.ledger.lock();
        for (op, ns) in self.origins.iter().zip(ns).filter_map(|(op, ns)| Some(((*op)?, ns))).filter(|(_, ns)| *ns > 0)
        {
            *ledger.work.entry((name.to_owned(), op)).or_default() += ns;
        }
    }

    /// Begins the next epoch, on the `members`, each of which has the segments beside it. Adds the work that is lost to `redone`.
    /// None if the statement must run again as a whole.
    pub fn recover(&self, members: &Members, held: &[Vec<SegmentId>], redone: &mut WorkByNode) -> Option<(Self, Plan)> {
        let ledger = &mut *self.ledger.lock();
        ledger.epoch += 1;
        let held = Vec::from_iter(held.iter().map(BTreeSet::from_iter));
        for Segment { id, holders, .. } in ledger.commits.iter_mut().flat_map(|commit| &mut commit.segments) {
            let holding = members.iter().zip(&held).filter(|(_, held)| held.contains(&*id));
            *holders = holding.map(|(node, _)| node.member.name.clone()).collect();
        }
        ledger.commits.retain(Commit::is_whole);
        let needed = ledger.drop_varying_commits();
        let Remainder { plan, origins } = ledger.remainder(&needed, members).filter(|_| !ledger.commits.is_empty())?;
        for (at, ns) in ledger.uncommitted_work(&needed) {
            *redone.entry(at.0.clone()).or_default() += ns;
            ledger.work.entry(at).and_modify(|work| *work -= ns);
        }
        let is_new = |node: &&Arc<_>| !ledger.keepers.iter().any(|known| Arc::ptr_eq(known, node));
        ledger.keepers.extend(Vec::from_iter(members.iter().filter(is_new).cloned()));
        Some((Self { ledger: self.ledger.clone(), number: ledger.epoch, origins: origins.into() }, plan))
    }
}

impl Ledger {
    fn latest(&self) -> &(Arc<Plan>, Vec<OpId>) {
        self.plans.last().expect("it begins with one")
    }

    fn whole(&self) -> &Plan {
        self.whole.get_or_init(|| {
            let mut whole = Plan::default();
            for (plan, ids) in &self.plans {
                for mut op in plan.operators.iter().cloned() {
                    lineage::renumber(&mut op, |id| Some(ids[id.index()]));
                    whole.operators.push(op);
                }
            }
            whole
        })
    }

    fn needed(&self) -> Needed {
        let (plan, ids) = self.latest();
        let choices = plan.iter().filter(|(_, op)| matches!(op.kind, Kind::Choose { .. })).map(|(id, _)| id);
        let roots = plan.producers(Target::Client).chain(choices).map(|op| ids[op.index()]);
        Needed::new(self.whole(), &Vec::from_iter(roots.filter(|op| !self.chosen.contains(op))), &self.commits)
    }

    /// An operator that runs again may emit other rows than before, and then nothing that was made from the old ones may be kept.
    fn drop_varying_commits(&mut self) -> Needed {
        loop {
            let (needed, before) = (self.needed(), self.commits.len());
            let is_stale = lineage::depending_on(self.whole(), |id, op| needed.has(id) && lineage::varies(op));
            self.commits.retain(|commit| !commit.work.iter().any(|(_, op, _)| is_stale[op.index()]));
            if self.commits.len() == before {
                return needed;
            }
        }
    }

    fn remainder(&self, needed: &Needed, members: &Members) -> Option<Remainder> {
        let members = Vec::from_iter(members.iter().map(|node| node.member.clone()));
        let on = |members: &[Member]| Remainder::new(self.whole(), &self.names, needed, &self.commits, members);
        (!members.is_empty()).then(|| on(&members))?
    }

    fn uncommitted_work(&self, needed: &Needed) -> BTreeMap<(String, OpId), u64> {
        let mut work = self.work.clone();
        work.retain(|(_, op), _| needed.has(*op));
        for (name, op, ns) in self.commits.iter().flat_map(|commit| &commit.work) {
            work.entry((name.clone(), *op)).and_modify(|work| *work = work.saturating_sub(*ns));
        }
        work
    }

    /// All the work so far that has not been found lost.
    pub fn work(&self) -> impl Iterator<Item = (&String, u64)> {
        self.work.iter().map(|((name, _), ns)| (name, *ns))
    }

    pub fn work_ns(&self) -> u64 {
        self.work.values().sum()
    }

    /// The work that would be done again if the statement moved to `members` with all its segments. None if it needs the files of another node.
    pub fn cost_of_move_ns(&self, members: &Members) -> Option<u64> {
        let (needed, whole) = (self.needed(), self.whole());
        let is_member = |name: &String| members.iter().any(|node| node.member.name == *name);
        let is_readable = |(id, op): (OpId, &Operator)| match &op.kind {
            Kind::Scan(scan) if needed.has(id) => scan
                .parts
                .iter()
                .all(|it| scan.files[it.file].listed.is_some() || is_member(&self.names[it.node.index()])),
            _ => true,
        };
        (!members.is_empty() && whole.iter().all(is_readable)).then(|| self.uncommitted_work(&needed).values().sum())
    }

    pub fn reads_only_shared_files(&self) -> bool {
        let has_own_files =
            |kind: &Kind| matches!(kind, Kind::Scan(it) if it.files.iter().any(|file| file.listed.is_none()));
        !self.whole().operators.iter().any(|op| has_own_files(&op.kind))
    }

    pub fn next_round(&mut self) -> u32 {
        self.rounds += 1;
        self.rounds
    }

    /// The segments that should be on one more node: those that are cheap to copy and on fewer than two that `stay`, and any that
    /// is on none of those.
    pub fn segments_to_copy(&mut self, stays: impl Fn(&String) -> bool) -> impl Iterator<Item = &mut Segment> {
        let allowed = self.work_ns() / WORK_NS_PER_COPIED_BYTE * u64::from(1 + self.epoch).pow(2);
        let mut uncopied = Vec::from_iter(self.commits.iter_mut().filter(|commit| !commit.is_copied));
        // Without copies, a commit is the likelier to be lost the more nodes it is on.
        uncopied.sort_by_key(|commit| commit.bytes() / commit.segments.len().max(1).pow(2) as u64);
        for commit in uncopied {
            commit.is_copied = self.copied_bytes + commit.bytes() <= allowed;
            self.copied_bytes += if commit.is_copied { commit.bytes() } else { 0 };
        }
        let segments = self.commits.iter_mut().flat_map(|commit| {
            let wanted = 1 + usize::from(commit.is_copied);
            commit.segments.iter_mut().map(move |segment| (segment, wanted))
        });
        let lacks = move |(segment, wanted): &(&mut Segment, usize)| {
            segment.may_copy && segment.holders.iter().filter(|name| stays(name)).count() < *wanted
        };
        segments.filter(lacks).map(|(segment, _)| segment)
    }

    /// Notes that a segment has been copied to `holder`, or that it could not be.
    pub fn note_copy(&mut self, id: SegmentId, holder: Option<&String>) {
        for segment in self.commits.iter_mut().flat_map(|commit| &mut commit.segments).filter(|it| it.id == id) {
            segment.may_copy = holder.is_some();
            segment.holders.extend(holder.cloned());
        }
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        if let Some(backup) = self.backup {
            self.keepers.iter().for_each(|node| _ = node.outbox.send(ToNode::Release(backup)));
        }
    }
}
