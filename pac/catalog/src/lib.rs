//! The store, and all that lasts in it: tables, users, budgets, replays and the audit log.
//!
//! **Internal to pacflight**: any release may change this crate.

pub mod audit;
pub mod auth;
pub mod backup;
pub mod budget;
pub mod catalog;
pub mod files;
pub mod layout_draft;
pub mod layouts;
pub mod ledger;
pub mod migrations;
pub mod policy_changes;
mod readers;
pub mod replay;
pub mod reshaping;
pub mod settings;
pub mod store;
pub mod turns;
pub mod versions;
pub mod views;
