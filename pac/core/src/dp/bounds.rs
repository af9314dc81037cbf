//! Chooses the bound of a measure from a noisy count of the units in each bin.
//!
//! The rules below are for accuracy alone. Any function of the noisy counts would be private.

use std::ops::RangeInclusive;

use super::accounting::sigma;
use super::bins::Bin;
use super::gaussian::{Gaussian, Randomness};

/// The share of a measure's ρ that one draw of the counts takes.
const DRAW_SHARE: f64 = 0.25;
/// Counts get their noise in steps of 1 ÷ this, so that a small σ need not be rounded up far.
const COUNT_GRID: i128 = 256;
/// So many adjacent bins are taken together, where no one bin stands out.
const RUN: usize = 5;
/// A last bin with fewer units than so many standard deviations is part of a tail.
const THIN: f64 = 12.0;

/// What the search for a bound has found.
pub struct Choice {
    /// `None` if there are too few units to tell.
    pub bound: Option<Bin>,
    pub rho_left: f64,
    /// The counts thin out there rather than end, so some units are likely to be clipped.
    pub is_in_tail: bool,
}

/// Picks one of the `candidates`, given each bin's `units`, for a part of `rho`.
pub fn choose(
    units: &[i128; 256],
    candidates: RangeInclusive<Bin>,
    rho: f64,
    randomness: &mut Randomness,
) -> Choice {
    let noise = Gaussian::new(sigma(rho * DRAW_SHARE), COUNT_GRID as f64);
    let mut draw = || -> Vec<f64> {
        let noisy =
            |bin: Bin| noise.draw((units[usize::from(bin)] * COUNT_GRID).into(), randomness);
        candidates.clone().map(noisy).collect()
    };
    let mut seen = draw();
    let mut scale = noise.stddev();
    let mut rho_left = rho * (1.0 - DRAW_SHARE);
    let mut start = seen.iter().rposition(|&count| count > 6.0 * scale);
    if start.is_none() {
        seen.iter_mut().zip(draw()).for_each(|(first, second)| *first = first.midpoint(second));
        scale /= std::f64::consts::SQRT_2;
        rho_left -= rho * DRAW_SHARE;
        let runs = seen.windows(RUN).map(|run| run.iter().sum::<f64>()).enumerate();
        let fullest = runs.max_by(|a, b| a.1.total_cmp(&b.1));
        start = fullest.filter(|(_, total)| *total > 10.0 * scale).map(|(first, _)| first + 3);
    }
    let climb = |start: usize| {
        let higher = seen[start + 1..].iter().take_while(|&&count| count > 2.0 * scale).count();
        candidates.start() + (start + higher) as Bin
    };
    let bound = start.map(climb);
    let is_thin = |bin: Bin| seen[usize::from(bin - candidates.start())] < THIN * scale;
    Choice { bound, rho_left, is_in_tail: bound.is_some_and(is_thin) }
}
