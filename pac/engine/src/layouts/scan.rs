//! Chooses, for each scan, between a table's copy and its source files.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::logical_expr::{Expr, LogicalPlan};
use pac_common::Result;
use pac_exec::InStages;
use pac_storage::chunks::{ChunkSource, Reading};
use pac_storage::layout::files_of;
use pac_storage::sources::Format;
use parking_lot::Mutex;

use super::OpenCopy;
use crate::tables::{Tables, scan_of};
use crate::unit_keys::links_to_follow;

/// How many times as much a row costs to read from its source, and more so if that is text, or
/// takes a join to find its unit.
const SOURCE_COST: f64 = 5.0;
const TEXT_COST: f64 = 10.0;
const JOIN_COST: f64 = 4.0;

/// A fresh copy, in one statement.
pub struct CopyRows {
    name: String,
    copy: Arc<OpenCopy>,
    /// Gives the same rows from their source files.
    sources: LogicalPlan,
    tables: Arc<Tables>,
    /// By a scan's filters: whether its sources are cheaper.
    choices: Mutex<HashMap<Vec<Expr>, bool>>,
}

impl CopyRows {
    pub fn new(
        name: &str,
        copy: Arc<OpenCopy>,
        sources: LogicalPlan,
        tables: &Arc<Tables>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            copy,
            sources,
            tables: Arc::clone(tables),
            choices: Mutex::default(),
        }
    }

    /// The order of units has no use for a filter on time, by which the sources may be in order.
    async fn are_sources_cheaper(&self, state: &dyn Session, filters: &[Expr]) -> Result<bool> {
        if filters.is_empty() || !state.config_options().execution.parquet.pruning {
            return Ok(false);
        }
        if let Some(&known) = self.choices.lock().get(filters) {
            return Ok(known);
        }
        let files = self.tables.files(&self.name)?;
        let mut cost = SOURCE_COST * files.share_to_read(state, filters).await?;
        if let Format::Text(_) = files.format {
            cost *= TEXT_COST;
        }
        if links_to_follow(&self.name, &self.tables.policy).next().is_some() {
            cost *= JOIN_COST;
        }
        Ok(*self.choices.lock().entry(filters.to_vec()).or_insert(cost < 1.0))
    }
}

#[async_trait]
impl ChunkSource for CopyRows {
    async fn reading(&self, state: &dyn Session, filters: &[Expr]) -> Result<Reading> {
        if self.are_sources_cheaper(state, filters).await? {
            return Ok(Reading::Plan(self.sources.clone()));
        }
        let OpenCopy { manifests, contents, .. } = self.copy.as_ref();
        if state.config().get_extension::<InStages>().is_none() {
            return Ok(Reading::Chunks(Arc::clone(contents)));
        }
        let storage = &self.tables.storage;
        let files = files_of(
            manifests,
            Arc::clone(&contents.schema),
            &storage.resources.warehouse,
            Arc::clone(&storage.footers),
        )?;
        Ok(Reading::Plan(scan_of(&self.name, Arc::new(files))?.build()?))
    }
}
