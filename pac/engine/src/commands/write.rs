//! Writes: CREATE TABLE, INSERT and bulk ingest. Each writes what the same SELECT would return.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DdlStatement, DmlStatement, LogicalPlan, WriteOp};
use datafusion::sql::parser::Statement as Standard;
use futures::TryStreamExt;
use pac_catalog::catalog::{Body, Catalog, Table};
use pac_common::{Batches, Result, TableName, invalid, meter};
use pac_sql::policy::TablePolicy;
use pac_storage::sources::stored_schema;

use super::drafts::{self, check_stays_closed, conform, privacy_of_writes, written};
use super::optimize;
use super::tables::{IfExists, add_table};
use crate::context::Context;
use crate::outcome::Outcome;
use crate::passes;
use crate::planning::{Planned, Unbound};

/// A bulk load into a managed table.
pub struct Ingest {
    pub table: String,
    pub may_create: bool,
    pub may_append: bool,
    pub replaces: bool,
}

async fn create_with_rows(
    context: &Context,
    name: &str,
    table: Table,
    rows: Batches,
    if_exists: IfExists,
) -> Result<Outcome> {
    let names: HashSet<&String> = table.schema.fields().iter().map(|field| field.name()).collect();
    if names.is_empty() || names.len() < table.schema.fields().len() {
        return invalid!("a table needs columns, each with a name of its own");
    }
    // The policy has its say before any row is written, and again at the commit.
    Catalog::clone(&context.catalog).put_table(name, table.clone())?;
    let mut draft = drafts::write(context, &table, rows).await?;
    draft.basis = context.basis(name);
    let outcome = add_table(context, name, table, Some(&draft), if_exists).await?;
    Ok(Outcome { affected: draft.rows, ..outcome })
}

/// Returns the number of rows.
async fn append(context: &Context, name: &str, rows: Batches, operation: InsertOp) -> Result<u64> {
    let table = context.catalog.table(name)?;
    if !matches!(table.body, Body::Managed(_)) {
        return invalid!(
            "{name} is a view or an external table; only tables made by CREATE TABLE take rows"
        );
    }
    let mut draft = drafts::write(context, table, rows).await?;
    if operation == InsertOp::Overwrite {
        draft.basis = context.basis(name);
    }
    let prepare = |catalog: &mut Catalog| {
        let latest = catalog.table(name)?;
        if latest.id != table.id {
            return invalid!("the table {name} was replaced while rows were written to it");
        }
        let kept = latest.file_schema();
        if table.file_schema().fields().iter().any(|column| kept.index_of(column.name()).is_err()) {
            return invalid!("a column of {name} was dropped while rows were written to it");
        }
        if operation == InsertOp::Overwrite {
            catalog.table_mut(name)?.body = Body::without_files();
        }
        Ok(())
    };
    context.commit_rows(&draft, prepare).await?;
    if operation == InsertOp::Append && draft.rows > 0 {
        optimize::tidy(context, name).await;
    }
    Ok(draft.rows)
}

pub async fn create_table(
    context: &Context,
    create: Standard,
    policy: TablePolicy,
) -> Result<Outcome> {
    let planned = Planned::new(context, create, Vec::new(), privacy_of_writes(context)).await?;
    let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) = planned.plan else {
        return invalid!("this kind of table is not supported");
    };
    let name = TableName::try_from(&create.name)?;
    let if_exists = IfExists::new(create.if_not_exists, create.or_replace);
    if !create.column_defaults.is_empty() {
        return invalid!("DEFAULT is not supported; give every value in INSERT");
    }
    if if_exists.skips(&context.catalog, &name)? {
        return Ok(Outcome::done(None));
    }
    // Only declared columns keep NOT NULL; those of a query are all nullable.
    let is_declared = matches!(create.input.as_ref(), LogicalPlan::EmptyRelation(_));
    let source =
        passes::answer(context, Planned { plan: Arc::unwrap_or_clone(create.input), ..planned })
            .await?;
    let fields = source
        .schema
        .iter()
        .flat_map(|schema| schema.fields())
        .map(|field| field.as_ref().clone().with_nullable(field.is_nullable() || !is_declared));
    let schema = stored_schema(&arrow::datatypes::Schema::new(fields.collect::<Vec<_>>()));
    let created = create_with_rows(
        context,
        &name,
        Table { policy, ..Table::new(schema, Body::without_files()) },
        source.rows,
        if_exists,
    )
    .await?;
    Ok(written(created, source.receipt))
}

/// Runs the statement for each row of parameters, and commits all of its rows or none.
pub async fn insert(
    context: &Context,
    insert: Standard,
    batch: Vec<Vec<ScalarValue>>,
) -> Result<Outcome> {
    let unbound = Unbound::new(context, insert, privacy_of_writes(context)).await?;
    let mut batch = batch.into_iter();
    let (insert, source) =
        run_insert(context, unbound.bind(batch.next().unwrap_or_default())?).await?;
    let name = TableName::try_from(&insert.table_name)?;
    let schema = &context.catalog.table(&name)?.schema;
    let mut rows = source.rows;
    if batch.len() > 0 {
        let mut all: Vec<RecordBatch> = rows.try_collect().await?;
        for values in batch {
            meter::allow(1.0);
            let (_, more) = run_insert(context, unbound.bind(values)?).await?;
            all.extend(more.rows.try_collect::<Vec<_>>().await?);
        }
        let all = all.iter().map(|rows| conform(rows, schema)).collect::<Result<Vec<_>>>()?;
        rows = Outcome::of_batch(concat_batches(schema, &all)?).rows;
    }
    let overwrites = insert.op == WriteOp::Insert(InsertOp::Overwrite);
    let operation = if overwrites { InsertOp::Overwrite } else { InsertOp::Append };
    let affected = append(context, &name, rows, operation).await?;
    Ok(written(Outcome { affected, ..Outcome::done(None) }, source.receipt))
}

/// Starts the query that gives an INSERT its rows.
async fn run_insert(context: &Context, planned: Planned) -> Result<(DmlStatement, Outcome)> {
    let LogicalPlan::Dml(
        insert @ DmlStatement {
            op: WriteOp::Insert(InsertOp::Append | InsertOp::Overwrite), ..
        },
    ) = planned.plan
    else {
        return invalid!("this kind of INSERT is not supported");
    };
    let name = TableName::try_from(&insert.table_name)?;
    check_stays_closed(context, &name)?;
    let source =
        passes::answer(context, Planned { plan: insert.input.as_ref().clone(), ..planned }).await?;
    Ok((insert, source))
}

/// Appends `rows` to a table, or creates it with their `schema`, as `ingest` allows.
pub async fn ingest(
    context: &Context,
    ingest: Ingest,
    schema: SchemaRef,
    rows: Batches,
) -> Result<Outcome> {
    context.require_admin("load data")?;
    context.wait_for_turn().await;
    let name = &ingest.table;
    let exists = context.catalog.tables.contains_key(name);
    if (exists && ingest.may_append) || (!exists && !ingest.may_create) {
        return append(context, name, rows, InsertOp::Append)
            .await
            .map(|affected| Outcome { affected, ..Outcome::done(None) });
    }
    let if_exists = if ingest.replaces { IfExists::Replace } else { IfExists::Fail };
    // This fails on a name that is taken, before any row is written.
    if_exists.skips(&context.catalog, name)?;
    create_with_rows(
        context,
        name,
        Table::new(stored_schema(&schema), Body::without_files()),
        rows,
        if_exists,
    )
    .await
}
