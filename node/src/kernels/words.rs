//! Values as words of 64 bits that are in the same order, so that most comparisons need not know their type.

use arrow::array::{Array, AsArray};
use arrow::compute::SortOptions;
use arrow::datatypes::{ArrowNativeType, DataType};
use evenkeel_protocol::codec::batch::{values, word_width};

const SIGN: u64 = 1 << 63;

/// A word for each value of a column. Of two values, the earlier never has the greater word.
pub struct Words {
    pub words: Vec<u64>,
    /// Whether equal words prove equal values.
    pub is_exact: bool,
}

impl Words {
    /// The words of two columns of one type can be compared. Floats must be canonical.
    pub fn new(column: &dyn Array, options: SortOptions) -> Self {
        let Self { mut words, mut is_exact } = Self::ascending(column);
        if options.descending {
            words.iter_mut().for_each(|word| *word = !*word);
        }
        if let Some(valid) = column.logical_nulls().filter(|valid| valid.null_count() > 0) {
            let null = if options.nulls_first { 0 } else { u64::MAX };
            (!valid.inner()).set_indices().for_each(|row| words[row] = null);
            is_exact = false;
        }
        Self { words, is_exact }
    }

    /// The words in ascending order. Those of NULLs mean nothing.
    pub fn ascending(column: &dyn Array) -> Self {
        fn exact<T: ArrowNativeType>(column: &dyn Array, word: impl Fn(T) -> u64) -> Words {
            Words { words: values::<T>(column).iter().map(|value| word(*value)).collect(), is_exact: true }
        }
        let signed = |value: i64| value as u64 ^ SIGN;
        match (column.data_type(), word_width(column.data_type())) {
            (DataType::Boolean, _) => {
                Self { words: column.as_boolean().values().iter().map(u64::from).collect(), is_exact: true }
            }
            (DataType::UInt8, _) => exact::<u8>(column, u64::from),
            (DataType::UInt16, _) => exact::<u16>(column, u64::from),
            (DataType::UInt32, _) => exact::<u32>(column, u64::from),
            (DataType::UInt64, _) => exact::<u64>(column, |value| value),
            (DataType::Float16, _) => exact::<u16>(column, |bits| of_float(u64::from(bits) << 48)),
            (DataType::Float32, _) => exact::<u32>(column, |bits| of_float(u64::from(bits) << 32)),
            (DataType::Float64, _) => exact::<u64>(column, of_float),
            (_, Some(1)) => exact::<i8>(column, |value| signed(value.into())),
            (_, Some(2)) => exact::<i16>(column, |value| signed(value.into())),
            (_, Some(4)) => exact::<i32>(column, |value| signed(value.into())),
            (_, Some(8)) => exact::<i64>(column, signed),
            (_, Some(16)) => {
                let nearest = |value: i128| i64::try_from(value).unwrap_or(if value < 0 { i64::MIN } else { i64::MAX });
                let Self { words, .. } = exact::<i128>(column, |value| signed(nearest(value)));
                Self { is_exact: words.iter().all(|word| (1..u64::MAX).contains(word)), words }
            }
            _ => {
                let prefixes = texts(column).map(|texts| texts.iter().map(|text| word_at(text, 0)).collect());
                Self { words: prefixes.unwrap_or_else(|| vec![0; column.len()]), is_exact: false }
            }
        }
    }
}

/// The word of a float's bits, in IEEE's total order.
pub fn of_float(bits: u64) -> u64 {
    bits ^ ((bits as i64 >> 63) as u64 | SIGN)
}

/// The bytes of each value, if the column holds strings or binaries. A NULL has none.
pub fn texts(column: &dyn Array) -> Option<Vec<&[u8]>> {
    fn all<'a, T: AsRef<[u8]> + ?Sized + 'a>(values: impl Iterator<Item = Option<&'a T>>) -> Option<Vec<&'a [u8]>> {
        Some(values.map(|value| value.map_or(&[][..], AsRef::as_ref)).collect())
    }
    match column.data_type() {
        DataType::Utf8View => all(column.as_string_view().iter()),
        DataType::Utf8 => all(column.as_string::<i32>().iter()),
        DataType::LargeUtf8 => all(column.as_string::<i64>().iter()),
        DataType::BinaryView => all(column.as_binary_view().iter()),
        DataType::Binary => all(column.as_binary::<i32>().iter()),
        DataType::LargeBinary => all(column.as_binary::<i64>().iter()),
        DataType::FixedSizeBinary(_) => all(column.as_fixed_size_binary().iter()),
        _ => None,
    }
}

/// The eight bytes from `start` on, filled up with zeros.
#[inline]
pub fn word_at(text: &[u8], start: usize) -> u64 {
    let rest = text.get(start..).unwrap_or_default();
    match rest.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => {
            rest.iter().zip((0..64).step_by(8).rev()).fold(0, |word, (byte, shift)| word | u64::from(*byte) << shift)
        }
    }
}
