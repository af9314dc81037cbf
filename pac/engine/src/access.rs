//! Whether the user of a running statement could still start it.

use std::time::Duration;

use pac_common::{Code, Error, Result};
use pac_sql::policy::TableKind;

use crate::context::Context;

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
        for name in resolver.named_tables() {
            if now.catalog.tables.get(&name).is_some_and(|table| !table.is_granted_to(analyst)) {
                return lost(Code::NotGranted, format!("your grant on {name} was revoked"));
            }
        }
        for name in resolver.tables.touched() {
            let was_public = resolver.tables.policy.kind(&name) == TableKind::Public;
            if was_public && policy.of(&name).is_some() && policy.kind(&name) != TableKind::Public {
                return lost(Code::Policy, format!("{name} ceased to be public"));
            }
        }
    }
    Ok(())
}
