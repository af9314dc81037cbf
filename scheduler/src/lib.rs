//! The server: Flight SQL in front of an engine, and Ballista's scheduler behind it.
//!
//! **Internal to pacflight**: any release may change this crate.

mod assignments;
mod cluster;
mod connections;
#[cfg(feature = "etcd")]
mod etcd;
mod flight;
mod http;
mod job;
mod members;
mod server;
mod stages;

use std::sync::Arc;

use pac_catalog::store::Store;
use pacflight_executor::EtcdOptions;

pub use server::{ClusterOptions, Scheduler, SchedulerOptions};

/// The store on etcd, if this build has it.
pub fn etcd_store(options: EtcdOptions) -> pac_common::Result<Arc<dyn Store>> {
    #[cfg(feature = "etcd")]
    return Ok(Arc::new(etcd::EtcdStore::new(options)));
    #[cfg(not(feature = "etcd"))]
    {
        drop(options);
        Err(pacflight_executor::etcd_is_missing())
    }
}
