//! Hides a finished plan from a planner that would change it.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::TableType;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};

use super::PhysicalPlan;

/// A leaf that gives the rows of a plan, and promises nothing about their order or place.
#[derive(Debug)]
pub struct Sealed {
    pub plan: PhysicalPlan,
    properties: Arc<PlanProperties>,
}

/// The properties of an operator with the columns of `rows`, in so many partitions.
pub fn unordered(rows: &PhysicalPlan, partitions: usize) -> Arc<PlanProperties> {
    let properties = PlanProperties::new(
        EquivalenceProperties::new(rows.schema()),
        Partitioning::UnknownPartitioning(partitions),
        rows.pipeline_behavior(),
        rows.boundedness(),
    );
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

/// `plan` with columns that go by position, since it may repeat a name.
pub fn numbered(plan: PhysicalPlan) -> Result<PhysicalPlan> {
    let schema = plan.schema();
    let columns = schema.fields().iter().enumerate().map(|(index, field)| {
        ProjectionExpr::new(Arc::new(Column::new(field.name(), index)), format!("column {index}"))
    });
    Ok(Arc::new(ProjectionExec::try_new(columns.collect::<Vec<_>>(), plan)?))
}

/// `plan` with what is in each of its seals.
pub fn unsealed(plan: PhysicalPlan) -> Result<PhysicalPlan> {
    let open = |node: PhysicalPlan| {
        let inner = node.downcast_ref::<Sealed>().map(|seal| Arc::clone(&seal.plan));
        Ok(inner.map_or(Transformed::no(node), Transformed::yes))
    };
    Ok(plan.transform_up(open)?.data)
}

impl Sealed {
    pub fn around(plan: PhysicalPlan) -> Arc<Self> {
        let properties = unordered(&plan, plan.output_partitioning().partition_count());
        Arc::new(Self { plan, properties })
    }
}

impl DisplayAs for Sealed {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Sealed {
    fn name(&self) -> &str {
        "Sealed"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        StatisticsContext::new().compute(self.plan.as_ref(), args)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.plan.execute(partition, context)
    }
}

/// A table whose one scan, of all its columns, is a sealed plan.
#[derive(Debug)]
pub struct SealedTable(pub Arc<Sealed>);

#[async_trait]
impl TableProvider for SealedTable {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<PhysicalPlan> {
        Ok(Arc::clone(&self.0) as PhysicalPlan)
    }
}
