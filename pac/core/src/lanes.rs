//! What an aggregate state measures, and its 64 values in plain form.
//!
//! A *cell* is one value of any measure in an `i128`: an integer, a decimal's
//! unscaled value, or a float's bits.

use crate::mask::{self, WORLDS};

/// The cell of a NULL. It lies outside the range of a 38-digit decimal.
pub const NULL_CELL: i128 = i128::MIN;

/// One running value that a state keeps for each group and world.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Measure {
    /// An exact sum, modulo 2^128. A count is a sum of ones.
    Sum,
    FloatSum,
    /// The largest value; `wide` if values may exceed an `i64`. Callers turn a
    /// minimum into a maximum with `!`, and a float into its [`order_key`].
    Max {
        wide: bool,
    },
}

/// The shape of a state.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Layout {
    pub measures: Vec<Measure>,
    /// Every mask is a unit's own, so its upper half mirrors its lower.
    pub paired: bool,
}

/// A result that is read from a state's measures, named by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Statistic {
    Total(usize),
    Mean {
        sum: usize,
        count: usize,
    },
    /// One of the means `sums`, which the guards take over the same units.
    JointMean {
        sum: usize,
        count: usize,
        sums: [usize; 5],
    },
    Max(usize),
    /// The maximum of truth values, among which none is an outlier.
    Any(usize),
}

/// One measure of one group in every world.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lanes {
    /// The worlds that have a value. The cells of the others are zero.
    pub present: u64,
    pub cells: [i128; WORLDS],
}

impl Lanes {
    pub const EMPTY: Self = Self { present: 0, cells: [0; WORLDS] };

    /// Adds one value to the worlds of `mask`.
    pub fn add(&mut self, measure: Measure, mask: u64, cell: i128) {
        if cell == NULL_CELL {
            return;
        }
        if measure == Measure::Sum {
            mask::worlds(mask)
                .for_each(|world| self.cells[world] = self.cells[world].wrapping_add(cell));
        } else {
            for world in mask::worlds(mask) {
                let lane = &mut self.cells[world];
                *lane = match measure {
                    Measure::FloatSum => float_cell(cell_float(*lane) + cell_float(cell)),
                    _ if mask::holds(self.present, world) => cell.max(*lane),
                    _ => cell,
                };
            }
        }
        self.present |= mask;
    }

    /// The lanes as floats.
    pub fn floats(&self, measure: Measure) -> [f64; WORLDS] {
        self.cells.map(|cell| measure.as_float(cell))
    }

    /// Lanes of a [`Measure::FloatSum`] with these values.
    pub fn from_floats(present: u64, value: impl Fn(usize) -> f64) -> Self {
        let mut lanes = Self { present, ..Self::EMPTY };
        for world in mask::worlds(present) {
            lanes.cells[world] = float_cell(value(world));
        }
        lanes
    }
}

impl Measure {
    #[inline(always)]
    pub(crate) fn as_float(self, cell: i128) -> f64 {
        match (self, i64::try_from(cell)) {
            (Self::FloatSum, _) => cell_float(cell),
            // One instruction, where the wide conversion is a library call.
            (_, Ok(narrow)) => narrow as f64,
            (_, Err(_)) => wide_float(cell),
        }
    }
}

#[cold]
#[inline(never)]
fn wide_float(cell: i128) -> f64 {
    cell as f64
}

#[inline(always)]
pub(crate) fn float_cell(value: f64) -> i128 {
    i128::from(value.to_bits() as i64)
}

#[inline(always)]
pub(crate) fn cell_float(cell: i128) -> f64 {
    f64::from_bits(cell as u64)
}

/// An integer that sorts as `value` does in IEEE total order.
#[inline]
pub fn order_key(value: f64) -> i64 {
    flip_negative(value.to_bits() as i64)
}

/// The inverse of [`order_key`].
#[inline]
pub fn from_order_key(key: i64) -> f64 {
    f64::from_bits(flip_negative(key) as u64)
}

#[inline]
fn flip_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}
