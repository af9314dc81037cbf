//! Changes to a table's columns and name, which keep its policy and grants.

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use pac_common::{Code, Result, invalid, new_id};
use pac_sql::policy::{Link, TablePolicy};

use crate::catalog::{Body, Catalog, Table};
use crate::policy_changes::Notices;

/// One such change.
#[derive(Clone)]
pub enum Reshaping {
    AddColumn(Field),
    /// With the body that has the rows without it.
    DropColumn(String, Body),
    RenameColumn {
        from: String,
        to: String,
    },
    Rename(String),
    /// An external table's columns and source, with what its files have gained.
    Refresh(SchemaRef, Body),
}

fn links(policy: &TablePolicy) -> impl Iterator<Item = &Link> {
    policy.link.iter().chain(&policy.lookups)
}

fn position(table: &Table, name: &str, column: &str) -> Result<usize> {
    match table.schema.index_of(column) {
        Ok(index) => Ok(index),
        Err(_) => invalid!("{name} has no column {column}; DESCRIBE {name} lists them"),
    }
}

fn check_is_free(table: &Table, name: &str, column: &str) -> Result<()> {
    match table.schema.index_of(column) {
        Ok(_) => invalid!("{name} has a column {column} already"),
        Err(_) => Ok(()),
    }
}

fn with_fields(table: &mut Table, change: impl FnOnce(&mut Vec<FieldRef>)) {
    let mut fields = table.schema.fields().to_vec();
    change(&mut fields);
    table.schema = Arc::new(Schema::new(fields));
}

impl Catalog {
    /// Applies `change` to the table `name`. The caller sees to its views.
    pub fn reshape(&mut self, name: &str, change: Reshaping) -> Result<Notices> {
        let mut table = Table::clone(self.table(name)?);
        table.revision += 1;
        match change {
            Reshaping::Rename(to) => return self.rename(name, to),
            Reshaping::RenameColumn { from, to } => {
                return self.rename_column(name, table, &from, &to);
            }
            Reshaping::AddColumn(column) => {
                check_is_free(&table, name, column.name())?;
                // No file can have that name, not even one with a dropped column.
                let stored = format!("{}_{}", column.name(), new_id());
                table.stored_names.0.insert(column.name().clone(), stored);
                with_fields(&mut table, |fields| fields.push(Arc::new(column)));
            }
            Reshaping::DropColumn(column, body) => {
                let index = position(&table, name, &column)?;
                self.release_column(name, &column)?;
                table.stored_names.0.remove(&column);
                table.body = body;
                with_fields(&mut table, |fields| drop(fields.remove(index)));
            }
            Reshaping::Refresh(schema, body) => table = Table { schema, body, ..table },
        }
        if table.schema.fields().is_empty() {
            return invalid!("that is the last column of {name}; use DROP TABLE");
        }
        // As for a replaced table, the policy is carried over and new columns start protected.
        self.put_table(name, Table { policy: TablePolicy::default(), ..table })
    }

    /// Takes a column that is about to go out of the policy, unless a key or a link needs it.
    fn release_column(&mut self, name: &str, column: &String) -> Result<()> {
        let refuse = |what: String, step: String| {
            let detail = format!("{name}.{column} is part of {what}");
            Err(Code::Policy.refuse(detail, format!("run ALTER TABLE {step} first")).into())
        };
        if self.table(name)?.policy.key.contains(column) {
            return refuse("its PAC_KEY".into(), format!("{name} DROP PAC_KEY"));
        }
        for (other, table) in &self.tables {
            let needs_it = |link: &Link| {
                (other == name && link.columns.contains(column))
                    || (link.parent == name && link.parent_columns.contains(column))
            };
            if links(&table.policy).any(needs_it) {
                return refuse(format!("a PAC_LINK of {other}"), format!("{other} DROP PAC_LINK"));
            }
        }
        let protected = &mut self.table_mut(name)?.policy.protected;
        protected.iter_mut().for_each(|listed| listed.retain(|own| own != column));
        Ok(())
    }

    fn rename_column(
        &mut self,
        name: &str,
        mut table: Table,
        from: &str,
        to: &str,
    ) -> Result<Notices> {
        let index = position(&table, name, from)?;
        check_is_free(&table, name, to)?;
        with_fields(&mut table, |fields| {
            fields[index] = Arc::new(fields[index].as_ref().clone().with_name(to));
        });
        let stored = table.stored_names.0.remove(from).unwrap_or_else(|| from.to_owned());
        table.stored_names.0.insert(to.to_owned(), stored);

        let rename = |columns: &mut Vec<String>| {
            columns.iter_mut().filter(|own| *own == from).for_each(|own| *own = to.to_owned());
        };
        // No `..`, so that a new part of the policy cannot be passed over.
        let TablePolicy {
            declared: _,
            key,
            protected,
            withheld,
            link,
            lookups,
            budget: _,
            public_values,
        } = &mut table.policy;
        let linking = link.iter_mut().chain(lookups).map(|link| &mut link.columns);
        [key, withheld].into_iter().chain(protected).chain(linking).for_each(rename);
        if let Some(values) = public_values.remove(from) {
            public_values.insert(to.to_owned(), values);
        }
        self.tables.insert(name.to_owned(), Arc::new(table));
        self.change_links_to(name, |link| rename(&mut link.parent_columns));
        Ok(Notices::new())
    }

    fn rename(&mut self, name: &str, to: String) -> Result<Notices> {
        let table = Arc::clone(self.table(name)?);
        if self.tables.contains_key(&to) {
            return invalid!("the table {to} exists already");
        }
        if table.policy.is_unit() {
            let detail = format!(
                "what has been spent of the privacy budget of {name} is kept under that name"
            );
            let hint = format!("CREATE VIEW {to} AS SELECT * FROM {name} gives it a second name");
            return Err(Code::Policy.refuse(detail, hint).into());
        }
        self.change_links_to(name, |link| link.parent.clone_from(&to));
        self.tables.remove(name);
        self.tables.insert(to, table);
        Ok(Notices::new())
    }

    fn change_links_to(&mut self, parent: &str, change: impl Fn(&mut Link)) {
        for table in self.tables.values_mut() {
            if links(&table.policy).any(|link| link.parent == parent) {
                let TablePolicy { link, lookups, .. } = &mut Arc::make_mut(table).policy;
                link.iter_mut()
                    .chain(lookups)
                    .filter(|link| link.parent == parent)
                    .for_each(&change);
            }
        }
    }
}
