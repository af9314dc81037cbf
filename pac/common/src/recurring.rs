//! Finds rows that repeat a recent one bit for bit, so that costly work on keys is done once.
//!
//! A unit's rows mostly lie together, and a column of few values repeats them everywhere.

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::error::ArrowError;

/// So many recent rows are remembered.
const SLOTS: usize = 1024;
/// Smaller batches do not repay the search.
const MIN_ROWS: usize = 256;
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A batch's rows, as copies of some of them. Those need not all differ.
pub struct Recurring {
    originals: UInt32Array,
    /// By row: its original's place among the originals.
    pub places: Vec<u32>,
}

/// A column's bits, a word for each row. Equal words mean equal values, within one array.
enum Bits {
    One(ScalarBuffer<u8>),
    Two(ScalarBuffer<u16>),
    Four(ScalarBuffer<u32>),
    Eight(ScalarBuffer<u64>),
    Sixteen(ScalarBuffer<u128>),
}

macro_rules! on_words {
    ($bits:expr, $words:ident => $body:expr) => {
        match $bits {
            Bits::One($words) => $body,
            Bits::Two($words) => $body,
            Bits::Four($words) => $body,
            Bits::Eight($words) => $body,
            Bits::Sixteen($words) => $body,
        }
    };
}

impl Bits {
    fn of(array: &dyn Array) -> Option<Self> {
        fn words<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
            let data = array.to_data();
            ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
        }
        Some(match (array.data_type(), array.data_type().primitive_width()) {
            (DataType::Utf8View | DataType::BinaryView, _) => Self::Sixteen(words(array)),
            (DataType::Utf8, _) => Self::of_short_texts(array)?,
            (DataType::Boolean, _) => Self::of_flags(array.as_boolean().values().iter()),
            (DataType::Interval(_), _) => return None,
            (_, Some(1)) => Self::One(words(array)),
            (_, Some(2)) => Self::Two(words(array)),
            (_, Some(4)) => Self::Four(words(array)),
            (_, Some(8)) => Self::Eight(words(array)),
            (_, Some(16)) => Self::Sixteen(words(array)),
            _ => return None,
        })
    }

    fn of_flags(flags: impl Iterator<Item = bool>) -> Self {
        Self::One(flags.map(u8::from).collect())
    }

    fn of_nulls(nulls: &NullBuffer) -> Self {
        Self::of_flags(nulls.iter())
    }

    /// Each text's bytes below its length, if none has more than 15.
    fn of_short_texts(array: &dyn Array) -> Option<Self> {
        let texts = array.as_string::<i32>();
        let bytes = texts.value_data();
        let word = |ends: &[i32]| {
            let length = (ends[1] - ends[0]) as usize;
            let rest = &bytes[ends[0] as usize..];
            let near_the_end = || std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
            let own = u128::from_le_bytes(rest.first_chunk().copied().unwrap_or_else(near_the_end));
            own & ((1 << (8 * length)) - 1) | (length as u128) << 120
        };
        let are_short = texts.offsets().lengths().max()? < 16;
        are_short.then(|| Self::Sixteen(texts.offsets().windows(2).map(word).collect()))
    }

    fn mix_into(&self, hashes: &mut [u64]) {
        fn mix<T: Copy + Into<u128>>(words: &[T], hashes: &mut [u64]) {
            for (hash, &word) in hashes.iter_mut().zip(words) {
                let word: u128 = word.into();
                let folded = word as u64 ^ ((word >> 64) as u64).wrapping_mul(MIXER);
                *hash = (hash.rotate_left(29) ^ folded).wrapping_mul(MIXER);
            }
        }
        on_words!(self, words => mix(words, hashes))
    }

    fn agree(&self, found: &Recurring) -> bool {
        fn agree<T: Copy + PartialEq>(words: &[T], found: &Recurring) -> bool {
            let originals: Vec<T> =
                found.originals.values().iter().map(|&row| words[row as usize]).collect();
            let rows = words.iter().zip(&found.places);
            rows.fold(true, |all, (word, &place)| all & (*word == originals[place as usize]))
        }
        on_words!(self, words => agree(words, found))
    }
}

impl Recurring {
    /// `None` unless at least half of the rows are copies.
    pub fn among(columns: &[ArrayRef]) -> Option<Self> {
        let rows = columns.first().map(|column| column.len()).filter(|&rows| rows >= MIN_ROWS)?;
        let nulls = columns.iter().filter_map(|column| column.nulls());
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0).map(Bits::of_nulls).map(Some);
        let all: Vec<Bits> =
            columns.iter().map(|column| Bits::of(column)).chain(nulls).collect::<Option<_>>()?;
        let mut hashes = vec![0; rows];
        all.iter().for_each(|bits| bits.mix_into(&mut hashes));
        let found = Self::by_hashes(&hashes);
        (2 * found.originals.len() <= rows && all.iter().all(|bits| bits.agree(&found)))
            .then_some(found)
    }

    fn by_hashes(hashes: &[u64]) -> Self {
        let shift = u64::BITS - SLOTS.ilog2();
        // No hash that belongs in a slot is the one that it starts with.
        let mut slots: [(u64, u32); SLOTS] = std::array::from_fn(|at| (!(at as u64) << shift, 0));
        let mut originals = vec![0; hashes.len()];
        let mut places = vec![0; hashes.len()];
        let mut count = 0;
        for (row, (&hash, place)) in hashes.iter().zip(&mut places).enumerate() {
            let slot = &mut slots[(hash >> shift) as usize];
            let is_new = slot.0 != hash;
            *place = std::hint::select_unpredictable(is_new, count, slot.1);
            *slot = (hash, *place);
            // The next row overwrites a copy, which takes no branch.
            originals[count as usize] = row as u32;
            count += u32::from(is_new);
        }
        originals.truncate(count as usize);
        Self { originals: originals.into(), places }
    }

    /// The originals' values.
    pub fn originals(&self, columns: &[ArrayRef]) -> Result<Vec<ArrayRef>, ArrowError> {
        columns.iter().map(|column| take(column, &self.originals, None)).collect()
    }

    /// For each row, what `results` has for its original.
    pub fn spread<'a, T: Copy>(&'a self, results: &'a [T]) -> impl Iterator<Item = T> + 'a {
        self.places.iter().map(|&place| results[place as usize])
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Int64Array, StringArray};
    use arrow::compute::cast;

    use super::*;

    #[test]
    fn each_row_equals_its_original() {
        let number = |row: i64| (row % 7 != 0).then_some(row / 40 % 3);
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter((0..2000).map(number)));
        let spellings = [Some(""), Some("a"), Some("a\0"), None, Some("fifteen letters")];
        let texts: ArrayRef =
            Arc::new(StringArray::from_iter((0..2000).map(|at| spellings[at % 5])));
        for data_type in [DataType::Int8, DataType::Boolean, DataType::Decimal128(9, 2)] {
            let columns =
                [cast(&numbers, &data_type).unwrap().slice(3, 1900), texts.slice(100, 1900)];
            let found = Recurring::among(&columns).unwrap();
            let places = UInt32Array::from(found.places.clone());
            for (column, originals) in columns.iter().zip(found.originals(&columns).unwrap()) {
                assert_eq!(&take(&originals, &places, None).unwrap(), column);
            }
        }
        assert!(Recurring::among(&[Arc::new(Int64Array::from_iter_values(0..2000))]).is_none());
    }
}
