//! A node's disk array, after chapter 5 of Hong's XPRS thesis.

use serde::{Deserialize, Serialize};

/// How a node's disks are put together.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Array {
    /// RAID 0.
    Striped,
    /// RAID 1.
    Mirrored,
    /// RAID 5.
    Parity,
}

/// A node's disks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Disks {
    /// Their number, or else one for each core.
    pub count: Option<usize>,
    /// How they are put together.
    pub array: Array,
    /// Seeking and turning, for each request.
    pub request_ns: f64,
    /// Transfer.
    pub byte_ns: f64,
}

/// What a scan does with each of its parts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Access {
    /// Reads it.
    #[default]
    Read,
    /// Reads it and writes it back, with its neighbours, so that whole stripes are written.
    Rewrite,
    /// Reads it and writes it back, by itself.
    Update,
}

impl Disks {
    /// One disk.
    pub fn single(request_ns: f64, byte_ns: f64) -> Self {
        Self { count: Some(1), array: Array::Striped, request_ns, byte_ns }
    }
}

pub struct DiskArray {
    spec: Disks,
    /// When each is next free.
    free_ns: Vec<u64>,
    next: usize,
}

impl DiskArray {
    pub fn new(spec: Disks) -> Self {
        Self { spec, free_ns: vec![0; spec.count.unwrap_or(1)], next: 0 }
    }

    fn len(&self) -> usize {
        self.free_ns.len()
    }

    fn occupy(&mut self, disk: usize, from_ns: u64, ns: f64) -> u64 {
        let disk = disk % self.len();
        self.free_ns[disk] = self.free_ns[disk].max(from_ns) + ns as u64;
        self.free_ns[disk]
    }

    /// Gives the next disk some requests for `bytes` in all. Returns when they are done.
    pub fn request(&mut self, now_ns: u64, requests: f64, bytes: f64, access: Access) -> u64 {
        let (disk, ns) = (self.next % self.len(), requests * self.spec.request_ns + bytes * self.spec.byte_ns);
        let other = (disk + self.len() / 2) % self.len();
        self.next += 1;
        let is_mirror_sooner = self.spec.array == Array::Mirrored && self.free_ns[other] < self.free_ns[disk];
        let read_ns = self.occupy(if is_mirror_sooner { other } else { disk }, now_ns, ns);
        // The requests that a write takes, on the block's disk and on its mirror or its parity's.
        let [own, redundant] = match (access, self.spec.array) {
            (Access::Read, _) => return read_ns,
            (_, Array::Striped) => [1.0, 0.0],
            (_, Array::Mirrored) => [1.0, 1.0],
            (Access::Rewrite, Array::Parity) => [1.0, 1.0 / (self.len() - 1).max(1) as f64],
            (Access::Update, Array::Parity) => [2.0, 2.0],
        };
        self.occupy(disk, now_ns, own * ns).max(self.occupy(other, now_ns, redundant * ns)).max(read_ns)
    }
}
