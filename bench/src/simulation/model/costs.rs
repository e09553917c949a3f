//! What the real rows of a modelled query are billed, on the workers and on the network.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields, Int64Type, Schema};
use bytes::Bytes;
use evenkeel_common::env::Work;
use evenkeel_common::settings::Strategy;
use evenkeel_common::{OpId, QueryId};
use evenkeel_protocol::codec;
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::messages::{PeerEnvelope, PeerMessage};

use super::layout::Meaning;
use super::{Kind, Profile, Workload};

/// What a row takes in a hash table, beside its own bytes.
pub const INDEX_ROW_BYTES: f64 = 16.0;

impl Meaning {
    fn hot_rows(&self, rows: &RecordBatch) -> f64 {
        let keys = |column: usize| rows.column(column).as_primitive::<Int64Type>().values().iter();
        self.hot_key.map_or(0, |(column, hot)| keys(column).filter(|key| **key & !1 == hot).count()) as f64
    }

    fn modelled_rows(&self, rows: &PackedBatch) -> f64 {
        let fields = Fields::from_iter((0..self.columns).map(|_| Field::new("", DataType::Int64, true)));
        let hot = self.hot_rows(&rows.unpack(&Arc::new(Schema::new(fields))).expect("a modelled row has only keys"));
        (rows.rows() as f64 - hot) * self.weight + hot * self.hot_weight
    }
}

pub struct Costs {
    profile: Profile,
    /// The modelled rows that a real one usually stands for.
    weight: f64,
    pub queries: BTreeMap<QueryId, (Workload, Vec<Meaning>)>,
    /// For each operator on each node, the activations that each NUMA node has run. Its memory is taken to lie likewise.
    placement: BTreeMap<(QueryId, OpId, usize), BTreeMap<usize, f64>>,
    /// The bytes of stolen rows and tables.
    pub shared_bytes: f64,
}

impl Costs {
    pub fn new(profile: &Profile, weight: f64) -> Self {
        Self {
            profile: profile.clone(),
            weight,
            queries: BTreeMap::new(),
            placement: BTreeMap::new(),
            shared_bytes: 0.0,
        }
    }

    pub fn of_work(&mut self, query: QueryId, op: OpId, [node, worker]: [usize; 2], work: Work) -> f64 {
        let Some((workload, meanings)) = self.queries.get(&query) else { return 0.0 };
        let (spec, meaning @ Meaning { weight, hot_weight, .. }) =
            (&workload.operators[op.index()], meanings[op.index()]);
        let [(row_ns, pair_ns), (hot_row_ns, hot_pair_ns)] =
            [false, true].map(|is_hot| spec.costs(&self.profile, is_hot));
        let of_rows = |rows: &RecordBatch, ns: f64, hot_ns: f64| {
            let hot = meaning.hot_rows(rows);
            (rows.num_rows() as f64 - hot) * weight * ns + hot * hot_ns
        };
        let ns = match (work, spec.kind) {
            // Under the other strategies, a worker nearly always takes from a queue of its own.
            (Work::Activation, _) if matches!(workload.settings.strategy, Strategy::Dp | Strategy::Fp) => {
                return self.profile.shared_queue_ns * (weight / self.weight).min(1.0);
            }
            (Work::Output(rows), Kind::Scan(_)) => of_rows(rows, row_ns * spec.rows_in / spec.rows_out, 0.0),
            (Work::Input(rows), Kind::Build) => of_rows(rows, row_ns, hot_weight * row_ns),
            (Work::Lookup(rows), _) => of_rows(rows, row_ns, hot_weight * hot_row_ns),
            (Work::Output(rows), _) => of_rows(rows, pair_ns, weight * hot_pair_ns),
            _ => return 0.0,
        };
        let Some(numa_cores) = self.profile.numa_cores else { return ns };
        let placement = self.placement.entry((query, op, node)).or_default();
        let here = *placement.entry(worker / numa_cores).and_modify(|count| *count += 1.0).or_insert(1.0);
        ns * (1.0 + self.profile.remote_penalty * (1.0 - here / placement.values().sum::<f64>()))
    }

    /// The modelled bytes of a frame between two nodes.
    pub fn of_frame(&mut self, frame: &Bytes) -> f64 {
        let Ok(PeerEnvelope { query, message, .. }) = codec::decode(frame) else { return frame.len() as f64 };
        let Some((workload, meanings)) = self.queries.get(&query) else { return frame.len() as f64 };
        let of_rows = |op: OpId, rows: &PackedBatch| meanings[op.index()].modelled_rows(rows) * self.profile.row_bytes;
        let of_table = |probe: OpId, rows: &PackedBatch| match workload.operators[probe.index()].kind {
            Kind::Probe(build) => {
                // A table holds only the keys.
                let build = meanings[build.index()];
                let table = Meaning { columns: 1, hot_key: build.hot_key.map(|(_, key)| (0, key)), ..build };
                table.modelled_rows(rows) * (self.profile.row_bytes + INDEX_ROW_BYTES)
            }
            _ => 0.0,
        };
        let shared = match &message {
            PeerMessage::Rows { op, rows } => {
                return workload.operators[op.index()].consumer.map_or(0.0, |consumer| of_rows(consumer, rows));
            }
            PeerMessage::TablePiece { op, rows, .. } => of_table(*op, rows),
            PeerMessage::StolenWork(stolen) => {
                let tables = stolen.tables.iter().map(|table| of_table(stolen.op, &table.rows));
                stolen.rows.iter().map(|rows| of_rows(stolen.op, rows)).chain(tables).sum()
            }
            _ => return frame.len() as f64,
        };
        self.shared_bytes += shared;
        shared
    }
}
