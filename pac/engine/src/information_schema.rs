//! What a user may know about tables: `information_schema`, and the same for Flight SQL.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{MemTable, SchemaProvider, TableProvider};
use pac_catalog::catalog::{Body, Catalog, Table};
use pac_common::columns::{batch, counts, flags, texts};
use pac_common::{CATALOG, Result, SCHEMA};
use pac_sql::policy::{Policy, TableKind, TablePolicy};

use crate::tables::Tables;

/// The key in a field's metadata that marks a protected column.
const PROTECTED: &str = "pacflight.protected";

/// A table or a view, as a user with a grant on it may know it.
#[derive(Clone)]
pub struct TableInfo {
    pub name: String,
    pub is_view: bool,
    table: Arc<Table>,
    /// That of the whole catalog.
    policy: Arc<Policy>,
}

impl TableInfo {
    pub fn policy(&self) -> &TablePolicy {
        &self.table.policy
    }

    pub fn kind(&self) -> TableKind {
        self.policy.kind(&self.name)
    }

    /// `None` unless it is a private table.
    pub fn unit_table(&self) -> Option<&str> {
        // Many tables share a parent, which is quicker to look up than each of them.
        match &self.policy().link {
            _ if self.policy().is_unit() => Some(&self.name),
            Some(link) => self.policy.unit_table(&link.parent),
            None => None,
        }
    }

    pub fn protected(&self) -> Vec<String> {
        self.policy.protected_columns(&self.name)
    }

    /// Protected columns are marked in their metadata.
    pub fn schema(&self) -> SchemaRef {
        let protected = self.protected();
        let mark = |field: &Arc<Field>| {
            let marks = [(PROTECTED, "true"), ("ARROW:FLIGHT:SQL:REMARKS", "protected")]
                .map(|(key, value)| (key.to_owned(), value.to_owned()));
            field.as_ref().clone().with_metadata(if protected.contains(field.name()) {
                marks.into()
            } else {
                HashMap::new()
            })
        };
        Arc::new(Schema::new(self.table.schema.fields().iter().map(mark).collect::<Vec<_>>()))
    }
}

/// The tables that are granted to `user`; all for `None`.
pub(crate) fn visible_tables(catalog: &Arc<Catalog>, user: Option<&str>) -> Vec<TableInfo> {
    let policy = catalog.shared_policy();
    let visible = catalog
        .tables
        .iter()
        .filter(|(_, table)| user.is_none_or(|user| table.is_granted_to(user)));
    let describe = |(name, table): (&String, &Arc<Table>)| TableInfo {
        name: name.clone(),
        is_view: table.is_view(),
        table: Arc::clone(table),
        policy: Arc::clone(&policy),
    };
    visible.map(describe).collect()
}

/// The schemas that describe the others, each with its tables.
pub(crate) const SYSTEM_SCHEMAS: [(&str, &[&str]); 2] = [
    ("information_schema", &["schemata", "tables", "views", "columns", "routines"]),
    ("pg_catalog", &["pg_tables"]),
];

/// One of [`SYSTEM_SCHEMAS`], as one user sees it.
pub(crate) struct InformationSchema {
    pub names: &'static [&'static str],
    pub tables: Arc<Tables>,
    /// `None` sees every table.
    pub user: Option<String>,
}

impl std::fmt::Debug for InformationSchema {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("InformationSchema")
    }
}

/// A row of `information_schema.columns`.
struct ListedColumn<'a> {
    table: &'a TableInfo,
    field: &'a Field,
    /// From 1.
    position: u64,
    is_protected: bool,
}

impl InformationSchema {
    /// `None` if the schema has no such table.
    fn rows(&self, name: &str) -> Result<Option<RecordBatch>> {
        let tables = LazyCell::new(|| visible_tables(&self.tables.catalog, self.user.as_deref()));
        let place = |names: Vec<&String>| {
            let repeated = |value: &str| texts(names.iter().map(|_| Some(value)));
            [
                ("table_catalog", repeated(CATALOG)),
                ("table_schema", repeated(SCHEMA)),
                ("table_name", texts(names.iter().map(Some))),
            ]
        };
        let rows = match name {
            _ if !self.names.contains(&name) => return Ok(None),
            "pg_tables" => {
                let names = tables.iter().filter(|table| !table.is_view).map(|table| &table.name);
                let [_, (_, schemas), (_, names)] = place(names.collect());
                batch([("schemaname", schemas), ("tablename", names)])
            }
            "schemata" => batch([
                ("catalog_name", texts([Some(CATALOG)])),
                ("schema_name", texts([Some(SCHEMA)])),
            ]),
            "tables" => {
                let types = texts(
                    tables
                        .iter()
                        .map(|table| Some(if table.is_view { "VIEW" } else { "BASE TABLE" })),
                );
                let units = texts(tables.iter().map(TableInfo::unit_table));
                batch(
                    place(tables.iter().map(|table| &table.name).collect())
                        .into_iter()
                        .chain([("table_type", types), ("privacy_unit", units)]),
                )
            }
            "views" => {
                let views: Vec<&TableInfo> = tables.iter().filter(|table| table.is_view).collect();
                // A view may name tables and values that its readers must not know of.
                let definitions = views.iter().map(|view| match &view.table.body {
                    Body::View(sql) if self.user.is_none() => Some(sql),
                    _ => None,
                });
                let names = place(views.iter().map(|view| &view.name).collect());
                batch(names.into_iter().chain([("view_definition", texts(definitions))]))
            }
            "routines" => {
                let state = &self.tables.state;
                let own = state.scalar_functions().keys().chain(state.aggregate_functions().keys());
                let own = own.chain(state.window_functions().keys()).map(String::as_str);
                let names: BTreeSet<&str> =
                    own.chain(pac_mends::spelt_out_functions().map(|name| name as &str)).collect();
                batch([("routine_name", texts(names.into_iter().map(Some)))])
            }
            "columns" => {
                let mut columns = Vec::new();
                for table in tables.iter() {
                    let protected = table.protected();
                    for (field, position) in table.table.schema.fields().iter().zip(1..) {
                        let is_protected = protected.contains(field.name());
                        columns.push(ListedColumn { table, field, position, is_protected });
                    }
                }
                let fields = || columns.iter().map(|column| column.field);
                let nullable = fields().map(|field| if field.is_nullable() { "YES" } else { "NO" });
                let protected = columns.iter().map(|column| column.is_protected);
                let own = [
                    ("column_name", texts(fields().map(|field| Some(field.name())))),
                    (
                        "ordinal_position",
                        counts(columns.iter().map(|column| Some(column.position))),
                    ),
                    ("column_default", texts(fields().map(|_| None::<&str>))),
                    ("is_nullable", texts(nullable.map(Some))),
                    ("data_type", texts(fields().map(|field| Some(field.data_type().to_string())))),
                    ("is_protected", flags(protected)),
                ];
                batch(
                    place(columns.iter().map(|column| &column.table.name).collect())
                        .into_iter()
                        .chain(own),
                )
            }
            _ => return Ok(None),
        };
        rows.map(Some)
    }
}

#[async_trait]
impl SchemaProvider for InformationSchema {
    fn table_names(&self) -> Vec<String> {
        self.names.iter().map(|&name| name.to_owned()).collect()
    }

    async fn table(&self, name: &str) -> datafusion::error::Result<Option<Arc<dyn TableProvider>>> {
        let Some(rows) = self.rows(name)? else { return Ok(None) };
        Ok(Some(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?)))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|own| own == name)
    }
}
