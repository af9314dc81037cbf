//! Whether a table's key is unique. Finding out takes a scan, so it is remembered until the files
//! change.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use futures::TryStreamExt;
use pac_common::Result;
use pac_common::plans::column;
use pac_exec::Runner;
use parking_lot::Mutex;

/// What is known of each table's keys, by the names of the table and the key's columns.
#[derive(Default)]
pub struct UniqueKeys(Mutex<HashMap<(String, Vec<String>), Finding>>);

/// The result of one scan.
struct Finding {
    /// A hash of the list of files that were read.
    version: blake3::Hash,
    is_unique: bool,
}

impl UniqueKeys {
    /// Whether no two of `rows`, which are this `version` of `table`, agree in `columns`.
    pub async fn check(
        &self,
        table: &str,
        columns: &[String],
        version: blake3::Hash,
        rows: LogicalPlanBuilder,
        runner: Runner,
    ) -> Result<bool> {
        let known = &self.0;
        let key = (table.to_owned(), columns.to_vec());
        if let Some(finding) = known.lock().get(&key).filter(|finding| finding.version == version) {
            return Ok(finding.is_unique);
        }
        let keys = columns.iter().map(column);
        let copies = "copies of one key";
        let repeated = rows
            .filter(keys.clone().map(Expr::is_not_null).fold(lit(true), Expr::and))?
            .aggregate(keys, [count(lit(1)).alias(copies)])?
            .filter(column(copies).gt(lit(1i64)))?
            .limit(0, Some(1))?;
        let rows = runner.run_public(repeated.plan()).await?;
        let found: Vec<RecordBatch> = rows.try_collect().await?;
        let is_unique = found.iter().all(|batch| batch.num_rows() == 0);
        known.lock().insert(key, Finding { version, is_unique });
        Ok(is_unique)
    }
}
