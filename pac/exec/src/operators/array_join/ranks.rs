//! Numbers a build side's distinct keys. A key's number is its *rank*.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use arrow::array::{Array, Int64Array};

/// A way from keys to ranks.
pub trait Ranks {
    /// The rank, and whether the key is present.
    fn of(&self, key: i64) -> (u32, bool);

    fn count(&self) -> u32;
}

/// Without hashing: a bit for each possible key, and running counts of the bits.
pub struct Dense {
    lowest: i64,
    /// Ends with an empty word, which stands for all keys out of range.
    words: Vec<Word>,
}

/// 32 neighbouring keys.
#[derive(Clone, Copy, Default)]
struct Word {
    present: u32,
    /// How many keys are present in earlier words.
    before: u32,
}

/// For keys that lie far apart, as those of one bucket do. They are ranked as they first come.
pub struct Hashed {
    /// Odd, and random so that no keys are known to collide.
    factor: u64,
    shift: u32,
    /// One more than a rank, or 0. At most a third are taken.
    slots: Vec<u32>,
    keys: Vec<i64>,
}

impl Dense {
    pub fn bytes(keys: &RangeInclusive<i64>) -> u64 {
        keys.end().abs_diff(*keys.start()) / 4 + 32
    }

    /// `keys` spans all those of `chunks`.
    pub fn new(chunks: &[Int64Array], keys: &RangeInclusive<i64>) -> Self {
        let lowest = *keys.start();
        let mut words = vec![Word::default(); keys.end().abs_diff(lowest) as usize / 32 + 2];
        for_each_key(chunks, |_, key| {
            let offset = key.abs_diff(lowest);
            words[offset as usize / 32].present |= 1 << (offset % 32);
        });
        let mut distinct = 0;
        for word in &mut words {
            word.before = distinct;
            distinct += word.present.count_ones();
        }
        Self { lowest, words }
    }
}

impl Ranks for Dense {
    #[inline(always)]
    fn of(&self, key: i64) -> (u32, bool) {
        // A key below the lowest wraps to an offset beyond the highest.
        let offset = key.wrapping_sub(self.lowest) as u64;
        let word = self.words[(offset / 32).min(self.words.len() as u64 - 1) as usize];
        let bit = 1u32 << (offset % 32);
        (word.before + (word.present & (bit - 1)).count_ones(), word.present & bit != 0)
    }

    fn count(&self) -> u32 {
        self.words.last().map_or(0, |word| word.before)
    }
}

impl Hashed {
    fn slots_for(rows: usize) -> usize {
        (3 * rows).next_power_of_two().max(2)
    }

    pub fn bytes(rows: usize) -> u64 {
        (4 * Self::slots_for(rows) + 8 * rows) as u64
    }

    pub fn new(chunks: &[Int64Array]) -> Self {
        let rows = chunks.iter().map(Array::len).sum();
        let slots = Self::slots_for(rows);
        let mut ranks = Self {
            factor: RandomState::new().hash_one(0) | 1,
            shift: u64::BITS - slots.ilog2(),
            slots: vec![0; slots],
            keys: Vec::with_capacity(rows),
        };
        for_each_key(chunks, |_, key| {
            let place = ranks.place(key);
            if ranks.slots[place] == 0 {
                ranks.keys.push(key);
                ranks.slots[place] = ranks.keys.len() as u32;
            }
        });
        ranks
    }

    /// The slot that has the key, or else the free one where it belongs.
    #[inline(always)]
    fn place(&self, key: i64) -> usize {
        let product = u128::from(key as u64 ^ self.factor) * 0x9e37_79b9_7f4a_7c15;
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(self.factor);
        let mut place = (hash >> self.shift) as usize;
        while self.slots[place].checked_sub(1).is_some_and(|rank| self.keys[rank as usize] != key) {
            place = (place + 1) & (self.slots.len() - 1);
        }
        place
    }
}

impl Ranks for Hashed {
    #[inline(always)]
    fn of(&self, key: i64) -> (u32, bool) {
        let slot = self.slots[self.place(key)];
        (slot.wrapping_sub(1), slot != 0)
    }

    fn count(&self) -> u32 {
        self.keys.len() as u32
    }
}

/// Visits the number and key of each row whose key is not NULL.
#[inline(always)]
pub fn for_each_key(chunks: &[Int64Array], mut visit: impl FnMut(u32, i64)) {
    let mut first = 0;
    for chunk in chunks {
        let nulls = chunk.nulls().filter(|nulls| nulls.null_count() > 0);
        for (row, &key) in chunk.values().iter().enumerate() {
            if nulls.is_none_or(|nulls| nulls.is_valid(row)) {
                visit(first + row as u32, key);
            }
        }
        first += chunk.len() as u32;
    }
}
