//! Keeps a query's time and memory from showing one unit, where its level asks for that.

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use pac_common::{Error, Result};
use pac_exec::Tuned;
use pac_sql::{Keys, PrivateQuery, PublicFacts, PublicRows, Stage, StageTable, Work};
use tokio::sync::Mutex;

use crate::context::Context;
use crate::planning::Planned;
use crate::results::Results;
use crate::tables::Tables;

/// Refuses or delays the jobs of one query.
pub struct Pacer<'a> {
    context: &'a Context,
    tables: &'a Tables,
    query: &'a PrivateQuery,
    facts: Mutex<PublicFacts>,
}

/// The public rows that one job can read.
struct Lookup<'a> {
    tables: &'a Tables,
    results: &'a Results,
}

impl<'a> Pacer<'a> {
    pub fn of(context: &'a Context, planned: &'a Planned, query: &'a PrivateQuery) -> Self {
        Self { context, tables: &planned.resolver.tables, query, facts: Mutex::default() }
    }

    /// Refuses what can be refused before any stage has run.
    pub async fn check_first_jobs(&self) -> Result<()> {
        for stage in self.query.stages.iter().filter(|_| self.query.hides_time()) {
            if !stage.is_public() && StageTable::read_by(&stage.plan).is_empty() {
                self.allowed_work(stage, &Results::default()).await?;
            }
        }
        Ok(())
    }

    /// Waits before the job of `stage`, so that a failure is as late as an answer. Returns its
    /// `tuned` plan, unless that has joins in an order whose work the wait would not hide.
    pub async fn hide(
        &self,
        stage: &Stage,
        tuned: Tuned,
        results: &Results,
    ) -> Result<Option<Tuned>> {
        if !self.query.hides_time() {
            return Ok(Some(tuned));
        }
        // The tuned plan follows from private tables' statistics, so it decides no refusal or delay.
        let work = self.allowed_work(stage, results).await?;
        let longest = work.longest_delay();
        if !longest.is_zero() {
            tokio::time::sleep(longest.mul_f64(rand::random())).await;
        }
        let is_hidden =
            self.work(&tuned.plan, results).await.is_ok_and(|own| own.is_hidden_as(work));
        Ok(is_hidden.then_some(tuned))
    }

    async fn allowed_work(&self, stage: &Stage, results: &Results) -> Result<Work> {
        let work = self.work(&stage.plan, results).await.map_err(Error::of_public)?;
        work.check(
            self.context.engine.config.query_timeout,
            self.tables.runner().memory_of_a_job(),
        )?;
        Ok(work)
    }

    async fn work(&self, job: &LogicalPlan, results: &Results) -> Result<Work> {
        Work::of(job, &mut *self.facts.lock().await, &Lookup { tables: self.tables, results }).await
    }
}

#[async_trait]
impl PublicRows for Lookup<'_> {
    fn is_stored(&self, table: &str) -> bool {
        self.tables.touched().iter().any(|name| name == table)
    }

    async fn are_unique(&self, table: &str, columns: &[String]) -> Result<bool> {
        self.tables.are_unique(table, columns).await
    }

    async fn rows(&self, plan: LogicalPlan) -> Result<Vec<RecordBatch>> {
        let plan = self.results.bind(&plan, None).await?;
        Ok(self.tables.runner().run_public(&plan).await?.try_collect().await?)
    }
}
