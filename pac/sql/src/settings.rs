//! The settings that shape a private query.

use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr};

/// `pac_level`: how answers are protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, EnumString, IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Level {
    Paper,
    Guarded,
    Strict,
    Dp,
}

/// `pac_output`: what a private query shows. All but `Noised` are for admins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, EnumString, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Output {
    Noised,
    Exact,
    Worlds,
}

/// `pac_stddev`: which noised columns are followed by their error bars.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, IntoStaticStr)]
pub enum ErrorBars {
    #[strum(serialize = "false")]
    Off,
    /// Those whose bars tell no more of one unit than their values do.
    #[strum(serialize = "safe")]
    Safe,
    #[strum(serialize = "true")]
    All,
}

impl Level {
    /// Whether an analyst who is given this level may choose `other`. Levels are not all on one
    /// scale, so each pair is allowed by name. `Dp` ignores the settings that PAC goes by, so it is
    /// neither entered nor left.
    pub fn allows(self, other: Self) -> bool {
        use Level::*;
        self == other || matches!((self, other), (Paper, Guarded | Strict) | (Guarded, Strict))
    }
}

/// The settings that a private answer depends on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Privacy {
    pub level: Level,
    pub output: Output,
    /// Nats for each released cell.
    pub mi: f64,
    /// One query's ε, at `dp`.
    pub epsilon: f64,
    /// `k` of the guards.
    pub min_units: usize,
    /// The most cells that one query may release.
    pub max_cells: u64,
    pub stddev: ErrorBars,
}

impl Default for Privacy {
    fn default() -> Self {
        Self {
            level: Level::Guarded,
            output: Output::Noised,
            mi: 1.0 / 128.0,
            epsilon: 0.5,
            min_units: 5,
            max_cells: 1_000_000,
            stddev: ErrorBars::Off,
        }
    }
}
