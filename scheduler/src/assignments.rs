//! Which executor gets which task: each user's in turn, and only so many of them at once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::execution_plans::{RangeShuffleReaderExec, ShuffleReaderExec};
use ballista_core::serde::protobuf::{AvailableVcores, job_status};
use ballista_core::serde::scheduler::TaskKey;
use ballista_scheduler::cluster::{BoundTask, DistributionPolicy};
use ballista_scheduler::state::execution_graph::{
    ExecutionGraphBox, TaskDescription, create_task_info,
};
use ballista_scheduler::state::task_manager::JobInfoCache;
use datafusion::physical_plan::ExecutionPlan;
use pac_exec::JobSetting;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::members::Members;

/// The executors that each job has used.
#[derive(Debug)]
pub struct Assignments {
    members: Arc<Members>,
    of_job: Mutex<HashMap<JobId, Arc<Assigned>>>,
}

/// One job's executors.
#[derive(Debug, Default)]
pub struct Assigned {
    pub executors: Mutex<HashSet<String>>,
    /// Cancelled once one of them may have lost a task, or a task's end.
    pub lapse: CancellationToken,
}

/// The jobs of one analyst, or of all admins, as they stand on one executor.
#[derive(Default)]
struct Queue<'a> {
    running: usize,
    /// With their times of submission.
    jobs: Vec<(u64, &'a JobInfoCache)>,
}

impl Assignments {
    pub fn new(members: Arc<Members>) -> Self {
        Self { members, of_job: Mutex::default() }
    }

    pub fn of(&self, job: &JobId) -> Arc<Assigned> {
        Arc::clone(self.of_job.lock().entry(job.clone()).or_default())
    }

    pub fn forget(&self, job: &JobId) {
        self.of_job.lock().remove(job);
    }

    /// Ballista does not send again what a broken connection has lost, so these jobs would hang.
    pub fn note_lapse(&self, executor: &str) {
        let jobs = self.of_job.lock();
        jobs.values()
            .filter(|job| job.executors.lock().contains(executor))
            .for_each(|job| job.lapse.cancel());
    }

    async fn fill(
        &self,
        slots: &mut AvailableVcores,
        jobs: &HashMap<JobId, JobInfoCache>,
    ) -> Vec<BoundTask> {
        let executor = slots.executor_id.as_str();
        let mut queues: HashMap<Option<String>, Queue> = HashMap::new();
        for job in
            jobs.values().filter(|job| matches!(job.status, Some(job_status::Status::Running(_))))
        {
            let graph = job.execution_graph.read().await;
            let queue =
                queues.entry(JobSetting::of(graph.session_config().options()).analyst).or_default();
            queue.running +=
                graph.running_tasks().iter().filter(|task| task.executor_id == executor).count();
            queue.jobs.push((graph.start_time(), job));
        }
        queues
            .values_mut()
            .for_each(|queue| queue.jobs.sort_by_key(|(start, _)| std::cmp::Reverse(*start)));
        let cores = self.members.cores_of(executor);
        let mut tasks = Vec::new();
        while tasks.len() < slots.vcores as usize
            && let Some(queue) = queues
                .values_mut()
                .filter(|queue| queue.running < cores && !queue.jobs.is_empty())
                .min_by_key(|queue| queue.running)
            && let Some((_, oldest)) = queue.jobs.last()
        {
            let Some(task) = next_task(&mut *oldest.execution_graph.write().await, executor) else {
                queue.jobs.pop();
                continue;
            };
            queue.running += 1;
            self.of(&task.key.job_id).executors.lock().insert(executor.to_owned());
            tasks.push((executor.to_owned(), task));
        }
        slots.vcores -= tasks.len() as u32;
        tasks
    }
}

/// Whether a stage merges its partitions. Then one task must have them all.
fn merges(writer: &Arc<dyn ExecutionPlan>) -> bool {
    std::iter::successors(Some(writer), |&node| {
        if let [input] = node.children()[..] { Some(input) } else { None }
    })
    .skip(1)
    .take_while(|node| !node.is::<ShuffleReaderExec>() && !node.is::<RangeShuffleReaderExec>())
    .any(|node| node.properties().output_partitioning().partition_count() == 1)
}

/// Takes one partition, so that a small job still spreads over the executors.
fn next_task(graph: &mut ExecutionGraphBox, executor: &str) -> Option<TaskDescription> {
    let session_id = graph.session_id().to_owned();
    let job_id = graph.job_id().clone();
    let stage = graph.fetch_running_stage(&[])?;
    let partitions = stage.pending.next_slice(if merges(&stage.plan) { usize::MAX } else { 1 });
    let task_attempt =
        partitions.iter().map(|partition| stage.task_failure_numbers[*partition]).max()?;
    let task_id = stage.task_infos.len();
    let mut info = create_task_info(executor.to_owned(), task_id);
    info.global_input_partition_ids.clone_from(&partitions);
    info.vcores_consumed = 1;
    stage.task_infos.push(info);
    Some(TaskDescription {
        session_id,
        key: TaskKey { job_id, stage_id: stage.stage_id, task_id },
        stage_attempt_num: stage.stage_attempt_num,
        task_attempt,
        global_input_partition_ids: partitions,
        vcores_consumed: 1,
        plan: Arc::clone(&stage.plan),
        session_config: Arc::clone(&stage.session_config),
    })
}

#[async_trait]
impl DistributionPolicy for Assignments {
    async fn bind_tasks(
        &self,
        executors: Vec<&mut AvailableVcores>,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
    ) -> datafusion::error::Result<Vec<BoundTask>> {
        let mut tasks = Vec::new();
        for slots in executors {
            tasks.extend(self.fill(slots, &jobs).await);
        }
        Ok(tasks)
    }

    fn name(&self) -> &str {
        "by user"
    }
}
