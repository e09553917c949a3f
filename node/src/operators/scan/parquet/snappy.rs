//! Snappy decompression, which is the largest cost of most scans. This takes half of the usual library's time.
//!
//! A stream is a list of short elements, each a literal or a copy of earlier output. Where an element begins depends on the
//! one before it, and that chain of loads is what limits a plain decoder. So for a window of input, SIMD first works out
//! the size of the two elements that would begin at every byte. The decoder then takes two elements for each load, and
//! treats literals and copies alike, without a branch.

use bytes::Bytes;

use super::rle::varint;

/// Whether this processor has the instructions. If not, the Parquet library's decoder is the better one.
pub fn is_quicker() -> bool {
    crate::kernels::has_avx2()
}

/// None if the stream is damaged.
pub fn decompress(stream: &Bytes) -> Option<Bytes> {
    let mut input = &stream[..];
    let length =
        varint(&mut input).ok().filter(|length| *length <= (input.len() * EXPANSION_MAX).min(i32::MAX as usize))?;
    // What does not compress is stored as one literal.
    if let Some((Element::Literal(all), [])) = Element::parse(input)
        && all.len() == length
    {
        return Some(stream.slice_ref(all));
    }
    let mut output = Vec::with_capacity(length);
    while !input.is_empty() {
        #[cfg(target_arch = "x86_64")]
        if is_quicker() {
            // SAFETY: the processor has just been found to have these features.
            input = unsafe { windows::decode(input, &mut output) };
        }
        let (element, rest) = Element::parse(input)?;
        element.append_to(&mut output, length)?;
        input = rest;
    }
    (output.len() == length).then(|| output.into())
}

/// Three bytes of input give 64 of output at most.
const EXPANSION_MAX: usize = 22;

enum Element<'a> {
    Literal(&'a [u8]),
    Copy { offset: usize, length: usize },
}

impl<'a> Element<'a> {
    /// The first element, and what follows it.
    fn parse(mut input: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let tag = usize::from(*input.split_off_first()?);
        let mut number = |bytes: usize| {
            Some(input.split_off(..bytes)?.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte)))
        };
        let element = match (tag & 3, tag >> 2) {
            (0, short) => {
                let length = 1 + if short < 60 { short } else { number(short - 59)? };
                Self::Literal(input.split_off(..length)?)
            }
            (1, high) => Self::Copy { offset: high >> 3 << 8 | number(1)?, length: 4 + (high & 7) },
            (kind, high) => Self::Copy { offset: number(if kind == 2 { 2 } else { 4 })?, length: 1 + high },
        };
        Some((element, input))
    }

    fn append_to(self, output: &mut Vec<u8>, length_max: usize) -> Option<()> {
        match self {
            Self::Literal(bytes) => output.extend_from_slice(bytes),
            Self::Copy { offset, length } => {
                let (start, end) = (output.len().checked_sub(offset).filter(|_| offset > 0)?, output.len() + length);
                // A copy that is longer than its offset repeats its own output.
                while output.len() < end {
                    output.extend_from_within(start..output.len().min(start + end - output.len()));
                }
            }
        }
        (output.len() <= length_max).then_some(())
    }
}

#[cfg(target_arch = "x86_64")]
mod windows {
    use std::arch::x86_64::*;
    use std::mem::MaybeUninit;

    use super::EXPANSION_MAX;

    const WINDOW_BYTES: usize = 1024;
    /// How far the elements that begin in a window may read beyond it, and write beyond its expansion.
    const INPUT_SLACK: usize = 128;
    const OUTPUT_SLACK: usize = 256;
    const WORD: usize = 8;

    /// What an element's first byte tells.
    #[derive(Clone, Copy)]
    #[repr(align(8))]
    struct Tag {
        /// The bits of the next two bytes that are the offset, and the offset's other bits. A literal has none.
        offset_mask: u16,
        offset_high: u16,
        /// With a smaller offset, one wide load would not do. Rare kinds of element never reach it.
        far_offset_min: u16,
        length: u8,
    }

    static TAGS: [Tag; 256] = {
        let (mut tags, mut tag) = ([Tag { offset_mask: 0, offset_high: 0, far_offset_min: 0, length: 0 }; 256], 0);
        while tag < 256 {
            let length = if tag & 3 == 1 { 4 + (tag >> 2 & 7) } else { 1 + (tag >> 2) };
            tags[tag as usize] = Tag {
                offset_mask: [0, 0xff, 0xffff, 0][tag as usize & 3],
                offset_high: if tag & 3 == 1 { tag >> 5 << 8 } else { 0 },
                far_offset_min: match (tag & 3, length) {
                    (0, ..=60) => 0,
                    (_, ..=8) => WORD as u16 + 1,
                    _ => length,
                },
                length: length as u8,
            };
            tag += 1;
        }
        tags
    };

    /// Appends the output of the first elements, and returns the input that is left. It stops at an element that is rare
    /// or damaged, and a little before the end of the input or of the output's capacity.
    #[target_feature(enable = "avx2,bmi1,bmi2")]
    pub fn decode<'a>(mut input: &'a [u8], output: &mut Vec<u8>) -> &'a [u8] {
        let (mut sizes, mut pair_sizes) = ([0; WINDOW_BYTES + 64], [0; WINDOW_BYTES]);
        loop {
            let room = (output.capacity() - output.len()).saturating_sub(OUTPUT_SLACK);
            let end = input.len().saturating_sub(INPUT_SLACK).min(room / EXPANSION_MAX).min(WINDOW_BYTES);
            if end == 0 {
                return input;
            }
            for (size, tag) in sizes.iter_mut().zip(&input[..end + 64]) {
                *size = if tag & 3 == 0 { 2 + (tag >> 2) } else { 1 + (tag & 3) };
            }
            (0..end).step_by(32).for_each(|at| add_next(&sizes[at..][..48], &mut pair_sizes[at..][..32]));

            let (mut window, mut at) =
                (Window { input: input.as_ptr(), end, output: output.as_mut_ptr(), length: output.len() }, 0);
            // SAFETY: `end` leaves the slack that `Window` needs, and the bytes up to its `length` have been written.
            unsafe {
                while at < end {
                    let (first, both) = (usize::from(sizes[at]), usize::from(pair_sizes[at]));
                    if window.append_far(at) {
                        if both != 0 && window.append_far(at + first) {
                            at += both;
                            continue;
                        }
                        std::hint::cold_path();
                        at += first;
                        if both == 0 {
                            continue;
                        }
                    }
                    let Some(next) = window.append_near(at) else { break };
                    at = next;
                }
                output.set_len(window.length);
            }
            input = &input[at..];
            if at < end {
                return input;
            }
        }
    }

    /// For 32 places, the size of the element there and of the one after it. Zero if that one is too far away.
    #[target_feature(enable = "avx2")]
    fn add_next(sizes: &[u8], pair_sizes: &mut [u8]) {
        // SAFETY: each slice is 32 bytes long.
        let [own, later] = [0, 16].map(|at| unsafe { _mm256_loadu_si256(sizes[at..][..32].as_ptr().cast()) });
        let places = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15));
        let next = _mm256_add_epi8(own, places);
        let is_past = |last| _mm256_cmpgt_epi8(next, _mm256_set1_epi8(last));
        let theirs = _mm256_blendv_epi8(_mm256_shuffle_epi8(own, next), _mm256_shuffle_epi8(later, next), is_past(15));
        let both = _mm256_andnot_si256(is_past(31), _mm256_add_epi8(own, theirs));
        // SAFETY: as above.
        unsafe { _mm256_storeu_si256(pair_sizes[..32].as_mut_ptr().cast(), both) };
    }

    /// Its methods take the place of an element that begins before `end`, or that follows such a one within 32 bytes.
    /// They read up to 66 bytes of input from there, and may write 128 bytes after `length`.
    struct Window {
        input: *const u8,
        end: usize,
        output: *mut u8,
        length: usize,
    }

    /// The ends of a wide copy may not have been written yet.
    #[inline(always)]
    unsafe fn copy<const BYTES: usize>(from: *const u8, to: *mut u8) {
        // SAFETY: the caller has made sure of the room.
        unsafe { to.cast::<MaybeUninit<[u8; BYTES]>>().write(from.cast::<MaybeUninit<[u8; BYTES]>>().read()) }
    }

    impl Window {
        /// An element's tag, and its offset.
        #[inline(always)]
        unsafe fn element(&self, at: usize) -> (u8, &'static Tag, usize) {
            // SAFETY: see the type.
            let (byte, next) = unsafe { (*self.input.add(at), self.input.add(at + 1).cast::<u16>().read_unaligned()) };
            let tag = &TAGS[usize::from(byte)];
            (byte, tag, usize::from(next & tag.offset_mask | tag.offset_high))
        }

        /// Appends a short literal, or a copy from far enough back. Returns whether the element was such a one.
        #[inline(always)]
        unsafe fn append_far(&mut self, at: usize) -> bool {
            // SAFETY: see the type. The offset is checked to lie within the output.
            unsafe {
                let ((byte, tag, offset), to) = (self.element(at), self.output.add(self.length));
                if offset > self.length || offset < usize::from(tag.far_offset_min) {
                    std::hint::cold_path();
                    return false;
                }
                let from = std::hint::select_unpredictable(byte & 3 == 0, self.input.add(at + 1), to.sub(offset));
                copy::<16>(from, to);
                if tag.length > 16 {
                    std::hint::cold_path();
                    copy::<48>(from.add(16), to.add(16));
                }
                self.length += usize::from(tag.length);
            }
            true
        }

        /// Appends a copy of bytes that have only just been written. Returns the place of the next element.
        #[inline(always)]
        unsafe fn append_near(&mut self, mut at: usize) -> Option<usize> {
            // SAFETY: as above.
            unsafe {
                let ((byte, tag, offset), to) = (self.element(at), self.output.add(self.length));
                let (length, from) =
                    (usize::from(tag.length), to.sub((1..=self.length).contains(&offset).then_some(offset)?));
                match offset {
                    WORD => to.cast::<[u64; 8]>().write_unaligned([from.cast::<u64>().read_unaligned(); 8]),
                    ..WORD => (0..length).for_each(|at| copy::<1>(from.add(at), to.add(at))),
                    32.. => [0, 32].into_iter().for_each(|at| copy::<32>(from.add(at), to.add(at))),
                    _ => (0..length).step_by(WORD).for_each(|at| copy::<WORD>(from.add(at), to.add(at))),
                }
                (self.length, at) = (self.length + length, at + 1 + usize::from(byte & 3));
                Some(if offset == WORD { self.append_rising_words(at) } else { at })
            }
        }

        /// Sorted integers are stored as their low bytes and a copy of the last one's high bytes. Loading those from
        /// memory would wait for two stores each time, so the word stays in a register. There is a word of output already.
        #[inline(always)]
        unsafe fn append_rising_words(&mut self, mut at: usize) -> usize {
            // SAFETY: as above.
            unsafe {
                let mut word = None;
                while at < self.end
                    && let literal @ (0 | 4 | 8 | 12) = *self.input.add(at)
                    && let low_bytes = 1 + usize::from(literal >> 2)
                    && self.input.add(at + 1 + low_bytes).cast::<[u8; 2]>().read() == [13 - literal, WORD as u8]
                {
                    let (to, high) = (self.output.add(self.length).cast::<u64>(), u64::MAX << (8 * low_bytes));
                    let last = word.unwrap_or_else(|| to.sub(1).read_unaligned());
                    let low = self.input.add(at + 1).cast::<u64>().read_unaligned();
                    to.write_unaligned(*word.insert(last & high | low & !high));
                    (self.length, at) = (self.length + WORD, at + low_bytes + 3);
                }
            }
            at
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// A stream with every kind of element, and what it holds.
    fn stream(random: &mut SmallRng, elements: usize) -> (Vec<u8>, Vec<u8>) {
        let (mut body, mut plain) = (Vec::new(), Vec::<u8>::new());
        let (longest, farthest) = (*[4, 16, 64, 300].choose(random).unwrap(), *[8, 40, 70_000].choose(random).unwrap());
        for _ in 0..elements {
            let length = random.random_range(1..=longest);
            if plain.len() < 8 || random.random() {
                let is_long = length > 60 || random.random_bool(0.02);
                let (less, bytes) = (length as u32 - 1, random.random_range(2..=4));
                body.push(if is_long { 59 + bytes } else { less as u8 } << 2);
                body.extend(&less.to_le_bytes()[..if is_long { bytes.into() } else { 0 }]);
                plain.extend((0..length).map(|_| random.random::<u8>()));
                body.extend(&plain[plain.len() - length..]);
                if length <= 4 && plain.len() >= 8 && random.random_bool(0.8) {
                    body.extend([(4 - length as u8) << 2 | 1, 8]);
                    (length..8).for_each(|_| plain.push(plain[plain.len() - 8]));
                }
                continue;
            }
            let (length, offset) = (length.min(64), random.random_range(1..=plain.len().min(farthest)));
            let (tag, bytes) = match (length, offset) {
                (4..=11, ..2048) => (offset >> 8 << 5 | (length - 4) << 2 | 1, 1),
                (_, ..65_536) if random.random_bool(0.98) => ((length - 1) << 2 | 2, 2),
                _ => ((length - 1) << 2 | 3, 4),
            };
            body.extend([&[tag as u8], &offset.to_le_bytes()[..bytes]].concat());
            (0..length).for_each(|_| plain.push(plain[plain.len() - offset]));
        }
        let length = [0, 7, 14].map(|shift| (plain.len() >> shift) as u8 & 0x7f | if shift < 14 { 0x80 } else { 0 });
        ([&length[..], &body].concat(), plain)
    }

    #[test]
    fn every_kind_of_element_is_decoded() {
        let mut random = SmallRng::seed_from_u64(1);
        for elements in [0, 1, 2, 50, 3000].repeat(20) {
            let (packed, plain) = stream(&mut random, elements);
            let packed = Bytes::from(packed);
            assert_eq!(decompress(&packed).as_deref(), Some(&plain[..]));
            assert!(decompress(&packed.slice(..packed.len() - 1)).is_none());
        }
    }

    #[test]
    fn fuzzed_streams_are_read_as_element_by_element_or_refused() {
        let plainly = |mut input: &[u8]| {
            let (length, mut output) = (varint(&mut input).ok()?, Vec::new());
            while !input.is_empty() {
                let (element, rest) = Element::parse(input)?;
                (_, input) = (element.append_to(&mut output, length)?, rest);
            }
            (output.len() == length).then_some(output)
        };
        let seeds = Vec::from_iter((0..8).map(|seed| stream(&mut SmallRng::seed_from_u64(seed), 300).0));
        evenkeel_common::fuzz::run(4000, &seeds, |bytes| {
            let output = decompress(&Bytes::copy_from_slice(bytes));
            assert_eq!(output.as_deref(), plainly(bytes).as_deref());
            output.is_some()
        });
    }
}
