//! A backup of the running database.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use futures::StreamExt;
use pac_catalog::audit::Verdict;
use pac_common::Result;
use pac_common::columns::batch;

use crate::context::Context;
use crate::outcome::{Outcome, Receipt};

/// Its rows are the pieces of the backup. Until the last has left, the statement holds its catalog,
/// and so no file that it needs is deleted.
pub async fn backup(context: &Context) -> Result<Outcome> {
    context.require_admin("take a backup")?;
    let warehouse = Arc::clone(&context.engine.storage.resources.warehouse);
    let pieces = pac_catalog::backup::take(context.engine.store(), Some(warehouse)).await?;
    let row = |piece: &[u8]| {
        batch([("piece", Arc::new(BinaryArray::from_iter_values([piece])) as ArrayRef)])
    };
    Ok(Outcome {
        schema: Some(row(&[])?.schema()),
        rows: pieces.map(move |piece| row(&piece?)).boxed(),
        affected: 0,
        receipt: Receipt::of(Verdict::Exact),
    })
}
