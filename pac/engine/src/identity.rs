//! Who a session is. That is looked up for each statement, so a change to a user applies at once.

use std::sync::Arc;

use chrono::Utc;
use pac_catalog::auth::{self, SignedIn};
use pac_catalog::budget::Budget;
use pac_catalog::catalog::{Catalog, User};
use pac_catalog::settings::Settings;
use pac_catalog::store::{Entry, Retries, Transaction};
use pac_common::{Error, Result};
use parking_lot::Mutex;

use crate::engine::Engine;

/// Where a session's user and settings are kept.
#[derive(Clone)]
pub enum Identity {
    /// Whoever runs this process, who is an admin.
    Embedded(Arc<Mutex<SignedIn>>),
    /// In the store under this key, so that any scheduler can serve it.
    Stored(String),
}

/// A session's user and settings, and the catalog that they were read from.
pub struct Caller {
    pub catalog: Arc<Catalog>,
    pub signed_in: SignedIn,
    pub user: User,
    /// The settings before the session's own.
    pub inherited: Settings,
    pub settings: Settings,
}

impl Caller {
    /// The user's name, unless they are an admin.
    pub fn analyst(&self) -> Option<&str> {
        (!self.user.admin).then_some(&self.signed_in.user)
    }
}

fn signed_out() -> Error {
    Error::Unauthenticated("the session has ended or is unknown; sign in again".into())
}

async fn stored(engine: &Engine, key: &str) -> Result<Entry> {
    engine.store().get(key).await?.ok_or_else(signed_out)
}

impl Identity {
    pub fn embedded() -> Self {
        Self::Embedded(Arc::new(Mutex::new(SignedIn {
            user: "admin".into(),
            ..SignedIn::default()
        })))
    }

    /// Who this is at this moment.
    pub async fn caller(&self, engine: &Engine) -> Result<Caller> {
        let catalog = engine.catalog.current().await?;
        let (signed_in, user) = match self {
            Self::Embedded(own) => {
                let user = User {
                    id: "embedded".into(),
                    password: String::new(),
                    admin: true,
                    budget: Budget::UNLIMITED,
                    share: None,
                    settings: Default::default(),
                };
                (own.lock().clone(), user)
            }
            Self::Stored(key) => {
                let unstored = engine.unstored_sessions.lock().get(key).cloned();
                let signed_in = match unstored {
                    Some(signed_in) => signed_in,
                    None => stored(engine, key).await?.decode()?,
                };
                let is_current = |user: &&User| {
                    auth::credential_of(user) == signed_in.credential
                        && Utc::now().timestamp() < signed_in.expires
                };
                let user = catalog.users.get(&signed_in.user).filter(is_current).cloned();
                (signed_in, user.ok_or_else(signed_out)?)
            }
        };
        let inherited = Settings::inherited(user.admin, &catalog.settings, &user.settings)?;
        let settings = inherited.with_session(user.admin, &signed_in.settings)?;
        Ok(Caller { catalog, signed_in, user, inherited, settings })
    }

    /// Changes what the session remembers.
    pub async fn change(&self, engine: &Engine, change: impl Fn(&mut SignedIn)) -> Result<()> {
        let key = match self {
            Self::Embedded(own) => {
                change(&mut own.lock());
                return Ok(());
            }
            Self::Stored(key) => key,
        };
        if let Some(signed_in) = engine.unstored_sessions.lock().get_mut(key) {
            change(signed_in);
            return Ok(());
        }
        let mut retries = Retries::of("this session");
        loop {
            let entry = stored(engine, key).await?;
            let mut signed_in = entry.decode()?;
            change(&mut signed_in);
            let write = Transaction::default().expect(key, entry.version).put(key, &signed_in)?;
            if engine.store().commit(write).await? {
                return Ok(());
            }
            retries.back_off().await?;
        }
    }
}
