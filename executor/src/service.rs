//! The executor's side of Ballista's control protocol. In pull mode only cancelling is used.

use std::sync::Arc;

use ballista_core::serde::protobuf::executor_grpc_server::ExecutorGrpc;
use ballista_core::serde::protobuf::{
    CancelTasksParams, CancelTasksResult, LaunchMultiTaskParams, LaunchMultiTaskResult,
    LaunchTaskParams, LaunchTaskResult, RemoveJobDataParams, RemoveJobDataResult,
    StopExecutorParams, StopExecutorResult,
};
use ballista_executor::executor::Executor;
use tonic::{Request, Response, Status};

pub struct Control(pub Arc<Executor>);

type Reply<T> = Result<Response<T>, Status>;

fn pull_only<T>() -> Reply<T> {
    Err(Status::unimplemented("this executor pulls its work"))
}

#[tonic::async_trait]
impl ExecutorGrpc for Control {
    async fn cancel_tasks(&self, request: Request<CancelTasksParams>) -> Reply<CancelTasksResult> {
        let mut cancelled = true;
        for task in request.into_inner().task_infos {
            cancelled &= self
                .0
                .cancel_task(task.job_id.into(), task.stage_id as usize, task.task_id as usize)
                .await
                .unwrap_or(false);
        }
        Ok(Response::new(CancelTasksResult { cancelled }))
    }

    async fn launch_task(&self, _: Request<LaunchTaskParams>) -> Reply<LaunchTaskResult> {
        pull_only()
    }

    async fn launch_multi_task(
        &self,
        _: Request<LaunchMultiTaskParams>,
    ) -> Reply<LaunchMultiTaskResult> {
        pull_only()
    }

    async fn stop_executor(&self, _: Request<StopExecutorParams>) -> Reply<StopExecutorResult> {
        pull_only()
    }

    async fn remove_job_data(&self, _: Request<RemoveJobDataParams>) -> Reply<RemoveJobDataResult> {
        pull_only()
    }
}
