//! Users, grants and default settings.

use pac_catalog::auth;
use pac_catalog::budget::Budget;
use pac_catalog::catalog::{Catalog, PUBLIC, User};
use pac_catalog::settings::{self, Overrides, Settings};
use pac_common::{Result, invalid, new_id};

use crate::context::Context;
use crate::outcome::Outcome;
use crate::statement::{Grant, GrantAction, UserChange};

fn set_default(defaults: &mut Overrides, name: &str, value: Option<&String>) -> Result<()> {
    match value {
        Some(value) => Settings::check_default(name, value)
            .map(|()| defaults.insert(name.to_owned(), value.clone())),
        None => settings::check_name(name).map(|()| defaults.remove(name)),
    }
    .map(drop)
}

fn check_an_admin_remains(before: &Catalog, after: &Catalog) -> Result<()> {
    let has_admin = |catalog: &Catalog| catalog.users.values().any(|user| user.admin);
    if has_admin(before) && !has_admin(after) {
        invalid!("this would leave no admin; create another one first")
    } else {
        Ok(())
    }
}

/// Whether a statement makes a user or changes one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UserAction {
    Create,
    Alter,
}

/// CREATE USER and ALTER USER.
pub async fn change_user(
    context: &Context,
    action: UserAction,
    name: &str,
    mut changes: Vec<UserChange>,
) -> Result<Outcome> {
    let creates = action == UserAction::Create;
    if name == PUBLIC || name.is_empty() || name.contains(':') {
        return invalid!("a user's name cannot be empty, be PUBLIC or hold a colon");
    }
    let has = |test: fn(&UserChange) -> bool| changes.iter().any(test);
    if changes.is_empty() || (creates && !has(|change| matches!(change, UserChange::Password(_)))) {
        return invalid!("after the user's name write PASSWORD '...'");
    }
    let budget = if has(|change| matches!(change, UserChange::Admin(true))) {
        Budget::UNLIMITED
    } else {
        Budget::ANALYST
    };
    // Hashing is slow, so it stays outside the update, which may be repeated.
    for change in &mut changes {
        if let UserChange::Password(password) = change {
            *password = auth::hash_password(password).await?;
        }
    }
    let apply = |catalog: &mut Catalog| {
        let new = User {
            id: new_id(),
            password: String::new(),
            admin: false,
            budget,
            share: None,
            settings: Overrides::new(),
        };
        if creates && catalog.users.insert(name.to_owned(), new).is_some() {
            return invalid!("the user {name} exists already");
        }
        let user = catalog.user_mut(name)?;
        for change in &changes {
            match change {
                UserChange::Password(hash) => user.password.clone_from(hash),
                UserChange::Admin(admin) => user.admin = *admin,
                UserChange::Budget(budget) => user.budget = *budget,
                UserChange::Share(share) => user.share = Some(*share),
                UserChange::Setting(name, value) => {
                    set_default(&mut user.settings, name, value.as_ref())?
                }
            }
        }
        let credential = auth::credential_of(user);
        check_an_admin_remains(&context.catalog, catalog).map(|()| credential)
    };
    let credential = context.commit(apply).await?;
    if name == context.signed_in.user {
        // A new password ends the user's other sessions, but not the one that set it.
        context
            .identity
            .change(&context.engine, |session| session.credential.clone_from(&credential))
            .await?;
    }
    Ok(Outcome::done(None))
}

pub async fn drop_user(context: &Context, name: &str, if_exists: bool) -> Result<Outcome> {
    let apply = |catalog: &mut Catalog| {
        if catalog.users.remove(name).is_none() {
            // The lookup gives the usual error for an unknown user.
            return if if_exists { Ok(()) } else { catalog.user_mut(name).map(drop) };
        }
        for table in catalog.tables.values_mut().filter(|table| table.grants.contains(name)) {
            std::sync::Arc::make_mut(table).grants.remove(name);
        }
        check_an_admin_remains(&context.catalog, catalog)
    };
    context.commit(apply).await.map(|()| Outcome::done(None))
}

pub async fn alter_system(context: &Context, name: &str, value: Option<String>) -> Result<Outcome> {
    context
        .commit(|catalog| set_default(&mut catalog.settings, name, value.as_ref()))
        .await
        .map(|()| Outcome::done(None))
}

/// Lets budgets be spent again after a restore.
pub async fn resume_budgets(context: &Context) -> Result<Outcome> {
    let restored = context.commit(|catalog| Ok(catalog.restored.take())).await?;
    let notice = match restored {
        Some(_) => "What was spent between the backup and the restore can be spent again.",
        None => "No restore was holding the budgets.",
    };
    Ok(Outcome::done(Some(notice.to_owned())))
}

/// GRANT and REVOKE.
pub async fn grant(context: &Context, grant: Grant) -> Result<Outcome> {
    let apply = |catalog: &mut Catalog| {
        for user in grant.users.iter().filter(|user| *user != PUBLIC) {
            catalog.user_mut(user)?;
        }
        let tables =
            grant.tables.clone().unwrap_or_else(|| catalog.tables.keys().cloned().collect());
        if grant.action == GrantAction::Grant {
            return catalog.grant(&tables, &grant.users);
        }
        let mut notices = Vec::new();
        for name in tables {
            let table = catalog.table_mut(&name)?;
            table.grants.retain(|user| !grant.users.contains(user));
            if table.grants.contains(PUBLIC) {
                notices.push(format!("{name} is still granted to PUBLIC."));
            }
        }
        Ok(notices)
    };
    Ok(Outcome::noting(&context.commit(apply).await?))
}
