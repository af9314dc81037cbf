//! `UNNEST`: a list's items belong to the unit of its row.

use datafusion::common::Column;
use datafusion::logical_expr::{LogicalPlanBuilder, Unnest};
use pac_common::Code;
use pac_common::plans::column;

use super::relation::{Col, Provenance, Rel};
use super::{Result, Rewriter, Stop};

impl Rewriter {
    pub(super) fn unnest_owned(&mut self, mut rel: Rel, node: &Unnest) -> Result<Rel> {
        // What lies under a NULL struct need not be its own row's.
        let is_flat = node.list_type_columns.iter().all(|(_, list)| list.depth == 1);
        if !is_flat || !node.struct_type_columns.is_empty() {
            return Err(Code::Operator
                .refuse(
                    "UNNEST of a struct, or of an UNNEST, is not supported on private rows",
                    "name the struct's fields, as in s.a; write UNNEST(flatten(lists))",
                )
                .into());
        }
        let mut cols = Vec::new();
        let mut lists = Vec::new();
        for (&source, field) in node.dependency_indices.iter().zip(node.schema.fields()) {
            let col = rel.cols[source].clone();
            if !node.list_type_columns.iter().any(|(index, _)| *index == source) {
                cols.push(col);
                continue;
            }
            if !col.origins.is_empty() {
                return Err(Stop::ReleaseAt(col.origins));
            }
            let name = self.add_column(&mut rel, "item", col.expr)?;
            lists.push(Column::new_unqualified(&name));
            cols.push(Col {
                protected: col.protected,
                source: Provenance::Unit,
                is_noisy: col.is_noisy,
                ..self.new_col(column(name), field.data_type().clone())
            });
        }
        rel.cols = cols;
        self.prune(&mut rel)?;
        let mut options = node.options.clone();
        options.recursions.clear();
        rel.plan = LogicalPlanBuilder::from(rel.plan)
            .unnest_columns_with_options(lists, options)?
            .build()?;
        Ok(rel)
    }
}
