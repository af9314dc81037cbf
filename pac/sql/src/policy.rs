//! The privacy policy: which tables hold units, and how other tables reach them.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{plan_datafusion_err, plan_err};
use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};

/// One table's part of the policy. It is stored, so its fields keep their names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TablePolicy {
    /// Whether each value of `key` is a privacy unit.
    pub unit: bool,
    pub key: Vec<String>,
    /// `None` until PROTECTED lists some; a unit table then protects every column.
    pub protected: Option<Vec<String>>,
    pub link: Option<Link>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
}

/// The policy of a whole catalog.
#[derive(Clone, Debug, Default)]
pub struct Policy(BTreeMap<String, (SchemaRef, TablePolicy)>);

impl FromIterator<(String, SchemaRef, TablePolicy)> for Policy {
    fn from_iter<I: IntoIterator<Item = (String, SchemaRef, TablePolicy)>>(tables: I) -> Self {
        Self(tables.into_iter().map(|(name, schema, policy)| (name, (schema, policy))).collect())
    }
}

impl Policy {
    pub fn of(&self, table: &str) -> Option<&TablePolicy> {
        self.0.get(table).map(|(_, policy)| policy)
    }

    /// `table` and its ancestors, nearest first. A cycle is cut off.
    pub fn chain<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        let parent = |table: &&str| Some(self.of(table)?.link.as_ref()?.parent.as_str());
        std::iter::successors(Some(table), parent).take(self.0.len() + 1)
    }

    /// The table of the units that own `table`'s rows; `None` if they are public.
    pub fn unit_table<'a>(&'a self, table: &'a str) -> Option<&'a str> {
        self.chain(table).find(|table| self.of(table).is_some_and(|policy| policy.unit))
    }

    /// The tables that link to `table`, with their links.
    pub fn children<'a>(&'a self, table: &'a str) -> impl Iterator<Item = (&'a str, &'a Link)> {
        let links = self
            .0
            .iter()
            .filter_map(|(name, (_, policy))| Some((name.as_str(), policy.link.as_ref()?)));
        links.filter(move |(_, link)| link.parent == table)
    }

    /// The protected columns of a private table, in the table's order.
    pub fn protected_columns(&self, table: &str) -> Vec<String> {
        let Some((schema, policy)) = self.0.get(table).filter(|_| self.unit_table(table).is_some())
        else {
            return Vec::new();
        };
        let is_protected = |column: &String| {
            policy.protected.as_ref().map_or(policy.unit, |listed| listed.contains(column))
                || policy.key.contains(column)
                || policy.link.as_ref().is_some_and(|link| link.columns.contains(column))
                || self.children(table).any(|(_, link)| link.parent_columns.contains(column))
        };
        schema.fields().iter().map(|field| field.name().clone()).filter(is_protected).collect()
    }

    /// Checks that this policy is whole, and that the change to `changed` which
    /// made it from `before` has turned no other table public.
    pub fn check(&self, before: &Self, changed: &str) -> Result<()> {
        for (table, (_, policy)) in &self.0 {
            let orphaned = policy.link.is_some() && self.unit_table(table).is_none();
            if orphaned && table != changed && before.unit_table(table).is_some() {
                return Err(Code::Policy
                    .refuse(
                        format!(
                            "this change to {changed} would make the linked table {table} public"
                        ),
                        format!("if that is intended, run ALTER TABLE {table} DROP PAC_LINK first"),
                    )
                    .into());
            }
        }
        self.0
            .iter()
            .try_for_each(|(table, (schema, policy))| self.check_table(table, schema, policy))?;
        Ok(())
    }

    fn check_table(
        &self,
        table: &str,
        schema: &Schema,
        policy: &TablePolicy,
    ) -> datafusion::error::Result<()> {
        key_types(table, schema, &policy.key)?;
        for column in policy.protected.iter().flatten() {
            column_type(table, schema, column)?;
        }
        if policy.unit && policy.key.is_empty() {
            return plan_err!("the PU table {table} needs a key: declare PAC_KEY (column) first");
        }
        let Some(link) = &policy.link else { return Ok(()) };
        let parent = &link.parent;
        if self.chain(table).skip(1).any(|ancestor| ancestor == table) {
            return plan_err!("the link from {table} to {parent} would form a cycle");
        }
        if policy.unit {
            return plan_err!(
                "{table} cannot be a PU table and link to {parent}: a row has one unit"
            );
        }
        let Some((parent_schema, _)) = self.0.get(parent) else {
            return plan_err!("{table} links to {parent}, which would not exist as a table");
        };
        if link.columns.len() != link.parent_columns.len() {
            return plan_err!(
                "the link from {table} has {} columns, but references {} of {parent}",
                link.columns.len(),
                link.parent_columns.len()
            );
        }
        let own = key_types(table, schema, &link.columns)?;
        let theirs = key_types(parent, parent_schema, &link.parent_columns)?;
        for (index, (own, theirs)) in own.into_iter().zip(theirs).enumerate() {
            if family(own) != family(theirs) {
                let (column, parent_column) = (&link.columns[index], &link.parent_columns[index]);
                return plan_err!(
                    "mismatched types in the link: {table}.{column} is {own}, but {parent}.{parent_column} is {theirs}"
                );
            }
        }
        Ok(())
    }
}

fn column_type<'a>(
    table: &str,
    schema: &'a Schema,
    column: &str,
) -> datafusion::error::Result<&'a DataType> {
    schema.field_with_name(column).map(|field| field.data_type()).map_err(|_| {
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        plan_datafusion_err!(
            "{table} has no column {column}. It has {}; names with capitals need double quotes",
            columns.join(", ")
        )
    })
}

fn key_types<'a>(
    table: &str,
    schema: &'a Schema,
    columns: &[String],
) -> datafusion::error::Result<Vec<&'a DataType>> {
    let key_type = |(index, column): (usize, &String)| match column_type(table, schema, column)? {
        _ if columns[..index].contains(column) => plan_err!("{table}.{column} is named twice"),
        nested if nested.is_nested() || nested.is_null() => {
            plan_err!("{table}.{column} is {nested}, which cannot be a key")
        }
        plain => Ok(plain),
    };
    columns.iter().enumerate().map(key_type).collect()
}

/// One type for all the types whose equal values join, and hash alike.
fn family(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => family(values),
        Decimal32(..) | Decimal64(..) | Decimal128(..) => Int64,
        integer if integer.is_integer() => Int64,
        float if float.is_floating() => Float64,
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        other => other.clone(),
    }
}
