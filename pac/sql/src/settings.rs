//! The settings that shape a private query.

use serde::{Deserialize, Serialize};

/// Ordered from loosest to tightest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Paper,
    Guarded,
    Strict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Output {
    Noised,
    Exact,
    Worlds,
}

impl Level {
    pub const ALL: [Self; 3] = [Self::Paper, Self::Guarded, Self::Strict];

    pub fn name(self) -> &'static str {
        match self {
            Self::Paper => "paper",
            Self::Guarded => "guarded",
            Self::Strict => "strict",
        }
    }
}

impl Output {
    pub const ALL: [Self; 3] = [Self::Noised, Self::Exact, Self::Worlds];

    pub fn name(self) -> &'static str {
        match self {
            Self::Noised => "noised",
            Self::Exact => "exact",
            Self::Worlds => "worlds",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Privacy {
    pub level: Level,
    pub output: Output,
    /// Nats for each released cell.
    pub mi: f64,
    /// `k` of the guards.
    pub min_units: usize,
    pub max_cells: u64,
    pub stddev: bool,
}

impl Default for Privacy {
    fn default() -> Self {
        Self {
            level: Level::Guarded,
            output: Output::Noised,
            mi: 1.0 / 128.0,
            min_units: 5,
            max_cells: 1_000_000,
            stddev: false,
        }
    }
}

impl Privacy {
    pub fn is_guarded(&self) -> bool {
        self.level >= Level::Guarded
    }
}
