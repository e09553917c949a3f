//! Copying committed segments between nodes, and moving a query when a node leaves or joins.

use std::collections::BTreeMap;
use std::time::Duration;

use evenkeel_common::{NodeId, Result, SegmentId};
use evenkeel_protocol::messages::Command;

use super::Supervisor;
use crate::cluster::{Members, has};
use crate::execution::running::Failure;

/// A node is asked for no more copies while this much is on its way from it.
const COPYING_BYTES_MAX: u64 = 32 << 20;
/// A query leaves a node at once if that repeats at most one part in this many of its work. Otherwise it waits for a better
/// moment, or its end, for so many of the shortest waves.
const SMALL_COST_PARTS: u64 = 8;
const PATIENCE_WAVES: u32 = 30;

pub struct Moves {
    /// The cluster's nodes when the run began, and those that have been noticed since.
    first_seen: Members,
    noticed: Members,
    may_grow: bool,
    leaving_since_ns: Option<u64>,
    /// The segments that are being copied, each with its sender and its bytes.
    copying: BTreeMap<SegmentId, (NodeId, u64)>,
    /// Why the query moves when those have arrived, and whether a wave is being held back for that.
    handover: Option<(String, bool)>,
}

impl Moves {
    pub fn new(present: Members, may_grow: bool) -> Self {
        Self {
            noticed: present.clone(),
            first_seen: present,
            may_grow,
            leaving_since_ns: None,
            copying: BTreeMap::new(),
            handover: None,
        }
    }

    pub fn is_handing_over(&self) -> bool {
        self.handover.is_some()
    }
}

impl Supervisor {
    /// Has the open wave end at once, if a node is leaving or has just joined.
    pub(super) fn watch_members(&mut self) -> Result<(), Failure> {
        let (present, now_ns) = (self.cluster.members(), self.env.now_ns());
        let is_leaving = self.members.iter().any(|node| !has(&present, node));
        if is_leaving || present.iter().any(|node| !has(&self.moves.noticed, node)) {
            self.waves.due_ns = now_ns;
        }
        self.moves.leaving_since_ns = self.moves.leaving_since_ns.or(is_leaving.then_some(now_ns));
        self.moves.noticed = present;
        // One part can take any time, and so can the end of its wave.
        if self.waves.ending.is_some() && self.is_out_of_patience() { self.consider_move(false) } else { Ok(()) }
    }

    fn is_out_of_patience(&self) -> bool {
        let waited = |since_ns| Duration::from_nanos(self.env.now_ns() - since_ns);
        self.moves.leaving_since_ns.is_some_and(|since_ns| waited(since_ns) > PATIENCE_WAVES * self.settings.wave_time)
    }

    /// Rows that have gone out and are not committed might not come again in the same way, so they keep the query where it is.
    pub(super) fn may_move(&self) -> bool {
        self.waves.uncommitted_result_bytes == 0 && !self.choice.is_open()
    }

    /// Between two waves, either hands the query over to other nodes or lets it go on. `is_held` if the next wave waits for that.
    pub(super) fn consider_move(&mut self, is_held: bool) -> Result<(), Failure> {
        self.moves.handover = self.reason_to_move().map(|reason| (reason, is_held));
        if self.moves.handover.is_none() && is_held {
            self.broadcast(&Command::NextWave)?;
        }
        self.hand_over()
    }

    fn reason_to_move(&self) -> Option<String> {
        let Moves { first_seen, noticed, may_grow, .. } = &self.moves;
        let leaver = self.members.iter().find(|node| !has(noticed, node));
        let newcomers = Vec::from_iter(noticed.iter().filter(|node| *may_grow && !has(first_seen, node)));
        if !self.may_move() || (leaver.is_none() && newcomers.is_empty()) {
            return None;
        }
        let ledger = self.epoch.ledger.lock();
        let cost_ns = ledger.cost_of_move_ns(noticed)?;
        if let Some(leaver) = leaver {
            let is_cheap = SMALL_COST_PARTS * cost_ns < ledger.work_ns();
            return (is_cheap || self.is_out_of_patience()).then(|| format!("{} is leaving", leaver.member.name));
        }
        let old: u64 = self.members.iter().map(|node| node.member.workers as u64).sum();
        let new: u64 = newcomers.iter().map(|node| node.member.workers as u64).sum();
        let left_ns: u64 = self.waves.pipelines.iter().map(|it| it.work_left_ns(&self.plan)).sum();
        let saved_ns = (left_ns / old).saturating_sub((left_ns + cost_ns) / (old + new));
        let name = &newcomers.first()?.member.name;
        (Duration::from_nanos(saved_ns) > self.settings.wave_time).then(|| format!("{name} has joined"))
    }

    /// Moves the query once no segment is left on a leaving node alone.
    fn hand_over(&mut self) -> Result<(), Failure> {
        if self.moves.handover.is_some() {
            self.copy_segments()?;
        }
        match self.moves.handover.take_if(|_| self.moves.copying.is_empty()) {
            Some((reason, _)) if self.may_move() => Err(Failure::Moved(reason)),
            Some((_, true)) => Ok(self.broadcast(&Command::NextWave)?),
            _ => Ok(()),
        }
    }

    /// Has each segment that needs another holder copied to the next node that stays.
    pub(super) fn copy_segments(&mut self) -> Result<()> {
        let (members, Moves { noticed, copying, .. }) = (&self.members, &mut self.moves);
        let position = |name: &String| members.iter().position(|node| node.member.name == *name);
        let stays = |name: &String| position(name).is_some_and(|at| has(noticed, &members[at]));
        let (mut sending, mut copies) = (vec![0; members.len()], BTreeMap::<_, Vec<_>>::new());
        copying.values().for_each(|(from, bytes)| sending[from.index()] += bytes);
        for segment in self.epoch.ledger.lock().segments_to_copy(stays) {
            let Some(from) = segment.holders.iter().find_map(position) else { continue };
            let is_free = |name: &String| stays(name) && !segment.holders.contains(name);
            let to =
                (from..from + members.len()).map(|at| at % members.len()).find(|at| is_free(&members[*at].member.name));
            if let Some(to) = to.filter(|_| sending[from] < COPYING_BYTES_MAX && !copying.contains_key(&segment.id)) {
                sending[from] += segment.bytes;
                copying.insert(segment.id, (NodeId::at(from), segment.bytes));
                copies.entry((NodeId::at(from), NodeId::at(to))).or_default().push(segment.id);
            }
        }
        copies.into_iter().try_for_each(|((from, to), segments)| self.send(from, Command::Copy { segments, to }))
    }

    pub(super) fn on_copied(&mut self, node: NodeId, segment: SegmentId, is_held: bool) -> Result<(), Failure> {
        self.moves.copying.remove(&segment);
        self.epoch.ledger.lock().note_copy(segment, is_held.then_some(&self.members[node.index()].member.name));
        if self.moves.copying.is_empty() {
            self.copy_segments()?;
        }
        self.hand_over()
    }
}
