//! A modelled query: scans and joins, with their numbers of rows and their skew.

use evenkeel_common::settings::Settings;
use evenkeel_common::{NodeId, OpId};

use super::Profile;
use crate::simulation::Access;

/// How lopsided an operator's input is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Skew {
    /// The Zipf factor of a probe's keys over buckets, or of a scan's rows over nodes. Neighbours in rank are on one node.
    pub zipf: f64,
    /// The share of its rows that have the hot key.
    pub hot_rows: f64,
    /// The share of its output that those yield.
    pub hot_pairs: f64,
    /// The share of its output that one row yields.
    pub scalar: f64,
}

/// The kinds of operator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Reads rows.
    Scan(Access),
    /// Fills a table.
    Build,
    /// Probes the table of that build.
    Probe(OpId),
}

/// How rows reach an operator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// They stay on their node.
    Local,
    /// They go to a holder of their bucket.
    Hash,
    /// They go to every node.
    Broadcast,
}

/// One operator.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "they are as in a real plan")]
pub struct Operator {
    pub kind: Kind,
    pub home: Vec<NodeId>,
    pub after: Vec<OpId>,
    pub consumer: Option<OpId>,
    pub route_in: Route,
    pub rows_in: f64,
    pub rows_out: f64,
    pub skew: Skew,
    /// What a row costs, as a multiple of what the profile says.
    pub weight: f64,
}

impl Operator {
    /// The cost of a row in, and of a row out, for the hot key or for any other.
    pub(super) fn costs(&self, profile: &Profile, is_hot: bool) -> (f64, f64) {
        match self.kind {
            Kind::Scan(_) => (profile.scan_row_ns * self.weight, 0.0),
            Kind::Build => (profile.build_row_ns * self.weight, 0.0),
            Kind::Probe(_) => {
                (profile.probe_row_ns[usize::from(is_hot)] * self.weight, profile.pair_ns[usize::from(is_hot)])
            }
        }
    }

    pub(super) fn work_ns(&self, profile: &Profile) -> f64 {
        let (row_ns, pair_ns) = self.costs(profile, false);
        self.rows_in * row_ns + self.rows_out * pair_ns
    }

    /// The rows out for each row in.
    pub(super) fn fanout(&self, is_hot: bool) -> f64 {
        let Skew { hot_rows, hot_pairs, scalar, .. } = self.skew;
        let share = if is_hot { hot_pairs / hot_rows } else { (1.0 - hot_pairs) / (1.0 - hot_rows).max(1e-9) };
        share * (1.0 - scalar) * self.rows_out / self.rows_in.max(1.0)
    }
}

/// A query. Each operator comes after those that it depends on.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    /// Its operators.
    pub operators: Vec<Operator>,
    /// What the nodes run it under, but for the rows of a batch.
    pub settings: Settings,
}

/// The first `count` nodes.
pub fn nodes(count: usize) -> Vec<NodeId> {
    (0..count).map(NodeId::at).collect()
}

impl Workload {
    fn add(&mut self, kind: Kind, home: &[NodeId], route_in: Route, rows_in: f64, rows_out: f64) -> OpId {
        let (home, after, skew) = (home.to_vec(), Vec::new(), Skew::default());
        self.operators.push(Operator {
            kind,
            home,
            after,
            consumer: None,
            route_in,
            rows_in,
            rows_out,
            skew,
            weight: 1.0,
        });
        OpId::at(self.operators.len() - 1)
    }

    /// An operator.
    pub fn at(&mut self, op: OpId) -> &mut Operator {
        &mut self.operators[op.index()]
    }

    /// The rows that all its operators take and give, on all nodes.
    pub fn rows(&self) -> f64 {
        let copies = |op: &Operator| if op.route_in == Route::Broadcast { op.home.len() as f64 } else { 1.0 };
        self.operators.iter().map(|op| op.rows_in * copies(op) + op.rows_out).sum()
    }

    /// Adds a scan.
    pub fn scan(&mut self, home: &[NodeId], rows: f64, selectivity: f64) -> OpId {
        self.add(Kind::Scan(Access::Read), home, Route::Local, rows, rows * selectivity)
    }

    /// Adds a build of the rows of `input`.
    pub fn build(&mut self, input: OpId, home: &[NodeId], is_replicated: bool) -> OpId {
        let route = if is_replicated { Route::Broadcast } else { Route::Hash };
        let build = self.add(Kind::Build, home, route, self.operators[input.index()].rows_out, 0.0);
        self.at(input).consumer = Some(build);
        build
    }

    /// Adds a probe by the rows of `input`, whose whole chain then waits for the build.
    pub fn probe(&mut self, build: OpId, input: OpId, rows_out: f64) -> OpId {
        let Operator { home, route_in, .. } = self.operators[build.index()].clone();
        let route = if route_in == Route::Hash { Route::Hash } else { Route::Local };
        let probe = self.add(Kind::Probe(build), &home, route, self.operators[input.index()].rows_out, rows_out);
        self.at(input).consumer = Some(probe);
        let mut waiting = Some(probe);
        while let Some(op) = waiting {
            self.at(op).after.push(build);
            waiting = self.operators.iter().position(|other| other.consumer == Some(op)).map(OpId::at);
        }
        probe
    }

    /// `op`, and the operators that its rows pass through.
    pub(super) fn chain_from(&self, op: OpId) -> impl Iterator<Item = OpId> {
        std::iter::successors(Some(op), |op| self.operators[op.index()].consumer)
    }

    /// Has each chain wait for the one before it.
    pub fn one_chain_at_a_time(&mut self) {
        let mut last_end = None;
        for scan in 0..self.operators.len() {
            if matches!(self.operators[scan].kind, Kind::Scan(_)) {
                self.operators[scan].after.extend(last_end);
                last_end = self.chain_from(OpId::at(scan)).last();
            }
        }
    }
}

/// One join of two tables, on all nodes.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct OneJoin {
    pub build_rows: f64,
    pub probe_rows: f64,
    pub result_rows: f64,
    pub skew: Skew,
    pub is_replicated: bool,
}

impl OneJoin {
    /// As a query on `count` nodes.
    pub fn on(&self, count: usize, settings: &Settings) -> Workload {
        let (mut workload, home) = (Workload { settings: settings.clone(), ..Workload::default() }, nodes(count));
        let small = workload.scan(&home, self.build_rows, 1.0);
        let build = workload.build(small, &home, self.is_replicated);
        let large = workload.scan(&home, self.probe_rows, 1.0);
        let probe = workload.probe(build, large, self.result_rows);
        workload.at(probe).skew = self.skew;
        workload
    }
}
