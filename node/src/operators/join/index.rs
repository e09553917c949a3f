//! From a hash to the number of its key, within one bucket. Neither kind of index has a pointer in it.

use arrow::buffer::ScalarBuffer;
use bytes::Bytes;
use evenkeel_common::Result;
use evenkeel_protocol::codec::malformed;

use crate::kernels::gather::RowAddress;
use crate::kernels::partition::sort_by_group;

#[derive(Clone)]
pub struct Index {
    /// The low half of an entry is the number of the first key in its slot. One more entry closes the last slot.
    ///
    /// For scattered keys, the high half is a Bloom filter of the slot's hashes, which turns most misses away. For keys
    /// in a narrow range, a slot is 32 neighbouring keys, and the high half tells exactly which of them are there.
    pub directory: ScalarBuffer<u64>,
    /// Each key's hash. Keys in a narrow range need none.
    pub hashes: ScalarBuffer<u64>,
    slot_shift: u32,
}

/// An index, with its bucket's rows in the order of their keys.
pub struct Sorted {
    pub index: Index,
    pub places: Vec<RowAddress>,
    /// Each key's first row, and then the number of rows.
    pub starts: Vec<u32>,
}

/// The two filter bits that a hash sets in its slot.
#[inline(always)]
pub fn filter_bits(hash: u64) -> u64 {
    (1 << 32 << (hash & 31)) | (1 << 32 << (hash >> 5 & 31))
}

/// Replaces the count in the low half of each entry with the sum of those before it.
fn accumulate(directory: &mut [u64], count: impl Fn(u64) -> u32) {
    let mut sum = 0;
    for entry in directory {
        (*entry, sum) = (*entry >> 32 << 32 | u64::from(sum), sum + count(*entry));
    }
}

impl Index {
    fn new(directory: Vec<u64>, hashes: Vec<u64>) -> Self {
        Self { slot_shift: 64 - (directory.len() - 1).ilog2(), directory: directory.into(), hashes: hashes.into() }
    }

    pub fn empty() -> Self {
        Self::new(vec![0; 3], Vec::new())
    }

    /// Indexes keys of any kind. `entries` have hashes whose first `bucket_bits` are all the same.
    pub fn scattered(entries: &[(u64, RowAddress)], bucket_bits: u8) -> Sorted {
        let slots_for = |count: usize| count.next_power_of_two().max(2);
        let slot_of = |hash: u64, slots: usize| (hash << bucket_bits >> (64 - slots.ilog2())) as usize;
        let slots = slots_for(entries.len());
        let (mut sorted, slot_starts) =
            sort_by_group(entries.iter().map(|entry| (slot_of(entry.0, slots), *entry)), slots);
        for slot in slot_starts.windows(2) {
            // Two rows are side by side in either order.
            if slot[1] - slot[0] > 2 {
                sorted[slot[0] as usize..slot[1] as usize].sort_unstable_by_key(|(hash, _)| *hash);
            }
        }
        let (mut hashes, mut starts) = (Vec::with_capacity(sorted.len()), Vec::with_capacity(sorted.len() + 1));
        for (row, (hash, _)) in sorted.iter().enumerate() {
            if hashes.last() != Some(hash) {
                hashes.push(*hash);
                starts.push(row as u32);
            }
        }
        starts.push(sorted.len() as u32);
        hashes.shrink_to_fit();

        // The directory is sized by keys and not by rows. Fewer slots are longer runs of the same order.
        let slots = slots_for(hashes.len());
        let mut directory = vec![0u64; slots + 1];
        for hash in &hashes {
            let entry = &mut directory[slot_of(*hash, slots)];
            *entry = (*entry + 1) | filter_bits(*hash);
        }
        accumulate(&mut directory, |entry| entry as u32);
        Sorted {
            index: Self::new(directory, hashes),
            places: sorted.into_iter().map(|(_, place)| place).collect(),
            starts,
        }
    }

    /// Indexes keys whose hashes end in their position among the `1 << position_bits` keys that the bucket could hold.
    pub fn dense(entries: &[(u64, RowAddress)], position_bits: u8) -> Sorted {
        let mut directory = vec![0u64; (1usize << position_bits >> 5).max(2) + 1];
        for (hash, _) in entries {
            directory[*hash as u32 as usize >> 5] |= 1 << 32 << (hash & 31);
        }
        accumulate(&mut directory, |entry| (entry >> 32).count_ones());
        let index = Self::new(directory, Vec::new());
        let keyed = entries.iter().map(|(hash, place)| (index.dense_key(*hash).0 as usize, *place));
        let (places, starts) = sort_by_group(keyed, index.keys());
        Sorted { index, places, starts }
    }

    /// The number of different hashes.
    pub fn keys(&self) -> usize {
        self.directory[self.directory.len() - 1] as u32 as usize
    }

    /// In a dense index, the positions of the keys that are there.
    pub fn positions(&self) -> impl Iterator<Item = u64> {
        self.directory.iter().zip((0..).step_by(32)).flat_map(|(entry, first)| {
            let rests = std::iter::successors(Some(entry >> 32), |bits| Some(bits & bits.wrapping_sub(1)));
            rests.take_while(|bits| *bits != 0).map(move |bits| first + u64::from(bits.trailing_zeros()))
        })
    }

    /// In a dense index, the number that a hash's key has or would have, and whether it is there.
    #[inline(always)]
    pub fn dense_key(&self, hash: u64) -> (u32, bool) {
        let entry = self.directory.get(hash as u32 as usize >> 5).copied().unwrap_or(0);
        let up_to_it = ((entry >> 32) as u32) << (31 - (hash & 31));
        (entry as u32 + (up_to_it << 1).count_ones(), up_to_it >> 31 == 1)
    }

    /// In a scattered index, the slot of a hash whose bucket bits have been shifted out.
    #[inline(always)]
    pub fn slot(&self, shifted_hash: u64) -> usize {
        (shifted_hash >> self.slot_shift) as usize
    }

    pub fn bytes(&self) -> usize {
        8 * (self.directory.len() + self.hashes.len())
    }

    /// The index in two shipped buffers.
    pub fn receive(directory: &Bytes, hashes: &Bytes, is_dense: bool) -> Result<Self> {
        let words = |bytes: &Bytes| bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
        let (directory, hashes): (Vec<u64>, Vec<u64>) = (words(directory), words(hashes));
        let follows = |pair: &[u64]| match (pair[1] as u32).checked_sub(pair[0] as u32) {
            Some(keys) => !is_dense || keys == (pair[0] >> 32).count_ones(),
            None => false,
        };
        let is_sound = directory.len() >= 3
            && (directory.len() - 1).is_power_of_two()
            && directory.windows(2).all(follows)
            && directory.last().is_some_and(|keys| *keys >> 32 == 0 && (is_dense || *keys == hashes.len() as u64));
        if is_sound { Ok(Self::new(directory, hashes)) } else { Err(malformed("a shipped index is not consistent")) }
    }
}
