//! ALTER TABLE on columns and names, and REFRESH TABLE. None of them may change what a view means.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use futures::StreamExt;
use pac_catalog::catalog::{Body, Catalog, Table};
use pac_catalog::files::Draft;
use pac_catalog::reshaping::Reshaping;
use pac_catalog::versions::changed_meanwhile;
use pac_common::{Result, invalid, meter};
use pac_storage::sources::{NumberedTable, stored_schema};
use pac_storage::upload::parquet_writer;

use super::drafts;
use super::rewrite::{all_rows, list_of};
use super::tables::declared_columns;
use crate::context::Context;
use crate::outcome::Outcome;
use crate::resolver::{Access, Resolver};
use crate::statement::Alteration;
use crate::tables::Tables;

pub async fn alter(context: &Context, name: &str, alteration: Alteration) -> Result<Outcome> {
    let table = context.catalog.table(name)?;
    if table.is_view() || !matches!(alteration, Alteration::Rename(_)) {
        list_of(table, name)?;
    }
    let has = |column: &str| table.schema.index_of(column).is_ok();
    let change = match alteration {
        Alteration::AddColumn { column, if_not_exists } => {
            let column = declared_columns(context, &[column]).await?.remove(0);
            if if_not_exists && has(column.name()) {
                return Ok(Outcome::done(None));
            }
            check_storable(&column)?;
            Reshaping::AddColumn(column)
        }
        Alteration::DropColumn { column, if_exists: true } if !has(&column) => {
            return Ok(Outcome::done(None));
        }
        Alteration::DropColumn { column, .. } => {
            Reshaping::DropColumn(column, Body::without_files())
        }
        Alteration::RenameColumn { from, to } => Reshaping::RenameColumn { from, to },
        Alteration::Rename(to) => Reshaping::Rename(to),
    };
    reshape(context, name, change, Vec::new()).await
}

/// A column that Parquet cannot hold would make every later write fail.
fn check_storable(column: &Field) -> Result<()> {
    let row = RecordBatch::try_from_iter([(column.name(), new_null_array(column.data_type(), 1))])?;
    if parquet_writer(row.schema()).is_ok_and(|mut writer| writer.write(&row).is_ok()) {
        return Ok(());
    }
    invalid!("a table cannot store the type of {}; keep its parts as numbers", column.name())
}

pub async fn refresh(context: &Context, name: &str) -> Result<Outcome> {
    let table = context.catalog.table(name)?;
    let Body::External(mut source) = table.body.clone() else {
        return invalid!(
            "{name} is not an external table; only those have files that gain columns"
        );
    };
    let schema = source.refresh(&table.schema, &context.engine.stores, &context.state()?).await?;
    let columns = schema.fields().iter().map(|column| column.name().as_str());
    let added: Vec<&str> =
        columns.filter(|column| table.schema.index_of(column).is_err()).collect();
    if added.is_empty() {
        return Ok(Outcome::done(Some(format!("The files of {name} have no new column."))));
    }
    let notice = format!("New columns of {name}: {}.", added.join(", "));
    reshape(context, name, Reshaping::Refresh(schema, Body::External(source)), vec![notice]).await
}

async fn reshape(
    context: &Context,
    name: &str,
    change: Reshaping,
    mut notices: Vec<String>,
) -> Result<Outcome> {
    let before = context.catalog.table(name)?;
    let mut after = Catalog::clone(&context.catalog);
    after.reshape(name, change.clone())?;
    let after = Arc::new(after);
    let views = views_of(&context.catalog, name);
    let mut view_columns = Vec::new();
    for (view, sql) in &views {
        view_columns
            .extend(columns_after(context, view, sql, &after).await?.map(|own| (view, own)));
    }
    let apply = |catalog: &mut Catalog| {
        let latest = catalog.table(name)?;
        let is_alike =
            latest.id == before.id && latest.body == before.body && latest.schema == before.schema;
        if !is_alike || views_of(catalog, name) != views {
            return Err(changed_meanwhile());
        }
        for (view, columns) in &view_columns {
            catalog.table_mut(view)?.schema = Arc::clone(columns);
        }
        catalog.reshape(name, change.clone())
    };
    notices.extend(match change {
        Reshaping::DropColumn(..) => {
            context.commit_rows(&narrowed(context, name, after.table(name)?).await?, apply).await?
        }
        _ => context.commit(apply).await?,
    });
    if let Reshaping::Rename(_) = change {
        context.engine.cache.remove(name);
    }
    Ok(Outcome::noting(&notices))
}

/// Writes all rows again with the columns of `narrower`, so that no file keeps a dropped value.
async fn narrowed(context: &Context, name: &str, narrower: &Table) -> Result<Draft> {
    context.wait_for_turn().await;
    let tables =
        Tables::new(Arc::clone(&context.catalog), context.state()?, context.engine.storage.clone());
    let files = tables.files(name)?;
    let kept = narrower.schema.fields().iter().map(|column| files.schema.index_of(column.name()));
    let kept = kept.collect::<Result<Vec<usize>, _>>()?;
    let table = Arc::new(NumberedTable::new(files)?);
    let rows =
        all_rows(Arc::clone(&table), table.files(&tables.state).await?, tables.state.clone());
    let rows = rows.map(move |batch| Ok(batch?.project(&kept)?));
    let mut draft = drafts::write(context, narrower, rows.boxed()).await?;
    draft.basis = tables.basis(name);
    Ok(draft)
}

/// The views that read a table, with their definitions.
fn views_of(catalog: &Catalog, table: &str) -> BTreeMap<String, String> {
    let reading = |(name, view): (&String, &Arc<Table>)| match &view.body {
        Body::View(sql) if catalog.reached_from([name.clone()]).contains(table) => {
            Some((name.clone(), sql.clone()))
        }
        _ => None,
    };
    catalog.tables.iter().filter_map(reading).collect()
}

/// A view's columns under the catalog `after`, or `None` if it was broken already. Only a `*` may
/// come to mean more.
async fn columns_after(
    context: &Context,
    view: &str,
    sql: &str,
    after: &Arc<Catalog>,
) -> Result<Option<SchemaRef>> {
    let _planning = meter::planning();
    meter::allow(2.0);
    let resolver = |catalog: &Arc<Catalog>| -> Result<_> {
        let tables =
            Tables::new(Arc::clone(catalog), context.state()?, context.engine.storage.clone());
        Ok(Resolver::new(tables, &context.engine, Access::Exact, context))
    };
    let Ok(old) = resolver(&context.catalog)?.view(view, sql, 0).await else { return Ok(None) };
    let resolver = resolver(after)?;
    match resolver.view(view, sql, 0).await.and_then(|new| Ok((resolver.mend(new.clone())?, new))) {
        Ok((mended, new)) if keeps_meaning(&old, &new)? => {
            Ok(Some(stored_schema(mended.schema().inner())))
        }
        _ => invalid!(
            "that would break the view {view}, or change its rows; replace or DROP the view first"
        ),
    }
}

/// One step of a plan, as far as a table's columns can change it.
#[derive(PartialEq)]
enum Step {
    Shows(Vec<String>),
    /// It compares whole rows of so many columns.
    Distinct(usize),
    Other(Vec<String>),
}

fn steps(plan: &LogicalPlan) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    plan.apply_with_subqueries(|node| {
        let exprs = node.expressions().iter().map(ToString::to_string).collect();
        steps.push(match node {
            LogicalPlan::Projection(_) => Step::Shows(exprs),
            LogicalPlan::Distinct(_) => Step::Distinct(node.schema().fields().len()),
            _ => Step::Other(exprs),
        });
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(steps)
}

fn keeps_meaning(old: &LogicalPlan, new: &LogicalPlan) -> Result<bool> {
    let is_kept = |pair: (&Step, &Step)| match pair {
        (Step::Shows(old), Step::Shows(new)) => old.iter().all(|own| new.contains(own)),
        (old, new) => old == new,
    };
    let old = steps(old)?;
    let new = steps(new)?;
    Ok(old.len() == new.len() && old.iter().zip(&new).all(is_kept))
}
