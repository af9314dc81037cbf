//! Tables, users and system settings, as they are at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use pac_common::{Result, invalid, new_id};
use pac_sql::policy::{Policy, TablePolicy};
use pac_storage::ipc_schema;
use pac_storage::sources::{Source, StoredNames};
use serde::{Deserialize, Serialize};

use crate::budget::Budget;
use crate::layouts::{Layout, TableCopy};
use crate::settings::Overrides;
use crate::views::reached_from;

/// The grantee that stands for everyone. No user can have this name.
pub const PUBLIC: &str = "public";

/// A table or a view, as the store keeps it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// Tells this table from an earlier one of the same name.
    pub id: String,
    /// Grows when its columns change, and when files of its list are replaced.
    #[serde(default)]
    pub revision: u64,
    /// Only a statement changes it, so that no column can appear unprotected.
    #[serde(with = "ipc_schema")]
    pub schema: SchemaRef,
    #[serde(default)]
    pub stored_names: StoredNames,
    pub body: Body,
    pub policy: TablePolicy,
    /// The users who may query it, or [`PUBLIC`].
    pub grants: BTreeSet<String>,
}

/// Where a table's rows come from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    External(Source),
    /// The id of the list of its files. An overwrite starts another, and readers keep theirs.
    Managed(String),
    /// The whole CREATE VIEW statement.
    View(String),
}

/// Someone who may sign in, as the store keeps them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    /// Tells this user from an earlier one of the same name.
    pub id: String,
    /// Argon2id, as a PHC string.
    pub password: String,
    pub admin: bool,
    pub budget: Budget,
    /// The part of each unit table's privacy budget that they may spend; `None` is all.
    pub share: Option<f64>,
    pub settings: Overrides,
}

/// One version of all tables, users and system settings.
#[derive(Clone, Default)]
pub struct Catalog {
    /// The version of its epoch in the store.
    pub(crate) version: u64,
    pub tables: BTreeMap<String, Arc<Table>>,
    /// By unit table.
    pub layouts: BTreeMap<String, Arc<Layout>>,
    pub users: BTreeMap<String, User>,
    pub settings: Overrides,
    /// When the store was restored, in seconds since 1970, until an admin resumes the budgets.
    pub restored: Option<i64>,
    kept_policy: KeptPolicy,
}

/// The policy of a catalog that cannot change. A copy may be changed, and so starts without one.
#[derive(Default)]
struct KeptPolicy {
    own: OnceLock<Arc<Policy>>,
    /// That of an earlier version, from which most of it can be taken.
    earlier: Arc<Policy>,
}

impl KeptPolicy {
    fn latest(&self) -> &Arc<Policy> {
        self.own.get().unwrap_or(&self.earlier)
    }
}

impl Clone for KeptPolicy {
    fn clone(&self) -> Self {
        Self { own: OnceLock::new(), earlier: Arc::clone(self.latest()) }
    }
}

/// Files that the catalog has ceased to name.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Retired {
    List(RetiredList),
    /// Of a layout.
    Part {
        folder: String,
    },
    /// Of a list that goes on without them.
    Files {
        table_id: String,
        names: Vec<String>,
    },
}

/// A file list that no table has any more.
#[derive(Serialize, Deserialize)]
pub(crate) struct RetiredList {
    pub table_id: String,
    pub list: String,
    /// The table is gone too, and so all of its folder can go.
    pub is_dropped: bool,
}

impl User {
    pub fn share(&self) -> f64 {
        self.share.unwrap_or(1.0)
    }
}

impl Body {
    /// The body of a managed table without rows.
    pub fn without_files() -> Self {
        Self::Managed(new_id())
    }
}

impl Table {
    /// A table with a new id, no policy and no grants.
    pub fn new(schema: SchemaRef, body: Body) -> Self {
        Self {
            id: new_id(),
            revision: 0,
            schema,
            stored_names: StoredNames::default(),
            body,
            policy: TablePolicy::default(),
            grants: BTreeSet::new(),
        }
    }

    /// Changes when the table is replaced, when its columns change, and when it loses a file.
    pub fn origin(&self) -> String {
        let Self { id, revision, .. } = self;
        match &self.body {
            Body::Managed(list) => format!("{id}/{list}/{revision}"),
            Body::External(_) | Body::View(_) => format!("{id}/{revision}"),
        }
    }

    /// Its columns as a file that is written now has them.
    pub fn file_schema(&self) -> SchemaRef {
        self.stored_names.of(self.schema.fields())
    }

    pub fn is_view(&self) -> bool {
        matches!(self.body, Body::View(_))
    }

    pub fn is_granted_to(&self, user: &str) -> bool {
        self.grants.contains(user) || self.grants.contains(PUBLIC)
    }
}

impl Catalog {
    /// The policies of all tables together. Views have none.
    pub fn policy(&self) -> Policy {
        self.policy_after(self.kept_policy.latest())
    }

    /// The same, sharing with `earlier` what has not changed.
    pub(crate) fn policy_after(&self, earlier: &Policy) -> Policy {
        let tables = self.tables.iter().filter(|(_, table)| !table.is_view());
        earlier
            .followed_by(tables.map(|(name, table)| (name.as_str(), &table.schema, &table.policy)))
    }

    /// The same, built once for all statements that share this version.
    pub fn shared_policy(self: &Arc<Self>) -> Arc<Policy> {
        Arc::clone(self.kept_policy.own.get_or_init(|| Arc::new(self.policy())))
    }

    pub fn table(&self, name: &str) -> Result<&Arc<Table>> {
        self.tables
            .get(name)
            .map_or_else(|| invalid!("there is no table {name}; SHOW TABLES lists them"), Ok)
    }

    pub fn table_mut(&mut self, name: &str) -> Result<&mut Table> {
        self.tables.get_mut(name).map_or_else(
            || invalid!("there is no table {name}; SHOW TABLES lists them"),
            |table| Ok(Arc::make_mut(table)),
        )
    }

    /// These tables and views, and all that the views read.
    pub fn reached_from(&self, roots: impl IntoIterator<Item = String>) -> BTreeSet<String> {
        reached_from(roots, |name| match &self.tables.get(name)?.body {
            Body::View(sql) => Some(sql),
            _ => None,
        })
    }

    /// The file list of the managed table with this id.
    pub(crate) fn list_of(&self, table_id: &str) -> Option<&str> {
        self.tables.values().find_map(|table| match &table.body {
            Body::Managed(list) if table.id == table_id => Some(list.as_str()),
            _ => None,
        })
    }

    /// Drops the layouts of what is no unit table any more, and the copies of tables that have
    /// gone, been replaced or left their unit. Their rows must not outlast them.
    pub(crate) fn drop_stray_copies(&mut self) {
        if self.layouts.is_empty() {
            return;
        }
        let policy = self.policy();
        let tables = &self.tables;
        self.layouts.retain(|unit, layout| {
            let is_own = |name: &str| {
                let is_current = |copy: &TableCopy| tables[name].origin() == copy.origin;
                policy.unit_table(name) == Some(unit)
                    && layout.copies.get(name).is_some_and(is_current)
            };
            // A copy also holds the units' keys that its ancestors had.
            let belongs = |name: &str| {
                let joined = policy
                    .chain(name)
                    .take_while(|table| policy.own_unit_key(table).is_none())
                    .count();
                policy.chain(name).take(joined + 1).all(is_own)
            };
            let strays: Vec<String> =
                layout.copies.keys().filter(|name| !belongs(name)).cloned().collect();
            for name in strays {
                Arc::make_mut(layout).copies.remove(&name);
            }
            policy.unit_table(unit) == Some(unit)
        });
    }

    fn layout_folders(&self) -> BTreeSet<&String> {
        self.layouts.values().flat_map(|layout| layout.parts()).map(|part| &part.folder).collect()
    }

    /// The file lists and layouts' parts that `after` has ceased to use.
    pub(crate) fn retired_in(&self, after: &Self) -> Vec<Retired> {
        let retired = |(name, table): (&String, &Arc<Table>)| {
            let Body::Managed(list) = &table.body else { return None };
            let is_same = |new: &&Arc<Table>| new.id == table.id;
            let renamed = || after.tables.values().find(is_same);
            let successor = after.tables.get(name).filter(is_same).or_else(renamed);
            successor.is_none_or(|new| new.body != table.body).then(|| RetiredList {
                table_id: table.id.clone(),
                list: list.clone(),
                is_dropped: successor.is_none(),
            })
        };
        let lists = self.tables.iter().filter_map(retired).map(Retired::List);
        let folders = &self.layout_folders() - &after.layout_folders();
        lists
            .chain(folders.into_iter().map(|folder| Retired::Part { folder: folder.clone() }))
            .collect()
    }

    pub fn user_mut(&mut self, name: &str) -> Result<&mut User> {
        self.users
            .get_mut(name)
            .map_or_else(|| invalid!("there is no user {name}; SHOW USERS lists them"), Ok)
    }
}
