//! Reads a table into chunks, joining along its links once so that no query has to.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::BatchCoalescer;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Column as Name, JoinType, TableReference};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use futures::TryStreamExt;
use pac_common::Result;
use pac_common::plans::column;
use pac_sql::policy::Link;
use pac_storage::cached::{Chunk, Column, Contents};

use crate::tables::Tables;

const CHUNK_ROWS: usize = 1 << 15;

/// Runs `plan` and keeps its rows. They count against the memory limit.
pub async fn load(
    name: &str,
    plan: &LogicalPlan,
    tables: &Tables,
    pool: &Arc<dyn MemoryPool>,
) -> Result<Arc<Contents>> {
    let memory = Arc::new(MemoryConsumer::new(format!("CACHE TABLE {name}")).register(pool));
    let partitions = tables.runner().run_partitions(plan).await?;
    let start = |rows| SpawnedTask::spawn(chunks(rows, Arc::clone(&memory)));
    let tasks: Vec<_> = partitions.into_iter().map(start).collect();
    let mut all = Vec::new();
    for task in tasks {
        all.extend(task.join().await??);
    }
    Ok(Arc::new(Contents::new(Arc::clone(plan.schema().inner()), all, memory)?))
}

/// One partition's rows, in chunks of [`CHUNK_ROWS`].
async fn chunks(
    mut rows: SendableRecordBatchStream,
    memory: Arc<MemoryReservation>,
) -> Result<Vec<Chunk>> {
    let mut pending = BatchCoalescer::new(rows.schema(), CHUNK_ROWS);
    let mut chunks = Vec::new();
    let mut add = |batch: RecordBatch| -> Result<()> {
        let columns =
            batch.columns().iter().cloned().map(Column::new).collect::<Result<Vec<_>, _>>()?;
        memory.try_grow(columns.iter().map(Column::bytes).sum())?;
        chunks.push(Chunk { rows: batch.num_rows(), columns });
        Ok(())
    };
    while let Some(batch) = rows.try_next().await? {
        pending.push_batch(batch)?;
        std::iter::from_fn(|| pending.next_completed_batch()).try_for_each(&mut add)?;
    }
    pending.finish_buffered_batch()?;
    std::iter::from_fn(|| pending.next_completed_batch()).try_for_each(&mut add)?;
    Ok(chunks)
}

fn named(table: &str, columns: &[String]) -> Vec<Expr> {
    let name = |column| Expr::Column(Name::new(Some(TableReference::bare(table)), column));
    columns.iter().map(name).collect()
}

/// The table's rows, and then their units' keys unless it holds those itself.
pub fn with_unit_keys(name: &str, tables: &Tables) -> Result<LogicalPlan> {
    let own = tables.scan(name)?;
    let policy = &tables.policy;
    let Some(unit) = policy.unit_table(name).and_then(|unit| policy.of(unit)) else {
        return Ok(own.build()?);
    };
    if policy.own_unit_key(name).is_some() {
        return Ok(own.build()?);
    }
    let (rows, keys) = with_units(name, tables)?;
    let attached =
        keys.into_iter().zip(&unit.key).map(|(held, key)| held.alias(format!("{key} of the unit")));
    let outputs = own.schema().columns().into_iter().map(Expr::Column).chain(attached);
    Ok(rows.project(outputs)?.build()?)
}

/// A private table's rows, and the columns with their units' keys: NULL where a query's own join
/// along the link would find no unit.
fn with_units(name: &str, tables: &Tables) -> Result<(LogicalPlanBuilder, Vec<Expr>)> {
    let rows = tables.scan(name)?;
    let link = tables.policy.of(name).and_then(|own| own.link.as_ref());
    let own_key = tables.policy.own_unit_key(name);
    let Some(Link { columns, parent, parent_columns }) = link.filter(|_| own_key.is_none()) else {
        return Ok((rows, own_key.iter().flat_map(|key| named(name, key)).collect()));
    };
    let (parents, keys) = with_units(parent, tables)?;
    let upward = tables.policy.of(parent).and_then(|own| own.link.as_ref());
    let required = upward.iter().flat_map(|link| named(parent, &link.columns)).chain(keys.clone());
    let parents = parents.filter(required.map(Expr::is_not_null).fold(lit(true), Expr::and))?;

    // Parents with one key give a unit only if they agree on it.
    let end = |which: &str, index: usize| format!("{which} unit {index} of {parent}");
    let ends = keys.iter().enumerate().flat_map(|(index, key)| {
        [
            min(key.clone()).alias(end("least", index)),
            max(key.clone()).alias(end("greatest", index)),
        ]
    });
    let least = |index| column(end("least", index));
    let agree = (0..keys.len()).map(|index| least(index).eq(column(end("greatest", index))));
    let referenced = named(parent, parent_columns);
    let units =
        parents.aggregate(referenced.clone(), ends)?.filter(agree.fold(lit(true), Expr::and))?;
    let equalities =
        named(name, columns).into_iter().zip(referenced).map(|(own, theirs)| own.eq(theirs));
    let rows = rows.join_on(units.build()?, JoinType::Left, equalities)?;
    Ok((rows, (0..keys.len()).map(least).collect()))
}
