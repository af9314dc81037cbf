//! Files as tables: external ones, the warehouse's own, and copies in memory.
//!
//! **Internal to pacflight**: any release may change this crate.

pub mod chunks;
pub mod ipc_schema;
pub mod layout;
pub mod sources;
pub mod upload;
pub mod warehouse;
