//! Parquet's encoding of small integers, in which runs of one value alternate with bit-packed groups of eight.

use evenkeel_common::{Error, Result};

use crate::kernels::vectorized;

pub fn cut_short() -> Error {
    Error::invalid("it is damaged: a page ends before its values do")
}

/// The first `count` values of `width` bits.
pub fn decode(mut bytes: &[u8], width: usize, count: usize) -> Result<Vec<u32>> {
    let mut values = Vec::with_capacity(count + 8);
    while values.len() < count {
        let (header, wanted) = (varint(&mut bytes)?, count - values.len());
        if header & 1 == 0 {
            let repeated = bytes.split_off(..width.div_ceil(8)).ok_or_else(cut_short)?;
            let repeated = repeated.iter().rev().fold(0, |value, byte| value << 8 | u32::from(*byte));
            values.resize(values.len() + wanted.min(header >> 1), repeated);
            continue;
        }
        // Some writers leave out the unused end of the last group.
        let groups = wanted.div_ceil(8).min(header >> 1);
        if bytes.len() < (wanted.min(groups * 8) * width).div_ceil(8) {
            return Err(cut_short());
        }
        macro_rules! by_width {
            ($($width:literal)+) => {
                match width {
                    0 => values.resize(values.len() + groups * 8, 0),
                    $($width => vectorized(|| unpack::<$width>(bytes, groups, &mut values)),)+
                    _ => return Err(Error::invalid("it is damaged: a page has codes of more than 32 bits")),
                }
            };
        }
        by_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);
        bytes = bytes.get(groups * width..).unwrap_or_default();
    }
    values.truncate(count);
    Ok(values)
}

/// With the width a constant, a group is eight loads, shifts and masks at fixed offsets.
#[inline(always)]
fn unpack<const WIDTH: usize>(bytes: &[u8], groups: usize, values: &mut Vec<u32>) {
    let group_of = |bytes: &[u8; 40]| -> [u32; 8] {
        std::array::from_fn(|at| {
            let word = u64::from_le_bytes(bytes[at * WIDTH / 8..][..8].try_into().expect("eight bytes"));
            (word >> (at * WIDTH % 8) & ((1 << WIDTH) - 1)) as u32
        })
    };
    for group in 0..groups {
        let rest = &bytes[group * WIDTH..];
        values.extend_from_slice(&match rest.first_chunk() {
            Some(bytes) => group_of(bytes),
            None => group_of(&std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0))),
        });
    }
}

fn varint(bytes: &mut &[u8]) -> Result<usize> {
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
    use super::decode;

    #[test]
    fn runs_and_groups_alternate() {
        // Three sevens, then 0 to 7 in three bits each.
        let bytes = [3 << 1, 7, 1 << 1 | 1, 0b1000_1000, 0b1100_0110, 0b1111_1010];
        assert_eq!(decode(&bytes, 3, 11).unwrap(), [7, 7, 7, 0, 1, 2, 3, 4, 5, 6, 7]);
        assert_eq!(decode(&bytes[..4], 3, 5).unwrap(), [7, 7, 7, 0, 1]);
        assert!((0..bytes.len()).all(|length| decode(&bytes[..length], 3, 11).is_err()));
    }
}
