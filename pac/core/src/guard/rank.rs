//! How extreme a unit is.

use std::cmp::Ordering;

use crate::lanes::{Lanes, Layout, NULL_CELL, Statistic};
use crate::mask;

/// One order of units, most extreme first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ranking {
    Magnitude(usize),
    Largest(usize),
    HighMean { sum: usize, count: usize },
    LowMean { sum: usize, count: usize },
}

/// The power of two at or below a weight, as its exponent.
#[inline(always)]
pub(super) fn weight_class(weight: f64) -> usize {
    (weight as u64).max(1).ilog2() as usize
}

/// A unit's place in a ranking. Digests break ties, so the order is total and
/// does not depend on how rows were partitioned.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rank {
    pub score: f64,
    /// For a maximum, the cell itself. As a float it could tie with a smaller one, and stay untrimmed.
    pub exact: i128,
    pub digest: u64,
}

impl Rank {
    pub const LOWEST: Self = Self { score: f64::NEG_INFINITY, exact: i128::MIN, digest: 0 };

    /// Whether it ranks at least as high as `other`.
    #[inline(always)]
    pub fn reaches(self, other: Self) -> bool {
        self.score > other.score
            || (self.score == other.score
                && (self.exact, self.digest) >= (other.exact, other.digest))
    }

    pub fn highest_first(&self, other: &Self) -> Ordering {
        let by_score = (other.score + 0.0).total_cmp(&(self.score + 0.0));
        by_score.then((other.exact, other.digest).cmp(&(self.exact, self.digest)))
    }
}

impl Ranking {
    /// The rankings whose leaders `statistic` may have to clip.
    pub fn of(statistic: Statistic) -> Vec<Self> {
        match statistic {
            Statistic::Total(measure) => vec![Self::Magnitude(measure)],
            Statistic::Max(measure) | Statistic::Any(measure) => vec![Self::Largest(measure)],
            Statistic::JointMean { count, sums, .. } => {
                let means = sums
                    .into_iter()
                    .flat_map(|sum| [Self::HighMean { sum, count }, Self::LowMean { sum, count }]);
                [Self::Magnitude(count)].into_iter().chain(means).collect()
            }
            Statistic::Mean { sum, count } => {
                vec![
                    Self::Magnitude(count),
                    Self::HighMean { sum, count },
                    Self::LowMean { sum, count },
                ]
            }
        }
    }

    /// How many units of one class it keeps: twice the largest threshold that it is read with.
    /// A mean needs half of that, since its count's ranking tells whether there are enough units.
    pub fn depth(self, min_units: usize) -> usize {
        match self {
            Self::Largest(_) => 8 * min_units,
            Self::Magnitude(_) => 4 * min_units,
            Self::HighMean { .. } | Self::LowMean { .. } => 2 * min_units,
        }
    }

    /// The measure by whose [`weight_class`] units are ranked apart, if they are.
    ///
    /// A unit sways a mean by its weight times its distance from the centre, and the centre is
    /// known only at the end. But wherever it lies, the units that sway the mean most are among
    /// the highest and lowest of their classes.
    #[inline(always)]
    pub fn weight(self) -> Option<usize> {
        match self {
            Self::HighMean { count, .. } | Self::LowMean { count, .. } => Some(count),
            Self::Magnitude(_) | Self::Largest(_) => None,
        }
    }

    /// The class in which `unit` is ranked.
    pub fn class(self, layout: &Layout, unit: UnitParts) -> usize {
        let weight = self.weight().and_then(|count| Self::Magnitude(count).rank(layout, unit));
        weight.map_or(0, |weight| weight_class(weight.score))
    }

    /// The rank of one row's cells; `None` if it has no value.
    #[inline(always)]
    pub fn of_cells(
        self,
        layout: &Layout,
        digest: u64,
        cell: impl Fn(usize) -> i128,
    ) -> Option<Rank> {
        let value = |measure: usize| {
            let cell = cell(measure);
            (cell != NULL_CELL).then(|| layout.measures[measure].as_float(cell))
        };
        let score = match self {
            Self::Magnitude(measure) => value(measure)?.abs(),
            Self::Largest(measure) => value(measure)?,
            Self::HighMean { sum, count } => value(sum)? / value(count)?,
            Self::LowMean { sum, count } => -value(sum)? / value(count)?,
        };
        // Finite values can add up to NaN, by way of infinity.
        let score = if score.is_nan() { f64::INFINITY } else { score };
        let exact = if let Self::Largest(measure) = self { cell(measure) } else { 0 };
        Some(Rank { score, exact, digest })
    }

    /// Sets `scores` to those of [`Self::of_cells`] for rows whose values are `floats`, by measure.
    /// NaN stays what it is.
    pub fn scores(self, floats: &[Vec<f64>], scores: &mut Vec<f64>) {
        let means = |sum: usize, count: usize| {
            floats[sum].iter().zip(&floats[count]).map(|(sum, count)| sum / count)
        };
        scores.clear();
        match self {
            Self::Magnitude(measure) => {
                scores.extend(floats[measure].iter().map(|value| value.abs()))
            }
            Self::Largest(measure) => scores.extend(&floats[measure]),
            Self::HighMean { sum, count } => scores.extend(means(sum, count)),
            Self::LowMean { sum, count } => scores.extend(means(sum, count).map(|mean| -mean)),
        }
    }

    /// A unit ranks by the world in which it is most extreme.
    pub fn rank(self, layout: &Layout, unit: UnitParts) -> Option<Rank> {
        if unit.words.len() == unit.stride {
            return self.of_cells(layout, unit.digest(), |measure| unit.words[measure + 1]);
        }
        let (first, second) = match self {
            Self::Magnitude(measure) | Self::Largest(measure) => (measure, measure),
            Self::HighMean { sum, count } | Self::LowMean { sum, count } => (sum, count),
        };
        let firsts = unit.lanes(layout, first);
        let seconds = unit.lanes(layout, second);
        let in_world = |world: usize| {
            let lanes = |measure| if measure == first { &firsts } else { &seconds };
            // Parts can add up to the NULL cell.
            self.of_cells(layout, unit.digest(), |measure| {
                lanes(measure).cells[world].max(NULL_CELL + 1)
            })
        };
        mask::worlds(firsts.present).filter_map(in_world).min_by(Rank::highest_first)
    }
}

/// One unit's totals in one group: one or more *parts*, each a header (digest
/// above, mask below) and then a cell a measure. A unit has several parts when
/// a filter has given its rows different masks.
#[derive(Clone, Copy)]
pub(super) struct UnitParts<'a> {
    pub words: &'a [i128],
    stride: usize,
}

pub(super) fn header(digest: u64, mask: u64) -> i128 {
    (u128::from(digest) << 64 | u128::from(mask)) as i128
}

impl<'a> UnitParts<'a> {
    /// The units in `words`, where a unit's parts are neighbours.
    pub fn split(layout: &Layout, mut words: &'a [i128]) -> impl Iterator<Item = Self> + use<'a> {
        let stride = layout.measures.len() + 1;
        std::iter::from_fn(move || {
            let digest = words.first()? >> 64;
            let parts =
                words.iter().step_by(stride).take_while(|&&header| header >> 64 == digest).count();
            Some(Self { words: words.split_off(..parts * stride)?, stride })
        })
    }

    pub fn digest(self) -> u64 {
        (self.words[0] >> 64) as u64
    }

    pub fn parts(self) -> impl Iterator<Item = (u64, &'a [i128])> {
        self.words.chunks_exact(self.stride).map(|part| (part[0] as u64, &part[1..]))
    }

    /// The mask and the cells of a unit that has just one part.
    pub fn only_part(self) -> Option<(u64, &'a [i128])> {
        self.parts().next().filter(|_| self.words.len() == self.stride)
    }

    pub fn add_to(self, layout: &Layout, measure: usize, lanes: &mut Lanes) {
        for (mask, cells) in self.parts() {
            lanes.add(layout.measures[measure], mask, cells[measure]);
        }
    }

    pub fn lanes(self, layout: &Layout, measure: usize) -> Lanes {
        let mut lanes = Lanes::EMPTY;
        self.add_to(layout, measure, &mut lanes);
        lanes
    }
}

/// Makes neighbours of the parts that have one digest, and returns the number of units.
///
/// The plan gives a guard each unit once. Should a fault in an engine repeat a unit, it must
/// still count once towards a threshold.
pub(super) fn gather_units(layout: &Layout, words: &mut [i128]) -> usize {
    let stride = layout.measures.len() + 1;
    let digest = |part: &[i128]| part[0] >> 64;
    if !words.chunks_exact(stride).is_sorted_by_key(digest) {
        let mut parts: Vec<&[i128]> = words.chunks_exact(stride).collect();
        parts.sort_by_key(|part| digest(part));
        let sorted = parts.concat();
        words.copy_from_slice(&sorted);
    }
    UnitParts::split(layout, words).count()
}
