//! What a statement gives back.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt};
use pac_catalog::audit::Verdict;
use pac_common::{Batches, Error, Result};
use pac_sql::Level;

use crate::kept_plan::KeptPlan;

/// A statement's shape, known without running it.
pub struct Description {
    /// `None` if it returns no rows.
    pub result: Option<SchemaRef>,
    pub parameters: SchemaRef,
    /// Its unsigned 64-bit columns hold a bit for each world, rather than numbers.
    pub has_masks: bool,
    /// For [`crate::Session::execute_described`].
    pub plan: KeptPlan,
}

impl Description {
    pub(crate) fn new(result: Option<SchemaRef>, parameters: SchemaRef) -> Self {
        Self { result, parameters, has_masks: false, plan: KeptPlan::default() }
    }
}

/// A statement that has begun to succeed. Its rows may still fail.
pub struct Outcome {
    /// `None` if the statement returns no rows.
    pub schema: Option<SchemaRef>,
    pub rows: Batches,
    /// The rows that it has written.
    pub affected: u64,
    pub receipt: Receipt,
}

/// What a user is told beside the rows.
#[derive(Clone, Debug, Default)]
pub struct Receipt {
    pub query_id: String,
    pub verdict: Verdict,
    /// The level, if the rows are noised.
    pub level: Option<Level>,
    /// The query's ε, at `dp`.
    pub epsilon: Option<f64>,
    /// How many more such queries the user could ask of this unit table, at `dp`.
    pub queries_left: Option<u64>,
    pub charge: u64,
    /// `None` if there is no limit, or nothing was noised.
    pub budget_left: Option<u64>,
    pub notice: Option<String>,
}

impl Receipt {
    pub(crate) fn of(verdict: Verdict) -> Self {
        Self { verdict, ..Self::default() }
    }

    /// As the metadata of a result's schema.
    pub fn metadata(&self) -> HashMap<String, String> {
        let budget_left = self
            .level
            .map(|_| self.budget_left.map_or("unlimited".to_owned(), |cells| cells.to_string()));
        let entries = [
            ("query_id", Some(self.query_id.clone())),
            ("verdict", Some(self.verdict.to_string())),
            ("level", self.level.map(|level| <&str>::from(level).to_owned())),
            ("epsilon", self.epsilon.map(|epsilon| epsilon.to_string())),
            ("queries_left", self.queries_left.map(|queries| queries.to_string())),
            ("charge", Some(self.charge.to_string())),
            ("budget_left", budget_left),
            ("notice", self.notice.clone()),
        ];
        entries
            .into_iter()
            .filter_map(|(key, value)| Some((format!("pacflight.{key}"), value?)))
            .collect()
    }
}

impl Outcome {
    /// Its receipt as metadata, with the count of written rows if it returns none.
    pub fn metadata(&self) -> HashMap<String, String> {
        let mut metadata = self.receipt.metadata();
        if self.schema.is_none() {
            metadata.insert("pacflight.affected_rows".into(), self.affected.to_string());
        }
        metadata
    }

    /// A change that is done, with sentences about it.
    pub(crate) fn noting(notices: &[String]) -> Self {
        Self::done((!notices.is_empty()).then(|| notices.join(" ")))
    }

    /// The outcome of a statement that returns no rows.
    pub(crate) fn done(notice: Option<String>) -> Self {
        Self {
            schema: None,
            rows: futures::stream::empty().boxed(),
            affected: 0,
            receipt: Receipt { notice, ..Receipt::default() },
        }
    }

    pub(crate) fn of_batches(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self {
            schema: Some(schema),
            rows: futures::stream::iter(batches.into_iter().map(Ok)).boxed(),
            ..Self::done(None)
        }
    }

    /// The rows of a public plan, under the `schema` that was announced for them.
    pub(crate) fn of_public_rows(
        schema: SchemaRef,
        rows: SendableRecordBatchStream,
        receipt: Receipt,
    ) -> Self {
        let declared = Arc::clone(&schema);
        let conform = move |batch: RecordBatch| {
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            let columns = batch.columns().to_vec();
            RecordBatch::try_new_with_options(Arc::clone(&declared), columns, &options)
                .unwrap_or(batch)
        };
        let rows = rows.map_ok(conform).map_err(Error::of_public).boxed();
        Self { schema: Some(schema), rows, affected: 0, receipt }
    }

    pub(crate) fn of_batch(batch: RecordBatch) -> Self {
        Self::of_batches(batch.schema(), vec![batch])
    }

    /// All rows as one batch.
    pub async fn collect(self) -> Result<RecordBatch> {
        let batches: Vec<RecordBatch> = self.rows.try_collect().await?;
        let schema = batches
            .first()
            .map(RecordBatch::schema)
            .or(self.schema)
            .unwrap_or_else(|| Arc::new(Schema::empty()));
        Ok(arrow::compute::concat_batches(&schema, &batches)?)
    }
}
