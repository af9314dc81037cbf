//! The privacy policy: which tables hold units, how other tables reach them, and which are public.
//!
//! It fails closed. A table that nobody has declared is closed to analysts, and a column that
//! was protected stays so until a statement opens it.

mod budget;
mod change;
mod check;
pub(crate) mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

pub use budget::{Amount, PrivacyBudget, parse_delta, parse_epsilon};
pub use change::PolicyChange;

/// One table's part of the policy. It is stored, so its fields keep their names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TablePolicy {
    pub declared: Declared,
    pub key: Vec<String>,
    /// `None` until PROTECTED lists some; a unit table then protects every column.
    pub protected: Option<Vec<String>>,
    /// Protected though no clause names them: they once were, or they came with a replacement.
    pub withheld: Vec<String>,
    pub link: Option<Link>,
    /// A unit table's links to public tables. They give no row a unit, and protect nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lookups: Vec<Link>,
    /// With one, every private query on this unit table's rows runs at `dp`.
    #[serde(default)]
    pub budget: Option<PrivacyBudget>,
    /// By column, the values that `dp` takes as its public keys, as text.
    #[serde(default)]
    pub public_values: BTreeMap<String, Vec<Option<String>>>,
}

/// What an admin has said a table is. A link speaks for itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Declared {
    #[default]
    Nothing,
    /// Each value of the key is a privacy unit.
    Unit,
    Public,
}

/// What follows for a table from the whole policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum TableKind {
    Unit,
    Linked,
    Public,
    /// Neither private nor public: only admins read it.
    Undeclared,
}

/// Says that a row belongs to the unit of the parent row with equal values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
}

/// The policy of a whole catalog.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    tables: BTreeMap<Arc<str>, Declaration>,
    /// The tables that link to each.
    children: BTreeMap<String, Vec<(Arc<str>, Declaration)>>,
}

/// One table's columns and policy. Successive policies share those that have not changed.
type Declaration = Arc<(SchemaRef, TablePolicy)>;

impl TablePolicy {
    pub fn is_unit(&self) -> bool {
        self.declared == Declared::Unit
    }

    /// Whether any part of it says that the table holds personal data.
    pub fn has_private_parts(&self) -> bool {
        self.is_unit() || self.named_columns().chain(&self.withheld).next().is_some()
    }

    /// The columns that its clauses name.
    fn named_columns(&self) -> impl Iterator<Item = &String> {
        let link = self.link.iter().flat_map(|link| &link.columns);
        self.key.iter().chain(link).chain(self.protected.iter().flatten())
    }
}

impl FromIterator<(String, SchemaRef, TablePolicy)> for Policy {
    fn from_iter<I: IntoIterator<Item = (String, SchemaRef, TablePolicy)>>(tables: I) -> Self {
        let tables = Vec::from_iter(tables);
        Self::default().followed_by(
            tables.iter().map(|(name, schema, policy)| (name.as_str(), schema, policy)),
        )
    }
}

impl Policy {
    /// The policy of `tables`. It is quick if they come in the order of their names, and are mostly this one's.
    pub fn followed_by<'a>(
        &self,
        tables: impl Iterator<Item = (&'a str, &'a SchemaRef, &'a TablePolicy)>,
    ) -> Self {
        let mut known = self.tables.iter().peekable();
        let declare = |(name, schema, policy): (&str, &SchemaRef, &TablePolicy)| {
            while known.next_if(|(earlier, _)| earlier.as_ref() < name).is_some() {}
            match known.next_if(|(own, _)| own.as_ref() == name) {
                Some((name, old)) if Arc::ptr_eq(&old.0, schema) && old.1 == *policy => {
                    (Arc::clone(name), Arc::clone(old))
                }
                _ => (name.into(), Arc::new((Arc::clone(schema), policy.clone()))),
            }
        };
        let tables: BTreeMap<Arc<str>, Declaration> = tables.map(declare).collect();
        let mut children: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for (name, declaration) in &tables {
            if let Some(link) = &declaration.1.link {
                children
                    .entry(&link.parent)
                    .or_default()
                    .push((Arc::clone(name), Arc::clone(declaration)));
            }
        }
        let children = children.into_iter().map(|(parent, own)| (parent.to_owned(), own)).collect();
        Self { tables, children }
    }

    fn declared(&self, table: &str) -> Option<&(SchemaRef, TablePolicy)> {
        self.tables.get(table).map(AsRef::as_ref)
    }

    /// The tables that are new, gone or may be different since `before`.
    fn changed_since<'a>(&'a self, before: &'a Self) -> BTreeSet<&'a str> {
        let mut changed = BTreeSet::new();
        let mut earlier = before.tables.iter().peekable();
        for (name, new) in &self.tables {
            while let Some((gone, _)) = earlier.next_if(|(old, _)| *old < name) {
                changed.insert(gone.as_ref());
            }
            if earlier
                .next_if(|(old, _)| *old == name)
                .is_none_or(|(_, old)| !Arc::ptr_eq(old, new))
            {
                changed.insert(name.as_ref());
            }
        }
        changed.extend(earlier.map(|(gone, _)| gone.as_ref()));
        changed
    }

    /// `None` if there is no such table.
    pub fn of(&self, table: &str) -> Option<&TablePolicy> {
        self.declared(table).map(|(_, policy)| policy)
    }

    /// `table` and its ancestors, nearest first. A cycle is cut off.
    pub fn chain<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        let parent = |table: &&str| Some(self.of(table)?.link.as_ref()?.parent.as_str());
        std::iter::successors(Some(table), parent).take(self.tables.len() + 1)
    }

    /// The table of the units that own `table`'s rows; `None` unless they are private.
    pub fn unit_table<'a>(&'a self, table: &'a str) -> Option<&'a str> {
        self.chain(table).find(|table| self.of(table).is_some_and(TablePolicy::is_unit))
    }

    /// The columns of `table` that hold its unit's key, in the key's order; `None` if finding
    /// that takes a join.
    pub fn own_unit_key(&self, table: &str) -> Option<Vec<String>> {
        let unit = self.unit_table(table)?;
        let key = &self.of(unit)?.key;
        if table == unit {
            return Some(key.clone());
        }
        let link = self.of(table)?.link.as_ref().filter(|link| link.parent == unit)?;
        let referencing = |part: &String| {
            Some(
                link.columns[link.parent_columns.iter().position(|theirs| theirs == part)?].clone(),
            )
        };
        key.iter().map(referencing).collect()
    }

    /// The tables that link to `table`, with their links.
    pub fn children<'a>(&'a self, table: &'a str) -> impl Iterator<Item = (&'a str, &'a Link)> {
        let names = self.children.get(table).into_iter().flatten();
        names.filter_map(|(name, declaration)| Some((name.as_ref(), declaration.1.link.as_ref()?)))
    }

    pub fn kind(&self, table: &str) -> TableKind {
        match self.of(table).map(|policy| policy.declared) {
            Some(Declared::Unit) => TableKind::Unit,
            Some(Declared::Public) => TableKind::Public,
            _ if self.unit_table(table).is_some() => TableKind::Linked,
            _ => TableKind::Undeclared,
        }
    }

    /// The columns that cannot be shown or be group keys, in the table's order. For an
    /// undeclared table, those that will be protected once it is private.
    pub fn protected_columns(&self, table: &str) -> Vec<String> {
        let Some((schema, policy)) = self.declared(table) else { return Vec::new() };
        if policy.declared == Declared::Public {
            return Vec::new();
        }
        let referenced = self.children(table).flat_map(|(_, link)| &link.parent_columns);
        let listed: BTreeSet<&String> =
            policy.named_columns().chain(&policy.withheld).chain(referenced).collect();
        let protects_all = policy.is_unit() && policy.protected.is_none();
        let columns = schema.fields().iter().map(|field| field.name());
        columns.filter(|column| protects_all || listed.contains(column)).cloned().collect()
    }

    /// The protected columns of `before` that this policy leaves open, by table. A table that
    /// is gone or has been declared public has none.
    pub fn opened_since(&self, before: &Self) -> BTreeMap<String, Vec<String>> {
        let mut opened = BTreeMap::new();
        let mut affected = self.changed_since(before);
        // A link protects the columns that it references.
        let parents: Vec<&str> = affected
            .iter()
            .filter_map(|table| Some(before.of(table)?.link.as_ref()?.parent.as_str()))
            .collect();
        affected.extend(parents);
        for table in affected {
            let Some((schema, _)) =
                self.declared(table).filter(|(_, own)| own.declared != Declared::Public)
            else {
                continue;
            };
            let protected = self.protected_columns(table);
            let mut columns = before.protected_columns(table);
            columns.retain(|column| schema.index_of(column).is_ok() && !protected.contains(column));
            if !columns.is_empty() {
                opened.insert(table.to_owned(), columns);
            }
        }
        opened
    }
}
