//! Parquet's encoding of small integers, in which runs of one value alternate with bit-packed groups of eight.

use arrow::buffer::{BooleanBuffer, Buffer};
use bytes::Bytes;
use evenkeel_common::{Error, Result};

use crate::kernels::vectorized;

pub fn cut_short() -> Error {
    Error::invalid("it is damaged: a page ends before its values do")
}

#[derive(Clone, Copy)]
enum Run {
    Repeated(u32),
    /// With the place of its first byte.
    Packed(usize),
}

/// A place in encoded values. Those that are skipped are never unpacked.
#[derive(Clone)]
pub struct Decoder {
    bytes: Bytes,
    width: usize,
    next_header: usize,
    run: Run,
    /// The values in this run, and how many of them have been passed.
    length: usize,
    passed: usize,
}

impl Decoder {
    pub fn new(bytes: Bytes, width: u8) -> Result<Self> {
        if width > 32 {
            return Err(Error::invalid("it is damaged: a page has codes of more than 32 bits"));
        }
        Ok(Self { bytes, width: width.into(), next_header: 0, run: Run::Repeated(0), length: 0, passed: 0 })
    }

    /// Goes on to the run that has the next value.
    #[inline]
    pub fn find_run(&mut self) -> Result<()> {
        while self.passed >= self.length {
            let mut rest = self.bytes.get(self.next_header..).unwrap_or_default();
            let (header, start) = (varint(&mut rest)?, self.bytes.len() - rest.len());
            self.passed -= self.length;
            (self.run, self.length, self.next_header) = match (header & 1, header >> 1) {
                (0, count) => {
                    let bytes = rest.get(..self.width.div_ceil(8)).ok_or_else(cut_short)?;
                    let value = bytes.iter().rev().fold(0, |value, byte| value << 8 | u32::from(*byte));
                    (Run::Repeated(value), count, start + bytes.len())
                }
                (_, groups) if self.width == 0 => (Run::Repeated(0), 8 * groups, start),
                (_, groups) => {
                    // Some writers leave out the unused end of the last group.
                    let count = if groups * self.width > rest.len() { 8 * rest.len() / self.width } else { 8 * groups };
                    (Run::Packed(start), count, start + groups * self.width)
                }
            };
        }
        Ok(())
    }

    pub fn skip(&mut self, count: usize) {
        self.passed += count;
    }

    /// Appends the next `count` values.
    pub fn read(mut self, count: usize, values: &mut Vec<u32>) -> Result<()> {
        let end = values.len() + count;
        values.reserve(count + 8);
        while values.len() < end {
            self.find_run()?;
            let count = (self.length - self.passed).min(end - values.len());
            match self.run {
                Run::Repeated(value) => values.resize(values.len() + count, value),
                Run::Packed(start) => {
                    let (bytes, first_group) = (&self.bytes[start..], self.passed.div_ceil(8));
                    let (run_end, head) =
                        (values.len() + count, self.passed..(self.passed + count).min(8 * first_group));
                    values.extend(head.map(|at| packed(bytes, self.width, at)));
                    let groups = (run_end - values.len()).div_ceil(8);
                    unpack(bytes.get(first_group * self.width..).unwrap_or_default(), self.width, groups, values);
                    values.truncate(run_end);
                }
            }
            self.passed += count;
        }
        Ok(())
    }

    /// Appends the values at some rising places, counted from here.
    pub fn pick(mut self, places: impl Iterator<Item = usize>, values: &mut Vec<u32>) -> Result<()> {
        let mut last = 0;
        for place in places {
            (self.passed, last) = (self.passed + place - last, place);
            self.find_run()?;
            values.push(match self.run {
                Run::Repeated(value) => value,
                Run::Packed(start) => packed(&self.bytes[start..], self.width, self.passed),
            });
        }
        Ok(())
    }
}

/// The first `count` values of one bit each. None if all are set.
pub fn bitmap(bytes: Bytes, count: usize) -> Result<Option<BooleanBuffer>> {
    let (mut runs, mut at) = (Decoder::new(bytes, 1)?, 0);
    let mut words = Vec::<u64>::new();
    while at < count {
        runs.find_run()?;
        let length = runs.length.min(count - at);
        runs.skip(length);
        let start = at;
        at += length;
        if matches!(runs.run, Run::Repeated(1)) {
            continue;
        }
        words.resize(count.div_ceil(64) + 1, u64::MAX);
        for done in (0..length).step_by(32) {
            let set = if let Run::Packed(first) = runs.run { packed(&runs.bytes[first..], 32, done / 32) } else { 0 };
            let unset = u64::from(!set) & ((1 << (length - done).min(32)) - 1);
            let (word, unset) = ((start + done) / 64, u128::from(unset) << ((start + done) % 64));
            words[word] &= !unset as u64;
            words[word + 1] &= !(unset >> 64) as u64;
        }
    }
    let bits = (!words.is_empty()).then(|| BooleanBuffer::new(Buffer::from_vec(words), 0, count));
    Ok(bits.filter(|bits| bits.count_set_bits() < count))
}

/// One of the values that are packed from the start of `bytes` on.
#[inline(always)]
fn packed(bytes: &[u8], width: usize, at: usize) -> u32 {
    let rest = &bytes[at * width / 8..];
    let word = rest.first_chunk().copied().unwrap_or_else(|| padded(rest));
    (u64::from_le_bytes(word) >> (at * width % 8) & ((1 << width) - 1)) as u32
}

#[cold]
fn padded<const BYTES: usize>(bytes: &[u8]) -> [u8; BYTES] {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}

fn unpack(bytes: &[u8], width: usize, groups: usize, values: &mut Vec<u32>) {
    macro_rules! by_width {
        ($($width:literal)+) => {
            match width {
                $($width => vectorized(#[inline(always)] || unpack_as::<$width>(bytes, groups, values)),)+
                _ => unreachable!("the width has been checked"),
            }
        };
    }
    by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
}

/// With the width a constant, a group is a few loads, and eight shifts and masks at fixed offsets.
#[inline(always)]
fn unpack_as<const WIDTH: usize>(bytes: &[u8], groups: usize, values: &mut Vec<u32>) {
    let group_of = |bytes: &[u8; 40]| -> [u32; 8] {
        std::array::from_fn(|at| {
            // Several values come from each word, so that few are loaded.
            let byte = (at - at % [8, 4, 2, 1][[8, 14, 28].partition_point(|most| *most < WIDTH)]) * WIDTH / 8;
            let word = u64::from_le_bytes(bytes[byte..][..8].try_into().expect("eight bytes"));
            (word >> (at * WIDTH - 8 * byte) & ((1 << WIDTH) - 1)) as u32
        })
    };
    for group in 0..groups {
        let rest = bytes.get(group * WIDTH..).unwrap_or_default();
        values.extend_from_slice(&match rest.first_chunk() {
            Some(bytes) => group_of(bytes),
            None => group_of(&padded(rest)),
        });
    }
}

#[inline]
pub fn varint(bytes: &mut &[u8]) -> Result<usize> {
    let mut value = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first().ok_or_else(cut_short)?;
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(cut_short())
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Runs of both kinds, and their values.
    fn encoded(random: &mut SmallRng, width: usize) -> (Bytes, Vec<u32>) {
        let (mut bytes, mut values) = (Vec::new(), Vec::new());
        for _ in 0..12 {
            let (count, is_packed) = (random.random_range(1..20_u8), random.random::<bool>());
            let mut value = || (random.random::<u64>() & ((1 << width) - 1)) as u32;
            bytes.push(count << 1 | u8::from(is_packed));
            if is_packed {
                let run = Vec::from_iter((0..8 * count).map(|_| value()));
                let bits =
                    BooleanBuffer::from_iter(run.iter().flat_map(|it| (0..width).map(move |at| it >> at & 1 == 1)));
                bytes.extend(&bits.values()[..usize::from(count) * width]);
                values.extend(run);
            } else {
                values.extend([value()].repeat(count.into()));
                bytes.extend(&values[values.len() - 1].to_le_bytes()[..width.div_ceil(8)]);
            }
        }
        (bytes.into(), values)
    }

    #[test]
    fn values_of_every_width_are_read_and_picked_from_any_place() {
        let mut random = SmallRng::seed_from_u64(1);
        for width in (0..=32).flat_map(|width| [width; 4]) {
            let (bytes, values) = encoded(&mut random, width.into());
            let (mut decoder, start) = (Decoder::new(bytes, width).unwrap(), random.random_range(0..values.len()));
            decoder.skip(start);
            let (mut read, mut picked, values) = (Vec::new(), Vec::new(), &values[start..]);
            decoder.clone().read(values.len(), &mut read).unwrap();
            decoder.clone().pick((0..values.len()).step_by(7), &mut picked).unwrap();
            assert_eq!((&read[..], picked), (values, Vec::from_iter(values.iter().copied().step_by(7))), "{width}");
            assert!(decoder.read(values.len() + 1, &mut read).is_err());
        }
    }

    #[test]
    fn levels_become_a_bitmap() {
        let mut random = SmallRng::seed_from_u64(1);
        for _ in 0..50 {
            let (bytes, values) = encoded(&mut random, 1);
            let values = &values[..random.random_range(0..=values.len())];
            let expected = values.contains(&0).then(|| values.iter().map(|value| *value == 1).collect());
            assert_eq!(bitmap(bytes, values.len()).unwrap(), expected);
        }
    }

    #[test]
    fn the_last_group_may_lack_its_unused_end() {
        // Three sevens, then the first two of 0 to 7 in three bits each.
        let (decoder, mut values) =
            (Decoder::new(vec![3 << 1, 7, 1 << 1 | 1, 0b1000_1000].into(), 3).unwrap(), Vec::new());
        decoder.clone().read(5, &mut values).unwrap();
        assert_eq!(values, [7, 7, 7, 0, 1]);
        assert!(decoder.read(6, &mut values).is_err());
    }
}
