//! SHOW BUDGET and SHOW PRIVACY BUDGET.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use chrono::Utc;
use pac_catalog::budget::Budget;
use pac_catalog::ledger::Account;
use pac_common::Result;
use pac_common::columns::{batch, counts, flags, floats, texts};
use pac_sql::Claim;

use crate::context::Context;

/// A row of SHOW BUDGET.
struct Spending<'a> {
    user: &'a str,
    budget: Budget,
    spent: u64,
}

/// An analyst's own budget; for an admin, theirs and then everyone else's.
pub async fn show_budgets(context: &Context) -> Result<RecordBatch> {
    let others = context
        .catalog
        .users
        .iter()
        .filter(|(_, user)| context.user.admin && user.id != context.user.id);
    let users: Vec<_> =
        [(&context.signed_in.user, &context.user)].into_iter().chain(others).collect();
    let store = &context.engine.config.store;
    let accounts: Vec<Account> =
        users.iter().map(|(_, user)| Account::new(store, &context.catalog, user)).collect();
    let spent = match accounts.as_slice() {
        [own] => vec![own.spent().await?],
        all => Account::spent_by(store.as_ref(), all).await?,
    };
    let rows = users.into_iter().zip(spent);
    let rows: Vec<Spending> = rows
        .map(|((name, user), spent)| Spending { user: name, budget: user.budget, spent })
        .collect();
    let today = Utc::now().date_naive();
    let remaining = |row: &Spending| row.budget.cells.map(|cells| cells.saturating_sub(row.spent));
    let renews = |row: &Spending| {
        row.budget.cells.and(row.budget.per.renewal(today)).map(|day| day.to_string())
    };
    batch([
        ("user_name", texts(rows.iter().map(|row| Some(row.user)))),
        ("budget", counts(rows.iter().map(|row| row.budget.cells))),
        ("period", texts(rows.iter().map(|row| Some(row.budget.per.to_string())))),
        ("spent", counts(rows.iter().map(|row| Some(row.spent)))),
        ("remaining", counts(rows.iter().map(remaining))),
        ("renews", texts(rows.iter().map(renews))),
    ])
}

/// The account of each unit table whose rows the user may query, and their share of it.
pub async fn show_privacy_budgets(context: &Context) -> Result<RecordBatch> {
    let policy = context.catalog.shared_policy();
    let tables = context.catalog.tables.iter();
    let granted =
        tables.filter(|(_, table)| context.analyst().is_none_or(|user| table.is_granted_to(user)));
    let (views, tables): (Vec<_>, Vec<_>) = granted.partition(|(_, table)| table.is_view());
    let reached = context.catalog.reached_from(views.into_iter().map(|(name, _)| name.clone()));
    let names = tables.into_iter().map(|(name, _)| name).chain(&reached);
    let units: BTreeSet<&str> = names.filter_map(|name| policy.unit_table(name)).collect();
    let mut rows = Vec::new();
    for table in units {
        let declared = policy.of(table).and_then(|own| own.budget);
        let claim =
            Claim { table: table.to_owned(), declared, epsilon: context.settings.privacy.epsilon };
        rows.push((context.account().balance(&claim).await?, claim));
    }
    let balances = || rows.iter().map(|(balance, _)| balance);
    let claims = || rows.iter().map(|(_, claim)| claim);
    let rounded = |value: f64| Some((value * 1e6).round() / 1e6);
    batch([
        ("table_name", texts(claims().map(|claim| Some(&claim.table)))),
        ("enforced", flags(claims().map(|claim| claim.declared.is_some()))),
        ("epsilon", floats(claims().map(|claim| Some(claim.budget().epsilon)))),
        ("delta", floats(claims().map(|claim| Some(claim.budget().delta)))),
        ("epsilon_spent", floats(balances().map(|own| rounded(own.epsilon_spent)))),
        ("share", floats(balances().map(|_| Some(context.user.share())))),
        ("share_spent", floats(balances().map(|own| rounded(own.share_spent)))),
        ("queries_left", counts(balances().map(|own| Some(own.queries_left)))),
        ("renews", texts(balances().map(|own| own.renews.map(|day| day.to_string())))),
    ])
}
