//! Runs one statement's plans: in this process, or on a cluster.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{execute_stream, execute_stream_partitioned};
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use pac_common::plans::any_node;
use pac_common::{Error, Result, meter, new_id};
use pac_sql::{PlanKind, Verified, verify_public, with_copyable_values};
use pac_storage::sources::{FileTable, Format, Snapshot};
use pac_storage::upload::{Upload, write_parquet};
use pac_storage::warehouse::Warehouse;
use parking_lot::Mutex;

use crate::cluster::Cluster;
use crate::lower::{ExecutionSite, Lowered, lower};
use crate::operators::with_own_operators;
use crate::tune::tune;

/// Rows up to this size travel inside a plan.
const MAX_INLINE_BYTES: usize = 256 << 10;
/// And up to this one if they must.
const MAX_PLAN_BYTES: usize = 16 << 20;

/// What plans run on.
#[derive(Clone)]
pub struct Resources {
    pub cluster: Option<Arc<dyn Cluster>>,
    pub warehouse: Arc<Warehouse>,
    /// This process's, in bytes.
    pub memory_limit: usize,
}

/// Runs plans under one statement's settings.
#[derive(Clone)]
pub struct Runner {
    resources: Resources,
    state: SessionState,
    scratch: Arc<Scratch>,
}

/// A plan that is tuned to its tables' statistics, and the runner with the settings that suit it.
pub struct Tuned {
    pub plan: LogicalPlan,
    pub runner: Runner,
}

/// The files that a statement has put in the warehouse for its jobs. They go when it ends.
struct Scratch {
    warehouse: Arc<Warehouse>,
    files: Mutex<Vec<Path>>,
}

impl Runner {
    pub fn new(resources: Resources, state: SessionState) -> Self {
        let warehouse = Arc::clone(&resources.warehouse);
        Self { resources, state, scratch: Arc::new(Scratch { warehouse, files: Mutex::default() }) }
    }

    /// Applies DataFusion's rules, which read no statistics. A job has had them already.
    pub fn optimize(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let _planning = meter::planning();
        Ok(self.state.optimize(plan)?)
    }

    /// Tunes a plan to its tables' statistics. The result must still be verified.
    pub async fn tune(&self, optimized: LogicalPlan) -> Result<Tuned> {
        let _planning = meter::planning();
        let mut runner = self.clone();
        let plan = tune(optimized, &mut runner.state).await?;
        Ok(Tuned { plan, runner })
    }

    /// Optimises and tunes a plan that needs no release.
    pub async fn tune_public(&self, plan: &LogicalPlan) -> Result<Tuned> {
        let _planning = meter::planning();
        let Tuned { plan, runner } = self.tune(self.optimize(plan)?).await?;
        pac_sql::check_row_width(&plan)?;
        Ok(Tuned { plan: with_copyable_values(plan)?, runner })
    }

    /// Optimises, tunes, verifies and runs a plan that needs no release.
    pub async fn run_public(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        let Tuned { plan, runner } = self.tune_public(plan).await?;
        pac_sql::Runner::run(&runner, verify_public(plan)?.verified()).await
    }

    /// The same in this process, with a stream for each partition.
    pub async fn run_partitions(
        &self,
        plan: &LogicalPlan,
    ) -> Result<Vec<SendableRecordBatchStream>> {
        let Tuned { plan, runner } = self.tune_public(plan).await?;
        let lowered = runner.lower(verify_public(plan)?.verified(), None).await?;
        Ok(execute_stream_partitioned(lowered.plan, lowered.state.task_ctx())?)
    }

    /// The operators that would run `plan`.
    pub async fn explain(&self, plan: Verified<'_>) -> Result<String> {
        let cluster = self.cluster_for(plan);
        let mut lowered = self.lower(plan, cluster).await?;
        if cluster.is_some() {
            lowered.plan = with_own_operators(lowered.plan, lowered.state.config_options())?;
        }
        Ok(describe(&lowered, |plan| DisplayableExecutionPlan::new(plan)))
    }

    /// Runs `plan` just as [`pac_sql::Runner::run`] does, and returns its operators with their
    /// metrics.
    pub async fn analyze(&self, plan: Verified<'_>) -> Result<String> {
        let cluster = self.cluster_for(plan);
        let lowered = self.lower(plan, cluster).await?;
        if let Some(cluster) = cluster {
            return cluster.analyze(lowered.plan, &lowered.state).await;
        }
        let mut rows = execute_stream(Arc::clone(&lowered.plan), lowered.state.task_ctx())?;
        while rows.try_next().await?.is_some() {}
        Ok(describe(&lowered, |plan| DisplayableExecutionPlan::with_metrics(plan)))
    }

    /// `None` if `plan` runs in this process.
    fn cluster_for(&self, plan: Verified<'_>) -> Option<&dyn Cluster> {
        self.resources
            .cluster
            .as_deref()
            .filter(|_| plan.kind() != PlanKind::Public || suits_cluster(plan.plan()))
    }

    fn memory_on(&self, cluster: Option<&dyn Cluster>) -> usize {
        cluster.map_or(self.resources.memory_limit, Cluster::memory_of_a_task)
    }

    /// The bytes that a job has in each process that runs a part of it.
    pub fn memory_of_a_job(&self) -> usize {
        self.memory_on(self.resources.cluster.as_deref())
    }

    async fn lower(&self, plan: Verified<'_>, cluster: Option<&dyn Cluster>) -> Result<Lowered> {
        let memory = self.memory_on(cluster);
        Ok(lower(plan, &self.state, ExecutionSite { is_here: cluster.is_none(), memory }).await?)
    }

    /// A table of these rows that a job can read, wherever it runs.
    pub async fn table_for_job(
        &self,
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
    ) -> Result<Arc<dyn TableProvider>> {
        let bytes: usize = batches.iter().map(RecordBatch::get_array_memory_size).sum();
        if self.resources.cluster.is_none() || bytes <= MAX_INLINE_BYTES {
            return Ok(Arc::new(MemTable::try_new(schema, vec![batches])?));
        }
        let warehouse = &self.resources.warehouse;
        let id = new_id();
        let path = warehouse.path(&["scratch", &format!("{id}.parquet")]);
        self.scratch.files.lock().push(path.clone());
        let rows = futures::stream::iter(batches.clone().into_iter().map(Ok));
        match write_parquet(Upload::new(&warehouse.store, &path), Arc::clone(&schema), rows).await {
            // These rows are paid for, and a plan can still hold them.
            Err(Error::Full(_)) if bytes <= MAX_PLAN_BYTES => {
                return Ok(Arc::new(MemTable::try_new(schema, vec![batches])?));
            }
            written => written?,
        };
        Ok(Arc::new(FileTable {
            id,
            schema,
            location: warehouse.location.clone(),
            format: Format::Parquet { sparse: Vec::new() },
            partition_columns: 0,
            snapshot: Snapshot::of_files(vec![warehouse.store.head(&path).await?]),
            footers: Arc::default(),
        }))
    }
}

#[async_trait]
impl pac_sql::Runner for Runner {
    async fn run(&self, plan: Verified<'_>) -> Result<SendableRecordBatchStream> {
        let cluster = self.cluster_for(plan);
        let Lowered { plan, state, .. } = self.lower(plan, cluster).await?;
        match cluster {
            Some(cluster) => cluster.run(plan, &state).await,
            None => Ok(execute_stream(plan, state.task_ctx())?),
        }
    }
}

fn describe(
    lowered: &Lowered,
    display: fn(&dyn datafusion::physical_plan::ExecutionPlan) -> DisplayableExecutionPlan<'_>,
) -> String {
    let mut text = display(lowered.plan.as_ref()).indent(false).to_string();
    for (plan, number) in lowered.shared.iter().zip(1..) {
        text += &format!("\nshared {number}:\n{}", display(plan.as_ref()).indent(false));
    }
    text
}

/// Whether a plan reads files, and nothing that only this process has.
fn suits_cluster(plan: &LogicalPlan) -> bool {
    // `None` for a node that is no scan.
    let scans_files = |node: &LogicalPlan| {
        let LogicalPlan::TableScan(scan) = node else { return None };
        Some(source_as_provider(&scan.source).is_ok_and(|table| table.is::<FileTable>()))
    };
    let is_by_hand = |expr: &Expr| {
        Ok(match expr {
            Expr::ScalarFunction(call) => call.name().starts_with("pac_"),
            Expr::AggregateFunction(call) => call.func.name().starts_with("pac_"),
            Expr::WindowFunction(call) => call.fun.name().starts_with("pac_"),
            _ => false,
        })
    };
    let is_local = |node: &LogicalPlan| {
        scans_files(node) == Some(false)
            || matches!(node, LogicalPlan::RecursiveQuery(_))
            || node.expressions().iter().any(|expr| expr.exists(is_by_hand).unwrap_or(true))
    };
    any_node(plan, |node| scans_files(node) == Some(true)) && !any_node(plan, is_local)
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for path in self.files.get_mut().drain(..) {
            let warehouse = Arc::clone(&self.warehouse);
            // What this misses, the periodic sweep finds.
            tokio::spawn(async move { warehouse.delete(&path).await });
        }
    }
}
