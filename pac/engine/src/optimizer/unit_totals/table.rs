//! Sums and counts by (group, unit), with each pair's totals side by side in memory.

use std::hint::black_box;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::datatypes::{DataType, Decimal128Type, Int64Type};

/// A group, and whether the row has a unit in its lowest bit.
type Tag = u32;

#[derive(Clone, Copy, Default)]
struct Slot {
    digest: u64,
    tag: Tag,
    /// One more than the pair's position, so that 0 is a free slot.
    entry: u32,
}

impl Slot {
    /// A digest is a keyed hash already.
    fn home(digest: u64, tag: Tag) -> usize {
        digest.wrapping_add(u64::from(tag).wrapping_mul(0x9e37_79b9_7f4a_7c15)) as usize
    }
}

pub struct Table {
    width: usize,
    /// Open addressing, at most half full.
    slots: Vec<Slot>,
    /// By entry.
    pub digests: Vec<u64>,
    tags: Vec<Tag>,
    totals: Vec<i128>,
    /// By sum: `None` until it meets a NULL, then which entries have a value.
    has_value: Vec<Option<Vec<bool>>>,
}

impl Table {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            slots: Vec::new(),
            digests: Vec::new(),
            tags: Vec::new(),
            totals: Vec::new(),
            has_value: vec![None; width],
        }
    }

    pub fn len(&self) -> usize {
        self.digests.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..])
            + self.digests.capacity() * (12 + self.width)
            + self.totals.capacity() * size_of::<i128>()
    }

    fn make_room(&mut self, more: usize) {
        let wanted = 2 * (self.len() + more);
        if wanted <= self.slots.len() {
            return;
        }
        let old =
            std::mem::replace(&mut self.slots, vec![Slot::default(); wanted.next_power_of_two()]);
        for slot in old.into_iter().filter(|slot| slot.entry != 0) {
            let place = self.find(slot.digest, slot.tag);
            self.slots[place] = slot;
        }
    }

    /// The pair's slot, or the free one that it would take.
    #[inline(always)]
    fn find(&self, digest: u64, tag: Tag) -> usize {
        let last = self.slots.len() - 1;
        let mut place = Slot::home(digest, tag) & last;
        loop {
            let slot = self.slots[place];
            if (slot.digest == digest) & (slot.tag == tag) | (slot.entry == 0) {
                return place;
            }
            place = (place + 1) & last;
        }
    }

    /// Each row's entry.
    fn entries(&mut self, groups: &[usize], units: &UInt64Array) -> Vec<u32> {
        self.make_room(groups.len());
        let pair = |(&group, unit): (&usize, Option<u64>)| {
            (unit.unwrap_or(0), (group as Tag) << 1 | Tag::from(unit.is_some()))
        };
        let pairs: Vec<(u64, Tag)> = groups.iter().zip(units).map(pair).collect();
        // Without branches, these cache misses overlap.
        let last = self.slots.len() - 1;
        black_box(
            pairs.iter().fold(0, |all, &(digest, tag)| {
                all ^ self.slots[Slot::home(digest, tag) & last].entry
            }),
        );
        let entry = |(digest, tag): (u64, Tag)| {
            let place = self.find(digest, tag);
            if self.slots[place].entry == 0 {
                self.digests.push(digest);
                self.tags.push(tag);
                self.slots[place] = Slot { digest, tag, entry: self.len() as u32 };
            }
            self.slots[place].entry - 1
        };
        pairs.into_iter().map(entry).collect()
    }

    /// `columns` has each measure's argument, and whether it is only counted.
    pub fn add(&mut self, groups: &[usize], units: &UInt64Array, columns: &[(ArrayRef, bool)]) {
        let known = self.len();
        let entries = self.entries(groups, units);
        let (width, count) = (self.width, self.len());
        self.totals.resize(count * width, 0);
        let ends = |&entry: &u32| {
            self.totals[entry as usize * width] as u8
                ^ self.totals[(entry as usize + 1) * width - 1] as u8
        };
        black_box(entries.iter().map(ends).fold(0, |all, bits| all ^ bits));
        for (measure, (values, is_count)) in columns.iter().enumerate() {
            let nulls = values.logical_nulls().filter(|nulls| nulls.null_count() > 0);
            let totals = &mut self.totals[measure..];
            let mut add = |row: usize, value: i128| {
                let total = &mut totals[entries[row] as usize * width];
                if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                    *total = total.wrapping_add(value);
                }
            };
            match values.data_type() {
                _ if *is_count => (0..entries.len()).for_each(|row| add(row, 1)),
                DataType::Int64 => values
                    .as_primitive::<Int64Type>()
                    .values()
                    .iter()
                    .enumerate()
                    .for_each(|(row, &value)| add(row, value.into())),
                _ => values
                    .as_primitive::<Decimal128Type>()
                    .values()
                    .iter()
                    .enumerate()
                    .for_each(|(row, &value)| add(row, value)),
            }
            if !is_count && (nulls.is_some() || self.has_value[measure].is_some()) {
                let has_value = self.has_value[measure].get_or_insert_with(|| vec![true; known]);
                has_value.resize(count, false);
                for (row, &entry) in entries.iter().enumerate() {
                    has_value[entry as usize] |=
                        nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
                }
            }
        }
    }

    pub fn group(&self, entry: usize) -> u32 {
        self.tags[entry] >> 1
    }

    pub fn has_unit(&self, entry: usize) -> bool {
        self.tags[entry] & 1 == 1
    }

    pub fn total(&self, entry: usize, measure: usize) -> i128 {
        self.totals[entry * self.width + measure]
    }

    pub fn has_value(&self, measure: usize) -> Option<&[bool]> {
        self.has_value[measure].as_deref()
    }
}
