//! The `LIMIT` and `OFFSET` that end a query. All its pages come from one answer, which is paid for once.

use arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{FetchType, LogicalPlan, LogicalPlanBuilder, SkipType};
use pac_common::{Result, plans};

/// A result that joins could multiply is kept for paging in multiples of so many rows.
const PAGED_ROWS: usize = 100_000;

/// The rows of a result that are shown.
#[derive(Clone, Copy, Default)]
pub struct Page {
    pub skip: usize,
    pub fetch: Option<usize>,
}

impl Page {
    pub(crate) fn of(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::Limit(limit) = plan else { return None };
        match (limit.get_skip_type(), limit.get_fetch_type()) {
            (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(fetch))) => {
                Some(Self { skip, fetch })
            }
            _ => None,
        }
    }
}

/// A public plan that gives the rows of many pages.
pub struct Unpaged {
    pub plan: LogicalPlan,
    /// It ends after so many.
    pub most_rows: Option<usize>,
    page: Page,
}

impl Unpaged {
    /// `page` is that of the first `LIMIT` in `top`.
    pub(crate) fn of(top: LogicalPlan, page: Option<Page>) -> Result<Self> {
        let Some(page) = page else {
            return Ok(Self { plan: top, most_rows: None, page: Page::default() });
        };
        let may_grow = plans::any_node(&top, |node| {
            matches!(node, LogicalPlan::Join(_) | LogicalPlan::Unnest(_) | LogicalPlan::Union(_))
        });
        let end = page.fetch.map(|fetch| page.skip.saturating_add(fetch));
        let most_rows =
            end.filter(|_| may_grow).and_then(|end| end.checked_next_multiple_of(PAGED_ROWS));
        let plan = top.transform_down(|node| {
            let LogicalPlan::Limit(limit) = node else { return Ok(Transformed::no(node)) };
            let rows = LogicalPlanBuilder::from(limit.input);
            let rows = if most_rows.is_some() { rows.limit(0, most_rows)? } else { rows };
            Ok(Transformed::new(rows.build()?, true, TreeNodeRecursion::Stop))
        })?;
        Ok(Self { plan: plan.data, most_rows, page })
    }

    /// The query's own page of the plan's `rows`.
    pub fn page_of(&self, rows: Vec<RecordBatch>) -> Vec<RecordBatch> {
        let mut skip = self.page.skip;
        let mut fetch = self.page.fetch.unwrap_or(usize::MAX);
        let cut = |batch: RecordBatch| {
            let start = skip.min(batch.num_rows());
            let length = fetch.min(batch.num_rows() - start);
            skip -= start;
            fetch -= length;
            (length > 0).then(|| batch.slice(start, length))
        };
        rows.into_iter().filter_map(cut).collect()
    }
}
