//! Finds a build side's rows by an integer key.

use std::ops::{Range, RangeInclusive};

use arrow::array::{Array, Int64Array};
use pac_core::cpu;

use super::ranks::{Dense, Hashed, Ranks, for_each_key};

/// From a key to the build side's rows.
pub struct Index {
    ranking: Ranking,
    /// By rank, and one more: where its rows start in `rows`. `None` if each key has one row.
    starts: Option<Vec<u32>>,
    /// Row numbers in the order of their ranks. `None` if the rows are in that order.
    rows: Option<Vec<u32>>,
}

/// How an index ranks its keys.
enum Ranking {
    Dense(Dense),
    Hashed(Hashed),
}

/// The rows of a batch whose key is present, and those keys' ranks.
#[derive(Default)]
pub struct Found {
    pub rows: Vec<u32>,
    pub ranks: Vec<u32>,
}

#[inline(always)]
fn starts_of(ranks: &impl Ranks, chunks: &[Int64Array]) -> Vec<u32> {
    let mut starts = vec![0; ranks.count() as usize + 1];
    for_each_key(chunks, |_, key| starts[ranks.of(key).0 as usize + 1] += 1);
    (1..starts.len()).for_each(|rank| starts[rank] += starts[rank - 1]);
    starts
}

/// `next` starts as [`Index::starts`].
#[inline(always)]
fn rows_of(
    ranks: &impl Ranks,
    chunks: &[Int64Array],
    count: usize,
    mut next: Option<Vec<u32>>,
) -> Vec<u32> {
    let mut rows = vec![0; count];
    for_each_key(chunks, |row, key| {
        let mut place = ranks.of(key).0;
        if let Some(next) = &mut next {
            next[place as usize] += 1;
            place = next[place as usize] - 1;
        }
        rows[place as usize] = row;
    });
    rows
}

#[inline(always)]
fn find(known: &impl Ranks, keys: &Int64Array) -> Found {
    let mut rows = vec![0; keys.len()];
    let mut ranks = vec![0; keys.len()];
    let mut count = 0;
    for_each_key(std::slice::from_ref(keys), |row, key| {
        let (rank, is_present) = known.of(key);
        // The next row overwrites one that is absent, which takes no branch.
        rows[count] = row;
        ranks[count] = rank;
        count += usize::from(is_present);
    });
    rows.truncate(count);
    ranks.truncate(count);
    Found { rows, ranks }
}

impl Index {
    /// The most that an index of so many rows takes.
    pub fn bytes(rows: usize, dense: Option<&RangeInclusive<i64>>) -> u64 {
        dense.map_or_else(|| Hashed::bytes(rows), Dense::bytes) + 8 * rows as u64
    }

    /// Rows are numbered across all `chunks`, in 32 bits. `dense` spans all their keys, unless those
    /// are to be hashed.
    pub fn new(chunks: &[Int64Array], dense: Option<&RangeInclusive<i64>>) -> Self {
        let has_nulls = chunks.iter().any(|chunk| chunk.null_count() > 0);
        let Some(keys) = dense else {
            let ranks = Hashed::new(chunks);
            let is_unique = ranks.count() as usize == chunks.iter().map(Array::len).sum::<usize>();
            return Self::over(ranks, Ranking::Hashed, chunks, is_unique);
        };
        let in_order = !has_nulls && chunks.iter().flat_map(|chunk| chunk.values()).is_sorted();
        Self::over(Dense::new(chunks, keys), Ranking::Dense, chunks, in_order)
    }

    fn over<R: Ranks>(
        ranks: R,
        ranking: fn(R) -> Ranking,
        chunks: &[Int64Array],
        in_order: bool,
    ) -> Self {
        let count: usize = chunks.iter().map(|chunk| chunk.len() - chunk.null_count()).sum();
        cpu::dispatch(
            #[inline(always)]
            |_| {
                let starts = ((ranks.count() as usize) < count).then(|| starts_of(&ranks, chunks));
                let rows = (!in_order).then(|| rows_of(&ranks, chunks, count, starts.clone()));
                Self { ranking: ranking(ranks), starts, rows }
            },
        )
    }

    /// Looks up a batch of keys. NULL matches nothing.
    pub fn find(&self, keys: &Int64Array) -> Found {
        cpu::dispatch(
            #[inline(always)]
            |_| match &self.ranking {
                Ranking::Dense(ranks) => find(ranks, keys),
                Ranking::Hashed(ranks) => find(ranks, keys),
            },
        )
    }

    /// Whether each key has just one row.
    pub fn is_unique(&self) -> bool {
        self.starts.is_none()
    }

    /// Where a rank's rows are in the order of ranks.
    #[inline]
    pub fn places(&self, rank: u32) -> Range<u32> {
        let starts = self.starts.as_ref();
        starts.map_or(rank..rank + 1, |starts| starts[rank as usize]..starts[rank as usize + 1])
    }

    /// The rows at these places.
    pub fn rows_at(&self, mut places: Vec<u32>) -> Vec<u32> {
        if let Some(rows) = &self.rows {
            places.iter_mut().for_each(|place| *place = rows[*place as usize]);
        }
        places
    }
}
