//! A node's disk array, after chapter 5 of Hong's XPRS thesis.

use super::profile::{Array, Disks};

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

pub struct DiskArray {
    spec: Disks,
    /// When each is next free.
    free_ns: Vec<u64>,
    next: usize,
    /// The time of the disks' requests, divided by their number.
    pub busy_ns: f64,
    pub bytes: f64,
}

impl DiskArray {
    pub fn new(spec: Disks, cores: usize) -> Self {
        Self { spec, free_ns: vec![0; spec.count.unwrap_or(cores)], next: 0, busy_ns: 0.0, bytes: 0.0 }
    }

    pub fn len(&self) -> usize {
        self.free_ns.len()
    }

    fn occupy(&mut self, disk: usize, from_ns: u64, ns: f64) -> u64 {
        let disk = disk % self.len();
        self.busy_ns += ns / self.len() as f64;
        self.free_ns[disk] = self.free_ns[disk].max(from_ns) + ns as u64;
        self.free_ns[disk]
    }

    /// Returns when it is done.
    pub fn request(&mut self, now_ns: u64, bytes: f64, access: Access) -> u64 {
        let (disk, ns) = (self.next % self.len(), self.spec.request_ns + bytes * self.spec.byte_ns);
        let other = (disk + self.len() / 2) % self.len();
        (self.next, self.bytes) = (self.next + 1, self.bytes + bytes);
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
