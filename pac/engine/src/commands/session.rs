//! SET and KILL.

use pac_catalog::auth::SignedIn;
use pac_catalog::settings;
use pac_common::{Result, invalid};

use crate::context::Context;
use crate::outcome::Outcome;

/// A session is kept in the store, with its settings.
const MAX_VALUE_BYTES: usize = 256;

/// Changes one of the session's settings, or resets it for `None`.
pub async fn set(context: &Context, name: &str, value: Option<String>) -> Result<Outcome> {
    if value.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
        return invalid!("a setting's value has at most {MAX_VALUE_BYTES} bytes");
    }
    match (&value, context.analyst()) {
        (Some(value), Some(_)) => context.inherited.check_analyst_may_set(name, value)?,
        // Setting it on a copy checks the value.
        (Some(value), None) => context.inherited.clone().set(name, value)?,
        (None, _) => settings::check_name(name)?,
    }
    let change = |session: &mut SignedIn| match &value {
        Some(value) => drop(session.settings.insert(name.to_owned(), value.clone())),
        None => drop(session.settings.remove(name)),
    };
    context.identity.change(&context.engine, change).await.map(|()| Outcome::done(None))
}

/// Cancels a running statement. An analyst can end only their own.
pub fn kill(context: &Context, id: &str) -> Result<Outcome> {
    match context
        .engine
        .queries
        .all()
        .get(id)
        .filter(|running| context.analyst().is_none_or(|own| own == running.user))
    {
        Some(running) => running.cancel.cancel(),
        None => {
            return invalid!(
                "no query {id} that you may end is running on this scheduler; SHOW QUERIES lists \
                 them"
            );
        }
    }
    Ok(Outcome::done(None))
}
