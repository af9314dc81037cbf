//! Ballista's scheduler as the engine's [`Cluster`].

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::config::{BallistaConfig, TaskSchedulingPolicy};
use ballista_core::extension::{SessionConfigExt, SessionConfigHelperExt};
use ballista_core::serde::protobuf::ExecutorStoppedParams;
use ballista_core::serde::protobuf::scheduler_grpc_server::{SchedulerGrpc, SchedulerGrpcServer};
use ballista_scheduler::cluster::{BallistaCluster, JobState};
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::JobIdGenerator;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
use futures::TryStreamExt;
use pac_common::{Error, Result};
use pac_exec::{Cluster, ExecutorInfo, largest_broadcast};
use pacflight_executor::{
    ClusterTls, MAX_MESSAGE_BYTES, REPORT_HEADER, VERSION, VERSION_HEADER, with_causes,
};
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};

use crate::assignments::Assignments;
use crate::job::{self, Ballista, Failure, Setting};
use crate::members::Members;

/// How often a job may start before its query fails.
const MAX_ATTEMPTS: u32 = 8;
/// And how many of those may lose an executor for good. The query itself may be what ends them.
const MAX_LOSSES: usize = 2;
/// An executor with a free slot polls far more often.
const SILENCE: Duration = Duration::from_millis(500);

const MAX_BROADCAST_BYTES: u64 = 512 << 20;

/// Ballista may broadcast a side of this size by its own choice.
const SMALL_BYTES: usize = 10 << 20;

/// Runs the engine's plans on the executors that poll this scheduler.
pub struct BallistaExecutors {
    ballista: Ballista,
    /// Ballista's record of its jobs.
    jobs: Arc<dyn JobState>,
    tls: ClusterTls,
    members: Arc<Members>,
    assignments: Arc<Assignments>,
}

/// Executors serve several schedulers, and keep each job's files under its id.
struct UniqueIds;

#[async_trait]
impl JobIdGenerator for UniqueIds {
    async fn next_id(&self) -> String {
        uuid::Uuid::new_v4().simple().to_string()
    }
}

impl BallistaExecutors {
    /// `job_lifetime` is how long a finished job's files may be wanted.
    pub async fn start(
        tls: ClusterTls,
        executor_timeout: Duration,
        job_lifetime: Duration,
    ) -> Result<Arc<Self>> {
        let members = Arc::new(Members::new(executor_timeout));
        let assignments = Arc::new(Assignments::new(Arc::clone(&members)));
        let config = SchedulerConfig {
            task_distribution: TaskDistributionPolicy::Custom(Arc::clone(&assignments) as _),
            scheduling_policy: TaskSchedulingPolicy::PullStaged,
            // Ballista's own recovery can duplicate rows. Fail instead, and start the job again.
            stage_max_failures: 1,
            task_max_failures: 1,
            executor_timeout_seconds: executor_timeout.as_secs(),
            expire_dead_executor_interval_seconds: 1,
            finished_job_data_clean_up_interval_seconds: job_lifetime.as_secs(),
            finished_job_state_clean_up_interval_seconds: job_lifetime.as_secs(),
            override_physical_codec: Some(pacflight_executor::codec()),
            override_create_grpc_client_endpoint: Some(tls.for_ballista("scheduler")),
            use_tls: true,
            job_id_generator: Some(Arc::new(UniqueIds)),
            ..SchedulerConfig::default()
        };
        let sessions = Arc::new(ballista_core::utils::default_session_builder);
        let state = BallistaCluster::new_memory(
            config.scheduler_endpoint(),
            sessions,
            Arc::new(SessionConfig::new_with_ballista),
        );
        let jobs = state.job_state();
        let ballista = create_scheduler(state, Arc::new(config))
            .await
            .map_err(|error| Error::Internal(error.to_string()))?;
        Ok(Arc::new(Self { ballista, jobs, tls, members, assignments }))
    }

    /// Serves executors, and only those with the cluster key and this release.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> Result<()> {
        let service = SchedulerGrpcServer::new(self.ballista.clone())
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
            .max_encoding_message_size(MAX_MESSAGE_BYTES);
        let failed = |error: tonic::transport::Error| Error::Internal(with_causes(&error));
        let mut server = Server::builder().tls_config(self.tls.server()).map_err(failed)?;
        let server = server
            .add_service(InterceptedService::new(service, move |request| self.admit(request)));
        server
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
            .await
            .map_err(failed)
    }

    /// Notices within a second that an executor's process has ended.
    pub async fn watch(self: Arc<Self>) -> Result<()> {
        loop {
            tokio::time::sleep(SILENCE).await;
            self.remove_dead(SILENCE).await;
        }
    }

    async fn remove_dead(&self, silence: Duration) {
        for executor_id in self.members.remove_dead(silence).await {
            tracing::warn!(executor = executor_id, "an executor's port is closed");
            let farewell =
                ExecutorStoppedParams { executor_id, reason: "its port is closed".into() };
            drop(self.ballista.executor_stopped(Request::new(farewell)).await);
        }
    }

    /// Turns away an executor of another release, and notes the report of any other.
    fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        let version = request
            .metadata()
            .get(VERSION_HEADER)
            .and_then(|version| version.to_str().ok())
            .unwrap_or("unknown");
        if version != VERSION {
            return Err(Status::failed_precondition(format!(
                "the executor is pacflight {version} and the scheduler is {VERSION}; run one \
                 release on both"
            )));
        }
        let report = request.metadata().get_bin(REPORT_HEADER).and_then(|report| {
            serde_json::from_slice::<ExecutorInfo>(&report.to_bytes().ok()?).ok()
        });
        if let Some(report) = report
            && self.members.note(report.clone(), request.remote_addr())
        {
            self.assignments.note_lapse(&report.id);
        }
        Ok(request)
    }

    /// Returns the id and the rows of the attempt that has succeeded.
    async fn run_job(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        state: &SessionState,
    ) -> Result<(JobId, SendableRecordBatchStream)> {
        // Ballista undoes every broadcast above its threshold, and makes every one below.
        let mut state = state.clone();
        let options = state.config_mut().options_mut();
        let limit = options.optimizer.hash_join_single_partition_threshold;
        let threshold = largest_broadcast(&plan)?.min(limit).max(SMALL_BYTES) + 1;
        options.set("ballista.optimizer.broadcast_join_threshold_bytes", &threshold.to_string())?;
        let plan = crate::stages::with_safe_stages(plan, threshold)?;
        let setting =
            Setting { ballista: &self.ballista, assignments: &self.assignments, tls: &self.tls };
        let mut attempts: Vec<HashSet<String>> = Vec::new();
        for attempt in 1..=MAX_ATTEMPTS {
            self.wait_for_an_executor().await?;
            match job::attempt(setting, Arc::clone(&plan), &state).await {
                Ok(rows) => return Ok(rows),
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::ExecutorLost(used)) => attempts.push(used),
            }
            tokio::time::sleep(Duration::from_millis(100) * attempt).await;
            self.remove_dead(Duration::from_millis(50)).await;
            let alive: HashSet<String> =
                self.executors().await.into_iter().map(|report| report.id).collect();
            let mut counted = HashSet::new();
            // An executor that several attempts have used is lost by the first.
            let has_lost = |used: &&HashSet<String>| {
                used.difference(&alive).filter(|id| counted.insert(id.to_string())).count() > 0
            };
            if attempts.iter().filter(has_lost).count() >= MAX_LOSSES {
                return Err(Error::Exhausted(
                    "executors were lost twice while they ran this query, so it is not tried on others. It may need more memory than they have".into(),
                ));
            }
            tracing::warn!(attempt, "a job has lost an executor, and starts again");
        }
        Err(Error::Unavailable(format!(
            "the query lost an executor {MAX_ATTEMPTS} times; check that executors can reach each \
             other's --advertise address"
        )))
    }

    async fn wait_for_an_executor(&self) -> Result<()> {
        let started = Instant::now();
        while self.executors().await.is_empty() {
            if started.elapsed() > self.members.timeout {
                return Err(Error::Unavailable(
                    "no executor is available; start one with `pacflight executor`".into(),
                ));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }
}

#[async_trait]
impl Cluster for BallistaExecutors {
    fn configure(&self, config: SessionConfig) -> SessionConfig {
        let cores: u64 = self.members.reports().iter().map(|report| report.cores).sum();
        // Each task holds its own copy of a broadcast side, and needs room for more than that.
        let broadcast_bytes = MAX_BROADCAST_BYTES.min(self.memory_of_a_task() as u64 / 4);
        config
            .with_option_extension(BallistaConfig::default())
            .ballista_restricted_configuration()
            .with_target_partitions(cores.max(2) as usize)
            .with_ballista_use_tls(true)
            .with_ballista_adaptive_query_planner(false)
            .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES)
            .set_bool("datafusion.optimizer.prefer_hash_join", true)
            .set_u64("datafusion.optimizer.hash_join_single_partition_threshold", broadcast_bytes)
            // As `assignments` hands them out.
            .set_str("ballista.scheduler.max_partitions_per_task", "1")
            // A failed fetch restarts the job, so it should fail soon.
            .set_str("ballista.client.io_retry_wait_time_ms", "200")
    }

    async fn run(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        state: &SessionState,
    ) -> Result<SendableRecordBatchStream> {
        Ok(self.run_job(plan, state).await?.1)
    }

    async fn analyze(&self, plan: Arc<dyn ExecutionPlan>, state: &SessionState) -> Result<String> {
        let (id, mut rows) = self.run_job(plan, state).await?;
        while rows.try_next().await?.is_some() {}
        // Ballista reports a success just before it records it.
        for _ in 0..100 {
            if let Ok(Some(graph)) = self.jobs.get_execution_graph(&id).await {
                return Ok(crate::stages::describe(graph.stages(), state.config_options())?);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Err(Error::Internal("the job has left no metrics".into()))
    }

    fn memory_of_a_task(&self) -> usize {
        let share = |report: &ExecutorInfo| report.memory_limit / report.cores.max(1);
        self.members.reports().iter().map(share).min().map_or(0, |bytes| bytes as usize)
    }

    async fn executors(&self) -> Vec<ExecutorInfo> {
        let registered =
            self.ballista.state.executor_manager.get_executors_state().await.unwrap_or_default();
        let mut reports = self.members.reports();
        reports.retain(|report| {
            registered
                .iter()
                .any(|(executor, last_seen, _)| executor.id == report.id && last_seen.is_some())
        });
        reports
    }
}
