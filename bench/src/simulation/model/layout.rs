//! A workload as a real plan, over tables whose rows are computed when they are read.
//!
//! Only the scans' rows are modelled. A chain's scan gives a column of keys for each join that its rows will meet, and the
//! engine's own builds, probes and exchange do the rest. Each real row stands for many, and is billed so.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use evenkeel_common::plan::{self, Distribution, Edge, Format, JoinColumn, JoinKind, Part, Piece, Plan};
use evenkeel_common::plan::{Records, ScanFile, Shape, Target};
use evenkeel_common::settings::Placement;
use evenkeel_common::{NodeId, OpId};
use rand::Rng;
use rand::rngs::SmallRng;

use super::keys::{BuildRows, JoinKeys};
use super::{Kind, Operator, Profile, Route, Workload};
use crate::simulation::{Access, Contents, Files};

const BUCKETS_PER_WORKER: usize = 16;
const BUCKETS_MAX: usize = 4096;
const PARTITION_BITS: u8 = 3;

/// How real rows stand for modelled ones.
#[derive(Clone, Copy, Debug)]
pub struct Sampling {
    /// The modelled rows that a real one usually stands for.
    pub weight: f64,
    /// The real rows of a batch.
    pub batch_rows: usize,
}

impl Sampling {
    /// The modelled rows of a scan's trigger.
    fn part_rows(self, profile: &Profile) -> f64 {
        profile.part_rows.max(self.weight * self.batch_rows as f64)
    }
}

/// What one operator's real rows mean.
#[derive(Clone, Copy, Default)]
pub struct Meaning {
    /// The modelled rows that each stands for.
    pub weight: f64,
    pub columns: usize,
    /// For a build or a probe, the column of its keys and its hot key.
    pub hot_key: Option<(usize, i64)>,
    /// The modelled rows that a row of its input with that key stands for.
    pub hot_weight: f64,
}

pub struct Layout {
    pub plan: Plan,
    /// The nodes that it uses.
    pub nodes: Vec<usize>,
    pub meanings: Vec<Meaning>,
}

pub struct Layouter<'a> {
    pub profile: &'a Profile,
    pub cores: usize,
    pub sampling: Sampling,
    pub files: &'a Files,
    pub random: SmallRng,
    pub tables_made: usize,
}

/// What is known of a query so far.
struct Draft<'a> {
    workload: &'a Workload,
    nodes: Vec<NodeId>,
    /// By build.
    keys: BTreeMap<OpId, Arc<JoinKeys>>,
    /// By operator, the columns of its chain and the one that has its own keys.
    columns: Vec<(usize, usize)>,
    meanings: Vec<Meaning>,
}

impl Draft<'_> {
    fn spec(&self, op: OpId) -> &Operator {
        &self.workload.operators[op.index()]
    }

    fn home(&self, op: OpId) -> Vec<NodeId> {
        self.spec(op).home.iter().map(|node| NodeId::at(self.nodes.partition_point(|other| other < node))).collect()
    }

    fn probe_of(&self, build: OpId) -> OpId {
        OpId::at(self.workload.operators.iter().position(|op| op.kind == Kind::Probe(build)).expect("a build has one"))
    }

    fn keys_of(&self, op: OpId) -> &Arc<JoinKeys> {
        &self.keys[&if let Kind::Probe(build) = self.spec(op).kind { build } else { op }]
    }

    fn key_column(&self, op: OpId) -> plan::Keys {
        self.keys_of(op).in_column(self.columns[op.index()].1)
    }

    fn shape(&self, op: OpId) -> Shape {
        let fields = (0..self.columns[op.index()].0).map(|at| Field::new(format!("key{at}"), DataType::Int64, true));
        Shape(Arc::new(Schema::new(Vec::from_iter(fields))))
    }

    fn join(&self, build: OpId) -> plan::Join {
        let (probe, build_keys) = (self.probe_of(build), self.key_column(build));
        let (count, key) = self.columns[probe.index()];
        // The key is taken from the table, so that the table has a column to hold.
        let source = |at| if at == key { JoinColumn::Build(build_keys.columns[0]) } else { JoinColumn::Probe(at) };
        let is_partitioned = self.spec(build).route_in == Route::Hash;
        plan::Join {
            kind: JoinKind::Inner,
            distribution: if is_partitioned { Distribution::Partitioned } else { Distribution::Replicated },
            only_filters: false,
            partition_bits: PARTITION_BITS,
            // A build is billed as its rows come, so there would be nothing to gain.
            movable: false,
            memory_coefficient: 1.0,
            output: (0..count).map(source).collect(),
            build_keys,
            probe_keys: self.key_column(probe),
            residual: None,
            inequalities: Vec::new(),
        }
    }

    fn edge_to(&self, consumer: OpId) -> Edge {
        let route = match self.spec(consumer).route_in {
            Route::Local => plan::Route::Local,
            Route::Hash => plan::Route::Hash(self.key_column(consumer)),
            Route::Broadcast => plan::Route::Broadcast,
        };
        Edge { to: Target::Operator(consumer), route }
    }
}

impl Layouter<'_> {
    pub fn lay_out(&mut self, workload: &Workload) -> Layout {
        let mut nodes = Vec::from_iter(workload.operators.iter().flat_map(|op| op.home.iter().copied()));
        nodes.sort_unstable();
        nodes.dedup();
        let (count, keys) = (workload.operators.len(), BTreeMap::new());
        let mut draft =
            Draft { workload, nodes, keys, columns: vec![(1, 0); count], meanings: vec![Meaning::default(); count] };
        // A chain's tables come before it, and its own build after it.
        let is_scan = |op: &OpId| matches!(workload.operators[op.index()].kind, Kind::Scan(_));
        let mut scans = Vec::from_iter((0..count).map(OpId::at).filter(is_scan));
        scans.sort_by_key(|scan| workload.chain_from(*scan).last());
        let mut real_rows = BTreeMap::new();
        for scan in scans {
            real_rows.insert(scan, self.weigh_chain(&mut draft, scan));
        }
        let operators = workload.operators.iter().zip((0..).map(OpId)).map(|(spec, op)| plan::Operator {
            kind: match spec.kind {
                Kind::Scan(access) => plan::Kind::Scan(self.scan(&draft, op, real_rows[&op], access)),
                Kind::Build => plan::Kind::Build(Box::new(draft.join(op))),
                Kind::Probe(build) => plan::Kind::Probe { build },
            },
            home: draft.home(op),
            after: spec.after.clone(),
            input: draft.shape(op),
            made: draft.shape(op),
            stages: Vec::new(),
            output: spec.consumer.map(|consumer| draft.edge_to(consumer)),
            repeated_by: None,
            committed_parts: Vec::new(),
            rows_estimate: spec.rows_out,
            work_estimate_ns: spec.work_ns(self.profile),
            busy_ns_max: None,
            decisions: Vec::new(),
        });
        let plan = Plan { operators: operators.collect(), ..Plan::default() };
        Layout { plan, nodes: draft.nodes.iter().map(|node| node.index()).collect(), meanings: draft.meanings }
    }

    /// Decides what a chain's rows stand for, and the keys of the build that it ends in. Returns its scan's real rows.
    fn weigh_chain(&self, draft: &mut Draft, scan: OpId) -> u64 {
        let (chain, spec) = (Vec::from_iter(draft.workload.chain_from(scan)), draft.spec(scan).clone());
        let (last, weight) = (chain[chain.len() - 1], self.sampling.weight);
        let parts = (spec.rows_in / self.sampling.part_rows(self.profile)).ceil();
        let mut rows = (spec.rows_out / weight).max(parts).round().max(1.0);
        if draft.spec(last).kind == Kind::Build {
            let (build, probe) = (draft.spec(last), draft.spec(draft.probe_of(last)));
            let nodes = if build.route_in == Route::Hash { build.home.len() } else { 1 };
            let buckets = (BUCKETS_PER_WORKER * nodes * self.cores).next_power_of_two().min(BUCKETS_MAX);
            // Each join's skew favours another node.
            let owners = Vec::from_iter((0..buckets).map(|bucket| (bucket % nodes + last.index()) % nodes));
            let source = match chain.len() {
                2 => BuildRows::Scanned(build.rows_in),
                _ => BuildRows::Joined(build.rows_in * rows / spec.rows_out),
            };
            let keys = JoinKeys::new(probe, source, &owners, weight);
            rows = if chain.len() == 2 { keys.build_rows() as f64 } else { rows };
            draft.keys.insert(last, Arc::new(keys));
        }
        for (position, op) in chain.iter().copied().enumerate() {
            let column = position.saturating_sub(1);
            let (weight, columns) = (spec.rows_out / rows, (chain.len() - 1).max(1));
            let (hot_key, hot_weight) = match draft.spec(op).kind {
                Kind::Scan(_) => (None, weight),
                Kind::Build => (Some((column, draft.keys_of(op).hot)), draft.keys_of(op).boost),
                Kind::Probe(_) => (Some((column, draft.keys_of(op).hot)), weight / draft.keys_of(op).boost),
            };
            draft.columns[op.index()] = (columns, column);
            draft.meanings[op.index()] = Meaning { weight, columns, hot_key, hot_weight };
        }
        rows as u64
    }

    fn scan(&mut self, draft: &Draft, op: OpId, rows: u64, access: Access) -> plan::Scan {
        let (spec, home, row_bytes) = (draft.spec(op), draft.home(op), 8 * draft.columns[op.index()].0 as u64);
        let (part_rows, mut parts) = (self.sampling.part_rows(self.profile), Vec::new());
        // Each node has a run of the table, which under skew is long on some and short on others.
        let before = |place: usize| (place as f64 / home.len() as f64).powf((1.0 - spec.skew.zipf).max(0.1));
        for place in 0..home.len() {
            let (start, share) = (before(place), before(place + 1) - before(place));
            let count = (share * spec.rows_in / part_rows).ceil().max(1.0);
            let offset = |part: usize| ((start + share * part as f64 / count) * rows as f64).round() as u64 * row_bytes;
            let piece = |part| Piece::Records(Records { bytes: offset(part)..offset(part + 1), line: 0 });
            let node = home[(place + op.index()) % home.len()];
            parts.extend((0..count as usize).map(|part| Part { file: 0, piece: piece(part), node, deleted: None }));
        }
        self.tables_made += 1;
        let (path, bytes) = (PathBuf::from(format!("/modelled/{}", self.tables_made)), rows * row_bytes);
        let weights = [part_rows / self.profile.part_rows, spec.rows_in * self.profile.row_bytes / bytes as f64];
        self.files
            .add(path.clone(), Contents { bytes, fill: Box::new(self.rows_of(draft, op, rows)), access, weights });
        let version = self.files.version(&path).expect("it has just been added");
        let (columns, constants, renamed) = Default::default();
        plan::Scan {
            table: format!("{:.0} modelled rows", spec.rows_in),
            files: vec![ScanFile {
                path,
                version,
                listed: None,
                format: Format::Integers,
                columns,
                constants,
                renamed,
            }],
            parts,
            pruned: 0,
            movable: draft.workload.settings.placement == Placement::Shared,
            runtime_filters: Vec::new(),
            top_n: None,
        }
    }

    /// Computes a table's bytes. Its draws go round by irrational steps, which spreads few rows as evenly as chance does many.
    fn rows_of(&mut self, draft: &Draft, scan: OpId, rows: u64) -> impl Fn(&mut [u8], u64) + use<> {
        let mut primes = (2u32..).filter(|number| (2..*number).all(|divisor| number % divisor != 0));
        let mut step = || (f64::from(primes.next().expect("they do not end")).sqrt().fract() * 2f64.powi(64)) as u64;
        let consumers = Vec::from_iter(draft.workload.chain_from(scan).skip(1));
        let column = |op: &OpId| {
            let draws = [(); 3].map(|()| (self.random.random::<u64>(), step()));
            let the_one = self.random.random_range(0..=rows * 9 / 10);
            (draft.keys_of(*op).clone(), draft.spec(*op).kind == Kind::Build, draws, the_one)
        };
        let columns = Vec::from_iter(consumers.iter().map(column));
        move |into, offset| {
            for (word, at) in into.as_chunks_mut().0.iter_mut().zip(offset / 8..).filter(|_| !columns.is_empty()) {
                let (row, (keys, is_build, draws, the_one)) =
                    (at / columns.len() as u64, &columns[at as usize % columns.len()]);
                let draws = draws
                    .map(|(start, step)| (start.wrapping_add(step.wrapping_mul(row)) >> 11) as f64 / 2f64.powi(53));
                *word = i64::to_le_bytes(match is_build {
                    true if columns.len() == 1 => keys.of_scanned_row(row, draws[0]),
                    true => keys.ordinary(draws[0]),
                    false => keys.of_probe_row(row == *the_one, draws),
                });
            }
        }
    }
}
