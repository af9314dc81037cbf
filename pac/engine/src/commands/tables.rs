//! Tables, views and their policy.

use arrow::datatypes::Field;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::parser::CreateExternalTable;
use datafusion::sql::sqlparser::ast::Value;
use pac_catalog::catalog::{Body, Catalog, Table};
use pac_catalog::files::Draft;
use pac_common::{Error, Result, TableName, invalid, new_id};
use pac_sql::policy::{PolicyChange, TablePolicy};
use pac_storage::sources::{FileType, Options, Request, Source, stored_schema};

use crate::context::Context;
use crate::outcome::Outcome;
use crate::resolver::Access;
use crate::statement::{self, Admin, CreateView, DropKind, Statement, table_name};

/// What to do if a table's name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfExists {
    Fail,
    Keep,
    Replace,
}

impl IfExists {
    /// From the clauses IF NOT EXISTS and OR REPLACE. The second wins.
    pub fn new(if_not_exists: bool, or_replace: bool) -> Self {
        match (if_not_exists, or_replace) {
            (_, true) => Self::Replace,
            (true, _) => Self::Keep,
            _ => Self::Fail,
        }
    }

    /// Whether the statement has nothing to do.
    pub fn skips(self, catalog: &Catalog, name: &str) -> Result<bool> {
        match (catalog.tables.contains_key(name), self) {
            (true, Self::Fail) => invalid!(
                "the table {name} exists already; DROP it first, or write CREATE OR REPLACE"
            ),
            (exists, _) => Ok(exists && self == Self::Keep),
        }
    }
}

/// An OPTIONS clause, with each value as text.
pub fn options_of(options: Vec<(String, Value)>) -> Options {
    Options::new(options.into_iter().map(|(name, value)| {
        (name, value.clone().into_string().unwrap_or_else(|| value.to_string()))
    }))
}

/// Adds a table to the catalog, with the rows of `draft` if it has any.
pub async fn add_table(
    context: &Context,
    name: &str,
    table: Table,
    draft: Option<&Draft>,
    if_exists: IfExists,
) -> Result<Outcome> {
    let add = |catalog: &mut Catalog| {
        if if_exists.skips(catalog, name)? {
            return Ok(None);
        }
        if context.has_read_exact_rows() || context.has_read_undeclared_rows() {
            catalog.check_takes_closed_rows(name, &table)?;
        }
        catalog.put_table(name, table.clone()).map(Some)
    };
    let added = match draft {
        Some(draft) => context.commit_rows(draft, add).await?,
        None => context.commit(add).await?,
    };
    let Some(notices) = added else { return Ok(Outcome::done(None)) };
    context.engine.cache.remove(name);
    Ok(Outcome::noting(&notices))
}

pub async fn create_external_table(
    context: &Context,
    create: CreateExternalTable,
    policy: TablePolicy,
) -> Result<Outcome> {
    let name = table_name(&create.name)?;
    let if_exists = IfExists::new(create.if_not_exists, create.or_replace);
    if if_exists.skips(&context.catalog, &name)? {
        return Ok(Outcome::done(None));
    }
    let ([location], false, []) =
        (&create.locations[..], create.temporary || create.unbounded, &create.order_exprs[..])
    else {
        return invalid!(
            "an external table takes one LOCATION, which may be a glob, and no TEMPORARY, \
             UNBOUNDED or WITH ORDER"
        );
    };
    let request = Request {
        location: location.clone(),
        file_type: FileType::parse(&create.file_type)?,
        columns: declared_columns(context, &create.columns).await?,
        partitioned_by: create
            .table_partition_cols
            .iter()
            .map(|column| column.trim_matches('"').to_lowercase())
            .collect(),
        options: options_of(create.options),
    };
    let (source, schema) =
        Source::detect(request, &context.engine.stores, &context.state()?).await?;
    add_table(
        context,
        &name,
        Table { policy, ..Table::new(schema, Body::External(source)) },
        None,
        if_exists,
    )
    .await
}

/// The Arrow types of SQL column definitions, as DataFusion reads them.
pub async fn declared_columns(
    context: &Context,
    columns: &[impl std::fmt::Display],
) -> Result<Vec<Field>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let definitions: Vec<String> = columns.iter().map(ToString::to_string).collect();
    if let Statement::Admin(admin) =
        statement::parse(&format!(r##"CREATE TABLE "#new" ({})"##, definitions.join(", ")))?
        && let Admin::CreateTable(create, _) = *admin
        && let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) =
            context.resolver(context.state()?, Access::Governed).plan(create).await?
    {
        return Ok(stored_schema(table.input.schema().inner())
            .fields()
            .iter()
            .map(|field| field.as_ref().clone())
            .collect());
    }
    Err(Error::Internal("column definitions make no table".into()))
}

pub async fn create_view(context: &Context, create: CreateView) -> Result<Outcome> {
    let resolver = context.resolver(context.state()?, Access::Governed);
    let plan = resolver.mend(resolver.plan(create.statement).await?)?;
    let LogicalPlan::Ddl(DdlStatement::CreateView(view)) = plan else {
        return invalid!("this kind of view is not supported");
    };
    let name = TableName::try_from(&view.name)?;
    if view.or_replace && context.catalog.tables.get(&*name).is_some_and(|table| !table.is_view()) {
        return invalid!("{name} is a table, which a view cannot replace; DROP it first");
    }
    add_table(
        context,
        &name,
        Table::new(stored_schema(view.input.schema().inner()), Body::View(create.text)),
        None,
        IfExists::new(create.if_not_exists, view.or_replace),
    )
    .await
}

pub async fn drop_tables(
    context: &Context,
    names: &[String],
    if_exists: bool,
    kind: DropKind,
) -> Result<Outcome> {
    let remove = |catalog: &mut Catalog| {
        let present: Vec<&String> =
            names.iter().filter(|name| !if_exists || catalog.tables.contains_key(*name)).collect();
        for name in &present {
            let is_view = catalog.table(name)?.is_view();
            if is_view != (kind == DropKind::View) {
                return invalid!("use DROP {} for {name}", if is_view { "VIEW" } else { "TABLE" });
            }
        }
        catalog.remove_tables(names)
    };
    let notices = context.commit(remove).await?;
    names.iter().for_each(|name| context.engine.cache.remove(name));
    Ok(Outcome::noting(&notices))
}

pub async fn alter_table(context: &Context, name: &str, change: &PolicyChange) -> Result<Outcome> {
    let notices = context.commit(|catalog| catalog.alter_policy(name, change)).await?;
    Ok(Outcome::noting(&notices))
}

pub async fn set_options(
    context: &Context,
    name: &str,
    options: Vec<(String, String)>,
) -> Result<Outcome> {
    let change = |catalog: &mut Catalog| {
        let Table { id, body: Body::External(source), .. } = catalog.table_mut(name)? else {
            return invalid!("{name} is not an external table, and has no options");
        };
        // What was cached or answered under the old options goes by the old id.
        *id = new_id();
        source.set_options(Options::new(options.clone()))
    };
    context.commit(change).await.map(|()| Outcome::done(None))
}

pub async fn cache(context: &Context, name: &str) -> Result<Outcome> {
    let resolver = context.resolver(context.state()?, Access::Exact);
    // This fails for a view or an unknown name.
    resolver.tables.files(name)?;
    if context.engine.config.cluster.is_some() {
        let unit = resolver.tables.policy.unit_table(name);
        if unit.is_some() {
            context.engine.cache.add_on_executors(name);
        }
        return Ok(Outcome::done(match unit {
            Some(unit) if context.catalog.layouts.contains_key(unit) => None,
            Some(unit) => Some(format!(
                "{name} is not cached yet: executors keep only a layout's rows. Run CREATE LAYOUT ON {unit}."
            )),
            None => Some(format!("{name} is not cached: on a cluster, executors read its files.")),
        }));
    }
    context.wait_for_turn().await;
    context.engine.cache.add(name, &resolver.tables).await?;
    Ok(Outcome::done(None))
}

pub fn uncache(context: &Context, name: &str) -> Result<Outcome> {
    // This fails for a view or an unknown name.
    context.resolver(context.state()?, Access::Exact).tables.files(name)?;
    context.engine.cache.remove(name);
    Ok(Outcome::done(None))
}
