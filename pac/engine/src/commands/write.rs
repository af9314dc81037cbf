//! Writes: CREATE TABLE, INSERT and bulk ingest. Each writes what the same SELECT would return.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, make_comparator, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, concat_batches};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DdlStatement, DmlStatement, LogicalPlan, WriteOp};
use datafusion::sql::parser::Statement as Standard;
use futures::{StreamExt, TryStreamExt};
use pac_catalog::audit::Verdict;
use pac_catalog::catalog::{Body, Catalog, Table};
use pac_catalog::files::Draft;
use pac_common::{Batches, Code, Error, Result, TableName, invalid, meter};
use pac_sql::Privacy;
use pac_sql::policy::{Declared, TablePolicy};
use pac_storage::sources::stored_schema;

use super::tables::{IfExists, add_table};
use crate::context::Context;
use crate::outcome::{Outcome, Receipt};
use crate::passes;
use crate::planning::{Planned, Unbound};

/// A bulk load into a managed table.
pub struct Ingest {
    pub table: String,
    pub may_create: bool,
    pub may_append: bool,
    pub replaces: bool,
}

/// `batch` with the table's columns, found by name, in the table's types.
fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if let Some(extra) =
        batch.schema().fields().iter().find(|field| schema.index_of(field.name()).is_err())
    {
        return invalid!("the table has no column {}", extra.name());
    }
    let column = |field: &FieldRef| {
        let Some(values) = batch.column_by_name(field.name()) else {
            return Ok(new_null_array(field.data_type(), batch.num_rows()));
        };
        cast_whole(values, field.data_type())
            .map_err(|error| Error::Invalid(format!("in column {}: {error}", field.name())))
    };
    Ok(RecordBatch::try_new(
        Arc::clone(schema),
        schema.fields().iter().map(column).collect::<Result<_>>()?,
    )?)
}

/// A cast that fails rather than drop a number's fraction, also inside a list.
fn cast_whole(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let converted = cast_with_options(values, to, &strict)?;
    if may_drop_fraction(values.data_type(), to) {
        let restored = cast_with_options(&converted, values.data_type(), &strict)?;
        let compare = make_comparator(values, &restored, Default::default())?;
        let text = |row| array_value_to_string(values, row);
        // Minus zero loses nothing.
        if let Some(row) = (0..values.len())
            .find(|&row| compare(row, row).is_ne() && text(row).is_ok_and(|text| text != "-0.0"))
        {
            return invalid!("{} is not a whole number; round it first", text(row)?);
        }
    }
    Ok(converted)
}

fn may_drop_fraction(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Dictionary(_, from), _) => may_drop_fraction(from, to),
        (
            List(from) | LargeList(from) | FixedSizeList(from, _),
            List(to) | LargeList(to) | FixedSizeList(to, _),
        ) => may_drop_fraction(from.data_type(), to.data_type()),
        _ => to.is_integer() && (from.is_floating() || from.is_decimal()),
    }
}

/// A table has no columns for error bars.
fn privacy_of_writes(context: &Context) -> Privacy {
    Privacy { stddev: pac_sql::ErrorBars::Off, ..context.settings.privacy }
}

/// Writes a file that no table lists yet.
async fn draft(context: &Context, table: &Table, rows: Batches) -> Result<Draft> {
    let schema = Arc::clone(&table.schema);
    let rows = rows.map(move |batch| conform(&batch?, &schema)).boxed();
    context.engine.storage.managed.write(table, rows).await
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
    let mut draft = draft(context, &table, rows).await?;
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
    let mut draft = draft(context, table, rows).await?;
    if operation == InsertOp::Overwrite {
        draft.basis = context.basis(name);
    }
    let prepare = |catalog: &mut Catalog| {
        if catalog.table(name)?.id != table.id {
            return invalid!("the table {name} was replaced while rows were written to it");
        }
        if operation == InsertOp::Overwrite {
            catalog.table_mut(name)?.body = Body::without_files();
        }
        Ok(())
    };
    context.commit_rows(&draft, prepare).await?;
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
    if context.has_read_exact_rows()
        && context.catalog.table(&name)?.policy.declared == Declared::Public
    {
        let detail = format!("{name} is public, and these are exact rows of personal data");
        let hint = format!(
            "run ALTER TABLE {name} UNSET PUBLIC first, and SET PUBLIC again if analysts may read \
             them"
        );
        return Err(Code::Policy.refuse(detail, hint).into());
    }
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

/// A write's outcome, with the verdict of the query that fed it unless that was public.
pub(super) fn written(outcome: Outcome, source: Receipt) -> Outcome {
    if source.verdict == Verdict::Public {
        outcome
    } else {
        Outcome {
            receipt: Receipt {
                notice: outcome.receipt.notice.clone().or(source.notice.clone()),
                ..source
            },
            ..outcome
        }
    }
}
