//! Bitmaps on the wire. A runtime filter goes to every node, and one of a selective join is mostly zeros.

use bytes::Bytes;
use evenkeel_common::Result;
use serde::{Deserialize, Serialize};

use super::malformed;

/// A gap of this many bits, which no set bit follows yet.
const LONG_GAP: u8 = u8::MAX;

/// A bitmap, ready to send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PackedBits {
    words: usize,
    /// Whether `data` has the clear bits before each set one, and not the words themselves.
    is_sparse: bool,
    data: Bytes,
}

impl PackedBits {
    /// Takes whichever form is much shorter.
    pub fn new(words: &[u32]) -> Self {
        let is_sparse = words.iter().map(|word| word.count_ones() as usize).sum::<usize>() < 2 * words.len();
        if !is_sparse {
            return Self {
                words: words.len(),
                is_sparse,
                data: words.iter().flat_map(|word| word.to_le_bytes()).collect(),
            };
        }
        let (mut gaps, mut next) = (Vec::new(), 0);
        for (at, mut word) in words.iter().copied().enumerate() {
            while word != 0 {
                let bit = 32 * at + word.trailing_zeros() as usize;
                gaps.extend(std::iter::repeat_n(LONG_GAP, (bit - next) / usize::from(LONG_GAP)));
                gaps.push(((bit - next) % usize::from(LONG_GAP)) as u8);
                (next, word) = (bit + 1, word & (word - 1));
            }
        }
        Self { words: words.len(), is_sparse, data: gaps.into() }
    }

    /// The words again, if they are at most `words_max`.
    pub fn unpack(&self, words_max: usize) -> Result<Vec<u32>> {
        let misfit = || malformed("a bitmap does not have its length");
        if !self.is_sparse {
            return Ok(self.data.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect());
        }
        let (mut words, mut next) = (vec![0; Some(self.words).filter(|it| *it <= words_max).ok_or_else(misfit)?], 0);
        for gap in &self.data {
            let (bit, is_set) = (next + usize::from(*gap), *gap != LONG_GAP);
            *words.get_mut(bit / 32).ok_or_else(misfit)? |= u32::from(is_set) << (bit % 32);
            next = bit + usize::from(is_set);
        }
        Ok(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bitmaps_of_any_density_survive_and_sparse_ones_shrink() {
        for stride in [1, 7, 31, 254, 255, 256, 511, 5000] {
            let mut words = vec![0u32; 256];
            (0..8192).rev().step_by(stride).for_each(|bit| words[bit / 32] |= 1 << (bit % 32));
            let packed = PackedBits::new(&words);
            assert_eq!(packed.unpack(256).unwrap(), words);
            assert!(stride < 31 || (packed.data.len() < 300 && packed.unpack(255).is_err()));
        }
    }
}
