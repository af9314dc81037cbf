//! Chunks as the planner sees them.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::{TableType, ViewTable};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use pac_common::plans::reads_another_query;

use super::table::Contents;

/// Where one scan gets its rows.
pub enum Reading {
    Chunks(Arc<Contents>),
    /// From a plan that has the same columns.
    Plan(LogicalPlan),
}

/// A cached table or a layout's copy, as one statement must see it.
#[async_trait]
pub trait ChunkSource: Send + Sync {
    /// For a scan of the rows that pass `filters`.
    async fn reading(&self, state: &dyn Session, filters: &[Expr]) -> pac_common::Result<Reading>;
}

/// The first columns of a source.
pub struct ChunkTable {
    pub source: Arc<dyn ChunkSource>,
    pub schema: SchemaRef,
}

impl std::fmt::Debug for ChunkTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ChunkTable")
    }
}

#[async_trait]
impl TableProvider for ChunkTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            Ok(if filter.is_volatile() || filter.exists(|part| Ok(reads_another_query(part)))? {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Exact
            })
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        match self.source.reading(state, filters).await? {
            Reading::Chunks(contents) => contents.scan(state, projection, filters),
            Reading::Plan(plan) => {
                let Some(state) = state.as_any().downcast_ref::<SessionState>() else {
                    return internal_err!("a layout is read outside a session");
                };
                // The plan is optimised again with the query, and a join that has one cannot swap sides.
                let mut state = state.clone();
                state.config_mut().options_mut().optimizer.enable_join_dynamic_filter_pushdown =
                    false;
                ViewTable::new(plan, None).scan(&state, Some(&projection), filters, None).await
            }
        }
    }
}
