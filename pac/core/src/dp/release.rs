//! Splits one release's cost among its keys and its measures, and draws the measures.

use super::accounting::{Cost, sigma};
use super::bins::{self, Bin};
use super::bounds::{self, Choice};
use super::gaussian::{Gaussian, Randomness};
use super::quantile;
use super::selection::Selection;
use super::tally::Tally;
use crate::noise::Noised;

/// The share of ρ that private keys take, where there are measures too.
const KEY_SHARE: f64 = 0.25;
/// About so many standard deviations of its noise lie beyond a bound that the census finds in a tail.
const CLIPPED: f64 = 3.0;
/// The highest bound on a number of rows: 2^32.
const MOST_ROWS: Bin = bins::ONE + 64;

/// Something that gets a bound and noise of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Count,
    Sum,
    /// The value at this fraction of the ranks.
    Quantile(f64),
}

/// One release, with its cost shared out. Each part is drawn once.
pub struct Release<'a> {
    /// `None` if the keys are public.
    pub selection: Option<Selection>,
    measures: &'a [Measure],
    /// For each measure.
    rho: f64,
}

impl<'a> Release<'a> {
    /// A release that gives each of a public list of keys a row.
    pub fn with_public_keys(measures: &'a [Measure], cost: Cost) -> Self {
        Self { selection: None, measures, rho: cost.split(measures.len().max(1)).rho }
    }

    /// A release that must select its keys first.
    pub fn with_private_keys(measures: &'a [Measure], cost: Cost) -> Self {
        let for_keys = if measures.is_empty() { cost.rho } else { cost.rho * KEY_SHARE };
        let rest = Self::with_public_keys(measures, Cost { rho: cost.rho - for_keys, ..cost });
        Self { selection: Some(Selection::new(Cost { rho: for_keys, ..cost })), ..rest }
    }

    /// For each of the `groups` that appear, the noisy value of each measure.
    pub fn draw(
        self,
        census: &Tally,
        groups: &[Tally],
        randomness: &mut Randomness,
    ) -> Vec<Vec<Option<Noised>>> {
        let mut rows = vec![Vec::with_capacity(self.measures.len()); groups.len()];
        for (measure, index) in self.measures.iter().zip(0..).filter(|_| !groups.is_empty()) {
            let candidates =
                if *measure == Measure::Sum { 0..=Bin::MAX } else { bins::ONE..=MOST_ROWS };
            let Choice { bound, rho_left, is_in_tail } =
                bounds::choose(&census.units(index), candidates, self.rho, randomness);
            // Most units have a row or none, but nothing is known of the size of their values.
            let Some(bound) = bound.or((*measure != Measure::Sum).then_some(bins::ONE)) else {
                rows.iter_mut().for_each(|row| row.push(None));
                continue;
            };
            let draws = if let Measure::Quantile(_) = measure { quantile::DRAWS } else { 1.0 };
            let noise = Gaussian::new(bins::edge(bound) * sigma(rho_left / draws), bins::GRID);
            for (row, group) in rows.iter_mut().zip(groups) {
                row.push(match *measure {
                    Measure::Count | Measure::Sum => {
                        let value = noise.draw(group.total(index, bound), randomness);
                        Some(Noised { value, stddev: noise.stddev() })
                    }
                    Measure::Quantile(fraction) => {
                        quantile::search(group.weights(index, bound), fraction, &noise, randomness)
                            .map(|value| Noised { value, stddev: f64::NAN })
                    }
                });
            }
            if *measure == Measure::Sum && is_in_tail {
                allow_for_clipping(
                    rows.iter_mut().filter_map(|row| row.last_mut()?.as_mut()).collect(),
                );
            }
        }
        rows
    }
}

/// Widens the bars of one measure's noisy `sums` by what clipping is likely to have taken. Each
/// group loses in proportion to its size.
fn allow_for_clipping(sums: Vec<&mut Noised>) {
    let length = sums.iter().fold(0.0, |all: f64, sum| all.hypot(sum.value));
    for sum in sums.into_iter().filter(|_| length > 0.0) {
        sum.stddev *= (CLIPPED * sum.value / length).hypot(1.0);
    }
}
