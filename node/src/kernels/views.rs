//! Strings in Arrow's view layout. A view has the length and a short string itself, or else where a long one is.

use std::ops::Deref;

use arrow::array::{ArrayRef, AsArray, ByteView, MAX_INLINE_VIEW_LEN, make_view};
use arrow::buffer::Buffer;

/// A column's views and buffers, if it has that layout.
pub fn of(column: &ArrayRef) -> Option<(&[u128], &[Buffer])> {
    match column.as_string_view_opt() {
        Some(column) => Some((column.views(), column.data_buffers())),
        None => column.as_binary_view_opt().map(|column| (&column.views()[..], &column.data_buffers()[..])),
    }
}

#[inline(always)]
pub fn is_inline(view: u128) -> bool {
    view as u32 <= MAX_INLINE_VIEW_LEN
}

#[inline(always)]
pub fn long_text(view: u128, blocks: &[impl Deref<Target = [u8]>]) -> &[u8] {
    let view = ByteView::from(view);
    &blocks[view.buffer_index as usize][view.offset as usize..][..view.length as usize]
}

/// Compares two long strings of one length. Most are short enough for that to be quicker than a call of `memcmp`.
#[inline(always)]
pub fn are_equal(a: &[u8], b: &[u8]) -> bool {
    match (a.first_chunk::<16>().zip(a.last_chunk::<16>()), b.first_chunk().zip(b.last_chunk())) {
        (Some(ours), Some(theirs)) if a.len() <= 32 => ours == theirs,
        _ => a == b,
    }
}

/// The view of the string at `offset` of a column's first buffer. It is made from `prefixed`, which begins with the
/// string's length in four bytes and has the whole string after that: nearly a view already.
#[inline(always)]
pub fn of_prefixed(prefixed: &[u8], length: usize, offset: u32) -> u128 {
    match prefixed.first_chunk().copied().map(u128::from_le_bytes) {
        Some(bytes) if is_inline(bytes) => bytes & u128::MAX >> (8 * (MAX_INLINE_VIEW_LEN as usize - length)),
        Some(bytes) => u128::from(bytes as u64) | u128::from(offset) << 96,
        None => make_view(&prefixed[4..][..length], 0, offset),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefixed_string_has_the_view_that_arrow_makes() {
        let text = b"the string, and what follows it in the page";
        for (length, after) in (0..20).flat_map(|length| [(length, 0), (length, 20)]) {
            let prefixed = [&(length as u32).to_le_bytes(), &text[..length + after]].concat();
            assert_eq!(of_prefixed(&prefixed, length, 77), make_view(&text[..length], 0, 77), "{length}");
        }
    }
}
