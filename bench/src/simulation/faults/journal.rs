//! What has happened in one run, and so which errors it may end in.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::{Error, units};
use evenkeel_protocol::codec::decode;
use evenkeel_protocol::messages::{Command, PeerEnvelope, ToCoordinator, ToNode};
use parking_lot::{Mutex, MutexGuard};

use super::writes::Writes;
use crate::simulation::World;
use crate::simulation::disk::INJECTED;

pub const COORDINATOR: u16 = 100;
const MESSAGE_CHARACTERS_MAX: usize = 200;
const SHORT_FRAME_BYTES: usize = 32;

/// How one seed went, or several.
#[derive(Default)]
pub struct Run {
    /// The first check that did not hold.
    pub failure: Option<String>,
    /// The statements that gave the right rows.
    pub answered: u64,
    /// Those that ended in an error that the faults allow, or were cancelled.
    pub excused: u64,
    /// The faults that were injected.
    pub faults: u64,
    /// The runs of answered statements that were given up.
    pub retries: u64,
    /// The runs of answered statements that went on from committed work.
    pub recoveries: u64,
    /// The steals in answered statements.
    pub steals: u64,
    /// The answered statements that spilled.
    pub spilled: u64,
    /// The answered statements that were INSERTs.
    pub inserted: u64,
    /// Of every frame on the network, with its time.
    pub digest: u64,
    /// What happened, line by line, if that was asked for.
    pub log: Vec<String>,
    /// Of each answered statement.
    pub traces: Vec<QueryTrace>,
}

impl Run {
    /// Adds the counts of the next seed.
    pub fn add(&mut self, next: &Self) {
        (self.answered, self.excused) = (self.answered + next.answered, self.excused + next.excused);
        (self.faults, self.retries) = (self.faults + next.faults, self.retries + next.retries);
        (self.steals, self.spilled) = (self.steals + next.steals, self.spilled + next.spilled);
        (self.inserted, self.recoveries) = (self.inserted + next.inserted, self.recoveries + next.recoveries);
        self.digest = self.digest.rotate_left(1) ^ next.digest;
    }
}

/// The kinds of fault that can make a statement fail.
#[derive(Clone, Copy, Default)]
pub struct Excuses {
    pub lost_node: bool,
    pub failed_storage: bool,
    pub changed_file: bool,
    pub tiny_budget: bool,
}

impl Excuses {
    pub fn end_faults(&mut self) {
        *self = Self { tiny_budget: self.tiny_budget, ..Self::default() };
    }

    /// `may_vary` if the query has several right answers.
    pub fn allow(self, error: &Error, may_vary: bool) -> bool {
        match error {
            Error::Changed(_) => self.changed_file,
            Error::Cluster(text) if text.contains("has no nodes") => self.lost_node,
            // A result that has begun cannot go on with other files, nor with other rows if the query is not deterministic.
            Error::Cluster(text) if text.contains("another run did not repeat them") => self.lost_node && may_vary,
            Error::Cluster(text) if text.contains("has changed since") => self.changed_file,
            Error::Cluster(text) | Error::File { cause: text, .. } => self.failed_storage && text.contains(INJECTED),
            Error::Invalid(text) => self.tiny_budget && text.contains("and cannot go to disk"),
            Error::Internal(_) => false,
        }
    }
}

pub struct Journal {
    world: Arc<World>,
    is_logged: bool,
    run: Mutex<Run>,
    pub excuses: Mutex<Excuses>,
    pub writes: Writes,
    /// How often a node has been told that a wave has ended.
    pub wave_ends: AtomicU64,
}

impl Journal {
    pub fn new(world: &Arc<World>, is_logged: bool) -> Arc<Self> {
        Arc::new(Self {
            world: world.clone(),
            is_logged,
            run: Mutex::default(),
            excuses: Mutex::default(),
            writes: Writes::default(),
            wave_ends: AtomicU64::new(0),
        })
    }

    pub fn run(&self) -> MutexGuard<'_, Run> {
        self.run.lock()
    }

    pub fn log(&self, line: impl FnOnce() -> String) {
        if self.is_logged {
            self.run().log.push(format!("{:>10.3} ms  {}", self.world.now_ns() as f64 / 1e6, line()));
        }
    }

    pub fn fail(&self, failure: String) {
        self.log(|| format!("FAILED: {failure}"));
        self.run().failure.get_or_insert(failure);
    }

    pub fn note_frame(&self, hosts @ [from, to]: [u16; 2], frame: &Bytes) {
        let mut hasher = DefaultHasher::new();
        (self.run().digest, self.world.now_ns(), hosts, frame).hash(&mut hasher);
        self.run().digest = hasher.finish();
        if from == COORDINATOR
            && frame.len() < SHORT_FRAME_BYTES
            && matches!(decode(frame), Ok(ToNode::Query(_, Command::NextWave)))
        {
            self.wave_ends.fetch_add(1, Relaxed);
        }
        self.log(|| {
            let name = |host| if host == COORDINATOR { "coordinator".into() } else { format!("node-{host}") };
            let text = match hosts {
                [COORDINATOR, _] => decode::<ToNode>(frame).map(|message| format!("{message:?}")),
                [_, COORDINATOR] => decode::<ToCoordinator>(frame).map(|message| format!("{message:?}")),
                _ => decode::<PeerEnvelope>(frame).map(|it| format!("{:?} {:?}", it.query, it.message)),
            };
            let text = text.map_or_else(
                |_| "handshake".into(),
                |text| String::from_iter(text.chars().take(MESSAGE_CHARACTERS_MAX)),
            );
            format!("{} to {}, {}: {text}", name(from), name(to), units::bytes(frame.len() as u64))
        });
    }
}
