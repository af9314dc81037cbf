//! The keys that a join's first side has, so that the scan of its second side decodes no other row.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use pac_core::cpu;
use parking_lot::Mutex;

use super::column::Column;
use super::selection::Selection;
use super::whole::Whole;

/// With so many bits for each key, about one absent key in as many passes.
const BITS_PER_KEY: usize = 32;
/// Keys that lie within so many numbers get a bit each, however few they are.
const SMALL_RANGE: usize = 1 << 18;
/// A set is first tried on so many of a chunk's rows, and not used if it stops too few of them.
const TRIED_ROWS: usize = 512;
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Holds all of some keys, and few others.
pub struct KeySet {
    lowest: i64,
    factor: u64,
    shift: u32,
    /// The last word is empty, and stands for all that is out of range.
    bits: Vec<u64>,
}

/// Where a join leaves its keys for one scan.
pub enum KeySlots {
    /// All partitions have one first side.
    Shared(Mutex<Option<Arc<KeySet>>>),
    ByPartition(Vec<Mutex<Option<Arc<KeySet>>>>),
}

/// Whether keys of this type are equal only if their words are.
pub fn suits_key_set(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_signed_integer()
        || matches!(data_type, Date32 | Utf8 | Utf8View | Binary | BinaryView | FixedSizeBinary(_))
}

/// Each key as the word that a set goes by: the number itself, or a hash.
pub fn key_words(keys: &ArrayRef) -> Result<Vec<i64>> {
    if let Some(whole) = Whole::of(keys, keys.data_type()) {
        return Ok(whole.numbers(&Selection::Range(0..keys.len())));
    }
    let mut hashes = vec![0; keys.len()];
    create_hashes([keys], &RandomState::with_seed(0), &mut hashes)?;
    Ok(hashes.into_iter().map(u64::cast_signed).collect())
}

impl KeySet {
    pub fn new(words: &[i64]) -> Self {
        let lowest = words.iter().copied().min().unwrap_or(0);
        let range = words.iter().max().map_or(0, |highest| highest.abs_diff(lowest));
        let room = (BITS_PER_KEY * words.len()).next_power_of_two().max(SMALL_RANGE / 16);
        let mut set = if range < room.max(SMALL_RANGE) as u64 {
            Self { lowest, factor: 1, shift: 0, bits: vec![0; range as usize / 64 + 2] }
        } else {
            let shift = u64::BITS - room.ilog2();
            Self { lowest, factor: MIXER, shift, bits: vec![0; room / 64 + 1] }
        };
        for &word in words {
            let place = set.place(word);
            set.bits[place as usize / 64] |= 1 << (place % 64);
        }
        set
    }

    #[inline(always)]
    fn place(&self, word: i64) -> u64 {
        (word.wrapping_sub(self.lowest) as u64).wrapping_mul(self.factor) >> self.shift
    }

    #[inline(always)]
    fn may_hold(&self, word: i64) -> bool {
        let place = self.place(word);
        let last = self.bits.len() as u64 - 1;
        self.bits[(place / 64).min(last) as usize] >> (place % 64) & 1 == 1
    }

    /// The same test as [`Self::may_hold`], with a loop for each form of the set.
    fn present_in(&self, keys: &Whole, rows: &Selection) -> Selection {
        let Self { lowest, factor, shift, .. } = *self;
        let bits = &self.bits[..];
        let Some(last) = bits.len().checked_sub(1) else { return rows.clone() };
        let is_set =
            move |place: u64| bits[((place / 64) as usize).min(last)] >> (place % 64) & 1 == 1;
        let offset = move |key: i64| key.wrapping_sub(lowest) as u64;
        cpu::dispatch(
            #[inline(always)]
            |_| match factor {
                1 => keys.keep_where(rows, move |key| is_set(offset(key))),
                _ => keys
                    .keep_where(rows, move |key| is_set(offset(key).wrapping_mul(factor) >> shift)),
            },
        )
    }

    /// `rows`, without most of those whose key in `column` is absent.
    pub(super) fn thin_out(&self, column: &Column, rows: Selection) -> Result<Selection> {
        let tried = rows.slice(0, rows.len().min(TRIED_ROWS));
        let words = key_words(&column.read(&tried)?)?;
        if 4 * words.iter().filter(|&&word| self.may_hold(word)).count() > 3 * words.len() {
            return Ok(rows);
        }
        Ok(match column {
            Column::Whole(whole) => self.present_in(whole, &rows),
            Column::Coded { values, codes } => {
                let words = key_words(values)?;
                let passes: Vec<bool> = words.into_iter().map(|word| self.may_hold(word)).collect();
                rows.keep_where(codes.values(), |code| passes[usize::from(code)])
            }
            Column::Plain(_) => {
                let words = key_words(&column.read(&rows)?)?;
                let passes =
                    BooleanBuffer::collect_bool(words.len(), |row| self.may_hold(words[row]));
                rows.keep(&passes.into())
            }
        })
    }
}

impl KeySlots {
    pub fn by_partition(partitions: usize) -> Self {
        Self::ByPartition((0..partitions).map(|_| Mutex::default()).collect())
    }

    pub fn put(&self, partition: usize, keys: KeySet) {
        let slot = match self {
            Self::Shared(slot) => slot,
            Self::ByPartition(slots) => &slots[partition],
        };
        *slot.lock() = Some(Arc::new(keys));
    }

    /// `None` unless the join has left any. A partition's own are given out once, and so freed.
    pub(super) fn take(&self, partition: usize) -> Option<Arc<KeySet>> {
        match self {
            Self::Shared(slot) => slot.lock().clone(),
            Self::ByPartition(slots) => slots[partition].lock().take(),
        }
    }
}
