//! Runs verified plans, in this process or on a cluster.
//!
//! **Internal to pacflight**: any release may change this crate.

mod accumulators;
mod arrange;
mod broadcast;
mod cluster;
mod locality;
mod lower;
mod memory;
mod operators;
mod process;
mod regions;
mod repeats;
mod runner;
mod scratch;
mod shares;
mod tune;

pub use arrange::{Arranger, BucketChunk, ChunkStream, Rows};
pub use broadcast::{largest_broadcast, may_broadcast, with_safe_broadcasts};
pub use cluster::{Cluster, ExecutorInfo};
pub use lower::InStages;
pub use memory::MemoryShares;
pub use operators::{EachBucket, JobSetting, Sealed, with_own_operators};
pub use process::{STACK_BYTES, default_memory_limit, runtime, session_state, threads};
pub use runner::{Resources, Runner, Tuned};
