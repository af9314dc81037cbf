//! Tells the scan below a join's second side which keys the first side has.
//!
//! The scan may then leave out rows that the join would drop, before it decodes them. The join
//! itself stays as it is, so it does not matter how many the scan leaves in.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{TryStreamExt, stream};
use pac_sql::PlanKind;
use pac_storage::chunks::{ChunkScan, KeySet, KeySlots, key_words, suits_key_set};

use super::{EachBucket, PhysicalPlan};

/// A set of more keys than this would not stay in the CPU's cache.
const MAX_KEYS: usize = 1 << 20;
/// For the keys as they come, and for their set.
const BYTES_PER_KEY: usize = 24;

/// Passes a join's first side on, and at its end leaves the set of one of its keys.
struct JoinKeys {
    input: PhysicalPlan,
    key: Arc<dyn PhysicalExpr>,
    slots: Arc<KeySlots>,
}

/// The way of one key's set down to a scan.
struct Descent {
    slots: Arc<KeySlots>,
    /// The rows that a set lets through by chance must cause no work but the join's own, or the
    /// clock could show that one row has changed the set.
    is_steady: bool,
}

/// `plan`, in which each hash join tells its keys to the scans that can use them.
pub fn told_to_scans(plan: PhysicalPlan, kind: PlanKind) -> Result<PhysicalPlan> {
    let tell = |node: PhysicalPlan| {
        use JoinType::*;
        if node.is::<RecursiveQueryExec>() {
            return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
        }
        let join = node.downcast_ref::<HashJoinExec>().filter(|join| {
            matches!(join.join_type(), Inner | Left | LeftSemi | RightSemi | LeftAnti | LeftMark)
                && join.null_equality() == NullEquality::NullEqualsNothing
                && !join.null_aware
        });
        let Some(join) = join else { return Ok(Transformed::no(node)) };
        let mut left = Arc::clone(join.left());
        let mut right = Arc::clone(join.right());
        for (key, probed) in join.on() {
            let Some(column) = probed.downcast_ref::<Column>() else { continue };
            let data_type = key.data_type(&left.schema())?;
            let slots = Arc::new(match join.partition_mode() {
                PartitionMode::CollectLeft => KeySlots::Shared(None.into()),
                _ => KeySlots::by_partition(left.output_partitioning().partition_count()),
            });
            let descent = Descent { slots, is_steady: kind == PlanKind::SteadyJob };
            if suits_key_set(&data_type)
                && data_type == probed.data_type(&right.schema())?
                && let Some(wanting) = descent.reaching(&right, column.index())?
            {
                right = wanting;
                left =
                    Arc::new(JoinKeys { input: left, key: Arc::clone(key), slots: descent.slots });
            }
        }
        replace_children_if_necessary(node, vec![left, right]).map(Transformed::yes)
    };
    Ok(plan.transform_down(tell)?.data)
}

impl Descent {
    /// `node`, if the scan that this of its columns comes from can be told.
    fn reaching(&self, node: &PhysicalPlan, column: usize) -> Result<Option<PhysicalPlan>> {
        if let Some(scan) = node.downcast_ref::<ChunkScan>() {
            return Ok(Some(Arc::new(scan.wanting(column, Arc::clone(&self.slots)))));
        }
        let Some((input, column)) = self.origin(node, column) else { return Ok(None) };
        let mut inputs: Vec<PhysicalPlan> = node.children().into_iter().cloned().collect();
        let Some(wanting) = self.reaching(&inputs[input], column)? else { return Ok(None) };
        inputs[input] = wanting;
        replace_children_if_necessary(Arc::clone(node), inputs).map(Some)
    }

    /// The input, and its column, that `column` is a copy of. Removing that input's rows with some
    /// value removes just the rows of `node` with that value.
    fn origin(&self, node: &PhysicalPlan, column: usize) -> Option<(usize, usize)> {
        use JoinType::*;
        let is_shared = matches!(*self.slots, KeySlots::Shared(_));
        let mixes_partitions = node.is::<CoalescePartitionsExec>() || node.is::<EachBucket>();
        if node.fetch().is_some() {
            return None;
        }
        if node.is::<CooperativeExec>() || (mixes_partitions && is_shared) {
            return Some((0, column));
        }
        if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
            let is_free = projection.expr().iter().all(|own| own.expr.is::<Column>());
            let copied = projection.expr()[column].expr.downcast_ref::<Column>()?;
            return (is_free || !self.is_steady).then_some((0, copied.index()));
        }
        if self.is_steady {
            return None;
        }
        if let Some(filter) = node.downcast_ref::<FilterExec>() {
            return Some((0, filter.projection().as_ref().map_or(column, |kept| kept[column])));
        }
        let join = node.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware)?;
        let column = join.projection.as_ref().map_or(column, |kept| kept[column]);
        let width = join.left().schema().fields().len();
        let reaches_left = is_shared || *join.partition_mode() == PartitionMode::Partitioned;
        match (join.join_type(), column.checked_sub(width)) {
            (Inner | Left | LeftSemi | LeftAnti, None) if reaches_left => Some((0, column)),
            (Inner | Right, Some(column)) => Some((1, column)),
            (RightSemi | RightAnti, _) => Some((1, column)),
            _ => None,
        }
    }
}

impl fmt::Debug for JoinKeys {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for JoinKeys {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.name(), self.key)
    }
}

impl ExecutionPlan for JoinKeys {
    fn name(&self) -> &str {
        "JoinKeys"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&PhysicalPlan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlan>) -> Result<PhysicalPlan> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            key: Arc::clone(&self.key),
            slots: Arc::clone(&self.slots),
        }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        visit(&self.key)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let memory = MemoryConsumer::new("JoinKeys").register(context.memory_pool());
        let rows = self.input.execute(partition, context)?;
        let key = Arc::clone(&self.key);
        let slots = Arc::clone(&self.slots);
        // `None` once there are too many.
        let seen = Some((Vec::new(), memory));
        let rows = stream::try_unfold((rows, seen), move |(mut rows, mut seen)| {
            let key = Arc::clone(&key);
            let slots = Arc::clone(&slots);
            async move {
                let Some(batch) = rows.try_next().await? else {
                    seen.inspect(|(words, _)| slots.put(partition, KeySet::new(words)));
                    return Ok(None);
                };
                seen.take_if(|(words, memory)| {
                    words.len() + batch.num_rows() > MAX_KEYS
                        || memory.try_grow(BYTES_PER_KEY * batch.num_rows()).is_err()
                });
                if let Some((words, _)) = &mut seen {
                    words.extend(key_words(&key.evaluate(&batch)?.into_array(batch.num_rows())?)?);
                }
                Ok(Some((batch, (rows, seen))))
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
