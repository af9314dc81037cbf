//! A private query is a list of stages, each of which may read the results of earlier ones.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, TableScan, TableSource};
use pac_common::{Result, invalid, plans};
use pac_core::dp::{Estimate, Measure};

use crate::reconcile::Hierarchy;

/// One plan, whose result later plans read.
pub struct Stage {
    pub plan: LogicalPlan,
    pub(crate) purpose: Purpose,
    /// Stages of one phase share their secrets.
    pub phase: usize,
    /// The PU table whose data it reads, and whose account pays for it.
    pub(crate) unit_table: Option<String>,
    pub result: StageTable,
}

/// What becomes of a stage's rows.
pub(crate) enum Purpose {
    /// They have 64 worlds, of which one is shown with noise.
    Release(Release),
    /// They are tallies of bounded units, which are shown with noise.
    Bounded(BoundedRelease),
    /// The plan reads no private row, and its rows are the result.
    Public,
    /// The same, but its totals are then adjusted to their parts.
    Reconciled(Hierarchy),
    /// The same, but without a row the query ends with this message.
    Needed(&'static str),
    /// `pac_output = 'worlds'`: the job's lanes are the result.
    Worlds,
}

/// The columns of a release. Its job gives the keys, then each cell's lanes and identity, then
/// the row's odds. Its result has the keys, then each cell and its error bar.
pub(crate) struct Release {
    pub keys: usize,
    pub cells: Vec<NoisedColumn>,
}

/// A release at `dp`. Its job gives entries, and its result has the columns of a [`Release`]'s.
pub(crate) struct BoundedRelease {
    pub keys: usize,
    pub key_source: KeySource,
    /// The keys only say which public rows have a match, and are no column of the query.
    pub hides_keys: bool,
    pub measures: Vec<Measure>,
    pub cells: Vec<(Estimate, NoisedColumn)>,
    /// A mean of too few units is that of all groups, since a later job needs some value.
    pub fills_means: bool,
}

/// Which groups a release at `dp` has.
#[derive(Clone)]
pub(crate) enum KeySource {
    /// The one row of a total.
    Total,
    /// Those that enough units vote for.
    Selected,
    /// The rows of this public stage, unless they are too many to pay for. Then they are selected.
    Listed(StageTable),
}

/// One noised column.
pub(crate) struct NoisedColumn {
    pub data_type: DataType,
    /// What a noised value is clamped to.
    pub range: (f64, f64),
    /// It is a sum of integers, which must fit `BIGINT` once it is released.
    pub becomes_bigint: bool,
    /// Otherwise its error is mostly not noise, and its bar is NULL.
    pub has_error_bar: bool,
}

/// Stands in a plan for a stage's result, until that exists.
#[derive(Clone)]
pub struct StageTable {
    /// The stage's place in its query.
    pub index: usize,
    pub schema: SchemaRef,
}

impl TableSource for StageTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl Stage {
    pub fn is_public(&self) -> bool {
        matches!(self.purpose, Purpose::Public | Purpose::Reconciled(_) | Purpose::Needed(_))
    }

    /// The result of a public stage whose plan has given these `rows`.
    pub fn finish(&self, rows: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
        let rows: Vec<_> =
            rows.iter().map(|batch| self.result.conform(batch)).collect::<Result<_>>()?;
        if let Purpose::Needed(message) = self.purpose
            && rows.iter().all(|batch| batch.num_rows() == 0)
        {
            return invalid!("{message}");
        }
        let Purpose::Reconciled(hierarchy) = &self.purpose else { return Ok(rows) };
        Ok(vec![hierarchy.reconcile(&arrow::compute::concat_batches(&self.result.schema, &rows)?)?])
    }

    /// The number of its noised columns; `None` unless it is a release.
    pub(crate) fn noised_columns(&self) -> Option<usize> {
        match &self.purpose {
            Purpose::Release(release) => Some(release.cells.len()),
            Purpose::Bounded(release) => Some(release.cells.len()),
            Purpose::Public | Purpose::Reconciled(_) | Purpose::Needed(_) | Purpose::Worlds => None,
        }
    }

    /// The earlier result that lists the keys of its release, if one does.
    pub fn listed_keys(&self) -> Option<&StageTable> {
        match &self.purpose {
            Purpose::Bounded(BoundedRelease { key_source: KeySource::Listed(list), .. }) => {
                Some(list)
            }
            _ => None,
        }
    }

    /// The places of the stages that must run before it.
    pub fn inputs(&self) -> BTreeSet<usize> {
        let mut read = StageTable::read_by(&self.plan);
        read.extend(self.listed_keys().map(|list| list.index));
        read
    }

    /// The positions of the columns that the query gets without noise.
    pub(crate) fn bare_columns(&self) -> Vec<usize> {
        let fields = self.result.schema.fields();
        match &self.purpose {
            Purpose::Release(release) => (0..release.keys).collect(),
            Purpose::Bounded(release) if release.hides_keys => Vec::new(),
            Purpose::Bounded(release) => (0..release.keys).collect(),
            Purpose::Public | Purpose::Reconciled(_) | Purpose::Needed(_) => {
                (0..fields.len()).collect()
            }
            // The last is the row's mask.
            Purpose::Worlds => (0..fields.len() - 1)
                .filter(|&index| !matches!(fields[index].data_type(), DataType::FixedSizeList(..)))
                .collect(),
        }
    }
}

impl StageTable {
    pub(crate) fn of(scan: &TableScan) -> Option<&Self> {
        (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
    }

    /// The places of the stages whose results `plan` reads.
    pub fn read_by(plan: &LogicalPlan) -> BTreeSet<usize> {
        plans::scans(plan).iter().filter_map(|scan| Some(Self::of(scan)?.index)).collect()
    }

    /// `plan`, reading `rows` in place of this table.
    pub fn bind(&self, plan: LogicalPlan, rows: &Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        let bind = |mut node: LogicalPlan| {
            if let LogicalPlan::TableScan(scan) = &mut node
                && Self::of(scan).is_some_and(|table| table.index == self.index)
            {
                scan.source = provider_as_source(Arc::clone(rows));
            }
            Ok(Transformed::yes(node))
        };
        Ok(plan.transform_up(bind)?.data)
    }

    /// `batch` in the types that later plans were made for.
    pub fn conform(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = batch.columns().iter().zip(self.schema.fields());
        let columns =
            columns.map(|(values, field)| arrow::compute::cast(values, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = columns.collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new_with_options(self.schema(), columns, &options)?)
    }
}
