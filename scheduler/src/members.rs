//! The executors that have been heard from.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use pac_exec::ExecutorInfo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

const PROBE_TIMEOUT: Duration = Duration::from_millis(300);

/// Each executor's last report, by its id.
#[derive(Debug)]
pub struct Members {
    /// An executor that is silent for this long is lost.
    pub timeout: Duration,
    heard: Mutex<BTreeMap<String, Heard>>,
}

/// A report, and when and on which connection it came.
#[derive(Debug)]
struct Heard {
    report: ExecutorInfo,
    at: Instant,
    from: Option<SocketAddr>,
}

impl Members {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, heard: Mutex::default() }
    }

    /// Returns whether the executor's last report came on another connection, which has broken, or is forgotten.
    pub fn note(&self, report: ExecutorInfo, from: Option<SocketAddr>) -> bool {
        let last =
            self.heard.lock().insert(report.id.clone(), Heard { report, at: Instant::now(), from });
        last.is_none_or(|last| last.from != from)
    }

    /// The reports of those that are not lost.
    pub fn reports(&self) -> Vec<ExecutorInfo> {
        let mut heard = self.heard.lock();
        heard.retain(|_, last| last.at.elapsed() < self.timeout);
        heard.values().map(|last| last.report.clone()).collect()
    }

    pub fn cores_of(&self, id: &str) -> usize {
        self.heard.lock().get(id).map_or(1, |last| last.report.cores as usize)
    }

    /// Forgets the executors that have been silent for `silence` and whose port is closed, and
    /// returns their ids. Their process has ended, so there is no need to wait for the timeout.
    pub async fn remove_dead(&self, silence: Duration) -> Vec<String> {
        let is_silent = |last: &&Heard| last.at.elapsed() > silence;
        let silent: Vec<ExecutorInfo> =
            self.heard.lock().values().filter(is_silent).map(|last| last.report.clone()).collect();
        let probes = silent.into_iter().map(|report| async move {
            let probe =
                tokio::time::timeout(PROBE_TIMEOUT, TcpStream::connect(&report.address)).await;
            matches!(probe, Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused)
                .then_some(report.id)
        });
        let mut dead: Vec<String> =
            futures::future::join_all(probes).await.into_iter().flatten().collect();
        dead.retain(|id| self.heard.lock().remove(id).is_some());
        dead
    }
}
