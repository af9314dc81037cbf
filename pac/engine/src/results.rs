//! The rows of a query's stages, for later ones to read.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use pac_common::Result;
use pac_exec::Runner;
use pac_sql::{Stage, StageTable};

/// The rows of the stages that have run, each public or paid for.
#[derive(Default)]
pub struct Results(Vec<(StageTable, Vec<RecordBatch>)>);

impl Results {
    pub fn add(&mut self, stage: &Stage, rows: Vec<RecordBatch>) {
        self.0.push((stage.result.clone(), rows));
    }

    /// Those of `table`; none for `None`.
    pub fn of(&self, table: Option<&StageTable>) -> &[RecordBatch] {
        let found =
            self.0.iter().find(|(own, _)| Some(own.index) == table.map(|table| table.index));
        found.map_or(&[], |(_, rows)| rows)
    }

    pub async fn run_public(&mut self, stage: &Stage, runner: &Runner) -> Result<()> {
        let rows = runner.run_public(&self.bind(&stage.plan, None).await?).await?;
        let rows: Vec<RecordBatch> = rows.try_collect().await?;
        self.add(stage, stage.finish(&rows)?);
        Ok(())
    }

    /// `plan`, reading these rows. For a job they go wherever its `runner` needs them.
    pub async fn bind(&self, plan: &LogicalPlan, runner: Option<&Runner>) -> Result<LogicalPlan> {
        let read = StageTable::read_by(plan);
        let mut plan = plan.clone();
        for (table, batches) in self.0.iter().filter(|(table, _)| read.contains(&table.index)) {
            let schema = Arc::clone(&table.schema);
            let rows: Arc<dyn TableProvider> = match runner {
                Some(runner) => runner.table_for_job(schema, batches.clone()).await?,
                None => Arc::new(MemTable::try_new(schema, vec![batches.clone()])?),
            };
            plan = table.bind(plan, &rows)?;
        }
        Ok(plan)
    }
}
