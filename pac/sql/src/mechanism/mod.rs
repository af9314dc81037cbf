//! How answers are protected. This is the one place where a level is turned into behaviour.
//!
//! A mechanism is a module that says how to aggregate across units ([`Pooler`]), how to start a
//! [`Phase`], and how to release rows and what that costs.

mod calls;
mod cells;
mod dp;
mod pac;

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use pac_common::{Code, Error, Refusal, Result};
use pac_core::dp::Randomness;
use pac_core::{HashKey, Noiser, Secrets};
use parking_lot::Mutex;

use crate::bill::{Bill, Claim};
use crate::governed::Governed;
use crate::rewrite::Pooler;
use crate::settings::{Level, Output, Privacy};
use crate::stage::{Purpose, Stage};

/// A way to protect answers, with its parameters.
#[derive(Clone, Copy)]
pub(crate) enum Mechanism {
    Pac(pac::Rules),
    Dp(dp::Rules),
}

/// The secrets that the stages of one phase share: the key that hashes units, and the noise.
pub struct Phase {
    pub(crate) key: HashKey,
    noise: Noise,
}

/// Each mechanism's source of noise.
enum Noise {
    Pac(Box<Mutex<Noiser>>),
    Dp(Box<Mutex<Randomness>>),
}

impl Mechanism {
    /// The mechanism that `privacy`'s level stands for.
    pub fn of(privacy: &Privacy) -> Self {
        let Privacy { level, min_units, mi, epsilon, max_cells, .. } = *privacy;
        let paper = pac::Rules { has_guards: false, releases_each_aggregate: false, min_units, mi };
        match level {
            Level::Paper => Self::Pac(paper),
            Level::Guarded => Self::Pac(pac::Rules { has_guards: true, ..paper }),
            Level::Strict => {
                Self::Pac(pac::Rules { has_guards: true, releases_each_aggregate: true, ..paper })
            }
            Level::Dp => Self::Dp(dp::Rules { epsilon, max_cells }),
        }
    }

    pub fn pooler(self) -> Arc<dyn Pooler> {
        match self {
            Self::Pac(rules) => Arc::new(rules),
            Self::Dp(rules) => Arc::new(rules),
        }
    }

    /// Refuses an output that the mechanism does not have.
    pub fn check_output(self, output: Output) -> Result<(), Refusal> {
        match (self, output) {
            (Self::Dp(_), Output::Worlds) => Err(Code::Operator.refuse(
                "this query runs at dp, which has no worlds for pac_output = 'worlds' to show",
                "RESET pac_output; or use a PAC level, on a table without a PRIVACY BUDGET",
            )),
            _ => Ok(()),
        }
    }

    /// What a query on `table` pays besides its cells.
    pub fn claim(self, table: &Governed) -> Option<Claim> {
        match self {
            Self::Pac(_) => None,
            Self::Dp(dp::Rules { epsilon, .. }) => {
                Some(Claim { table: table.unit_table.clone(), declared: table.budget, epsilon })
            }
        }
    }

    /// Whether it keeps a query's time and memory from showing one unit.
    pub fn hides_time(self) -> bool {
        matches!(self, Self::Dp(_))
    }

    pub fn start_phase(self, secrets: Secrets) -> Phase {
        let key = secrets.key();
        let noise = match self {
            Self::Pac(rules) => Noise::Pac(Box::new(rules.start_phase(secrets).into())),
            Self::Dp(_) => Noise::Dp(Box::new(Mutex::new(secrets.into()))),
        };
        Phase { key, noise }
    }

    /// What a user should know of a result. It follows from the plan, and so tells nothing of the rows.
    pub fn notices(self, stages: &[Stage], claims: &[Claim]) -> Vec<String> {
        match self {
            Self::Pac(rules) => rules.notice().into_iter().map(str::to_owned).collect(),
            Self::Dp(_) => claims.iter().flat_map(|claim| dp::notices(stages, claim)).collect(),
        }
    }
}

impl Phase {
    /// Noises the `rows` of a stage's job. Returns them and their cost in cells, unless that would
    /// exceed the bill's allowance.
    pub(crate) async fn release(
        &self,
        stage: &Stage,
        rows: SendableRecordBatchStream,
        listed: &[RecordBatch],
        bill: &mut Bill<'_>,
    ) -> Result<Option<(RecordBatch, u64)>> {
        let schema = stage.result.schema.clone();
        match (&self.noise, &stage.purpose) {
            (Noise::Pac(noiser), Purpose::Release(columns)) => {
                pac::release::release(columns, schema, rows, noiser, bill.allowance()).await
            }
            (Noise::Dp(randomness), Purpose::Bounded(columns)) => {
                let share = bill.take_share(stage)?;
                dp::release(columns, schema, rows, listed, randomness, share, bill).await
            }
            _ => Err(Error::Internal("a stage has met another mechanism's noise".into())),
        }
    }
}
