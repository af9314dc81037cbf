//! Changes to tables and grants, none of which opens anything that its statement does not name.

use std::sync::Arc;

use pac_common::{Code, Refusal, Result, invalid};
use pac_sql::policy::{Declared, PolicyChange, TableKind};

use crate::catalog::{Catalog, Table};

/// Sentences for the admin about what a change has done besides the obvious.
pub type Notices = Vec<String>;

/// Refuses an analyst's use of a table that nobody has declared.
pub fn undeclared(table: &str) -> Refusal {
    Code::Policy.refuse(
        format!("{table} has been declared neither private nor public, so only admins can read it"),
        format!(
            "an admin can give it a PAC_KEY and SET PU, or a PAC_LINK that leads to a PU table; \
             or, if it holds no personal data, run ALTER TABLE {table} SET PUBLIC"
        ),
    )
}

/// The protected columns of the changed table that a statement may open.
enum Opens<'a> {
    Named(&'a [String]),
    /// Those that its first PROTECTED list leaves out.
    Unlisted,
}

impl Catalog {
    /// Applies `change` to the table `name`, if the policy that results is whole. Any column that
    /// would lose its protection on the way, in any table, keeps it unless `opens` covers it.
    fn change_table(
        &mut self,
        name: &str,
        opens: Opens,
        change: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Notices> {
        let before = self.policy();
        change(self)?;
        let after = self.policy_after(&before);
        after.check(&before, name)?;
        let mut notices = Notices::new();
        let opened_columns = after.opened_since(&before);
        let withholds = !opened_columns.is_empty();
        for (table, columns) in opened_columns {
            let (opened, kept): (Vec<String>, Vec<String>) =
                columns.into_iter().partition(|column| match opens {
                    _ if table != name => false,
                    Opens::Named(named) => named.contains(column),
                    Opens::Unlisted => true,
                });
            if matches!(opens, Opens::Unlisted) {
                notices.extend(now_open(&table, &opened));
            }
            notices.extend(stay_protected(&table, &kept));
            self.table_mut(&table)?.policy.withheld.extend(kept);
        }
        let policy = if withholds { self.policy_after(&after) } else { after };
        let had_a_kind = before.kind(name) != TableKind::Undeclared;
        if !had_a_kind && policy.kind(name) == TableKind::Linked && self.is_in_use(name) {
            let protected = policy.protected_columns(name);
            let columns = self.table(name)?.schema.fields().iter().map(|field| field.name());
            notices.extend(now_open(
                name,
                &columns.filter(|column| !protected.contains(column)).cloned().collect::<Vec<_>>(),
            ));
        }
        let is_begun = policy.of(name).is_some_and(|own| had_a_kind || own.link.is_some());
        if is_begun && policy.kind(name) == TableKind::Undeclared {
            notices.push(format!("Analysts cannot read {name} until it is private or public."));
        }
        Ok(notices)
    }

    /// Whether a grant, on the table or on a view, lets anyone query the table.
    fn is_in_use(&self, name: &str) -> bool {
        let granted = self.tables.iter().filter(|(_, table)| !table.grants.is_empty());
        let roots = granted.filter(|(own, table)| table.is_view() || *own == name);
        self.reached_from(roots.map(|(name, _)| name.clone())).contains(name)
    }

    /// Applies one change to the policy of the table `name`.
    pub fn alter_policy(&mut self, name: &str, change: &PolicyChange) -> Result<Notices> {
        if self.table(name)?.is_view() {
            return invalid!("{name} is a view; the policy goes on the tables that it reads");
        }
        let protected = match change {
            PolicyChange::Unprotect(_) => self.policy().protected_columns(name),
            _ => Vec::new(),
        };
        let opens = match change {
            PolicyChange::Unprotect(named) => Opens::Named(named),
            // The first list is part of declaring a table. Once analysts use it, adding only adds.
            PolicyChange::Protect(_) if !self.is_in_use(name) => Opens::Unlisted,
            _ => Opens::Named(&[]),
        };
        let mut notices = self.change_table(name, opens, |catalog| {
            change.apply(&mut catalog.table_mut(name)?.policy)
        })?;
        if let PolicyChange::Unprotect(named) = change {
            let still = self.policy().protected_columns(name);
            if let Some(column) = named.iter().find(|column| !protected.contains(column)) {
                return invalid!("{column} is not in the table's PROTECTED list");
            }
            if let Some(column) = named.iter().find(|column| still.contains(column)) {
                return invalid!(
                    "{column} is a key or link column, and those are always protected"
                );
            }
            notices.clear();
        }
        Ok(notices)
    }

    /// Adds a table or a view. One that replaces its like keeps that one's policy and grants.
    pub fn put_table(&mut self, name: &str, mut table: Table) -> Result<Notices> {
        let replaced =
            self.tables.get(name).filter(|old| old.is_view() == table.is_view()).cloned();
        let mut notices = Notices::new();
        if let Some(old) = &replaced {
            table.grants.clone_from(&old.grants);
            table.policy = old.policy.carried_over(&old.schema, &table.schema, &table.policy);
            let mut added = table.policy.withheld.clone();
            added.retain(|column| old.schema.index_of(column).is_err());
            notices.extend(stay_protected(name, &added));
        }
        notices.extend(self.change_table(name, Opens::Named(&[]), |catalog| {
            catalog.tables.insert(name.to_owned(), Arc::new(table));
            if replaced.is_some() {
                catalog.policy().check_replaced(name)?;
            }
            Ok(())
        })?);
        Ok(notices)
    }

    /// Refuses to let rows that are closed to analysts take over a public table's declaration and
    /// grants.
    pub fn check_takes_closed_rows(&self, name: &str, new: &Table) -> Result<()> {
        let is_public =
            self.tables.get(name).is_some_and(|old| old.policy.declared == Declared::Public);
        if is_public && new.policy.declared == Declared::Nothing && !new.policy.has_private_parts()
        {
            let detail = format!(
                "{name} is public, and its replacement holds exact rows of tables that are not"
            );
            let hint = format!(
                "run ALTER TABLE {name} UNSET PUBLIC first; or, if analysts may read those rows, \
                 write CREATE OR REPLACE PUBLIC TABLE"
            );
            return Err(Code::Policy.refuse(detail, hint).into());
        }
        Ok(())
    }

    /// Drops tables or views, if the policy that is left is whole.
    pub fn remove_tables(&mut self, names: &[String]) -> Result<Notices> {
        self.change_table(&names.join(", "), Opens::Named(&[]), |catalog| {
            catalog.tables.retain(|name, _| !names.contains(name));
            Ok(())
        })
    }

    /// Grants all of `tables`, or none if one is undeclared.
    pub fn grant(&mut self, tables: &[String], users: &[String]) -> Result<Notices> {
        let policy = self.policy();
        let is_undeclared = |name: &&String| {
            policy.of(name).is_some() && policy.kind(name) == TableKind::Undeclared
        };
        let refused: Vec<&str> = tables.iter().filter(is_undeclared).map(String::as_str).collect();
        if let [first, others @ ..] = &refused[..] {
            let mut refusal = undeclared(first);
            if !others.is_empty() {
                refusal.detail += &format!(". So have {}", others.join(", "));
            }
            return Err(refusal.into());
        }
        for name in tables {
            self.table_mut(name)?.grants.extend(users.iter().cloned());
        }
        let reached = self.reached_from(tables.iter().cloned());
        let warn = |name| {
            format!(
                "A view reads {name}, which is closed to analysts until it is private or public."
            )
        };
        Ok(reached.iter().filter(is_undeclared).map(warn).collect())
    }
}

fn now_open(table: &str, columns: &[String]) -> Option<String> {
    let listed = columns.join(", ");
    (!columns.is_empty())
        .then(|| format!("These columns of {table} can now be group keys: {listed}."))
}

fn stay_protected(table: &str, columns: &[String]) -> Option<String> {
    let listed = columns.join(", ");
    (!columns.is_empty()).then(|| {
        format!("These columns of {table} are protected until DROP PROTECTED names them: {listed}.")
    })
}
