//! Lists of the rows that pass a test, made without a branch on any row.

use arrow::buffer::BooleanBuffer;

use super::vectorized;

/// Appends the rows that pass to `kept`. Every row is written, and is kept by moving on.
#[inline(always)]
pub fn keep_rows(kept: &mut Vec<u32>, rows: std::ops::Range<u32>, mut passes: impl FnMut(usize) -> bool) {
    kept.reserve(rows.len());
    let (room, mut count) = (kept.spare_capacity_mut().as_mut_ptr(), 0);
    for row in rows {
        // SAFETY: there is room for all the rows, and at most those before this one have been kept.
        unsafe { room.add(count).cast::<u32>().write(row) };
        count += usize::from(passes(row as usize));
    }
    // SAFETY: so many have been written.
    unsafe { kept.set_len(kept.len() + count) };
}

/// The rows whose values pass.
#[inline(always)]
pub fn of_values<T: Copy>(values: &[T], passes: impl Fn(T) -> bool) -> Vec<u32> {
    let mut kept = Vec::new();
    // SAFETY: each row is one of the values'.
    keep_rows(&mut kept, 0..values.len() as u32, |row| passes(unsafe { *values.get_unchecked(row) }));
    kept
}

/// The rows whose code has a true result. The last result is that of all greater codes.
pub fn by_code(codes: &[u32], results: &[bool]) -> Vec<u32> {
    let last = results.len() - 1;
    // SAFETY: no position is beyond the last.
    vectorized(|| of_values(codes, |code| unsafe { *results.get_unchecked((code as usize).min(last)) }))
}

/// For each byte, the positions of its set bits.
static SET_BITS: [[u8; 8]; 256] = {
    let (mut table, mut byte) = ([[0; 8]; 256], 0);
    while byte < 256 {
        let (mut bits, mut count) = (byte as u8, 0);
        while bits != 0 {
            table[byte][count] = bits.trailing_zeros() as u8;
            (bits, count) = (bits & (bits - 1), count + 1);
        }
        byte += 1;
    }
    table
};

/// The rows whose bits are set.
pub fn of_bits(bits: &BooleanBuffer) -> Vec<u32> {
    let (mut rows, mut count) = (vec![0; bits.count_set_bits() + 8], 0);
    vectorized(
        #[inline(always)]
        || {
            for (word, first) in bits.bit_chunks().iter_padded().zip((0..).step_by(64)).filter(|(word, _)| *word != 0) {
                for (byte, first) in word.to_le_bytes().into_iter().zip((first..).step_by(8)) {
                    rows[count..][..8].copy_from_slice(&SET_BITS[usize::from(byte)].map(|at| first + u32::from(at)));
                    count += byte.count_ones() as usize;
                }
            }
        },
    );
    rows.truncate(count);
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_bits_are_listed_from_any_offset() {
        let bits = BooleanBuffer::collect_bool(500, |row| row % 7 == 0 || (100..170).contains(&row));
        for (start, length) in [(0, 0), (0, 500), (3, 64), (99, 130)] {
            let bits = bits.slice(start, length);
            assert_eq!(of_bits(&bits), Vec::from_iter(bits.set_indices_u32()));
        }
    }
}
