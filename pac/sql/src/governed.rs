//! A private table, as the planner sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::datasource::{TableType, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableScan};
use datafusion::physical_plan::ExecutionPlan;
use pac_common::plans;

use crate::policy::{Link, Policy, PrivacyBudget};

/// A private table's rows together with its policy.
///
/// It cannot be scanned until the rewriter has opened it, so a plan that went
/// round the rewriter fails rather than leaks.
#[derive(Clone, Debug)]
pub struct Governed {
    pub(crate) name: String,
    rows: Arc<dyn TableProvider>,
    /// The same rows, followed by the key columns of each row's unit.
    with_units: Option<Arc<dyn TableProvider>>,
    pub(crate) unit_table: String,
    /// The unit table's key columns.
    pub(crate) unit_key: Vec<String>,
    /// The table's own columns that hold that key, if it has any.
    pub(crate) own_key: Option<Vec<String>>,
    pub(crate) parent: Option<Parent>,
    /// The lists of columns that other tables' links reference.
    pub(crate) referenced: Vec<Vec<String>>,
    pub(crate) protected: Vec<String>,
    /// The one that is declared for the unit table.
    pub(crate) budget: Option<PrivacyBudget>,
    pub(crate) public_values: Arc<BTreeMap<String, Vec<Option<String>>>>,
    open: bool,
}

/// A table's link, and the table that it leads to.
#[derive(Clone, Debug)]
pub struct Parent {
    pub(crate) link: Link,
    pub(crate) table: Arc<Governed>,
}

/// The ways to scan one table.
#[derive(Clone)]
pub struct TableScans {
    pub plain: Arc<dyn TableProvider>,
    /// With further columns for each row's unit key, which spare a join. They are NULL just where
    /// that join would find no unit.
    pub with_unit_keys: Option<Arc<dyn TableProvider>>,
}

impl Governed {
    /// `None` if `table` is public. `scans` gives those of it and of its ancestors.
    pub fn new(
        policy: &Policy,
        table: &str,
        scans: &dyn Fn(&str) -> pac_common::Result<TableScans>,
    ) -> pac_common::Result<Option<Self>> {
        let Some((own, unit_table)) = policy.of(table).zip(policy.unit_table(table)) else {
            return Ok(None);
        };
        let parent = match &own.link {
            Some(link) => Self::new(policy, &link.parent, scans)?
                .map(|table| Parent { link: link.clone(), table: Arc::new(table) }),
            None => None,
        };
        let TableScans { plain: rows, with_unit_keys: with_units } = scans(table)?;
        Ok(Some(Self {
            name: table.to_owned(),
            rows,
            with_units,
            unit_table: unit_table.to_owned(),
            unit_key: policy.of(unit_table).iter().flat_map(|unit| unit.key.clone()).collect(),
            own_key: policy.own_unit_key(table),
            parent,
            referenced: policy
                .children(table)
                .map(|(_, link)| link.parent_columns.clone())
                .collect(),
            protected: policy.protected_columns(table),
            budget: policy.of(unit_table).and_then(|unit| unit.budget),
            public_values: Arc::new(own.public_values.clone()),
            open: false,
        }))
    }

    /// The private table that `scan` reads, if it reads one.
    pub fn of(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source).ok()?.downcast_ref::<Self>().cloned()
    }

    /// What `scan` reads: its table, or the rows behind one that a job has opened.
    pub fn rows_of(scan: &TableScan) -> Result<Arc<dyn TableProvider>> {
        let table = source_as_provider(&scan.source)?;
        let opened = table.downcast_ref::<Self>().filter(|table| table.open);
        Ok(opened.map(|table| Arc::clone(&table.rows)).unwrap_or(table))
    }

    /// The table as a job may scan it.
    pub(crate) fn opened(&self) -> Self {
        Self {
            rows: Arc::clone(self.with_units.as_ref().unwrap_or(&self.rows)),
            open: true,
            ..self.clone()
        }
    }

    /// Whether each column that holds the unit's key, here or in an ancestor, is one signed integer
    /// of 64 bits at most.
    pub(crate) fn has_narrow_key(&self) -> bool {
        let schema = self.opened().schema();
        let is_narrow = |key: &Vec<String>| {
            let types =
                key.iter().filter_map(|name| Some(schema.field_with_name(name).ok()?.data_type()));
            matches!(types.collect::<Vec<_>>()[..], [only] if only.is_integer() && *only != DataType::UInt64)
        };
        self.own_key.iter().chain(&self.attached_key()).all(is_narrow)
            && self.parent.as_ref().is_none_or(|parent| parent.table.has_narrow_key())
    }

    /// Whether a row may belong to no unit, by its key, its link or a parent that is looked up.
    pub(crate) fn may_have_strays(&self) -> bool {
        let schema = self.rows.schema();
        let may_be_null =
            |name: &String| schema.field_with_name(name).is_ok_and(|own| own.is_nullable());
        self.own_key.as_ref().is_none_or(|key| key.iter().any(may_be_null))
    }

    /// The columns that opening the table adds for the unit's key, if it adds any.
    pub(crate) fn attached_key(&self) -> Option<Vec<String>> {
        let schema = self.with_units.as_ref()?.schema();
        let attached = &schema.fields()[schema.fields().len() - self.unit_key.len()..];
        Some(attached.iter().map(|field| field.name().clone()).collect())
    }
}

#[async_trait]
impl TableProvider for Governed {
    /// To the query, a key or a link is never NULL: the rewriter leaves such rows out.
    fn schema(&self) -> SchemaRef {
        let schema = self.rows.schema();
        if self.open {
            return schema;
        }
        let required = self.parent.as_ref().map_or(&self.unit_key, |parent| &parent.link.columns);
        let field = |field: &FieldRef| {
            field
                .as_ref()
                .clone()
                .with_nullable(field.is_nullable() && !required.contains(field.name()))
        };
        Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>()))
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !self.open {
            return internal_err!(
                "the private table {} was scanned outside a private query",
                self.name
            );
        }
        self.rows.scan(state, projection, filters, limit).await
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        // Until the rewrite has seen a filter, it must stay a node of the plan.
        if !self.open {
            return Ok(vec![TableProviderFilterPushDown::Unsupported; filters.len()]);
        }
        self.rows.supports_filters_pushdown(filters)
    }

    /// None, since a row count or a column's bounds would be unnoised facts.
    fn statistics(&self) -> Option<Statistics> {
        None
    }
}

/// Whether `plan` or any of its subqueries scans a private table.
pub fn reads_private(plan: &LogicalPlan) -> bool {
    plans::any_node(
        plan,
        |node| matches!(node, LogicalPlan::TableScan(scan) if Governed::of(scan).is_some()),
    )
}

/// The PU tables whose data `plan` reads.
pub fn unit_tables(plan: &LogicalPlan) -> BTreeSet<String> {
    plans::scans(plan).iter().filter_map(Governed::of).map(|table| table.unit_table).collect()
}
