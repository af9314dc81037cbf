//! CHECK PRIVACY: the rows that have no unit, or no certain one.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use futures::TryStreamExt;
use pac_common::columns::{batch, counts, texts};
use pac_common::{Error, Result, meter};
use pac_sql::policy::Link;

use crate::context::Context;
use crate::information_schema::visible_tables;
use crate::resolver::Access;
use crate::statement::{self, Statement};

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// What the check has counted in one table.
struct Faults {
    table: String,
    null_keys: u64,
    /// `None` without a link, as is the next.
    dangling_links: Option<u64>,
    duplicate_parent_keys: Option<u64>,
}

/// A row for each private table, with exact counts.
pub async fn check_privacy(context: &Context) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for table in visible_tables(&context.catalog, None)
        .into_iter()
        .filter(|table| table.policy().is_unit() || table.policy().link.is_some())
    {
        let own = quote(&table.name);
        let link = table.policy().link.as_ref();
        let all = |columns: &[String], test: &str, joint: &str| {
            columns
                .iter()
                .map(|column| format!("{}{test}", quote(column)))
                .collect::<Vec<_>>()
                .join(joint)
        };
        let columns = link.map_or(&table.policy().key, |link| &link.columns);
        let null_keys =
            exact_count(context, &format!("{own} WHERE {}", all(columns, " IS NULL", " OR ")))
                .await?;
        let mut faults = Faults {
            table: table.name.clone(),
            null_keys,
            dangling_links: None,
            duplicate_parent_keys: None,
        };
        if let Some(Link { parent, parent_columns, .. }) = link {
            let parent = quote(parent);
            let known = |columns| all(columns, " IS NOT NULL", " AND ");
            let equal: Vec<String> = columns
                .iter()
                .zip(parent_columns)
                .map(|(own, theirs)| format!("c.{} = p.{}", quote(own), quote(theirs)))
                .collect();
            let orphans = format!(
                "{own} c WHERE {} AND NOT EXISTS (SELECT 1 FROM {parent} p WHERE {})",
                known(columns),
                equal.join(" AND ")
            );
            let repeated = format!(
                "(SELECT 1 FROM {parent} WHERE {} GROUP BY {} HAVING count(*) > 1)",
                known(parent_columns),
                all(parent_columns, "", ", ")
            );
            faults.dangling_links = Some(exact_count(context, &orphans).await?);
            faults.duplicate_parent_keys = Some(exact_count(context, &repeated).await?);
        }
        rows.push(faults);
    }
    as_batch(&rows)
}

/// The result's columns, without a row.
pub fn no_faults() -> Result<RecordBatch> {
    as_batch(&[])
}

fn as_batch(rows: &[Faults]) -> Result<RecordBatch> {
    batch([
        ("table_name", texts(rows.iter().map(|row| Some(&row.table)))),
        ("null_keys", counts(rows.iter().map(|row| Some(row.null_keys)))),
        ("dangling_links", counts(rows.iter().map(|row| row.dangling_links))),
        ("duplicate_parent_keys", counts(rows.iter().map(|row| row.duplicate_parent_keys))),
    ])
}

async fn exact_count(context: &Context, from: &str) -> Result<u64> {
    let Statement::Query(query) = statement::parse(&format!("SELECT count(*) FROM {from}"))? else {
        return Err(Error::Internal("a check is no query".into()));
    };
    context.wait_for_turn().await;
    meter::allow(1.0);
    let resolver = context.resolver(context.state()?, Access::Exact);
    let rows = resolver.tables.runner().run_public(&resolver.plan(query).await?).await?;
    let batches: Vec<RecordBatch> = rows.try_collect().await?;
    Ok(batches
        .iter()
        .flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values())
        .sum::<i64>() as u64)
}
