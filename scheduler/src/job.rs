//! One attempt at a job: submit it, watch the executors, and fetch its result.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::JobId;
use ballista_core::client::BallistaClient;
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::{self, JobStatus};
use ballista_core::serde::scheduler::PartitionLocation;
use ballista_scheduler::cluster::ClusterStateEvent;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::SessionContext;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::{FutureExt, StreamExt, TryStreamExt};
use pac_common::Error;
use pacflight_executor::{ClusterTls, MAX_MESSAGE_BYTES, error_of_task};
use tokio::sync::mpsc;

use crate::assignments::Assignments;

/// A result up to this size is fetched whole before a row of it is used, so the
/// job can still start again if an executor is lost meanwhile.
const BUFFERED_BYTES: usize = 256 << 20;

/// Ballista's scheduler.
pub type Ballista = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

/// Why an attempt has failed.
pub enum Failure {
    /// Or the connection to one. It has the ids of all that the attempt used.
    ExecutorLost(HashSet<String>),
    Final(Error),
}

/// What a job runs in.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub ballista: &'a Ballista,
    pub assignments: &'a Arc<Assignments>,
    pub tls: &'a ClusterTls,
}

/// A submitted job. Dropping it cancels the job if need be, and deletes its files.
struct SubmittedJob {
    ballista: Ballista,
    assignments: Arc<Assignments>,
    id: JobId,
    /// `None` once the job has ended.
    updates: Option<mpsc::Receiver<JobStatus>>,
}

/// Returns the job's id and its rows, once it has succeeded.
pub async fn attempt(
    Setting { ballista, assignments, tls }: Setting<'_>,
    plan: Arc<dyn ExecutionPlan>,
    state: &SessionState,
) -> Result<(JobId, SendableRecordBatchStream), Failure> {
    let schema = plan.schema();
    let internal = |error: ballista_core::error::BallistaError| {
        Failure::Final(Error::Internal(error.to_string()))
    };
    let events = ballista.cluster_state_events().await.map_err(internal)?;
    // Ballista drops an update that does not fit.
    let (subscriber, updates) = mpsc::channel(4096);
    let context = Arc::new(SessionContext::new_with_state(state.clone()));
    let id = ballista
        .submit_physical_plan("", context, plan, Some(subscriber))
        .await
        .map_err(internal)?;
    let mut job = SubmittedJob {
        ballista: ballista.clone(),
        assignments: Arc::clone(assignments),
        id: id.clone(),
        updates: Some(updates),
    };
    let assigned = assignments.of(&id);
    let lost = || Failure::ExecutorLost(assigned.executors.lock().clone());
    let mut losses = events.filter(|event| {
        let is_own = matches!(event, ClusterStateEvent::RemovedExecutor { executor_id } if assigned.executors.lock().contains(executor_id));
        std::future::ready(is_own)
    });
    let tls = tls.clone();

    let pool = &state.runtime_env().memory_pool;
    let memory = MemoryConsumer::new("a job's result").register(pool);
    // The plan that reads the result needs room too.
    let most = if let MemoryLimit::Finite(bytes) = pool.memory_limit() {
        BUFFERED_BYTES.min(bytes / 4)
    } else {
        BUFFERED_BYTES
    };
    let fetch_start = async {
        let mut rest = futures::stream::iter(
            job.finish().await.map_err(|error| error.map_or_else(lost, Failure::Final))?,
        )
        .then(move |location| fetch(location, tls.clone()))
        .try_flatten()
        .boxed()
        .fuse();
        let mut start = Vec::new();
        let mut has_room = true;
        while has_room && let Some(batch) = rest.try_next().await.map_err(|_| lost())? {
            has_room =
                memory.try_grow(batch.get_array_memory_size()).is_ok() && memory.size() < most;
            start.push(Ok(batch));
        }
        Ok((start, rest))
    };
    let fetched = tokio::select! {
        fetched = fetch_start => fetched,
        _ = losses.next() => Err(lost()),
        () = assigned.lapse.cancelled() => Err(lost()),
    };
    // Whatever Ballista has made of a loss, success included, is not to be trusted.
    if losses.next().now_or_never().is_some() {
        return Err(lost());
    }
    let (start, rest) = fetched?;
    let rest = rest.map_err(move |_| {
        let _kept_until_the_end = (&job, &memory);
        Error::Unavailable(
            "an executor was lost while it sent a large result; run the query again".into(),
        )
        .into()
    });
    let rows = RecordBatchStreamAdapter::new(schema, futures::stream::iter(start).chain(rest));
    Ok((id, Box::pin(rows)))
}

impl SubmittedJob {
    /// Waits for the job's end, and returns where its result is, in order. The error is `None` for a loss.
    async fn finish(&mut self) -> Result<Vec<protobuf::PartitionLocation>, Option<Error>> {
        while let Some(updates) = &mut self.updates
            && let Some(update) = updates.recv().await
        {
            let ending = match update.status {
                Some(Status::Successful(job)) => Ok(job.partition_location),
                Some(Status::Failed(job)) => Err(classify(job.error)),
                _ => continue,
            };
            self.updates = None;
            let mut locations = ending?;
            locations.sort_by_key(|location| {
                (
                    location.partition_id.as_ref().map(|id| id.partition_id),
                    location.map_partition_id,
                )
            });
            return Ok(locations);
        }
        Err(None)
    }
}

impl Drop for SubmittedJob {
    fn drop(&mut self) {
        let ballista = self.ballista.clone();
        let assignments = Arc::clone(&self.assignments);
        let id = self.id.clone();
        let updates = self.updates.take();
        tokio::spawn(async move {
            if let Some(mut updates) = updates {
                // A cancel that arrives while the job is being planned is lost, so repeat it.
                for _ in 0..50 {
                    drop(ballista.cancel_job(id.clone()).await);
                    let ended = async {
                        while updates.recv().await.is_some_and(|update| {
                            !matches!(
                                update.status,
                                Some(Status::Successful(_) | Status::Failed(_))
                            )
                        }) {}
                    };
                    if tokio::time::timeout(Duration::from_millis(200), ended).await.is_ok() {
                        break;
                    }
                }
            }
            assignments.forget(&id);
            ballista.state.executor_manager.clean_up_job_data(id);
        });
    }
}

/// What a failed job's message means: `None` for a loss. A task's own error is typed, and may quote a row. The rest
/// are Ballista's words, which do not.
fn classify(message: String) -> Option<Error> {
    const LOSSES: [&str; 6] = [
        "FetchPartitionError",
        "FetchFailed",
        // Ballista counts a stage's failures only when a fetch fails.
        " has failed 1 times",
        "Shuffle fetch partition error",
        "ExecutorLost",
        "no executors",
    ];
    match error_of_task(&message) {
        Some(Error::Unavailable(_)) => None,
        Some(error) => Some(error),
        None if LOSSES.iter().any(|words| message.contains(words)) => None,
        None => Some(Error::Data(message)),
    }
}

/// One partition of a job's result, from the executor that holds it.
async fn fetch(
    location: protobuf::PartitionLocation,
    tls: ClusterTls,
) -> datafusion::error::Result<SendableRecordBatchStream> {
    let fetch = async {
        let location: PartitionLocation = location.try_into()?;
        let executor = &location.executor_meta;
        let endpoint = Arc::new(BallistaConfigGrpcEndpoint::new(tls.for_ballista("scheduler")));
        let mut client = BallistaClient::try_new(
            &executor.host,
            executor.port,
            MAX_MESSAGE_BYTES,
            true,
            Some(endpoint),
            1,
            0,
            16 << 20,
            16 << 20,
        )
        .await?;
        client
            .fetch_partition(
                &executor.id,
                &location.partition_id,
                location.file_id,
                location.layout(),
                true,
            )
            .await
    };
    fetch.await.map_err(|error: ballista_core::error::BallistaError| {
        DataFusionError::External(Box::new(error))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lost_executor_starts_a_job_again() {
        let is_loss = |message: &str| classify(message.to_owned()).is_none();
        assert!(is_loss(
            "Job failed due to stage 2 failed: Stage 2 has failed 1 times, most recent failure \
             reason: gone"
        ));
        assert!(is_loss(
            "Shuffle fetch partition error from Executor a, map_stage 1, map_partition 0"
        ));
        assert!(matches!(classify("Error planning job".to_owned()), Some(Error::Data(_))));
    }
}
