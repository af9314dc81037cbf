//! What each statement does to one table's policy.

use arrow::datatypes::Schema;
use datafusion::common::plan_datafusion_err;
use pac_common::{Code, Result};

use super::{Declared, Link, PrivacyBudget, TablePolicy};

/// One clause of CREATE TABLE or ALTER TABLE.
pub enum PolicyChange {
    Set(Declared),
    Unset(Declared),
    AddKey(Vec<String>),
    /// With the key's columns, if the statement names them.
    DropKey(Option<Vec<String>>),
    AddLink(Link),
    /// With the link's columns, if the statement names them.
    DropLink(Option<Vec<String>>),
    Protect(Vec<String>),
    Unprotect(Vec<String>),
    SetBudget(PrivacyBudget),
    DropBudget,
    /// A column, and its values as text.
    SetPublicValues(String, Vec<Option<String>>),
    DropPublicValues(String),
}

fn invalid<T>(message: &str) -> Result<T> {
    Err(plan_datafusion_err!("{message}").into())
}

impl PolicyChange {
    /// Changes this table alone. The caller keeps protected what no statement has opened.
    pub fn apply(&self, policy: &mut TablePolicy) -> Result<()> {
        match self {
            Self::Set(Declared::Public) => return policy.declare_public(),
            Self::Set(declared) => policy.declared = *declared,
            Self::Unset(declared) if policy.declared == *declared => {
                policy.declared = Declared::Nothing
            }
            Self::Unset(_) => {}
            Self::AddKey(key) if policy.key.is_empty() || policy.key == *key => {
                policy.key.clone_from(key)
            }
            Self::AddKey(_) => {
                return invalid("the table has a PAC_KEY already; DROP PAC_KEY first");
            }
            Self::DropKey(Some(named)) if *named != policy.key => {
                return invalid("the table has no such PAC_KEY");
            }
            Self::DropKey(_) => policy.key.clear(),
            Self::AddLink(link) if policy.link.as_ref().is_none_or(|own| own == link) => {
                policy.link = Some(link.clone())
            }
            Self::AddLink(_) => {
                return invalid("a table has at most one PAC_LINK; DROP PAC_LINK first");
            }
            Self::DropLink(named) => {
                let is_named =
                    |link: &mut Link| named.as_ref().is_none_or(|named| *named == link.columns);
                let lookups = policy.lookups.extract_if(.., is_named).count();
                if policy.link.take_if(is_named).is_none() && lookups == 0 {
                    return invalid("the table has no such PAC_LINK");
                }
            }
            Self::Protect(more) => {
                let listed = policy.protected.get_or_insert_default();
                listed.retain(|column| !more.contains(column));
                listed.extend(more.iter().cloned());
            }
            Self::Unprotect(fewer) => {
                policy.protected.get_or_insert_default().retain(|column| !fewer.contains(column));
                policy.withheld.retain(|column| !fewer.contains(column));
            }
            Self::SetBudget(budget) => policy.budget = Some(*budget),
            Self::DropBudget if policy.budget.take().is_some() => {}
            Self::DropBudget => return invalid("the table has no PRIVACY BUDGET"),
            Self::SetPublicValues(..) if policy.declared == Declared::Public => {
                return invalid("the table is public, and so are all its values");
            }
            Self::SetPublicValues(column, values) => {
                policy.public_values.insert(column.clone(), values.clone());
            }
            Self::DropPublicValues(column) if policy.public_values.remove(column).is_some() => {}
            Self::DropPublicValues(column) => {
                return invalid(&format!("{column} has no PUBLIC VALUES"));
            }
        }
        // A unit is its own, so what it links to can only be looked up.
        if policy.is_unit() {
            let link = policy.link.take().filter(|link| !policy.lookups.contains(link));
            policy.lookups.extend(link);
        }
        // A clause that speaks of personal data takes a public table back.
        if policy.declared == Declared::Public && policy.has_private_parts() {
            policy.declared = Declared::Nothing;
        }
        Ok(())
    }
}

impl TablePolicy {
    /// Refused beside clauses that an admin might take to go on protecting something.
    fn declare_public(&mut self) -> Result<()> {
        let protected = self.protected.as_deref().unwrap_or_default().join(", ");
        let steps: Vec<String> = [
            self.budget.map(|_| "DROP PRIVACY BUDGET".to_owned()),
            self.is_unit().then(|| "UNSET PU".to_owned()),
            (!self.key.is_empty()).then(|| "DROP PAC_KEY".to_owned()),
            self.link.is_some().then(|| "DROP PAC_LINK".to_owned()),
            (!protected.is_empty()).then(|| format!("DROP PROTECTED ({protected})")),
        ]
        .into_iter()
        .flatten()
        .collect();
        if !steps.is_empty() {
            let hint = format!(
                "if analysts may read every row and column, first use ALTER TABLE to {}",
                steps.join(", ")
            );
            let detail = "a public table has no unit, key, link or protected column";
            return Err(Code::Policy.refuse(detail, hint).into());
        }
        *self = Self { declared: Declared::Public, ..Self::default() };
        Ok(())
    }

    /// The policy of a table that replaces the one with this policy and the columns `old`.
    ///
    /// What the statement has `stated` stands in for it if that says what kind of table this is,
    /// and is added to it otherwise. Either way, new columns start protected.
    pub fn carried_over(&self, old: &Schema, new: &Schema, stated: &Self) -> Self {
        let mut policy = stated.clone();
        if stated.declared == Declared::Nothing && stated.link.is_none() {
            policy = self.clone();
            if !stated.key.is_empty() {
                policy.key.clone_from(&stated.key);
            }
            if let Some(more) = &stated.protected {
                policy.protected.get_or_insert_default().extend(more.iter().cloned());
            }
            if policy.declared == Declared::Public && stated.has_private_parts() {
                policy.declared = Declared::Nothing;
            }
        }
        policy.budget = self.budget;
        if policy.declared != Declared::Public {
            policy.public_values.clone_from(&self.public_values);
            policy.public_values.retain(|column, _| new.index_of(column).is_ok());
        }
        policy
            .lookups
            .retain(|link| link.columns.iter().all(|column| new.index_of(column).is_ok()));
        policy.withheld.retain(|column| new.index_of(column).is_ok());
        if self.has_private_parts() && policy.declared != Declared::Public {
            let columns = new.fields().iter().map(|field| field.name());
            policy.withheld.extend(columns.filter(|column| old.index_of(column).is_err()).cloned());
        }
        policy
    }
}
