//! The connection to etcd, and how executors find schedulers in it.
//!
//! A scheduler keeps the key `PREFIX/schedulers/ADDRESS` alive with a lease.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use etcd_client::{
    Certificate, Client, ConnectOptions, GetOptions, Identity, PutOptions, TlsOptions,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use pac_common::{Error, Result};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use crate::EtcdOptions;

/// A member that is silent for this long is given up for the next.
const TRY_TIMEOUT: Duration = Duration::from_secs(2);
/// A call that began this long ago gets no further try. An election takes a second or two.
const PATIENCE: Duration = Duration::from_secs(7);
const PAUSE: Duration = Duration::from_millis(100);
const LEASE_SECONDS: i64 = 10;
const SCHEDULERS: &str = "schedulers/";

/// Connections that are made when they are needed. Clones share them.
#[derive(Clone)]
pub struct Etcd {
    options: Arc<EtcdOptions>,
    /// One for each endpoint. Dropped after a failure, so that the next call connects and signs in afresh.
    clients: Arc<[Mutex<Option<Client>>]>,
    /// The endpoint that calls go to, until it fails.
    current: Arc<AtomicUsize>,
    /// Where connections run, since a caller's own runtime may end before they do.
    runtime: Handle,
}

/// Why one try has failed.
#[derive(Debug, PartialEq, Eq)]
enum Setback {
    /// The member has not got the request.
    Unreachable,
    /// Its session has ended, or it has no leader.
    TurnedAway,
    /// It may have acted on the request.
    Unanswered,
    Full,
    TooLarge,
    Denied,
}

impl Setback {
    /// etcd tells these apart only in words, and those quote no value.
    fn of(cause: &str) -> Self {
        let says = |words: &[&str]| words.iter().any(|words| cause.contains(words));
        if says(&["connect error", "dns error", "certificate"]) {
            Self::Unreachable
        } else if says(&["auth token", "revision of auth store", "no leader"]) {
            Self::TurnedAway
        } else if says(&["database space exceeded"]) {
            Self::Full
        } else if says(&["request is too large", "too many operations", "larger than max"]) {
            Self::TooLarge
        } else if says(&["permission denied", "authentication", "user name is empty"]) {
            Self::Denied
        } else {
            Self::Unanswered
        }
    }
}

async fn connect(options: Arc<EtcdOptions>, member: usize) -> Result<Client, etcd_client::Error> {
    let EtcdOptions { endpoints, login, ca, identity, .. } = options.as_ref();
    // A member without a leader then says so, and does not let calls wait.
    let mut options =
        ConnectOptions::new().with_connect_timeout(TRY_TIMEOUT).with_require_leader(true);
    if let Some((user, password)) = login {
        options = options.with_user(user, password);
    }
    if ca.is_some() || endpoints.iter().any(|endpoint| endpoint.starts_with("https://")) {
        let mut tls = ca.as_ref().map_or_else(
            || TlsOptions::new().with_native_roots(),
            |ca| TlsOptions::new().ca_certificate(Certificate::from_pem(ca)),
        );
        if let Some((certificate, key)) = identity {
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        options = options.with_tls(tls);
    }
    Client::connect([&endpoints[member]], Some(options)).await
}

fn words_of(error: etcd_client::Error) -> String {
    match error {
        etcd_client::Error::GRpcStatus(status) => std::error::Error::source(&status)
            .map_or(status.message().to_owned(), crate::with_causes),
        other => crate::with_causes(&other),
    }
}

impl Etcd {
    /// Its connections run on the caller's runtime.
    pub fn new(options: EtcdOptions) -> Self {
        Self {
            clients: options.endpoints.iter().map(|_| Mutex::default()).collect(),
            options: Arc::new(options),
            current: Arc::default(),
            runtime: Handle::current(),
        }
    }

    /// `key` under this cluster's prefix.
    pub fn key(&self, key: &str) -> String {
        format!("{}/{key}", self.options.prefix.trim_end_matches('/'))
    }

    pub fn members(&self) -> usize {
        self.clients.len()
    }

    async fn client(&self, member: usize) -> Result<Client, String> {
        if let Some(client) = self.clients[member].lock().clone() {
            return Ok(client);
        }
        let connecting =
            AbortOnDropHandle::new(self.runtime.spawn(connect(Arc::clone(&self.options), member)));
        let client = connecting.await.map_err(|error| error.to_string())?.map_err(words_of)?;
        Ok(self.clients[member].lock().insert(client).clone())
    }

    /// One try on one member. The error is its cause, in words.
    pub async fn call_member<T, F>(
        &self,
        member: usize,
        limit: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, String>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let reply = async { request(self.client(member).await?).await.map_err(words_of) };
        tokio::time::timeout(limit, reply)
            .await
            .unwrap_or_else(|_| Err("it does not answer".into()))
    }

    /// Makes a call, on one member after another, so making it twice must do no harm. The error is
    /// [`Error::InDoubt`] if a try may have had its effect.
    pub async fn call<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let started = Instant::now();
        let mut is_in_doubt = false;
        let mut unreachable = 0;
        // With one member there is no other to try, and a large reply needs its time.
        let mut limit = if self.members() == 1 { PATIENCE } else { TRY_TIMEOUT };
        let mut member = self.current.load(Ordering::Relaxed);
        loop {
            let cause = match self.call_member(member, limit, &request).await {
                Ok(reply) => return Ok(reply),
                Err(cause) => cause,
            };
            let setback = Setback::of(&cause);
            match setback {
                Setback::Full if !is_in_doubt => return Err(Error::Full("etcd is at its quota; an admin can run VACUUM, or raise the quota".into())),
                Setback::TooLarge => return Err(Error::Invalid("the change is larger than etcd takes at once; make it in parts, or raise etcd's --max-request-bytes".into())),
                Setback::Unanswered => {
                    is_in_doubt = true;
                    limit += limit / 4;
                }
                _ => {}
            }
            unreachable = if setback == Setback::Unreachable { unreachable + 1 } else { 0 };
            *self.clients[member].lock() = None;
            let next = (member + 1) % self.members();
            // Another call may have moved on already.
            let _ =
                self.current.compare_exchange(member, next, Ordering::Relaxed, Ordering::Relaxed);
            member = next;
            if matches!(setback, Setback::Full | Setback::Denied)
                || unreachable == self.members()
                || started.elapsed() > PATIENCE
            {
                let message = format!(
                    "etcd cannot be used, so nothing is released until it is back: {cause}"
                );
                return Err(if is_in_doubt {
                    Error::InDoubt(message)
                } else {
                    Error::Unavailable(message)
                });
            }
            if setback != Setback::Unreachable {
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Keeps a scheduler's address in etcd, through outages, until it is dropped.
    pub async fn announce(self, address: String) {
        let key = &self.key(&format!("{SCHEDULERS}{address}"));
        let mut lease = None;
        loop {
            let renew = |mut client: Client| async move {
                if let Some(id) = lease {
                    let (mut keeper, mut answers) = client.lease_keep_alive(id).await?;
                    keeper.keep_alive().await?;
                    return Ok(answers
                        .message()
                        .await?
                        .is_some_and(|answer| answer.ttl() > 0)
                        .then_some(id));
                }
                let id = client.lease_grant(LEASE_SECONDS, None).await?.id();
                client
                    .put(key.as_str(), "", Some(PutOptions::new().with_lease(id)))
                    .await
                    .map(|_| Some(id))
            };
            lease = self.call(renew).await.ok().flatten();
            tokio::time::sleep(Duration::from_secs(if lease.is_some() { 3 } else { 1 })).await;
        }
    }

    async fn announced(&self) -> Result<BTreeSet<String>> {
        let prefix = &self.key(SCHEDULERS);
        let reply = self
            .call(|mut client| async move {
                client.get(prefix.as_str(), Some(GetOptions::new().with_prefix())).await
            })
            .await
            .map_err(Error::without_doubt)?;
        Ok(reply
            .kvs()
            .iter()
            .map(|entry| String::from_utf8_lossy(&entry.key()[prefix.len()..]).into_owned())
            .collect())
    }

    /// The set of schedulers, every second. While etcd is down, the last set stands.
    pub(crate) async fn schedulers(self) -> Result<BoxStream<'static, BTreeSet<String>>> {
        let first = self.announced().await?;
        let next = |etcd: Self| async move {
            tokio::time::sleep(Duration::from_secs(1)).await;
            Some((etcd.announced().await.ok(), etcd))
        };
        Ok(futures::stream::iter([first])
            .chain(futures::stream::unfold(self, next).filter_map(std::future::ready))
            .boxed())
    }
}

#[cfg(test)]
mod tests {
    use super::Setback;

    #[test]
    fn only_a_request_that_may_have_arrived_is_in_doubt() {
        for (cause, expected) in [
            ("etcdserver: invalid auth token", Setback::TurnedAway),
            ("etcdserver: revision of auth store is old", Setback::TurnedAway),
            ("transport error: tcp connect error: Connection refused", Setback::Unreachable),
            ("etcdserver: mvcc: database space exceeded", Setback::Full),
            ("etcdserver: request timed out", Setback::Unanswered),
            ("transport error: connection reset", Setback::Unanswered),
        ] {
            assert_eq!(Setback::of(cause), expected, "{cause}");
        }
    }
}
