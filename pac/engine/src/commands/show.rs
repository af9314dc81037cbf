//! SHOW.

use arrow::array::RecordBatch;
use pac_catalog::auth::Utility;
use pac_catalog::catalog::User;
use pac_catalog::{audit, settings};
use pac_common::Result;
use pac_common::columns::{batch, counts, flags, floats, texts, times};
use pac_sql::policy::Link;

use super::budgets::{show_budgets, show_privacy_budgets};
use super::check_privacy::{check_privacy, no_faults};
use super::layouts::{layout_columns, show_layouts};
use crate::context::Context;
use crate::information_schema::{TableInfo, visible_tables};
use crate::statement::Show;

fn describe_link(link: &Link) -> String {
    format!(
        "({}) REFERENCES {} ({})",
        link.columns.join(", "),
        link.parent,
        link.parent_columns.join(", ")
    )
}

/// How much of a result the caller has a use for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needed {
    /// Nothing slow is done, and the rows mean nothing.
    Columns,
    Rows,
}

pub async fn show(context: &Context, show: &Show, needed: Needed) -> Result<RecordBatch> {
    if matches!(
        show,
        Show::Users
            | Show::Grants
            | Show::Executors
            | Show::Layouts
            | Show::Audit(_)
            | Show::Utility
            | Show::CheckPrivacy
    ) {
        context.require_admin(
            "see users, grants, executors, layouts, the audit log or exact counts",
        )?;
    }
    match show {
        Show::Privacy if needed == Needed::Columns => show_privacy(Vec::new()),
        Show::Privacy => show_privacy(visible_tables(&context.catalog, context.analyst())),
        Show::PrivacyBudget => show_privacy_budgets(context).await,
        Show::PublicValues => show_public_values(context),
        Show::Budget => show_budgets(context).await,
        Show::Users => show_users(context),
        Show::Grants => {
            let grants: Vec<_> = context
                .catalog
                .tables
                .iter()
                .flat_map(|(name, table)| table.grants.iter().map(move |user| (name, user)))
                .collect();
            batch([
                ("table_name", texts(grants.iter().map(|(table, _)| Some(table)))),
                ("grantee", texts(grants.iter().map(|(_, user)| Some(user)))),
            ])
        }
        Show::Executors => show_executors(context).await,
        Show::Layouts if needed == Needed::Columns => layout_columns(context),
        Show::Layouts => show_layouts(context).await,
        Show::Queries => show_queries(context),
        Show::Audit(_) if needed == Needed::Columns => show_audit(context, 1).await,
        Show::Audit(count) => show_audit(context, *count).await,
        Show::Utility => {
            let utility = context.signed_in.utility;
            let column = |field: fn(&Utility) -> Option<f64>| floats(utility.as_ref().map(field));
            batch([
                ("mape", column(|own| own.mape)),
                ("recall", column(|own| own.recall)),
                ("precision", column(|own| own.precision)),
                ("level", texts(utility.map(|own| own.level.map(<&str>::from)))),
                ("epsilon", column(|own| own.epsilon)),
            ])
        }
        Show::Settings(name) => show_settings(context, name.as_deref()),
        Show::CheckPrivacy if needed == Needed::Columns => no_faults(),
        Show::CheckPrivacy => check_privacy(context).await,
    }
}

fn show_privacy(mut tables: Vec<TableInfo>) -> Result<RecordBatch> {
    tables.retain(|table| !table.is_view);
    let list = |columns: &[String]| (!columns.is_empty()).then(|| columns.join(", "));
    let links = |table: &TableInfo| {
        let policy = table.policy();
        Vec::from_iter(policy.link.iter().chain(&policy.lookups).map(describe_link))
    };
    let kind = |table: &TableInfo| <&str>::from(table.kind());
    batch([
        ("table_name", texts(tables.iter().map(|table| Some(&table.name)))),
        ("kind", texts(tables.iter().map(|table| Some(kind(table))))),
        ("key", texts(tables.iter().map(|table| list(&table.policy().key)))),
        ("link", texts(tables.iter().map(|table| list(&links(table))))),
        ("protected", texts(tables.iter().map(|table| list(&table.protected())))),
    ])
}

fn show_public_values(context: &Context) -> Result<RecordBatch> {
    let tables = visible_tables(&context.catalog, context.analyst());
    let mut rows = Vec::new();
    for table in &tables {
        for (column, values) in &table.policy().public_values {
            rows.extend(values.iter().map(|value| (&table.name, column, value)));
        }
    }
    batch([
        ("table_name", texts(rows.iter().map(|row| Some(row.0)))),
        ("column_name", texts(rows.iter().map(|row| Some(row.1)))),
        ("value", texts(rows.iter().map(|row| row.2.as_ref()))),
    ])
}

fn show_users(context: &Context) -> Result<RecordBatch> {
    let users = &context.catalog.users;
    let settings = |user: &User| {
        user.settings
            .iter()
            .map(|(name, value)| format!("{name} = {value}"))
            .collect::<Vec<_>>()
            .join(", ")
    };
    batch([
        ("user_name", texts(users.keys().map(Some))),
        ("admin", flags(users.values().map(|user| user.admin))),
        ("budget", counts(users.values().map(|user| user.budget.cells))),
        (
            "period",
            texts(
                users.values().map(|user| user.budget.cells.map(|_| user.budget.per.to_string())),
            ),
        ),
        ("settings", texts(users.values().map(|user| Some(settings(user))))),
        ("share", floats(users.values().map(|user| Some(user.share())))),
    ])
}

async fn show_executors(context: &Context) -> Result<RecordBatch> {
    let executors = match &context.engine.config.cluster {
        Some(cluster) => cluster.executors().await,
        None => Vec::new(),
    };
    batch([
        ("id", texts(executors.iter().map(|executor| Some(&executor.id)))),
        ("address", texts(executors.iter().map(|executor| Some(&executor.address)))),
        ("cores", counts(executors.iter().map(|executor| Some(executor.cores)))),
        ("fetches", counts(executors.iter().map(|executor| Some(executor.fetches)))),
        ("tasks", counts(executors.iter().map(|executor| Some(executor.tasks)))),
        ("shuffle_bytes", counts(executors.iter().map(|executor| Some(executor.shuffle_bytes)))),
    ])
}

fn show_queries(context: &Context) -> Result<RecordBatch> {
    let mut queries = context.engine.queries.all();
    queries.retain(|id, query| {
        context.analyst().is_none_or(|own| own == query.user) && context.listing.id != *id
    });
    batch([
        ("id", texts(queries.keys().map(Some))),
        ("user_name", texts(queries.values().map(|query| Some(&query.user)))),
        ("started", times(queries.values().map(|query| query.started.timestamp_micros()))),
        (
            "state",
            texts(
                queries.values().map(|query| Some(if query.queued { "queued" } else { "running" })),
            ),
        ),
        ("sql", texts(queries.values().map(|query| Some(&query.sql)))),
        ("progress", floats(queries.values().map(|query| query.progress.share()))),
    ])
}

async fn show_audit(context: &Context, count: usize) -> Result<RecordBatch> {
    // A statement that has paid has a record already. While it runs, it is in SHOW QUERIES.
    let running = context.engine.queries.all();
    let mut records =
        audit::latest(context.engine.store(), count.saturating_add(running.len())).await?;
    records.retain(|record| !(record.is_unfinished() && running.contains_key(&record.id)));
    records.truncate(count);
    batch([
        ("time", times(records.iter().map(|record| record.time))),
        ("id", texts(records.iter().map(|record| Some(&record.id)))),
        ("user_name", texts(records.iter().map(|record| Some(&record.user)))),
        ("verdict", texts(records.iter().map(|record| Some(record.verdict.to_string())))),
        ("code", texts(records.iter().map(|record| record.code.as_ref()))),
        ("charge", counts(records.iter().map(|record| Some(record.charge)))),
        ("sql", texts(records.iter().map(|record| Some(&record.sql)))),
        ("note", texts(records.iter().map(|record| record.note.as_ref()))),
        ("level", texts(records.iter().map(|record| record.level.map(<&str>::from)))),
        ("epsilon", floats(records.iter().map(|record| record.epsilon))),
    ])
}

fn show_settings(context: &Context, name: Option<&str>) -> Result<RecordBatch> {
    let names = name.map_or(settings::NAMES.to_vec(), |name| vec![name]);
    let value = |name: &&str| match context
        .state()?
        .config_options()
        .entries()
        .into_iter()
        .find(|entry| entry.key == *name)
    {
        Some(entry) if entry.key == settings::TIME_ZONE => Ok(entry.value),
        Some(entry) => context.require_admin("see DataFusion's settings").map(|()| entry.value),
        None => context.settings.get(name).map(Some),
    };
    batch([
        ("name", texts(names.iter().map(Some))),
        ("value", texts(names.iter().map(value).collect::<Result<Vec<_>>>()?)),
    ])
}
