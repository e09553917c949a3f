//! Just enough of Thrift's compact protocol to cut a writer's private fields out of a Parquet footer.
//!
//! Some writers numbered fields of their own in a column's metadata, and the format has since given those numbers other
//! types. The Parquet library does not check a field's type, and so loses its place.

const DEPTH_MAX: usize = 32;
/// The fields that lead from the footer to a column's metadata: row groups, columns, metadata.
const TO_COLUMN: [i64; 3] = [4, 1, 3];
/// The fields of a column's metadata that follow this one are hints that a reader can do without.
const LAST_NEEDED: i64 = 12;

/// None if the footer is damaged.
pub fn without_optional_column_fields(footer: &[u8]) -> Option<Vec<u8>> {
    let mut copier = Copier { rest: footer, copy: Vec::new(), path: Vec::new() };
    copier.fields().map(|()| copier.copy)
}

struct Copier<'a> {
    rest: &'a [u8],
    copy: Vec<u8>,
    /// The numbers of the fields that are open.
    path: Vec<i64>,
}

impl Copier<'_> {
    fn bytes(&mut self, count: u64) -> Option<&[u8]> {
        let bytes = self.rest.split_off(..usize::try_from(count).ok()?)?;
        self.copy.extend(bytes);
        Some(bytes)
    }

    fn varint(&mut self) -> Option<u64> {
        let length = 1 + self.rest.iter().take(10).position(|byte| *byte < 0x80)?;
        Some(self.bytes(length as u64)?.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
    }

    fn fields(&mut self) -> Option<()> {
        let (mut number, mut cut) = (0i64, None);
        loop {
            let (start, header) = (self.copy.len(), self.bytes(1)?[0]);
            if header == 0 {
                self.copy.drain(cut.unwrap_or(start)..start);
                return Some(());
            }
            number =
                if header >> 4 == 0 { (self.varint()? >> 1) as i16 as i64 } else { number + i64::from(header >> 4) };
            if self.path == TO_COLUMN && number > LAST_NEEDED {
                cut.get_or_insert(start);
            }
            // A boolean field's value is in its header.
            if header & 15 > 2 {
                self.nested(number, header & 15)?;
            }
        }
    }

    fn nested(&mut self, number: i64, kind: u8) -> Option<()> {
        self.path.push(number);
        (self.path.len() <= DEPTH_MAX).then(|| self.value(kind))??;
        self.path.pop().map(drop)
    }

    fn value(&mut self, kind: u8) -> Option<()> {
        match kind {
            1..=3 => self.bytes(1).map(drop),
            4..=6 => self.varint().map(drop),
            7 => self.bytes(8).map(drop),
            8 => self.varint().and_then(|length| self.bytes(length).map(drop)),
            9 | 10 => {
                let header = self.bytes(1)?[0];
                let count = if header >> 4 == 15 { self.varint()? } else { u64::from(header >> 4) };
                (0..count).try_for_each(|_| if header & 15 == 12 { self.fields() } else { self.nested(0, header & 15) })
            }
            12 => self.fields(),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One row group of one column, whose metadata has field 1 and then `more`. The footer goes on with field 6.
    fn footer(more: &[u8]) -> Vec<u8> {
        [b"\x49\x1c\x19\x1c\x3c\x15\x02", more, b"\0\0\0\x28\x01x\0"].concat()
    }

    #[test]
    fn a_private_list_in_field_15_is_cut_out() {
        assert_eq!(without_optional_column_fields(&footer(b"\xe9\x1c\x16\x04\0")), Some(footer(b"")));
    }

    #[test]
    fn fuzzed_footers_are_copied_or_refused() {
        evenkeel_common::fuzz::run(4000, &[footer(b"\xe9\x1c\x16\x04\0")], |bytes| {
            without_optional_column_fields(bytes).is_some()
        });
    }
}
