//! Statements and sessions: the embedded database.
//!
//! **Internal to pacflight**: any release may change this crate.
//!
//! An [`Engine`] is shared, and a [`Session`] is one user's view of it. All that lasts is in the
//! store and in the warehouse, so several engines can serve the same database. The module `passes`
//! has the way of a query.

mod access;
mod cache;
mod commands;
mod config;
mod context;
mod engine;
mod identity;
mod information_schema;
mod kept_plan;
mod layouts;
mod metrics;
mod obstacles;
mod outcome;
mod pacing;
mod passes;
mod planning;
mod queries;
mod redact;
mod replay_key;
mod resolver;
mod results;
mod session;
mod shares;
mod sign_in;
mod statement;
mod supervise;
mod tables;
mod unique_keys;
mod unit_keys;
mod upkeep;
mod utility;

pub use commands::write::Ingest;
pub use config::Config;
pub use engine::Engine;
pub use information_schema::TableInfo;
pub use kept_plan::KeptPlan;
pub use outcome::{Description, Outcome, Receipt};
pub use session::Session;
pub use sign_in::{SetPassword, set_admin_password};
