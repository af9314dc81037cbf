//! Runs one statement's plans: in this process, or on a cluster.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{execute_stream, execute_stream_partitioned};
use futures::TryStreamExt;
use pac_common::plans::any_node;
use pac_common::{Result, meter};
use pac_sql::{PlanKind, Verified, verify_public, with_copyable_values};
use pac_storage::chunks::ChunkTable;
use pac_storage::sources::FileTable;
use pac_storage::warehouse::Warehouse;

use crate::cluster::Cluster;
use crate::locality::ArrangedScans;
use crate::lower::{ExecutionSite, Lowered, lower, steady};
use crate::operators::with_own_operators;
use crate::scratch::Scratch;
use crate::shares::{Executors, Shares, suits_shares};
use crate::tune::tune;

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

impl Runner {
    pub fn new(resources: Resources, state: SessionState) -> Self {
        Self { scratch: Scratch::new(Arc::clone(&resources.warehouse)), resources, state }
    }

    /// The same, for a job in which no row's value may decide what is read, nor so how it is planned.
    pub fn steady(&self) -> Self {
        Self { state: steady(self.state.clone()), ..self.clone() }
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
        let lowered =
            runner.lower_for(verify_public(plan)?.verified(), ExecutionSite::Here).await?;
        Ok(execute_stream_partitioned(lowered.plan, lowered.state.task_ctx())?)
    }

    /// The operators that would run `plan`.
    pub async fn explain(&self, plan: Verified<'_>) -> Result<String> {
        let (mut lowered, cluster) = self.lower(plan).await?;
        if cluster.is_some() {
            lowered.plan = with_own_operators(lowered.plan, lowered.state.config_options())?;
        }
        describe(&lowered, |plan| DisplayableExecutionPlan::new(plan))
    }

    /// Runs `plan` just as [`pac_sql::Runner::run`] does, and returns its operators with their
    /// metrics.
    pub async fn analyze(&self, plan: Verified<'_>) -> Result<String> {
        let (lowered, cluster) = self.lower(plan).await?;
        if let Some(cluster) = cluster {
            return cluster.analyze(lowered.plan, &lowered.state).await;
        }
        let mut rows = execute_stream(Arc::clone(&lowered.plan), lowered.state.task_ctx())?;
        while rows.try_next().await?.is_some() {}
        describe(&lowered, |plan| DisplayableExecutionPlan::with_metrics(plan))
    }

    /// The bytes that a job has in each process that runs a part of it.
    pub fn memory_of_a_job(&self) -> usize {
        let cluster = self.resources.cluster.as_deref();
        cluster.map_or(self.resources.memory_limit, Cluster::memory_of_a_task)
    }

    /// Also returns the cluster, if the plan is for that to run rather than for this process.
    async fn lower(&self, plan: Verified<'_>) -> Result<(Lowered, Option<&dyn Cluster>)> {
        let cluster = self.resources.cluster.as_ref();
        let Some(cluster) =
            cluster.filter(|_| plan.kind() != PlanKind::Public || suits_cluster(plan.plan()))
        else {
            return Ok((self.lower_for(plan, ExecutionSite::Here).await?, None));
        };
        let state = self.state.clone();
        let state = if plan.kind() == PlanKind::SteadyJob { steady(state) } else { state };
        if !ArrangedScans::of(plan.plan(), &state).await?.is_empty() {
            let executors =
                Executors { cluster: Arc::clone(cluster), scratch: Arc::clone(&self.scratch) };
            let lowered = self.lower_for(plan, ExecutionSite::Shares(&executors)).await?;
            if suits_shares(lowered.shared.iter().chain([&lowered.plan]))? {
                return Ok((lowered, None));
            }
        }
        Ok((self.lower_for(plan, ExecutionSite::Stages).await?, Some(cluster.as_ref())))
    }

    async fn lower_for(&self, plan: Verified<'_>, site: ExecutionSite<'_>) -> Result<Lowered> {
        let memory = match site {
            ExecutionSite::Here => self.resources.memory_limit,
            ExecutionSite::Shares(_) | ExecutionSite::Stages => self.memory_of_a_job(),
        };
        Ok(lower(plan, &self.state, site, memory).await?)
    }

    /// A table of these rows that a job can read, wherever it runs.
    pub async fn table_for_job(
        &self,
        schema: SchemaRef,
        batches: Vec<RecordBatch>,
    ) -> Result<Arc<dyn TableProvider>> {
        match self.resources.cluster {
            Some(_) => self.scratch.table(schema, batches).await,
            None => Ok(Arc::new(MemTable::try_new(schema, vec![batches])?)),
        }
    }
}

#[async_trait]
impl pac_sql::Runner for Runner {
    async fn run(&self, plan: Verified<'_>) -> Result<SendableRecordBatchStream> {
        let (Lowered { plan, state, .. }, cluster) = self.lower(plan).await?;
        match cluster {
            Some(cluster) => cluster.run(plan, &state).await,
            None => Ok(execute_stream(plan, state.task_ctx())?),
        }
    }
}

fn describe(
    lowered: &Lowered,
    display: fn(&dyn datafusion::physical_plan::ExecutionPlan) -> DisplayableExecutionPlan<'_>,
) -> Result<String> {
    let mut sections = vec![(String::new(), Arc::clone(&lowered.plan))];
    let shared = lowered.shared.iter().zip(1..);
    sections
        .extend(shared.map(|(plan, number)| (format!("\nshared {number}:\n"), Arc::clone(plan))));
    let mut text = String::new();
    let mut next = 0;
    while let Some((heading, plan)) = sections.get(next).cloned() {
        next += 1;
        text += &format!("{heading}{}", display(plan.as_ref()).indent(false));
        plan.apply(|node| {
            if let Some(shares) = node.downcast_ref::<Shares>() {
                let plan =
                    with_own_operators(Arc::clone(shares.plan()), lowered.state.config_options())?;
                sections.push(("\neach share, on an executor:\n".to_owned(), plan));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(text)
}

/// Whether a plan reads files, and nothing that only this process has.
fn suits_cluster(plan: &LogicalPlan) -> bool {
    // `None` for a node that is no scan.
    let scans_files = |node: &LogicalPlan| {
        let LogicalPlan::TableScan(scan) = node else { return None };
        Some(
            source_as_provider(&scan.source)
                .is_ok_and(|table| table.is::<FileTable>() || table.is::<ChunkTable>()),
        )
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
