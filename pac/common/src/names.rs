//! The names of things.

use std::fmt;
use std::ops::Deref;

use datafusion::common::TableReference;

use crate::{Error, Result, invalid};

/// The name of the only catalog.
pub const CATALOG: &str = "pacflight";
/// The name of its only schema.
pub const SCHEMA: &str = "public";
/// The key in a field's metadata that marks the error bar of the column before it.
pub const ERROR_BAR: &str = "pacflight.error_bar";

/// The name of a table or view in the catalog, however a statement has spelled it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName(String);

impl TryFrom<&TableReference> for TableName {
    type Error = Error;

    fn try_from(name: &TableReference) -> Result<Self> {
        let is_ours = name.schema().is_none_or(|schema| schema == SCHEMA)
            && name.catalog().is_none_or(|catalog| catalog == CATALOG);
        if !is_ours || name.table().is_empty() {
            return invalid!("{name} is not a table name in {CATALOG}.{SCHEMA}, the only schema");
        }
        Ok(Self(name.table().to_owned()))
    }
}

impl Deref for TableName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

/// A name that nothing else has.
pub fn new_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Short enough to type into KILL QUERY.
pub fn new_query_id() -> String {
    new_id()[..12].to_owned()
}
