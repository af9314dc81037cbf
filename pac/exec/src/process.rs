//! What a process that runs plans starts from.

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::SessionConfig;
use pac_common::Result;
use pac_storage::sources::StoreRegistry;

use crate::memory::Pool;

/// The stack of every thread that plans queries. With the limits on a
/// statement's nesting, it rules out an overflow.
pub const STACK_BYTES: usize = 256 << 20;

/// The most spilled files that a sort merges at once. It would otherwise take all free memory.
const MERGED_FILES: usize = 16;

/// A runtime whose threads have that stack.
pub fn threads() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
}

/// The limit of a process that is given none: four fifths of the machine's or the container's
/// memory.
pub fn default_memory_limit() -> usize {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let bytes = system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory);
    usize::try_from(bytes / 5 * 4).unwrap_or(usize::MAX)
}

/// The memory pool, spill folder and object stores of a process.
pub fn runtime(
    stores: Arc<StoreRegistry>,
    memory_limit: usize,
    spill_dir: Option<&Path>,
) -> Result<Arc<RuntimeEnv>> {
    // The rest is for what operators do not account for, such as batches in flight.
    let pool = Pool::new(memory_limit / 10 * 7, None);
    let mut builder = RuntimeEnvBuilder::new()
        .with_object_store_registry(stores)
        .with_max_spill_merge_fan_in(MERGED_FILES)
        .with_memory_pool(Arc::new(pool));
    if let Some(folder) = spill_dir {
        builder = builder.with_temp_file_path(folder);
    }
    Ok(builder.build_arc()?)
}

/// DataFusion with its own functions and our mends, and no table.
pub fn session_state(config: SessionConfig, runtime: Arc<RuntimeEnv>) -> SessionState {
    pac_mends::session(config).with_runtime_env(runtime).build()
}
