//! What things cost on a simulated machine. Stored profiles are a promise: add fields, and change none.

use std::path::Path;

use evenkeel_common::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::simulation::{Array, Disks};

const VERSION: u32 = 1;
const SPILL_REQUEST_NS: f64 = 20_000.0;
const SPILL_BYTE_NS: f64 = 0.5;

/// Costs, in nanoseconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    version: u32,
    /// Where its figures are from.
    pub name: String,
    /// The size of a row.
    pub row_bytes: f64,
    /// The rows of an activation.
    pub batch_rows: f64,
    /// The rows of a scan's trigger.
    pub part_rows: f64,
    /// To read and test a row.
    pub scan_row_ns: f64,
    /// To put a row in a table.
    pub build_row_ns: f64,
    /// To look a row up: one of any key, and one of the hot key, which is in cache.
    pub probe_row_ns: [f64; 2],
    /// To make a row of the result, likewise.
    pub pair_ns: [f64; 2],
    /// To set an operator up on a node, and to take it down.
    pub operator_ns: f64,
    /// To take an activation from a queue that others may use too.
    pub shared_queue_ns: f64,
    /// What work costs more where all of its operator's memory is on other NUMA nodes.
    pub remote_penalty: f64,
    /// The cores of a NUMA node, if there are several.
    pub numa_cores: Option<usize>,
    /// The network thread's time for a byte, at each end of a link.
    pub byte_ns: f64,
    /// From end to end.
    pub latency_ns: f64,
    /// A byte's time on a node's link, and on the part of the network that all share.
    pub wire_byte_ns: [f64; 2],
    /// The coordinator's time for a message, in or out.
    pub control_ns: f64,
    /// Without these, files are in memory.
    pub disks: Option<Disks>,
}

impl Profile {
    /// The machine of Bouganim et al. (1996): 40 MIPS, with their network and disks. They give no costs for operators,
    /// but say that a plan took half an hour to an hour on one processor, which Mehta and DeWitt's costs come to when they
    /// are taken twelve times. The cost of a shared queue is a guess.
    pub fn papers() -> Self {
        let disks = Disks { count: None, array: Array::Striped, request_ns: 22e6, byte_ns: 1e9 / 6e6 };
        let Self { scan_row_ns, build_row_ns, probe_row_ns, pair_ns, .. } = Self::with_mips(40.0 / 12.0, 100.0, disks);
        let name = "the papers' machine".into();
        Self { name, scan_row_ns, build_row_ns, probe_row_ns, pair_ns, ..Self::with_mips(40.0, 100.0, disks) }
    }

    /// A machine of the papers' time, whose activations are eight pages of 8 KB.
    pub fn with_mips(mips: f64, row_bytes: f64, disks: Disks) -> Self {
        let (instruction_ns, batch_rows) = (1e3 / mips, (8.0 * 8192.0 / row_bytes).floor());
        Self {
            version: VERSION,
            name: format!("a machine of {mips} MIPS"),
            row_bytes,
            batch_rows,
            part_rows: batch_rows,
            scan_row_ns: 400.0 * instruction_ns,
            build_row_ns: 400.0 * instruction_ns,
            probe_row_ns: [500.0 * instruction_ns; 2],
            pair_ns: [100.0 * instruction_ns; 2],
            operator_ns: 50_000.0 * instruction_ns,
            shared_queue_ns: 4_000.0 * instruction_ns,
            remote_penalty: 0.0,
            numa_cores: None,
            byte_ns: 10_000.0 / 8192.0 * instruction_ns,
            latency_ns: 500_000.0,
            wire_byte_ns: [0.0; 2],
            control_ns: 1_000.0 * instruction_ns,
            disks: Some(disks),
        }
    }

    /// Rough figures for a server of today on a network of 25 Gbit/s. Calibration starts from these.
    pub fn today() -> Self {
        Self {
            version: VERSION,
            name: "rough figures for a server of today".into(),
            row_bytes: 8.0,
            batch_rows: 8192.0,
            part_rows: 122_880.0,
            scan_row_ns: 10.0,
            build_row_ns: 25.0,
            probe_row_ns: [10.0, 5.0],
            pair_ns: [6.0, 5.0],
            operator_ns: 50_000.0,
            shared_queue_ns: 300.0,
            remote_penalty: 0.0,
            numa_cores: None,
            byte_ns: 1.0,
            latency_ns: 50_000.0,
            wire_byte_ns: [0.32, 0.0],
            control_ns: 5_000.0,
            disks: None,
        }
    }

    /// A node's disks. Where files are in memory, it has a fast one to spill to.
    pub(super) fn disks_of(&self, cores: usize) -> Disks {
        self.disks.map_or(Disks::single(SPILL_REQUEST_NS, SPILL_BYTE_NS), |it| Disks {
            count: it.count.or(Some(cores)),
            ..it
        })
    }

    /// Every figure, under its name in a profile's file.
    pub fn figures(&self) -> String {
        let fields = serde_json::to_value(self).expect("a profile is plain data");
        let figures =
            fields.as_object().into_iter().flatten().filter(|(name, _)| !["version", "name"].contains(&name.as_str()));
        Vec::from_iter(figures.map(|(name, value)| format!("{name}={}", rounded(value)))).join(" ")
    }

    /// `papers`, `today`, or the file that a calibration wrote.
    pub fn named(name: &str) -> Result<Self> {
        let path = match name {
            "papers" => return Ok(Self::papers()),
            "today" => return Ok(Self::today()),
            path => Path::new(path),
        };
        let bytes = std::fs::read(path).map_err(|cause| Error::file(path, cause))?;
        let profile: Self = serde_json::from_slice(&bytes)
            .map_err(|cause| Error::file(path, format!("it is damaged, or not a profile ({cause})")))?;
        if profile.version != VERSION {
            return Err(Error::file(
                path,
                format!("its version is {}, and this evenkeel reads {VERSION}", profile.version),
            ));
        }
        let disks = profile.disks.iter().flat_map(|disks| [disks.request_ns, disks.byte_ns]);
        let Self { scan_row_ns, build_row_ns, operator_ns, shared_queue_ns, byte_ns, latency_ns, control_ns, .. } =
            profile;
        let costs = [scan_row_ns, build_row_ns, operator_ns, shared_queue_ns, byte_ns, latency_ns, control_ns];
        let mut costs = costs
            .into_iter()
            .chain([profile.probe_row_ns, profile.pair_ns, profile.wire_byte_ns].concat())
            .chain(disks);
        let counts = [profile.numa_cores, profile.disks.and_then(|disks| disks.count)];
        let is_sound = costs.all(|cost| (0.0..1e9).contains(&cost))
            && (0.0..100.0).contains(&profile.remote_penalty)
            && [profile.row_bytes, profile.batch_rows, profile.part_rows].iter().all(|size| (1.0..1e9).contains(size))
            && counts.iter().flatten().all(|count| (1..=4096).contains(count));
        if is_sound { Ok(profile) } else { Err(Error::file(path, "one of its figures is negative, zero or absurd")) }
    }
}

fn rounded(value: &Value) -> String {
    match value {
        Value::Number(number) => ((number.as_f64().unwrap_or(0.0) * 100.0).round() / 100.0).to_string(),
        Value::Array(items) => Vec::from_iter(items.iter().map(rounded)).join(","),
        Value::Object(fields) => {
            Vec::from_iter(fields.iter().map(|(name, it)| format!("{name}:{}", rounded(it)))).join(",")
        }
        Value::String(text) => text.clone(),
        _ => "none".into(),
    }
}
