//! Sums and counts by (group, unit), with each pair's totals side by side in memory.

use std::hint::black_box;

/// Entries come in blocks, so that growing copies none of them.
const BLOCK: usize = 256;

/// A group, and whether the row has a unit in its lowest bit.
pub type Tag = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pair {
    pub digest: u64,
    pub tag: Tag,
}

impl Pair {
    /// A digest is a keyed hash already.
    fn hash(self) -> u32 {
        self.digest as u32 ^ self.tag.wrapping_mul(0x9e37_79b9)
    }
}

/// An entry is the digest; the tag and then a bit for each measure that has a
/// value; and the low half of each total, signed.
#[derive(Clone, Copy)]
pub struct Layout {
    pub measures: usize,
    /// Words for the tag and the bits.
    pub flag_words: usize,
}

impl Layout {
    pub fn new(measures: usize) -> Self {
        Self { measures, flag_words: (Tag::BITS as usize + measures).div_ceil(64) }
    }

    /// The word and the bit that say that a measure has a value.
    pub fn flag(measure: usize) -> (usize, u64) {
        let bit = Tag::BITS as usize + measure;
        (bit / 64, 1 << (bit % 64))
    }

    fn words(self) -> usize {
        1 + self.flag_words + self.measures
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    hash: u32,
    /// One more than the entry's position, so that 0 is a free slot.
    entry: u32,
}

pub struct Shard {
    layout: Layout,
    len: usize,
    /// Open addressing, at most half full.
    slots: Vec<Slot>,
    blocks: Vec<Box<[u64]>>,
    /// By entry and measure, the multiples of 2^64 that a total has beyond its
    /// low half. It ends after the last total that has needed any.
    carries: Vec<i64>,
}

impl Shard {
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            len: 0,
            slots: vec![Slot::default(); 8],
            blocks: Vec::new(),
            carries: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        8 * (self.slots.len()
            + self.blocks.len() * BLOCK * self.layout.words()
            + self.carries.capacity())
    }

    #[inline(always)]
    fn words(&self, entry: usize) -> &[u64] {
        let words = self.layout.words();
        &self.blocks[entry / BLOCK][entry % BLOCK * words..][..words]
    }

    #[inline(always)]
    pub fn pair(&self, entry: usize) -> Pair {
        let words = self.words(entry);
        Pair { digest: words[0], tag: words[1] as Tag }
    }

    #[inline(always)]
    pub fn flags(&self, entry: usize) -> &[u64] {
        &self.words(entry)[1..][..self.layout.flag_words]
    }

    #[inline(always)]
    pub fn total(&self, entry: usize, measure: usize) -> i128 {
        let low = self.words(entry)[1 + self.layout.flag_words + measure] as i64;
        let carry = self.carries.get(entry * self.layout.measures + measure).copied().unwrap_or(0);
        (i128::from(carry) << 64).wrapping_add(low.into())
    }

    /// One more than the entry that is likeliest to be this pair's. Asking for
    /// many pairs at once lets their cache misses overlap.
    #[inline(always)]
    pub fn guess(&self, pair: Pair) -> u32 {
        let (hash, last) = (pair.hash(), self.slots.len() - 1);
        let [first, second] = [0, 1].map(|step| self.slots[(hash as usize + step) & last]);
        std::hint::select_unpredictable(first.hash == hash, first.entry, second.entry)
    }

    /// Reads both ends of a guessed entry, to bring it into the cache.
    #[inline(always)]
    pub fn touch(&self, guess: u32) -> u64 {
        if self.len == 0 {
            return 0;
        }
        let words = self.words(guess.saturating_sub(1) as usize);
        words[0] ^ words[words.len() - 1]
    }

    /// Reads all of it in order, which is faster than missing the cache at random.
    pub fn touch_all(&self) {
        let words = self.blocks.iter().flat_map(|block| block.iter().step_by(8).copied());
        let slots = self.slots.iter().step_by(8).map(|slot| u64::from(slot.entry));
        black_box(words.chain(slots).fold(0, |all, bits| all ^ bits));
    }

    /// The pair's entry, which is made if it is new.
    #[inline(always)]
    pub fn entry(&mut self, pair: Pair, guess: u32) -> usize {
        match (guess as usize).checked_sub(1) {
            Some(entry) if self.pair(entry) == pair => entry,
            _ => self.search(pair),
        }
    }

    fn search(&mut self, pair: Pair) -> usize {
        let (hash, last) = (pair.hash(), self.slots.len() - 1);
        let mut place = hash as usize & last;
        while let Some(entry) = (self.slots[place].entry as usize).checked_sub(1) {
            if self.slots[place].hash == hash && self.pair(entry) == pair {
                return entry;
            }
            place = (place + 1) & last;
        }
        let (entry, words) = (self.len, self.layout.words());
        if entry.is_multiple_of(BLOCK) {
            self.blocks.push(vec![0; BLOCK * words].into());
        }
        self.blocks[entry / BLOCK][entry % BLOCK * words..][..2]
            .copy_from_slice(&[pair.digest, pair.tag.into()]);
        self.len += 1;
        self.slots[place] = Slot { hash, entry: self.len as u32 };
        if 2 * self.len > last {
            self.double_slots();
        }
        entry
    }

    #[cold]
    fn double_slots(&mut self) {
        let last = 2 * self.slots.len() - 1;
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); last + 1]);
        for slot in old.into_iter().filter(|slot| slot.entry != 0) {
            let mut place = slot.hash as usize & last;
            while self.slots[place].entry != 0 {
                place = (place + 1) & last;
            }
            self.slots[place] = slot;
        }
    }

    /// Adds a value to each total, modulo 2^128. Any tag in `flags` is passed over.
    #[inline(always)]
    pub fn add(&mut self, entry: usize, flags: &[u64], values: impl Iterator<Item = i128>) {
        let (layout, words) = (self.layout, self.layout.words());
        let words = &mut self.blocks[entry / BLOCK][entry % BLOCK * words..][1..words];
        let (own_flags, lows) = words.split_at_mut(layout.flag_words);
        own_flags[0] |= flags[0] & !u64::from(Tag::MAX);
        own_flags[1..].iter_mut().zip(&flags[1..]).for_each(|(own, flags)| *own |= flags);
        for (measure, (low, value)) in lows.iter_mut().zip(values).enumerate() {
            let total = value.wrapping_add((*low as i64).into());
            *low = total as u64;
            let carry = (total.wrapping_sub((total as i64).into()) >> 64) as i64;
            if carry != 0 {
                add_carry(&mut self.carries, entry * layout.measures + measure, carry);
            }
        }
    }
}

#[cold]
fn add_carry(carries: &mut Vec<i64>, place: usize, carry: i64) {
    carries.resize(carries.len().max(place + 1), 0);
    carries[place] = carries[place].wrapping_add(carry);
}
