//! What the binary shares with its tests and benchmarks.
//!
//! **Internal to pacflight**: any release may change this library. The binary
//! and the crate `pacflight-client` are what is offered.

mod embedded;
pub mod local;
pub mod terminal;
pub mod tpch;

pub use embedded::{Embedded, client_error};
pub use pac_common::counted::Counted;
pub use pac_exec::threads as runtime;
