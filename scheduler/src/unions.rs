//! Gives each one-partition branch of a union a stage of its own.
//!
//! A task runs a copy of its stage in which the other branches have no partitions.
//! Ballista cannot make that copy of a constant row or of a merge: the job then
//! hangs, or a task reads the wrong branch. Of a shuffle's reader it can.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

type Plan = Arc<dyn ExecutionPlan>;

fn shuffled(rows: Plan) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(rows, Partitioning::Hash(vec![lit(0i64)], 1))?))
}

pub fn with_staged_branches(plan: Plan) -> Result<Plan> {
    let stage = |branch: Plan| -> Result<Transformed<Plan>> {
        if branch.output_partitioning().partition_count() > 1 {
            return Ok(Transformed::no(branch));
        }
        if !branch.schema().fields().is_empty() {
            return shuffled(branch).map(Transformed::yes);
        }
        // A shuffle needs a column.
        let padded = ProjectionExec::try_new([(lit(0i64), "row".to_owned())], branch)?;
        let bare =
            ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), shuffled(Arc::new(padded))?)?;
        Ok(Transformed::yes(Arc::new(bare)))
    };
    let visit = |node: Plan| {
        if node.is::<UnionExec>() { node.map_children(stage) } else { Ok(Transformed::no(node)) }
    };
    Ok(plan.transform_up(visit)?.data)
}
