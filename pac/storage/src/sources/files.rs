//! One query's view of a table's files.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ColumnStatistics, Statistics, project_schema};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, TryStreamExt};
use indexmap::IndexMap;
use object_store::{ObjectMeta, ObjectStore};
use pac_common::{Error, Result, meter};
use tokio::sync::OnceCell;

use super::parquet::{Fit, StoredColumns};
use super::{Footers, Format, Location, TextScan, parquet, partitions};

/// Planning a scan of so many files takes what planning one statement may.
const FILES_PER_ALLOWANCE: usize = 1000;

/// The store's record of which files make up a managed table.
#[async_trait]
pub trait FileList: Send + Sync {
    async fn files(&self) -> Result<Vec<ObjectMeta>>;
}

/// A table's files at one moment. They are listed on first use, so that all scans of a statement
/// and its replay key see the same, and a statement that only writes lists none.
#[derive(Default)]
pub struct Snapshot {
    files: OnceCell<Vec<ObjectMeta>>,
    /// `None` if they are whatever is at the table's location.
    list: Option<Box<dyn FileList>>,
}

impl Snapshot {
    /// The files that `list` has when they are first needed.
    pub fn of_list(list: impl FileList + 'static) -> Self {
        Self { files: OnceCell::new(), list: Some(Box::new(list)) }
    }

    /// How many files it has, once something has needed them.
    pub fn files_listed(&self) -> Option<usize> {
        self.files.get().map(Vec::len)
    }

    /// Just these files.
    pub fn of_files(files: Vec<ObjectMeta>) -> Self {
        Self { files: files.into(), list: None }
    }
}

/// What a table's files call the columns that it has gained or renamed since it was made.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredNames(pub BTreeMap<String, String>);

impl StoredNames {
    /// `columns` under the names that the files have for them.
    pub fn of(&self, columns: &[FieldRef]) -> SchemaRef {
        let stored = |column: &FieldRef| match self.0.get(column.name()) {
            Some(name) => Arc::new(column.as_ref().clone().with_name(name)),
            None => Arc::clone(column),
        };
        Arc::new(Schema::new(columns.iter().map(stored).collect::<Fields>()))
    }
}

/// A table of files, as one statement reads it.
pub struct FileTable {
    pub id: String,
    pub schema: SchemaRef,
    pub stored_names: StoredNames,
    pub location: Location,
    pub format: Format,
    /// How many of the last columns come from `name=value` folders.
    pub partition_columns: usize,
    pub snapshot: Snapshot,
    pub footers: Arc<Footers>,
}

impl std::fmt::Debug for FileTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("FileTable")
    }
}

impl FileTable {
    pub(super) fn store(&self, state: &dyn Session) -> Result<Arc<dyn ObjectStore>> {
        Ok(state.runtime_env().object_store(self.location.store.url()?)?)
    }

    /// The same table, with other files.
    pub fn with(&self, snapshot: Snapshot) -> Self {
        Self {
            id: self.id.clone(),
            schema: Arc::clone(&self.schema),
            stored_names: self.stored_names.clone(),
            location: self.location.clone(),
            format: self.format.clone(),
            partition_columns: self.partition_columns,
            snapshot,
            footers: Arc::clone(&self.footers),
        }
    }

    /// The files of the snapshot, which the first call lists.
    pub async fn files(&self, state: &dyn Session) -> Result<&[ObjectMeta]> {
        let _listing = meter::pause();
        let list = async || match &self.snapshot.list {
            Some(list) => list.files().await,
            None => self.location.list(self.store(state)?.as_ref(), self.format.file_type()).await,
        };
        Ok(self.snapshot.files.get_or_try_init(list).await?)
    }

    /// Fails if a file that has been listed is not what it was. What was read of it may then be
    /// of either version, or of both. A managed table's files never change.
    pub async fn check_unchanged(&self, state: &dyn Session) -> Result<()> {
        let (Some(listed), None) = (self.snapshot.files.get(), &self.snapshot.list) else {
            return Ok(());
        };
        let now = self.location.list(self.store(state)?.as_ref(), self.format.file_type()).await?;
        let is_there = |file: &ObjectMeta| {
            now.binary_search_by(|other| other.location.cmp(&file.location))
                .is_ok_and(|index| now[index] == *file)
        };
        if listed.iter().all(is_there) {
            return Ok(());
        }
        Err(Error::Unavailable(
            "a table's file was replaced while the query read it; run it again".into(),
        ))
    }

    /// The snapshot's files, with the time that planning their scan may take.
    pub(super) async fn files_to_scan(&self, state: &dyn Session) -> Result<&[ObjectMeta]> {
        let files = self.files(state).await?;
        // In coarse steps, so that no refusal tells how many files there are.
        meter::allow(
            (files.len() / FILES_PER_ALLOWANCE)
                .checked_ilog2()
                .map_or(0.0, |steps| 2f64.powi(steps as i32 + 1)),
        );
        Ok(files)
    }

    /// One scan for each way in which the files spell the columns' names. The reader itself makes
    /// the `generated` columns, which follow the table's.
    pub(super) async fn scan_parquet(
        &self,
        state: &dyn Session,
        files: Vec<PartitionedFile>,
        generated: &[FieldRef],
        projection: Option<&Vec<usize>>,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let store = self.store(state)?;
        let (stored, folders) =
            self.schema.fields().split_at(self.schema.fields().len() - self.partition_columns);
        let stored = self.stored_names.of(stored);
        let sparse = self.format.sparse_columns();
        let table = StoredColumns { id: &self.id, schema: &stored, sparse };
        let reads: Vec<_> = files
            .iter()
            .map(|file| self.footers.fit(state, &store, table, &file.object_meta))
            .collect();
        let fits: Vec<Fit> = futures::stream::iter(reads)
            .buffered(parquet::CONCURRENT_FOOTERS)
            .try_collect()
            .await?;
        let mut spellings: IndexMap<SchemaRef, Vec<PartitionedFile>> = IndexMap::new();
        for (file, fit) in files.into_iter().zip(fits) {
            spellings.entry(fit.schema).or_default().push(file.with_statistics(fit.statistics));
        }

        let columns = Arc::new(Schema::new([self.schema.fields(), generated].concat()));
        let wanted = project_schema(&columns, projection)?;
        let format = parquet::format(state);
        let mut scans = Vec::new();
        for (spelling, files) in spellings {
            let all = files.iter().filter_map(|file| file.statistics.as_deref());
            let mut statistics = Statistics::try_merge_iter(all, &self.schema)?;
            statistics
                .column_statistics
                .resize(columns.fields().len(), ColumnStatistics::new_unknown());
            let schema = TableSchema::builder(spelling)
                .with_table_partition_cols(folders.to_vec())
                .with_virtual_columns(generated.to_vec())
                .build();
            let config =
                FileScanConfigBuilder::new(self.location.store.url()?, format.file_source(schema))
                    .with_file_groups(
                        FileGroup::new(files).split_files(state.config().target_partitions()),
                    )
                    .with_statistics(statistics)
                    .with_projection_indices(projection.cloned())?
                    .with_limit(limit);
            scans
                .push(renamed(format.create_physical_plan(state, config.build()).await?, &wanted)?);
        }
        Ok(UnionExec::try_new(scans)?)
    }
}

/// `scan` with the column names of `wanted`.
fn renamed(scan: Arc<dyn ExecutionPlan>, wanted: &Schema) -> Result<Arc<dyn ExecutionPlan>> {
    let own = scan.schema();
    if own.fields() == wanted.fields() {
        return Ok(scan);
    }
    let column = |(index, field): (usize, &FieldRef)| {
        (
            Arc::new(Column::new(own.field(index).name(), index)) as Arc<dyn PhysicalExpr>,
            field.name().clone(),
        )
    };
    Ok(Arc::new(ProjectionExec::try_new(wanted.fields().iter().enumerate().map(column), scan)?))
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let _reading = meter::pause();
        let folders = &self.schema.fields()[self.schema.fields().len() - self.partition_columns..];
        let files = self.files_to_scan(state).await?;
        let files = files.iter().map(|file| partitions::with_values(&self.location, file, folders));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        if state.config_options().execution.parquet.pruning {
            partitions::prune(&mut files, folders, filters, state)?;
        }
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema, projection)?)));
        }
        Ok(match &self.format {
            Format::Parquet { .. } => {
                self.scan_parquet(state, files, &[], projection, limit).await?
            }
            Format::Text(dialect) => {
                let projection = projection
                    .cloned()
                    .unwrap_or_else(|| (0..self.schema.fields().len()).collect());
                TextScan::plan(
                    self.location.store.url()?,
                    dialect.clone(),
                    self.schema(),
                    projection,
                    &files,
                    state.config().target_partitions(),
                )?
            }
        })
    }
}
