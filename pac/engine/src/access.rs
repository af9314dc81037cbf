//! Whether the user of a running statement could still start it.

use std::collections::BTreeSet;
use std::time::Duration;

use pac_catalog::catalog::Table;
use pac_common::{Code, Error, Result};
use pac_sql::policy::TableKind;

use crate::context::Context;
use crate::tables::Tables;

/// How soon a running statement notices a change that another scheduler has made.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Ends only once the user may not run this statement any more.
pub async fn loss(context: &Context) -> Error {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        match check(context).await {
            // While the store is away, nothing can be revoked either.
            Ok(()) | Err(Error::Unavailable(_)) => {}
            Err(error) => return error,
        }
    }
}

/// Fails if the user could not start this statement now. A table that has only been dropped
/// takes nothing away.
pub async fn check(context: &Context) -> Result<()> {
    let now = context.identity.caller(&context.engine).await?;
    let Some(analyst) = now.analyst() else { return Ok(()) };
    let lost = |code: Code, what: String| {
        Err(code.refuse(format!("{what} while the statement ran"), "ask an admin").into())
    };
    if context.user.admin {
        return lost(Code::AdminOnly, "you ceased to be an admin".into());
    }
    let policy = now.catalog.shared_policy();
    for resolver in context.resolvers.lock().iter() {
        let Tables { catalog: then, policy: policy_then, .. } = resolver.tables.as_ref();
        // A table that has been renamed is still being read.
        let name_now = |name: &String| {
            let id = &then.tables.get(name)?.id;
            let same_name = now.catalog.tables.get_key_value(name);
            let renamed = || now.catalog.tables.iter().find(|(_, table)| table.id == *id);
            same_name.filter(|(_, table)| table.id == *id).or_else(renamed).or(same_name)
        };
        for name in resolver.named_tables() {
            if name_now(&name).is_some_and(|(_, table)| !table.is_granted_to(analyst)) {
                return lost(Code::NotGranted, format!("your grant on {name} was revoked"));
            }
        }
        for name in resolver.tables.touched() {
            let Some((own, table)) = name_now(&name).filter(|(_, table)| !table.is_view()) else {
                continue;
            };
            if policy_then.kind(&name) == TableKind::Public && policy.kind(own) != TableKind::Public
            {
                return lost(Code::Policy, format!("{name} ceased to be public"));
            }
            // An UPDATE may since have put secrets into it.
            let before = then.table(&name)?;
            let open = &stored_columns(before, before.schema.fields().iter().map(|own| own.name()))
                - &stored_columns(before, &policy_then.protected_columns(&name));
            if before.id == table.id
                && !open.is_disjoint(&stored_columns(table, &policy.protected_columns(own)))
            {
                return lost(Code::Policy, "a column became protected".into());
            }
        }
    }
    Ok(())
}

/// The names that `columns` have in the table's files, which no renaming changes.
fn stored_columns<'a>(
    table: &Table,
    columns: impl IntoIterator<Item = &'a String>,
) -> BTreeSet<String> {
    columns.into_iter().map(|name| table.stored_names.0.get(name).unwrap_or(name).clone()).collect()
}
