//! An executor's connection to one scheduler.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    ExecutorStoppedParams, GetJobStatusParams, PollWorkParams, job_status,
};
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_executor::execution_loop::poll_loop;
use ballista_executor::executor::Executor;
use ballista_executor::health::ExecutorHealth;
use pac_common::{Error, Result};
use tokio::sync::{Notify, Semaphore};
use tonic::metadata::MetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use crate::activity::Activity;
use crate::{ClusterTls, MAX_MESSAGE_BYTES};

/// Plans and payloads are not stable between releases, so members must run the same one.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The executor's [`VERSION`].
pub const VERSION_HEADER: &str = "pacflight-version";
/// An `ExecutorInfo`, as JSON.
pub const REPORT_HEADER: &str = "pacflight-executor-bin";

/// Each stage of a query waits for a poll, so poll fast while there is work about.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(25);
const BUSY_FOR: Duration = Duration::from_millis(500);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Adds this executor's release and report to each call.
#[derive(Clone)]
struct Introduction(Arc<Activity>);

impl Interceptor for Introduction {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let report = serde_json::to_vec(&self.0.report())
            .map_err(|error| Status::internal(error.to_string()))?;
        request.metadata_mut().insert(VERSION_HEADER, MetadataValue::from_static(VERSION));
        request.metadata_mut().insert_bin(REPORT_HEADER, MetadataValue::from_bytes(&report));
        Ok(request)
    }
}

/// The client of one scheduler. Clones share its connection.
#[derive(Clone)]
pub struct SchedulerLink {
    address: String,
    client: SchedulerGrpcClient<InterceptedService<Channel, Introduction>>,
    activity: Arc<Activity>,
}

/// The TLS library's error among the causes of `status`.
fn tls_error(status: &Status) -> Option<&rustls::Error> {
    let first: &(dyn std::error::Error + 'static) = status;
    let mut causes = std::iter::successors(Some(first), |cause| cause.source());
    // An I/O error's `source` passes over the error that it wraps.
    causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref())
}

impl SchedulerLink {
    pub fn new(address: &str, tls: &ClusterTls, activity: Arc<Activity>) -> Result<Self> {
        let host = address.split_once("://").map_or(address, |(_, host)| host);
        let endpoint = tls.endpoint(host, "executor").map_err(|_| {
            Error::Invalid(format!("the scheduler's address must be HOST:PORT, not {address}"))
        })?;
        let client = SchedulerGrpcClient::with_interceptor(
            endpoint.connect_lazy(),
            Introduction(Arc::clone(&activity)),
        );
        Ok(Self {
            address: address.to_owned(),
            client: client.max_decoding_message_size(MAX_MESSAGE_BYTES),
            activity,
        })
    }

    /// Waits until the scheduler answers. Fails if it never will take this executor.
    async fn introduce(&mut self) -> Result<()> {
        let address = &self.address;
        for attempt in 0u64.. {
            // A poll without metadata registers nothing, and is answered as invalid.
            let status = self
                .client
                .poll_work(PollWorkParams::default())
                .await
                .err()
                .unwrap_or_else(|| Status::invalid_argument(""));
            match (status.code(), tls_error(&status)) {
                (Code::InvalidArgument, _) => break,
                (Code::FailedPrecondition, _) => {
                    return Err(Error::Invalid(format!(
                        "the scheduler at {address} turned this executor down: {}",
                        status.message()
                    )));
                }
                (_, Some(rustls::Error::InvalidCertificate(_))) => {
                    return Err(Error::Unauthenticated(format!(
                        "the scheduler at {address} has another cluster key; give both the same \
                         PACFLIGHT_CLUSTER_KEY"
                    )));
                }
                (_, Some(rustls::Error::InvalidMessage(_))) => {
                    return Err(Error::Invalid(format!(
                        "{address} is not a scheduler's cluster port; use the address of its \
                         --cluster-listen"
                    )));
                }
                _ if attempt % 50 == 0 => tracing::warn!(
                    scheduler = address,
                    "waiting for the scheduler, which does not answer"
                ),
                _ => {}
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Ok(())
    }

    /// Pulls and runs tasks until it is dropped.
    pub async fn work(mut self, executor: Arc<Executor>, free_slots: Arc<Semaphore>) -> Result<()> {
        self.introduce().await?;
        tracing::info!(scheduler = self.address, "working for the scheduler");
        let codec: BallistaCodec =
            BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), crate::codec());
        let poll_now = Arc::new(Notify::new());
        let tick = async {
            let mut polled = Instant::now();
            loop {
                let is_working = executor.active_task_count() > 0;
                let since = self.activity.since_last_task();
                // A running task needs no poll until it ends.
                let expects_work = since < if is_working { IDLE_POLL } else { BUSY_FOR };
                tokio::time::sleep(if is_working || expects_work { BUSY_POLL } else { IDLE_POLL })
                    .await;
                if expects_work || polled.elapsed() >= IDLE_POLL {
                    poll_now.notify_one();
                    polled = Instant::now();
                }
            }
        };
        // The loop insists on a free slot when it starts.
        drop(free_slots.acquire().await);
        let pull = poll_loop(
            self.client.clone(),
            Arc::clone(&executor),
            codec,
            Some(Arc::clone(&poll_now)),
            Some(free_slots),
            ExecutorHealth::new(),
        );
        tokio::select! {
            ended = pull => ended.map_err(|error| Error::Internal(error.to_string())),
            never = tick => never,
        }
    }

    /// Whether this scheduler may still want a job's files.
    pub async fn wants(&mut self, job: &str) -> bool {
        let reply = tokio::time::timeout(
            CALL_TIMEOUT,
            self.client.get_job_status(GetJobStatusParams { job_id: job.to_owned() }),
        )
        .await;
        let status = reply.ok().and_then(|reply| reply.ok()?.into_inner().status?.status);
        !matches!(status, None | Some(job_status::Status::Failed(_)))
    }

    /// Spares the scheduler its wait for a timeout.
    pub async fn leave(&mut self, executor_id: &str) {
        let farewell = ExecutorStoppedParams {
            executor_id: executor_id.to_owned(),
            reason: "shut down".into(),
        };
        drop(
            tokio::time::timeout(Duration::from_secs(2), self.client.executor_stopped(farewell))
                .await,
        );
    }
}
