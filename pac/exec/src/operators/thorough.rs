//! Makes a join read all of its second side.
//!
//! A join whose first side is empty ends without a look at the second. So one row would decide
//! whether a whole table is read, and the clock would show that row.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::PhysicalPlan;
use super::array_join::ArrayJoin;

/// One partition of the second side, which outlasts whoever has begun to read it.
type Remainder = Mutex<Option<BoxStream<'static, Result<RecordBatch>>>>;

/// An operator that passes its input on. One stands above the join, and one below its second side.
struct Thorough {
    input: PhysicalPlan,
    role: Role,
}

#[derive(Clone)]
enum Role {
    /// Each partition can be started again, and then goes on where it was left.
    Keeps(Arc<[Remainder]>),
    /// Once the join has ended, it reads what is left.
    Finishes,
}

/// `node` between the two, if it is a join.
pub fn around_join(node: PhysicalPlan) -> Result<Transformed<PhysicalPlan>> {
    let is_join = node.is::<HashJoinExec>()
        || node.is::<ArrayJoin>()
        || node.is::<NestedLoopJoinExec>()
        || node.is::<CrossJoinExec>();
    if !is_join {
        return Ok(Transformed::no(node));
    }
    let second = Arc::clone(node.children()[1]);
    let partitions = second.properties().partitioning.partition_count();
    let role = Role::Keeps((0..partitions).map(|_| Remainder::default()).collect());
    let sides = vec![Arc::clone(node.children()[0]), Arc::new(Thorough { input: second, role })];
    let input = replace_children_if_necessary(node, sides)?;
    Ok(Transformed::yes(Arc::new(Thorough { input, role: Role::Finishes })))
}

impl fmt::Debug for Thorough {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Thorough {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Thorough {
    fn name(&self) -> &str {
        "Thorough"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self { input: children.swap_remove(0), role: self.role.clone() }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let rows = match &self.role {
            Role::Keeps(remainders) => {
                let mut kept = remainders[partition].lock();
                if kept.is_none() {
                    *kept = Some(self.input.execute(partition, context)?.boxed());
                }
                let remainders = Arc::clone(remainders);
                let next = move |task: &mut std::task::Context| {
                    let Some(rows) = &mut *remainders[partition].lock() else {
                        return Poll::Ready(None);
                    };
                    let next = rows.poll_next_unpin(task);
                    // An ended stream may still hold its bucket's memory.
                    if let Poll::Ready(None) = next {
                        *rows = stream::empty().boxed();
                    }
                    next
                };
                stream::poll_fn(next).boxed()
            }
            Role::Finishes => {
                let second = Arc::clone(self.input.children()[1]);
                let joined = self.input.execute(partition, Arc::clone(&context))?;
                let rest =
                    stream::once(async move { second.execute(partition, context) }).try_flatten();
                joined.chain(rest.try_filter(|_| std::future::ready(false))).boxed()
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
