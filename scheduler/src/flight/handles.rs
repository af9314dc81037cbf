//! What a scheduler remembers of prepared statements and tickets. Each belongs to one session, and
//! expires, since drivers often do not close them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use pac_engine::Session;
use parking_lot::Mutex;
use tonic::Status;

/// A handle that is not used for this long expires.
pub const IDLE_LIMIT: Duration = Duration::from_secs(3600);
/// Beyond these, a user's least recently used handle goes.
const MAX_PER_USER: usize = 5000;
const MAX_BYTES_PER_USER: usize = 64 << 20;

/// What a handle stands for, with its size and its last use.
struct Held<T> {
    value: T,
    bytes: usize,
    used: Instant,
}

/// One user's values, by their sessions' ids and their names.
type OfUser<T> = HashMap<(String, String), Held<T>>;

/// Values that clients refer to by name, kept apart by session.
pub struct Handles<T> {
    /// For messages.
    kind: &'static str,
    users: Mutex<HashMap<String, OfUser<T>>>,
}

fn key(session: &Session, name: &str) -> (String, String) {
    (session.id().to_owned(), name.to_owned())
}

impl<T> Handles<T> {
    pub fn new(kind: &'static str) -> Self {
        Self { kind, users: Mutex::default() }
    }

    /// Adds `value`, unless the name is taken. It counts as `bytes` against its user's limit.
    pub fn add(&self, session: &Session, name: &str, value: T, bytes: usize) {
        let mut users = self.users.lock();
        let now = Instant::now();
        users.retain(|_, own| {
            own.retain(|_, held| now - held.used < IDLE_LIMIT);
            !own.is_empty()
        });
        let own = users.entry(session.user().to_owned()).or_default();
        own.entry(key(session, name)).or_insert(Held { value, bytes, used: now });
        while (own.len() > MAX_PER_USER
            || own.values().map(|held| held.bytes).sum::<usize>() > MAX_BYTES_PER_USER)
            && let Some(oldest) =
                own.iter().min_by_key(|(_, held)| held.used).map(|(key, _)| key.clone())
        {
            own.remove(&oldest);
        }
    }

    /// Runs `action` on a handle's value. Another session's handle is as unknown as one that never was.
    pub fn with<R>(
        &self,
        session: &Session,
        name: &str,
        action: impl FnOnce(&mut T) -> R,
    ) -> Result<R, Status> {
        let mut users = self.users.lock();
        let held = users
            .get_mut(session.user())
            .and_then(|own| own.get_mut(&key(session, name)))
            .ok_or_else(|| self.unknown())?;
        held.used = Instant::now();
        Ok(action(&mut held.value))
    }

    /// The error for a handle that the session does not have.
    pub fn unknown(&self) -> Status {
        Status::not_found(format!(
            "this session has no such {}; it may have been used or have expired, so send the \
             statement again",
            self.kind
        ))
    }

    pub fn remove(&self, session: &Session, name: &str) -> Option<T> {
        self.users
            .lock()
            .get_mut(session.user())?
            .remove(&key(session, name))
            .map(|held| held.value)
    }

    pub fn remove_session(&self, session: &Session) {
        if let Some(own) = self.users.lock().get_mut(session.user()) {
            own.retain(|(id, _), _| id != session.id());
        }
    }
}
