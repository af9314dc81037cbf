//! How much of a table's files a scan could skip, by their folders and statistics.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::common::pruning::PrunableStatistics;
use datafusion::datasource::physical_plan::parquet::{
    ParquetAccessPlan, ParquetFileMetrics, RowGroupAccessPlanFilter,
};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;
use pac_common::{Result, meter};

use super::parquet::{CONCURRENT_FOOTERS, Fit, StoredColumns, metadata_of};
use super::{FileTable, Format, partitions};

/// Of more files than this, the row groups are not looked at.
const MAX_OPENED: usize = 16;

impl FileTable {
    /// About the share of its bytes that a scan with `filters` would read.
    pub async fn share_to_read(&self, state: &dyn Session, filters: &[Expr]) -> Result<f64> {
        let _reading = meter::pause();
        let all = self.files(state).await?;
        let (stored, folders) =
            self.schema.fields().split_at(self.schema.fields().len() - self.partition_columns);
        let files = all.iter().map(|file| partitions::with_values(&self.location, file, folders));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        partitions::prune(&mut files, folders, filters, state)?;
        let mut files: Vec<ObjectMeta> = files.into_iter().map(|file| file.object_meta).collect();
        let share =
            |bytes: f64| bytes / all.iter().map(|file| file.size as f64).sum::<f64>().max(1.0);
        let whole = |files: &[ObjectMeta]| share(files.iter().map(|file| file.size as f64).sum());

        let in_files = self.stored_names.of(stored);
        let stored = Arc::new(Schema::new(stored));
        let (Format::Parquet { sparse }, Some(predicate)) =
            (&self.format, predicate(&stored, filters, state))
        else {
            return Ok(whole(&files));
        };
        let store = self.store(state)?;
        let table = StoredColumns { id: &self.id, schema: &in_files, sparse };
        let reads: Vec<_> =
            files.iter().map(|file| self.footers.fit(state, &store, table, file)).collect();
        let fits: Vec<Fit> =
            futures::stream::iter(reads).buffered(CONCURRENT_FOOTERS).try_collect().await?;
        let statistics = fits.into_iter().map(|fit| fit.statistics).collect();
        let may_pass = predicate.prune(&PrunableStatistics::new(statistics, Arc::clone(&stored)));
        let mut may_pass = may_pass.unwrap_or_default().into_iter();
        files.retain(|_| may_pass.next() != Some(false));
        if files.len() > MAX_OPENED {
            return Ok(whole(&files));
        }
        let mut bytes = 0.0;
        for file in &files {
            let footer = metadata_of(file, store.as_ref(), state.runtime_env()).await?;
            let groups = footer.row_groups();
            let mut left = RowGroupAccessPlanFilter::new(ParquetAccessPlan::new_all(groups.len()));
            let metrics = ParquetFileMetrics::new(0, "", &ExecutionPlanMetricsSet::new());
            left.prune_by_statistics(
                &stored,
                footer.file_metadata().schema_descr(),
                groups,
                &predicate,
                &metrics,
            );
            bytes += file.size as f64 * left.remaining_row_group_count() as f64
                / groups.len().max(1) as f64;
        }
        Ok(share(bytes))
    }
}

/// What those of `filters` that read only these columns say of their bounds, if anything.
fn predicate(
    schema: &Arc<Schema>,
    filters: &[Expr],
    state: &dyn Session,
) -> Option<PruningPredicate> {
    let logical = DFSchema::try_from(Arc::clone(schema)).ok()?;
    let applies = |filter: &&Expr| {
        !matches!(filter, Expr::IsNotNull(_))
            && filter.column_refs().iter().all(|column| logical.has_column(column))
    };
    let all = conjunction(filters.iter().filter(applies).cloned())?;
    let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema));
    builder.try_build(state.create_physical_expr(all, &logical).ok()?).ok()
}
