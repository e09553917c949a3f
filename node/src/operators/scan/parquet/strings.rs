//! The strings of a plain page, each of which follows its length.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringViewArray};
use arrow::buffer::Buffer;
use bytes::Bytes;
use evenkeel_common::Result;

use super::rle::cut_short;
use crate::kernels::views;

#[derive(Clone)]
pub struct Strings {
    page: Arc<[Buffer]>,
    /// Where the next one's length is.
    offset: usize,
}

impl Strings {
    pub fn new(page: Bytes) -> Self {
        Self { page: Arc::new([page.into()]), offset: 0 }
    }

    /// The next `count`, as views of the page.
    pub fn next(&mut self, count: usize) -> Result<ArrayRef> {
        let (page, mut offset) = (&self.page[0][..], self.offset);
        let mut views = Vec::with_capacity(count.min(page.len() / 4));
        for _ in 0..count {
            let (length, rest) = page[offset..].split_first_chunk().ok_or_else(cut_short)?;
            let text = rest.get(..u32::from_le_bytes(*length) as usize).ok_or_else(cut_short)?;
            views.push(views::of_prefixed(&page[offset..], text.len(), offset as u32 + 4));
            offset += 4 + text.len();
        }
        if !page[std::mem::replace(&mut self.offset, offset)..offset].is_ascii() {
            return Ok(Arc::new(StringViewArray::try_new(views.into(), self.page.clone(), None)?));
        }
        // SAFETY: each view was made from bytes of this page at its own offset, and any cut of ASCII is UTF-8.
        Ok(Arc::new(unsafe { StringViewArray::new_unchecked(views.into(), self.page.clone(), None) }))
    }
}
