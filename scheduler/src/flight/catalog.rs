//! Flight SQL's catalog calls. They show only the tables that are granted.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray, UInt8Array};
use arrow::datatypes::Schema;
use arrow_flight::error::Result;
use arrow_flight::sql::Command;
use arrow_flight::sql::metadata::{SqlInfoData, XdbcTypeInfoData};
use pac_common::{CATALOG, SCHEMA};
use pac_engine::TableInfo;

use super::schemas::plain_schema;

const TABLE_TYPES: [&str; 2] = ["TABLE", "VIEW"];
/// `UpdateDeleteRules.NO_ACTION`.
const NO_ACTION: u8 = 3;

/// Answers the catalog calls, and keeps the answers that never change.
pub struct CatalogCalls {
    server: SqlInfoData,
    types: XdbcTypeInfoData,
}

impl CatalogCalls {
    pub fn new() -> Result<Self> {
        Ok(Self { server: super::sql_info::server()?, types: super::sql_info::types()? })
    }

    /// `None` if `command` is no catalog call.
    pub fn answer(&self, command: Command, tables: &[TableInfo]) -> Option<Result<RecordBatch>> {
        Some(match command {
            Command::CommandGetSqlInfo(request) => request.into_builder(&self.server).build(),
            Command::CommandGetXdbcTypeInfo(request) => request.into_builder(&self.types).build(),
            Command::CommandGetCatalogs(request) => {
                let mut rows = request.into_builder();
                rows.append(CATALOG);
                rows.build()
            }
            Command::CommandGetDbSchemas(request) => {
                let mut rows = request.into_builder();
                rows.append(CATALOG, SCHEMA);
                rows.build()
            }
            Command::CommandGetTableTypes(request) => {
                let mut rows = request.into_builder();
                TABLE_TYPES.into_iter().for_each(|name| rows.append(name));
                rows.build()
            }
            Command::CommandGetTables(request) => {
                let mut rows = request.into_builder();
                let append = |table: &TableInfo| {
                    rows.append(
                        CATALOG,
                        SCHEMA,
                        &table.name,
                        TABLE_TYPES[usize::from(table.is_view)],
                        &marked_schema(table),
                    )
                };
                tables.iter().try_for_each(append).and_then(|()| rows.build())
            }
            Command::CommandGetPrimaryKeys(request) => {
                let wanted = own_table(request.catalog, request.db_schema, request.table);
                primary_keys(tables.iter().filter(|table| wanted.as_ref() == Some(&table.name)))
            }
            Command::CommandGetImportedKeys(request) => {
                let wanted = own_table(request.catalog, request.db_schema, request.table);
                links(tables, |_, child| wanted.as_deref() == Some(child))
            }
            Command::CommandGetExportedKeys(request) => {
                let wanted = own_table(request.catalog, request.db_schema, request.table);
                links(tables, |parent, _| wanted.as_deref() == Some(parent))
            }
            Command::CommandGetCrossReference(request) => {
                let from = own_table(request.fk_catalog, request.fk_db_schema, request.fk_table);
                let to = own_table(request.pk_catalog, request.pk_db_schema, request.pk_table);
                links(tables, |parent, child| {
                    to.as_deref() == Some(parent) && from.as_deref() == Some(child)
                })
            }
            _ => return None,
        })
    }
}

/// `table`, unless the request asks for another catalog or schema. An empty name asks for none.
fn own_table(catalog: Option<String>, schema: Option<String>, table: String) -> Option<String> {
    (catalog.is_none_or(|name| name == CATALOG) && schema.is_none_or(|name| name == SCHEMA))
        .then_some(table)
}

/// The columns as queries return them, with their own nullability and marks.
fn marked_schema(table: &TableInfo) -> Schema {
    let marked = table.schema();
    let plain = plain_schema(&marked);
    let fields = marked
        .fields()
        .iter()
        .zip(plain.fields())
        .map(|(own, plain)| own.as_ref().clone().with_data_type(plain.data_type().clone()));
    Schema::new(fields.collect::<Vec<_>>())
}

fn texts<'a, T>(rows: &'a [T], value: impl Fn(&'a T) -> &'a str) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(rows.iter().map(value)))
}

/// One column of a table's key.
struct KeyColumn<'a> {
    table: &'a str,
    name: &'a str,
    /// From 1.
    position: i32,
}

/// A PAC_KEY stands as the primary key.
fn primary_keys<'a>(tables: impl Iterator<Item = &'a TableInfo>) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for table in tables {
        for (name, position) in table.policy().key.iter().zip(1..) {
            rows.push(KeyColumn { table: &table.name, name, position });
        }
    }
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("catalog_name", texts(&rows, |_| CATALOG), true),
        ("db_schema_name", texts(&rows, |_| SCHEMA), true),
        ("table_name", texts(&rows, |row| row.table), false),
        ("column_name", texts(&rows, |row| row.name), false),
        ("key_name", texts(&rows, |_| "pac_key"), true),
        (
            "key_sequence",
            Arc::new(Int32Array::from_iter_values(rows.iter().map(|row| row.position))),
            false,
        ),
    ])?)
}

/// One column of a link, with the parent's column that it refers to.
struct LinkColumn<'a> {
    child: &'a str,
    name: &'a str,
    parent: &'a str,
    referenced: &'a str,
    /// From 1.
    position: i32,
}

/// A PAC_LINK between two granted tables stands as a foreign key.
fn links(tables: &[TableInfo], is_wanted: impl Fn(&str, &str) -> bool) -> Result<RecordBatch> {
    let links = tables.iter().filter_map(|child| Some((child, child.policy().link.as_ref()?)));
    let shown = links.filter(|(child, link)| {
        is_wanted(&link.parent, &child.name) && tables.iter().any(|table| table.name == link.parent)
    });
    let mut rows = Vec::new();
    for (child, link) in shown {
        for ((name, referenced), position) in link.columns.iter().zip(&link.parent_columns).zip(1..)
        {
            rows.push(LinkColumn {
                child: &child.name,
                name,
                parent: &link.parent,
                referenced,
                position,
            });
        }
    }
    let rule = || Arc::new(UInt8Array::from(vec![NO_ACTION; rows.len()]));
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("pk_catalog_name", texts(&rows, |_| CATALOG), true),
        ("pk_db_schema_name", texts(&rows, |_| SCHEMA), true),
        ("pk_table_name", texts(&rows, |row| row.parent), false),
        ("pk_column_name", texts(&rows, |row| row.referenced), false),
        ("fk_catalog_name", texts(&rows, |_| CATALOG), true),
        ("fk_db_schema_name", texts(&rows, |_| SCHEMA), true),
        ("fk_table_name", texts(&rows, |row| row.child), false),
        ("fk_column_name", texts(&rows, |row| row.name), false),
        (
            "key_sequence",
            Arc::new(Int32Array::from_iter_values(rows.iter().map(|row| row.position))),
            false,
        ),
        ("fk_key_name", texts(&rows, |_| "pac_link"), true),
        ("pk_key_name", texts(&rows, |_| "pac_key"), true),
        ("update_rule", rule(), false),
        ("delete_rule", rule(), false),
    ])?)
}
