//! A managed table's rows with their places in its files, for statements that change rows.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::project_schema;
use datafusion::datasource::TableType;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::StreamExt;
use object_store::ObjectMeta;
use pac_common::{Batches, Result, invalid, meter};
use parquet::arrow::RowNumber;

use super::{FileTable, Snapshot};

/// The column with the index of a row's file in the snapshot.
pub const FILE_COLUMN: &str = "#file";
/// The column with the index of a row in its file.
pub const ROW_COLUMN: &str = "#row";

/// A table with [`FILE_COLUMN`] and [`ROW_COLUMN`] after its own columns.
#[derive(Debug)]
pub struct NumberedTable {
    table: Arc<FileTable>,
}

fn with_column(schema: &Schema, last: FieldRef) -> SchemaRef {
    Arc::new(Schema::new([schema.fields(), &[last][..]].concat()))
}

fn row_field() -> FieldRef {
    Arc::new(Field::new(ROW_COLUMN, DataType::Int64, false).with_extension_type(RowNumber))
}

impl NumberedTable {
    /// `table` must be of Parquet files, and have no partition columns.
    pub fn new(table: Arc<FileTable>) -> Result<Self> {
        match [FILE_COLUMN, ROW_COLUMN].iter().find(|name| table.schema.index_of(name).is_ok()) {
            Some(name) => {
                invalid!("the name of the column \"{name}\" is reserved; RENAME it first")
            }
            None => Ok(Self { table }),
        }
    }

    pub async fn files(&self, state: &dyn Session) -> Result<&[ObjectMeta]> {
        self.table.files(state).await
    }

    fn with_file_column(&self) -> FileTable {
        let file = Field::new(FILE_COLUMN, DataType::Int64, false);
        FileTable {
            schema: with_column(&self.table.schema, Arc::new(file)),
            partition_columns: 1,
            ..self.table.with(Snapshot::default())
        }
    }

    /// The rows of one file, in its order and with the table's own columns, less those that are
    /// set in `removed`. That may be shorter than the file.
    pub async fn rows_left(
        &self,
        file: &ObjectMeta,
        removed: BooleanBuffer,
        state: &dyn Session,
    ) -> Result<Batches> {
        let files = vec![PartitionedFile::from(file.clone())];
        let scan = self.table.scan_parquet(state, files, &[row_field()], None, None).await?;
        let is_left = move |row: i64| row as usize >= removed.len() || !removed.value(row as usize);
        let left = move |batch: datafusion::error::Result<RecordBatch>| -> Result<RecordBatch> {
            let mut batch = batch?;
            let numbers = batch.remove_column(batch.num_columns() - 1);
            let mask = BooleanArray::from_unary(numbers.as_primitive::<Int64Type>(), &is_left);
            Ok(filter_record_batch(&batch, &mask)?)
        };
        Ok(execute_stream(scan, state.task_ctx())?.map(left).boxed())
    }
}

#[async_trait]
impl TableProvider for NumberedTable {
    fn schema(&self) -> SchemaRef {
        with_column(&self.with_file_column().schema, row_field())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let _reading = meter::pause();
        let numbered = |(file, index): (&ObjectMeta, i64)| {
            PartitionedFile::from(file.clone()).with_partition_values(vec![index.into()])
        };
        let files = self.table.files_to_scan(state).await?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema(), projection)?)));
        }
        let files = files.iter().zip(0..).map(numbered).collect();
        let table = self.with_file_column();
        Ok(table.scan_parquet(state, files, &[row_field()], projection, limit).await?)
    }
}
