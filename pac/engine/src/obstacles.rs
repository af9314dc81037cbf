//! What keeps the store or the warehouse from taking writes.

use pac_common::{Error, Result};
use parking_lot::Mutex;

/// What the last attempt at healing has left.
#[derive(Default)]
pub struct Obstacles {
    pub store: Mutex<Option<Error>>,
    pub warehouse: Mutex<Option<Error>>,
}

impl Obstacles {
    /// Fails while the store is full. What room it has left is for admins.
    pub fn check_room(&self) -> Result<()> {
        self.store
            .lock()
            .clone()
            .filter(|error| matches!(error, Error::Full(_)))
            .map_or(Ok(()), Err)
    }
}
