//! What each kind of statement does.

pub mod backup;
mod budgets;
mod change_rows;
mod check_privacy;
mod copy;
mod drafts;
mod explain;
mod layouts;
mod optimize;
mod query;
mod reshape;
mod rewrite;
mod session;
mod show;
mod tables;
mod users;
pub mod write;

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use pac_common::{Result, invalid};

use self::show::Needed;
use self::users::UserAction;
use crate::context::Context;
use crate::kept_plan::KeptPlan;
use crate::outcome::{Description, Outcome};
use crate::statement::{Admin, Statement};

/// Runs a statement with these parameters.
pub async fn execute(
    context: &Context,
    statement: Statement,
    values: Vec<ScalarValue>,
    kept: KeptPlan,
) -> Result<Outcome> {
    match statement {
        Statement::Query(query) => query::query(context, query, values, kept).await,
        Statement::Explain(query, kind) => {
            explain::explain(context, query, kind, values).await.map(Outcome::of_batch)
        }
        Statement::Show(show) => {
            show::show(context, &show, Needed::Rows).await.map(Outcome::of_batch)
        }
        Statement::Set(name, value) => session::set(context, &name, value).await,
        Statement::Kill(id) => session::kill(context, &id),
        // An analyst changes nothing, so there is nothing for a transaction to undo.
        Statement::Transaction if context.user.admin => {
            invalid!("there are no transactions: each statement commits by itself")
        }
        Statement::Idle | Statement::Transaction => Ok(Outcome::done(None)),
        Statement::Admin(statement) => {
            context.require_admin("change tables, users or the policy, or name a file")?;
            administer(context, *statement, values).await
        }
    }
}

async fn administer(
    context: &Context,
    statement: Admin,
    values: Vec<ScalarValue>,
) -> Result<Outcome> {
    match statement {
        Admin::CreateExternalTable(create, policy) => {
            tables::create_external_table(context, create, policy).await
        }
        Admin::CreateTable(create, policy) => write::create_table(context, create, policy).await,
        Admin::CreateView(create) => tables::create_view(context, create).await,
        Admin::Drop { names, if_exists, kind } => {
            tables::drop_tables(context, &names, if_exists, kind).await
        }
        Admin::AlterTable(name, change) => tables::alter_table(context, &name, &change).await,
        Admin::SetOptions(name, options) => tables::set_options(context, &name, options).await,
        Admin::Insert(insert) => write::insert(context, insert, vec![values]).await,
        Admin::ChangeRows(change) => change_rows::change_rows(context, &change, values).await,
        Admin::Optimize(name) => optimize::optimize(context, &name).await,
        Admin::Reshape(name, alteration) => reshape::alter(context, &name, alteration).await,
        Admin::RefreshTable(name) => reshape::refresh(context, &name).await,
        Admin::Copy(copy) => copy::copy(context, copy).await,
        Admin::Cache(name) => tables::cache(context, &name).await,
        Admin::Uncache(name) => tables::uncache(context, &name),
        Admin::CreateLayout { table, buckets } => layouts::create(context, &table, buckets).await,
        Admin::RefreshLayout(name) => layouts::refresh(context, &name).await,
        Admin::DropLayout(name) => layouts::drop_layout(context, &name).await,
        Admin::CreateUser(name, changes) => {
            users::change_user(context, UserAction::Create, &name, changes).await
        }
        Admin::AlterUser(name, changes) => {
            users::change_user(context, UserAction::Alter, &name, changes).await
        }
        Admin::DropUser { name, if_exists } => users::drop_user(context, &name, if_exists).await,
        Admin::AlterSystem(name, value) => users::alter_system(context, &name, value).await,
        Admin::ResumeBudgets => users::resume_budgets(context).await,
        Admin::Vacuum => context.engine.vacuum().await.map(|()| Outcome::done(None)),
        Admin::Grant(grant) => users::grant(context, grant).await,
    }
}

/// A statement's result and parameters. With `values`, it refuses what running would refuse.
pub async fn describe(
    context: &Context,
    statement: Statement,
    values: Option<Vec<ScalarValue>>,
) -> Result<Description> {
    let mut parameters = Arc::new(Schema::empty());
    let result = match statement {
        Statement::Query(query) => return query::describe(context, query, values).await,
        Statement::Explain(query, kind) => {
            // EXPLAIN PRIVACY has an answer also for a query that cannot be planned.
            parameters = query::parameters_of(context, query).await.unwrap_or(parameters);
            Some(explain::schema(kind)?)
        }
        Statement::Show(show) => Some(show::show(context, &show, Needed::Columns).await?.schema()),
        Statement::Admin(statement) if context.user.admin => {
            parameters = match *statement {
                Admin::Insert(insert) => query::parameters_of(context, insert).await?,
                Admin::ChangeRows(change) => change_rows::parameters_of(context, &change).await?,
                _ => parameters,
            };
            None
        }
        Statement::Admin(_)
        | Statement::Set(..)
        | Statement::Kill(_)
        | Statement::Idle
        | Statement::Transaction => None,
    };
    Ok(Description::new(result, parameters))
}
