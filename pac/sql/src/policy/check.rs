//! The rules that make a policy whole.

use std::collections::BTreeSet;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::{plan_datafusion_err, plan_err};
use pac_common::{Code, Result, invalid};

use super::{Link, Policy, TableKind, TablePolicy, values};

impl Policy {
    /// Checks that this policy is whole, and that the change to `changed` which
    /// made it from `before` has cut no other table off from its units.
    pub fn check(&self, before: &Self, changed: &str) -> Result<()> {
        let affected = self.with_descendants(self.changed_since(before));
        for &table in &affected {
            let orphaned = self.of(table).is_some_and(|own| own.link.is_some())
                && self.unit_table(table).is_none();
            if orphaned && table != changed && before.unit_table(table).is_some() {
                return Err(Code::Policy
                    .refuse(
                        format!(
                            "this change to {changed} would leave the linked table {table} without a unit"
                        ),
                        format!("to load new rows, use CREATE OR REPLACE TABLE, which keeps the policy. Otherwise run ALTER TABLE {table} DROP PAC_LINK first, which closes {table} to analysts"),
                    )
                    .into());
            }
        }
        if let Some((schema, policy)) = self.declared(changed) {
            let known = before.of(changed).map_or(&[][..], |old| &old.lookups);
            for link in policy.lookups.iter().filter(|link| !known.contains(link)) {
                let parent = &link.parent;
                if self.kind(parent) != TableKind::Public {
                    return invalid!(
                        "{changed} cannot be a PU table and link to {parent}: a row has one unit. \
                         It may link to a look-up table, once that is SET PUBLIC"
                    );
                }
                self.check_link(changed, schema, link)?;
            }
        }
        Ok(self.check_tables(affected)?)
    }

    /// Checks that `table`, which has been replaced, still has every column that the policy names.
    pub fn check_replaced(&self, table: &str) -> Result<()> {
        let Some((schema, policy)) = self.declared(table) else { return Ok(()) };
        let referenced = self.children(table).flat_map(|(_, link)| &link.parent_columns);
        let mut named = policy.named_columns().chain(referenced);
        let fault = match named.find(|column| schema.index_of(column).is_err()) {
            Some(column) => format!("it has no column {column}, which the policy names"),
            None => match self.check_tables(self.with_descendants([table].into())) {
                Err(error) => error.message().into_owned(),
                Ok(()) => return Ok(()),
            },
        };
        let hint = format!(
            "keep the columns that SHOW PRIVACY lists, with their types; or first change the policy with ALTER TABLE {table}"
        );
        Err(Code::Policy
            .refuse(format!("the new {table} cannot keep its policy: {fault}"), hint)
            .into())
    }

    /// `tables`, and all whose links lead to one of them.
    fn with_descendants<'a>(&'a self, mut tables: BTreeSet<&'a str>) -> BTreeSet<&'a str> {
        let mut pending: Vec<&str> = tables.iter().copied().collect();
        while let Some(table) = pending.pop() {
            pending.extend(
                self.children(table).map(|(child, _)| child).filter(|child| tables.insert(child)),
            );
        }
        tables
    }

    fn check_tables(&self, tables: BTreeSet<&str>) -> datafusion::error::Result<()> {
        let mut declared =
            tables.into_iter().filter_map(|table| Some((table, self.declared(table)?)));
        declared.try_for_each(|(table, (schema, policy))| self.check_table(table, schema, policy))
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
        if policy.is_unit() && policy.key.is_empty() {
            return plan_err!("the PU table {table} needs a key: declare PAC_KEY (column) first");
        }
        // Otherwise a change of the unit would end the guarantee as a side effect.
        if policy.budget.is_some() && !policy.is_unit() {
            return match self.unit_table(table) {
                Some(unit) => plan_err!(
                    "a PRIVACY BUDGET goes on the PU table, here {unit}, and not on {table}"
                ),
                None => plan_err!(
                    "only a PU table has a PRIVACY BUDGET: SET PU before giving {table} one, and DROP PRIVACY BUDGET before it ceases to be one"
                ),
            };
        }
        for (column, texts) in &policy.public_values {
            values::typed(column, column_type(table, schema, column)?, texts)?;
        }
        let Some(link) = &policy.link else { return Ok(()) };
        let parent = &link.parent;
        if self.chain(table).skip(1).any(|ancestor| ancestor == table) {
            return plan_err!("the link from {table} to {parent} would form a cycle");
        }
        if policy.is_unit() {
            return plan_err!(
                "{table} cannot be a PU table and link to {parent}: a row has one unit"
            );
        }
        self.check_link(table, schema, link)
    }

    fn check_link(
        &self,
        table: &str,
        schema: &Schema,
        link: &Link,
    ) -> datafusion::error::Result<()> {
        let parent = &link.parent;
        let Some((parent_schema, _)) = self.declared(parent) else {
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
                let column = &link.columns[index];
                let parent_column = &link.parent_columns[index];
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
