//! From a proof of who someone is to the token of a session.

use std::sync::Arc;

use chrono::Utc;
use pac_catalog::audit::{self, Author, Record, Shelf, Verdict};
use pac_catalog::auth::{self, Principal, SignedIn};
use pac_catalog::budget::Budget;
use pac_catalog::catalog::{Catalog, User};
use pac_catalog::migrations;
use pac_catalog::store::{Store, Transaction};
use pac_catalog::versions::CatalogStore;
use pac_common::{Error, Result, new_id};

use crate::engine::Engine;

/// When [`set_admin_password`] takes effect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetPassword {
    Always,
    IfNoAdmin,
}

impl Engine {
    /// Starts a session and returns its token. `peer` is the client's address.
    pub async fn sign_in(&self, name: &str, password: &str, peer: &str) -> Result<String> {
        self.start_session(self.check_password(name, password, peer).await?).await
    }

    async fn check_password(&self, name: &str, password: &str, peer: &str) -> Result<Principal> {
        self.throttle.check(name, peer)?;
        let user = self.catalog.current().await?.users.get(name).cloned();
        let turn = self.throttle.turn(peer, user.as_ref().is_some_and(|user| user.admin)).await;
        // Guesses that were sent together must not all get an answer.
        self.throttle.check(name, peer)?;
        let is_right = auth::is_password_of(user.as_ref(), password).await?;
        self.throttle.note(name, peer, is_right);
        drop(turn);
        self.metrics.sign_in(is_right);
        // An unknown name is left out: it may be a mistyped password.
        let known = if user.is_some() { name } else { "" };
        if let Some(user) = user.filter(|_| is_right) {
            return Ok(Principal { name: name.to_owned(), user });
        }
        tracing::warn!(peer, "a sign-in failed");
        let error = Error::Unauthenticated("wrong user name or password".into());
        let record = Record {
            verdict: Verdict::Failed,
            code: Some(error.kind().to_owned()),
            ..Record::now(known, format!("/* sign-in from {peer} */"))
        };
        if self.obstacles.check_room().is_err()
            || self.log.write(&record, Shelf::Free, Author::Other).await.is_err()
        {
            self.log.defer(&record, Shelf::Free)?;
        }
        Err(error)
    }

    async fn start_session(&self, principal: Principal) -> Result<String> {
        let token = auth::random_secret::<32>();
        let session = SignedIn {
            user: principal.name,
            credential: auth::credential_of(&principal.user),
            expires: (Utc::now() + self.config.token_lifetime).timestamp(),
            ..SignedIn::default()
        };
        if !principal.user.admin {
            self.obstacles.check_room()?;
        }
        let key = auth::token_key(&token);
        match self.store().commit(Transaction::default().put(&key, &session)?).await {
            Err(Error::Full(_)) if principal.user.admin => {
                let mut unstored = self.unstored_sessions.lock();
                unstored.retain(|_, session| Utc::now().timestamp() < session.expires);
                unstored.insert(key, session);
            }
            committed => drop(committed.map_err(Error::without_doubt)?),
        }
        Ok(token)
    }
}

/// Sets the password of the user `admin`, creating them if need be. Returns the password if it
/// made one up.
pub async fn set_admin_password(
    store: &Arc<dyn Store>,
    password: Option<String>,
    when: SetPassword,
) -> Result<Option<String>> {
    migrations::bring_up_to_date(store.as_ref()).await?;
    let catalogs = CatalogStore::new(Arc::clone(store));
    let is_needless = |catalog: &Catalog| {
        when == SetPassword::IfNoAdmin && catalog.users.values().any(|user| user.admin)
    };
    if is_needless(&*catalogs.current().await?) {
        return Ok(None);
    }
    let is_made_up = password.is_none();
    let password = password.unwrap_or_else(auth::random_secret::<15>);
    let hash = auth::hash_password(&password).await?;
    let set = |catalog: &mut Catalog| {
        // Another scheduler may have made an admin meanwhile.
        if is_needless(catalog) {
            return Ok(None);
        }
        let new = || User {
            id: new_id(),
            password: String::new(),
            admin: true,
            budget: Budget::UNLIMITED,
            share: None,
            settings: Default::default(),
        };
        let admin = catalog.users.entry("admin".to_owned()).or_insert_with(new);
        admin.password.clone_from(&hash);
        admin.admin = true;
        Ok(is_made_up.then(|| password.clone()))
    };
    let made_up = catalogs.update(set).await?;
    let record =
        Record::now("", "/* the password of admin is set from the command line */".to_owned());
    audit::append(store.as_ref(), audit::LASTING, &record).await?;
    Ok(made_up)
}
