//! A hash table that numbers distinct keys from zero. NULL is a value like any other.
//!
//! A slot holds half of a key's hash and its number, and the keys themselves are kept by column. A batch takes a few
//! passes, none of which waits for one cache miss after another: each row finds a slot by its hash alone, the new keys
//! are appended, and the other rows are compared with the keys that they found. The few that differ look further.

mod column;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use evenkeel_common::{Error, Result};

use self::column::KeyColumn;
use super::selection::keep_rows;
use super::{hash, prefetch};

const SLOTS_MIN: usize = 64;
/// While a table has fewer slots, most of them stay free, so that nearly every key is in the first that it tries.
const SPARSE_SLOTS_MAX: usize = 32 << 10;
const PREFETCH_ROWS: usize = 16;
/// Tags choose slots, and at most half of the slots are taken.
const KEYS_MAX: usize = 1 << 31;
/// No key has this tag.
const EMPTY: Slot = Slot { tag: 0, number: u32::MAX };

#[derive(Clone, Copy, PartialEq)]
struct Slot {
    tag: u32,
    number: u32,
}

pub struct KeyTable {
    slots: Vec<Slot>,
    columns: Vec<KeyColumn>,
    len: usize,
    /// Whether most rows of the last batch had keys that were known.
    has_repeats: bool,
}

impl KeyTable {
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType>) -> Result<Self> {
        Ok(Self {
            slots: Vec::new(),
            columns: types.map(KeyColumn::new).collect::<Result<_>>()?,
            len: 0,
            has_repeats: false,
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..]) + self.columns.iter().map(KeyColumn::bytes).sum::<usize>()
    }

    /// Sets `numbers` to the number of each row's key. There is at least one column.
    pub fn intern(&mut self, keys: &[ArrayRef], numbers: &mut Vec<usize>) -> Result<()> {
        let rows = keys[0].len();
        let keys = self.columns.iter().zip(keys).map(|(column, key)| column.encode(key)).collect::<Result<Vec<_>>>()?;
        // The keys of one bucket agree in some bits of their hashes, so a tag depends on all of them.
        let tag = |hash: u64| ((hash ^ hash >> 32) as u32).wrapping_mul(0x9e37_79b9) | 1;
        let tags = Vec::from_iter(hash::hashes(&keys, rows)?.into_iter().map(tag));
        self.intern_tagged(&keys, &tags, numbers)
    }

    fn intern_tagged(&mut self, keys: &[ArrayRef], tags: &[u32], numbers: &mut Vec<usize>) -> Result<()> {
        self.reserve(tags.len())?;
        numbers.clear();
        numbers.resize(tags.len(), 0);
        let (mut rows, known) = (Vec::new(), self.len);
        let has_tried_first_slots = self.has_repeats;
        if has_tried_first_slots {
            let (slots, shift, numbers) =
                (&self.slots[..], u32::BITS - self.slots.len().ilog2(), &mut numbers[..tags.len()]);
            keep_rows(&mut rows, 0..tags.len() as u32, |row| {
                let slot = slots[(tags[row] >> shift) as usize];
                numbers[row] = slot.number as usize;
                slot.tag != tags[row]
            });
        } else {
            rows.extend(0..tags.len() as u32);
        }
        let (mut new, mut found) = (Vec::with_capacity(rows.len()), Vec::with_capacity(rows.len()));
        // A row that is in round `n` has been compared with the first `n` keys that have its tag.
        for round in 0.. {
            if rows.is_empty() && round > 0 {
                break;
            }
            let (mask, shift) = (self.slots.len() - 1, u32::BITS - self.slots.len().ilog2());
            for row in rows.drain(..) {
                if let Some(ahead) = tags.get(row as usize + PREFETCH_ROWS) {
                    prefetch(&self.slots, (ahead >> shift) as usize);
                }
                let tag = tags[row as usize];
                let (mut at, mut to_pass) = ((tag >> shift) as usize, round);
                numbers[row as usize] = loop {
                    let slot = &mut self.slots[at];
                    if slot.number == EMPTY.number {
                        *slot = Slot { tag, number: (self.len + new.len()) as u32 };
                        new.push(row);
                        break slot.number as usize;
                    }
                    if slot.tag == tag {
                        if to_pass == 0 {
                            found.push(row);
                            break slot.number as usize;
                        }
                        to_pass -= 1;
                    }
                    at = (at + 1) & mask;
                };
            }
            self.len += new.len();
            for (column, key) in self.columns.iter_mut().zip(keys) {
                column.append(key, &new);
                let are_all_compared = has_tried_first_slots && round == 0;
                column.find_different(key, (!are_all_compared).then_some(&found), numbers, &mut rows);
            }
            rows.sort_unstable();
            rows.dedup();
            new.clear();
            found.clear();
        }
        self.has_repeats = 2 * (self.len - known) < tags.len();
        Ok(())
    }

    /// Makes room for so many more keys.
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        if self.len + more > KEYS_MAX {
            return Err(Error::invalid(format!(
                "a table of one worker cannot hold more than {KEYS_MAX} distinct keys"
            )));
        }
        // Most rows of a batch may turn out to be known, so they need only leave a slot free.
        let wanted = (2 * self.len)
            .max((8 * self.len).min(SPARSE_SLOTS_MAX))
            .max((self.len + more) * 4 / 3 + 1)
            .max(SLOTS_MIN)
            .next_power_of_two();
        if wanted > self.slots.len() {
            let old = std::mem::replace(&mut self.slots, vec![EMPTY; wanted]);
            let shift = u32::BITS - wanted.ilog2();
            for slot in old.into_iter().filter(|slot| *slot != EMPTY) {
                let mut at = (slot.tag >> shift) as usize;
                while self.slots[at] != EMPTY {
                    at = (at + 1) & (wanted - 1);
                }
                self.slots[at] = slot;
            }
        }
        Ok(())
    }

    /// The keys, in the order of their numbers.
    pub fn into_keys(self) -> Result<Vec<ArrayRef>> {
        drop(self.slots);
        self.columns.into_iter().map(|column| column.finish(self.len)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{BooleanArray, Int16Array, ListArray, StringViewArray, UInt32Array};
    use arrow::compute::take_arrays;
    use arrow::datatypes::Int32Type;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Different for each `id`, though no one column is.
    fn keys_of(ids: &[usize]) -> Vec<ArrayRef> {
        let digits = |place: usize| ids.iter().map(move |id| (id / 3_usize.pow(place as u32) % 3).checked_sub(1));
        let text =
            |id: &usize| (id / 27).checked_sub(1).map(|rest| "a long way to ".repeat(rest % 3) + &rest.to_string());
        vec![
            Arc::new(Int16Array::from_iter(digits(0).map(|digit| digit.map(|it| it as i16)))),
            Arc::new(BooleanArray::from_iter(digits(1).map(|digit| digit.map(|it| it == 1)))),
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(digits(2).map(|it| Some(vec![None; it?])))),
            Arc::new(StringViewArray::from_iter(ids.iter().map(text))),
        ]
    }

    #[test]
    fn each_key_gets_one_number_even_when_tags_collide() {
        for tag_bits in [3, 32] {
            let (mut random, mut all, mut numbers) = (StdRng::seed_from_u64(1), Vec::new(), Vec::new());
            let mut table = KeyTable::new(keys_of(&[]).iter().map(|key| key.data_type())).unwrap();
            for rows in [1, 0, 40, 300, 7, 500] {
                let ids = Vec::from_iter((0..rows).map(|_| random.random_range(0..400_usize)));
                let keys =
                    Vec::from_iter(table.columns.iter().zip(keys_of(&ids)).map(|(it, key)| it.encode(&key).unwrap()));
                let tags =
                    Vec::from_iter(ids.iter().map(|id| (*id as u32).wrapping_mul(0x9e37_79b9) << (32 - tag_bits) | 1));
                table.intern_tagged(&keys, &tags, &mut numbers).unwrap();
                all.extend(ids.into_iter().zip(numbers.iter().map(|number| *number as u32)));
            }
            let (ids, numbers): (Vec<_>, Vec<_>) = all.into_iter().unzip();
            assert_eq!(table.len(), std::collections::BTreeSet::from_iter(&ids).len());
            let kept = take_arrays(&table.into_keys().unwrap(), &UInt32Array::from(numbers), None).unwrap();
            assert_eq!(kept, keys_of(&ids));
        }
    }
}
