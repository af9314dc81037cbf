//! Takes the place of the crate `recursive`, through `[patch]` in the workspace's manifest.
//!
//! DataFusion's planner cannot be interrupted, and some statements keep it busy for years. But it and
//! its parser mark each walk of a tree with `#[recursive]`, which asks this crate at every step whether
//! the stack must grow. This one also calls a checkpoint then, which may unwind.
//!
//! Any change here rebuilds all of DataFusion, so the checkpoint itself is `pac_common::meter`.

use std::sync::OnceLock;

pub use recursive_proc_macro_impl::recursive;

/// The path by which the attribute's code grows a stack.
#[doc(hidden)]
pub mod __impl {
    pub use stacker;
}

/// What is called at each step, once it is set.
pub static CHECKPOINT: OnceLock<fn()> = OnceLock::new();

/// With fewer bytes than this left, the stack grows.
#[inline]
pub fn get_minimum_stack_size() -> usize {
    if let Some(checkpoint) = CHECKPOINT.get() {
        checkpoint();
    }
    128 << 10
}

/// The bytes that it then grows by.
#[inline]
pub fn get_stack_allocation_size() -> usize {
    2 << 20
}
