//! The privacy argument: turns an ordinary DataFusion plan into a private one, and guards its way.
//!
//! **Internal to pacflight**: any release may change this crate.
//!
//! - [`compile`] types each relation as public, owned or pooled, and either refuses the query or
//!   cuts it into [`Stage`]s with a public plan on top. What crosses units is up to a mechanism.
//! - [`verify_job`] and [`verify_public`] check the plan that runs, knowing nothing of that. A
//!   [`Runner`] takes no other.
//! - [`Job::release`] adds the noise, and its rows stay [`Unpaid`] until the [`Bill`] has them.

pub mod allowed;
mod bill;
mod compile;
pub mod functions;
mod governed;
mod grain;
mod links;
mod mechanism;
mod normalize;
mod outer_rows;
mod outlook;
mod paging;
pub mod policy;
mod reconcile;
mod rewrite;
mod settings;
mod stage;
mod verified;
mod verify;
mod work;

pub use bill::{Bill, Claim, Ledger, Paid, Payment, Unpaid};
pub use compile::{Compiled, PrivateQuery, compile};
pub use governed::{Governed, TableScans, reads_private};
pub use links::{Keys, without_idle_groupings};
pub use mechanism::Phase;
pub use outer_rows::OuterRows;
pub use paging::Unpaged;
pub use settings::{ErrorBars, Level, Output, Privacy};
pub use stage::{Stage, StageTable};
pub use verified::{Job, PlanKind, PublicPlan, Runner, Verified, verify_job, verify_public};
pub use work::{
    PublicFacts, PublicRows, Work, check_row_width, fitting_batch_rows, with_copyable_values,
};
