//! Passwords, the throttle on guessing them, and the tokens of signed-in sessions.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use argon2::password_hash::{PasswordHash, SaltString};
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use pac_common::{Error, Result, invalid};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::catalog::User;
use crate::settings::Overrides;
use crate::store::{self, Entry, Page, Store};

/// Each hash takes 19 MiB, so a flood of sign-ins must queue.
static HASHERS: Semaphore = Semaphore::const_new(2);
/// Admins do not wait in that queue.
static ADMINS_HASHER: Semaphore = Semaphore::const_new(1);

const TOKENS: &str = "token/";
/// Maintenance ends the oldest sessions of a user who has more.
const MAX_SESSIONS: usize = 1000;

const FREE_FAILURES: u32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const FORGET_AFTER: Duration = Duration::from_secs(900);

/// A secret of `BYTES` random bytes, as text.
pub fn random_secret<const BYTES: usize>() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; BYTES]>())
}

/// A salted Argon2id hash, as a PHC string.
pub async fn hash_password(password: &str) -> Result<String> {
    if password.is_empty() {
        return invalid!("a password cannot be empty");
    }
    let password = password.to_owned();
    let _turn = HASHERS.acquire().await;
    let hash = move || {
        let salt = SaltString::encode_b64(&rand::random::<[u8; 16]>())?;
        Argon2::default().hash_password(password.as_bytes(), &salt).map(|hash| hash.to_string())
    };
    tokio::task::spawn_blocking(hash).await?.map_err(|error| Error::Internal(error.to_string()))
}

/// Takes as long for an unknown user as for a known one.
pub async fn is_password_of(user: Option<&User>, password: &str) -> Result<bool> {
    let Some(user) = user else { return hash_password("nobody's").await.map(|_| false) };
    let stored = user.password.clone();
    let password = password.to_owned();
    let _turn = if user.admin { &ADMINS_HASHER } else { &HASHERS }.acquire().await;
    let verify = move || {
        PasswordHash::new(&stored)
            .and_then(|hash| Argon2::default().verify_password(password.as_bytes(), &hash))
            .is_ok()
    };
    Ok(tokio::task::spawn_blocking(verify).await?)
}

/// Failed sign-ins by user and address, so that a stranger cannot lock a user out.
#[derive(Default)]
pub struct Throttle {
    failures: Mutex<HashMap<blake3::Hash, Failures>>,
    /// By address, and by whether the name is an admin's.
    queues: Mutex<HashMap<(String, bool), Weak<Semaphore>>>,
}

/// The failed sign-ins of one user from one address.
#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    last: Instant,
}

impl Throttle {
    fn key(user: &str, peer: &str) -> blake3::Hash {
        blake3::hash(format!("{peer} {user}").as_bytes())
    }

    /// One address has one password checked at a time, so its flood delays no other.
    pub async fn turn(&self, peer: &str, is_admin: bool) -> Option<OwnedSemaphorePermit> {
        let queue = {
            let mut queues = self.queues.lock();
            queues.retain(|_, queue| queue.strong_count() > 0);
            let known = queues.entry((peer.to_owned(), is_admin)).or_default();
            let queue = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(1)));
            *known = Arc::downgrade(&queue);
            queue
        };
        queue.acquire_owned().await.ok()
    }

    /// After five failures, each further one doubles the wait.
    pub fn check(&self, user: &str, peer: &str) -> Result<()> {
        let Some(&Failures { count: failures @ FREE_FAILURES.., last }) =
            self.failures.lock().get(&Self::key(user, peer))
        else {
            return Ok(());
        };
        let wait = Duration::from_secs(2 << (failures - FREE_FAILURES).min(10)).min(LONGEST_WAIT);
        match wait.checked_sub(last.elapsed()) {
            Some(left) => Err(Error::Unauthenticated(format!(
                "too many failed sign-ins; try again in {} seconds",
                left.as_secs() + 1
            ))),
            None => Ok(()),
        }
    }

    /// Counts a failure, or forgets the earlier ones after a success.
    pub fn note(&self, user: &str, peer: &str, succeeded: bool) {
        let mut failures = self.failures.lock();
        failures.retain(|key, known| {
            known.last.elapsed() < FORGET_AFTER && !(succeeded && *key == Self::key(user, peer))
        });
        if !succeeded {
            let last = Instant::now();
            let known =
                failures.entry(Self::key(user, peer)).or_insert(Failures { count: 0, last });
            *known = Failures { count: known.count + 1, last };
        }
    }
}

/// Someone who has proved who they are, in whatever way.
pub struct Principal {
    pub name: String,
    pub user: User,
}

/// A session, as every scheduler finds it under its token.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SignedIn {
    pub user: String,
    /// Changes with the user's password, which so ends their sessions.
    pub credential: String,
    /// Seconds since 1970.
    pub expires: i64,
    pub settings: Overrides,
    /// What `SHOW UTILITY` gives.
    pub utility: Option<Utility>,
    /// It has bound parameters on another scheduler than the one that prepared their statement.
    #[serde(default)]
    pub roams: bool,
}

/// How close a session's last PacDiff came.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Utility {
    /// The mean of |private - exact| / |exact| over the cells of matching rows.
    pub mape: Option<f64>,
    pub recall: Option<f64>,
    pub precision: Option<f64>,
    /// The level of the private result, and at `dp` its ε.
    pub level: Option<pac_sql::Level>,
    pub epsilon: Option<f64>,
}

/// What a session must hold in [`SignedIn::credential`] to be this user's.
pub fn credential_of(user: &User) -> String {
    blake3::hash(format!("{} {}", user.id, user.password).as_bytes()).to_string()
}

/// The store holds only a token's hash, so a backup signs nobody in.
pub fn token_key(token: &str) -> String {
    format!("{TOKENS}{}", blake3::hash(token.as_bytes()))
}

/// Deletes the sessions that have expired, and each user's beyond their share.
pub async fn sweep_sessions(store: &dyn Store) -> Result<()> {
    store::delete_expired(store, TOKENS, |session: SignedIn| session.expires).await?;
    let mut of_user: HashMap<String, Vec<Entry>> = HashMap::new();
    for entry in store.list(TOKENS, Page::All).await? {
        of_user.entry(entry.decode::<SignedIn>()?.user).or_default().push(entry);
    }
    let mut excess = Vec::new();
    for mut sessions in of_user.into_values() {
        sessions.sort_by_key(|entry| std::cmp::Reverse(entry.version));
        excess.extend(sessions.into_iter().skip(MAX_SESSIONS).map(|entry| entry.key));
    }
    store::delete_all(store, &excess).await
}
