//! Hashing keys. Every node gives a key the same hash.
//!
//! Keys that fit in 64 bits together are packed into one word and mixed by a bijection. Equal hashes then mean equal
//! keys, so a table of such keys neither stores nor compares them.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use datafusion_common::hash_utils::{RandomState, create_hashes};
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::{KeyRange, Keys};
use evenkeel_common::{BucketId, Result};
use evenkeel_protocol::codec::batch::{values, word_width};

use super::{vectorized, views};

const NULL_WORD: u64 = 0x5bd1_e995_7f4a_7c15;

/// A bijection on 64 bits: multiplying by an odd number and folding the high half into the low can both be undone.
#[inline(always)]
fn mix(word: u64) -> u64 {
    let word = word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (word ^ (word >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Takes another key's word into a hash that is yet to be mixed. The first word is left as it is.
#[inline(always)]
fn add_word(hash: u64, word: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ word
}

/// The bucket of a hash, which is its top bits.
#[inline(always)]
pub fn bucket_of(hash: u64, bucket_bits: u8) -> BucketId {
    BucketId((hash >> 48 >> (16 - bucket_bits)) as u16)
}

/// One of `parts` parts, from bits of the hash that did not choose the node.
#[inline(always)]
pub fn part_of(hash: u64, parts: usize) -> usize {
    (((hash >> 16) as u32 as u64 * parts as u64) >> 32) as usize
}

/// Mixes a hash differently for each `depth`, so that repartitioning spreads rows that were together before.
#[inline(always)]
pub fn remix(hash: u64, depth: u32) -> u64 {
    mix(hash ^ mix(depth.into()))
}

/// Whether keys of these types that are not NULL are equal exactly when their hashes are.
pub fn is_exact<'a>(types: impl IntoIterator<Item = &'a DataType>) -> bool {
    types.into_iter().map(word_width).sum::<Option<usize>>().is_some_and(|bytes| bytes <= 8)
}

/// A batch's key columns, made [`canonical`].
pub fn keys(batch: &RecordBatch, columns: &[usize]) -> Vec<ArrayRef> {
    columns.iter().map(|column| canonical(batch.column(*column))).collect()
}

/// A batch's keys, hashed as the plan says.
pub struct Hashed {
    pub keys: Vec<ArrayRef>,
    pub hashes: Vec<u64>,
    /// The rows whose keys can match at all. None means every row.
    pub valid: Option<NullBuffer>,
}

impl Hashed {
    pub fn new(batch: &RecordBatch, spec: &Keys) -> Result<Self> {
        let keys = keys(batch, &spec.columns);
        let valid = without_nulls(&keys).filter(|_| !spec.nulls_match);
        let Some(range) = spec.range else { return Ok(Self { hashes: hashes(&keys, batch.num_rows())?, keys, valid }) };
        let (hashes, inside) = match word_width(keys[0].data_type()) {
            Some(4) => positions(&values::<i32>(&keys[0]), range, spec.bucket_bits),
            _ => positions(&values::<i64>(&keys[0]), range, spec.bucket_bits),
        };
        Ok(Self { keys, hashes, valid: NullBuffer::union(valid.as_ref(), inside.as_ref()) })
    }
}

/// The "hashes" of keys in a narrow range, which are not mixed: the bucket in the top bits, and the key's position in
/// that bucket below. Also returns which keys are in the range.
fn positions<T: Copy + Into<i64>>(keys: &[T], range: KeyRange, bucket_bits: u8) -> (Vec<u64>, Option<NullBuffer>) {
    let block_bits = range.block_bits(bucket_bits);
    let (in_block, in_range) = ((1 << block_bits) - 1, (1 << range.bits) - 1);
    let offset = move |key: &T| (*key).into().wrapping_sub(range.least) as u64;
    let hash = move |key: &T| {
        let offset = offset(key) & in_range;
        (offset >> block_bits << 48 << (16 - bucket_bits)) | (offset >> bucket_bits & !in_block) | (offset & in_block)
    };
    let mut hashes = vec![0; keys.len()];
    let all_offsets = vectorized(|| {
        hashes.iter_mut().zip(keys).for_each(|(slot, key)| *slot = hash(key));
        keys.iter().fold(0, |all, key| all | offset(key))
    });
    (
        hashes,
        (all_offsets > in_range)
            .then(|| BooleanBuffer::collect_bool(keys.len(), |row| offset(&keys[row]) <= in_range).into()),
    )
}

/// The rows in which no key is NULL. None means every row.
fn without_nulls(keys: &[ArrayRef]) -> Option<NullBuffer> {
    let all = keys.iter().fold(None, |all, key| NullBuffer::union(all.as_ref(), key.logical_nulls().as_ref()));
    all.filter(|valid| valid.null_count() > 0)
}

/// Each row's hash. Without keys, all are the same.
pub fn hashes(keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    if let [key] = keys
        && word_width(key.data_type()) == Some(8)
        && key.null_count() == 0
    {
        let (words, mut hashes) = (values::<u64>(key), Vec::with_capacity(rows));
        vectorized(|| hashes.extend(words.iter().map(|word| mix(*word))));
        return Ok(hashes);
    }
    let mut hashes = vec![0; rows];
    let packed = is_exact(keys.iter().map(|key| key.data_type()));
    for key in keys {
        match word_width(key.data_type()) {
            Some(1) => fold::<u8>(&mut hashes, key, packed, u64::from),
            Some(2) => fold::<u16>(&mut hashes, key, packed, u64::from),
            Some(4) => fold::<u32>(&mut hashes, key, packed, u64::from),
            Some(8) => fold::<u64>(&mut hashes, key, packed, |word| word),
            Some(16) => fold::<i128>(&mut hashes, key, false, |word| add_word((word >> 64) as u64, word as u64)),
            _ if let Some((all, blocks)) = views::of(key) => {
                let rows = hashes.iter_mut().zip(all);
                match key.nulls().filter(|nulls| nulls.null_count() > 0) {
                    None => rows.for_each(|(hash, view)| *hash = add_word(*hash, of_string(*view, blocks))),
                    Some(nulls) => rows.zip(nulls).for_each(|((hash, view), is_valid)| {
                        *hash = add_word(*hash, if is_valid { of_string(*view, blocks) } else { NULL_WORD });
                    }),
                }
            }
            _ => {
                let mut words = vec![NULL_WORD; rows];
                create_hashes([key], &RandomState::default(), &mut words)?;
                // What a NULL hashes to must not depend on the rest of its batch.
                for row in key.logical_nulls().iter().flat_map(|nulls| (0..rows).filter(|row| nulls.is_null(*row))) {
                    words[row] = NULL_WORD;
                }
                hashes.iter_mut().zip(words).for_each(|(hash, word)| *hash = add_word(*hash, word));
            }
        }
    }
    vectorized(|| hashes.iter_mut().for_each(|hash| *hash = mix(*hash)));
    Ok(hashes)
}

/// Takes sixteen bytes at a time, by a multiplication whose halves are folded together.
#[inline(always)]
fn of_string(view: u128, blocks: &[Buffer]) -> u64 {
    let add = |hash: u64, words: u128| {
        let product = u128::from(words as u64 ^ 0xa076_1d64_78bd_642f) * u128::from((words >> 64) as u64 ^ hash);
        product as u64 ^ (product >> 64) as u64 ^ hash
    };
    let start = add(0xe703_7ed1_a0b4_28db, if views::is_inline(view) { view } else { u128::from(view as u64) });
    if views::is_inline(view) {
        return start;
    }
    let text = views::long_text(view, blocks);
    let word = |at: usize| u128::from(u64::from_le_bytes(*text[at..].first_chunk().expect("it has over twelve bytes")));
    let whole =
        text[..text.len() - 1].as_chunks().0.iter().fold(start, |hash, bytes| add(hash, u128::from_le_bytes(*bytes)));
    add(whole, word(text.len().saturating_sub(16)) | word(text.len() - 8) << 64)
}

fn fold<T: ArrowNativeType>(hashes: &mut [u64], key: &ArrayRef, packed: bool, widen: impl Fn(T) -> u64) {
    let add = |hash: u64, word: u64| {
        if packed { hash.rotate_left(8 * size_of::<T>() as u32) ^ word } else { add_word(hash, word) }
    };
    let values = values::<T>(key);
    let rows = hashes.iter_mut().zip(values.iter());
    match key.nulls().filter(|nulls| nulls.null_count() > 0) {
        None => rows.for_each(|(hash, value)| *hash = add(*hash, widen(*value))),
        Some(nulls) => rows.zip(nulls).for_each(|((hash, value), valid)| {
            *hash = add(*hash, if valid { widen(*value) } else { NULL_WORD });
        }),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Float64Array, Int64Array, StringViewArray};

    use super::*;

    fn hash(column: ArrayRef) -> Vec<u64> {
        let batch = RecordBatch::try_from_iter([("k", column)]).unwrap();
        hashes(&keys(&batch, &[0]), batch.num_rows()).unwrap()
    }

    #[test]
    fn a_hash_does_not_depend_on_the_rest_of_its_batch() {
        let numbers = |values: Vec<Option<i64>>| hash(Arc::new(Int64Array::from(values)))[0];
        assert_eq!(numbers(vec![Some(5)]), numbers(vec![Some(5), None]));
        let strings = |values: Vec<Option<&str>>| hash(Arc::new(StringViewArray::from(values)))[0];
        assert_eq!(strings(vec![Some("a")]), strings(vec![Some("a"), None, Some("more than twelve bytes")]));
        assert_eq!(strings(vec![None]), strings(vec![None, Some("more than twelve bytes")]));
    }

    #[test]
    fn every_byte_of_a_string_counts() {
        let with_one_changed = |length| {
            (0..=length).map(move |at| String::from_iter((0..length).map(|it| if it == at { 'b' } else { 'a' })))
        };
        let hashes = hash(Arc::new(StringViewArray::from_iter_values((0..70).flat_map(with_one_changed))));
        assert_eq!(std::collections::BTreeSet::from_iter(hashes.iter().map(|hash| hash >> 24)).len(), hashes.len());
    }

    #[test]
    fn zeros_are_one_key_and_so_are_nans() {
        let hashes = hash(Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN])));
        assert!(hashes[0] == hashes[1] && hashes[2] == hashes[3] && hashes[0] != hashes[2]);
    }
}
