//! Runs verified plans, in this process or on a cluster.
//!
//! **Internal to pacflight**: any release may change this crate.

mod accumulators;
mod broadcast;
mod cluster;
mod lower;
mod memory;
mod operators;
mod process;
mod repeats;
mod runner;
mod tune;

pub use broadcast::{largest_broadcast, may_broadcast, with_safe_broadcasts};
pub use cluster::{Cluster, ExecutorInfo};
pub use memory::MemoryShares;
pub use operators::{JobSetting, with_own_operators};
pub use process::{STACK_BYTES, default_memory_limit, runtime, session_state, threads};
pub use runner::{Resources, Runner, Tuned};
