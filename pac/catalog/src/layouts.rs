//! Layouts: which folders of the warehouse hold a unit's tables, arranged by unit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The layout of one unit table, as the store keeps it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub buckets: u32,
    /// By table.
    pub copies: BTreeMap<String, TableCopy>,
}

/// One table's rows in a layout.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TableCopy {
    /// The [`Table::origin`] that it was made from.
    pub origin: String,
    /// A hash of the keys and links that lead to its rows' units.
    pub links: String,
    /// A hash of those, and of the files of the tables on that way.
    pub version: String,
    /// The lists of its columns that links reference, and in which no two rows agree.
    pub unique: Vec<Vec<String>>,
    /// Oldest first.
    pub parts: Vec<Part>,
}

/// One folder of a copy.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub folder: String,
    pub bytes: u64,
    /// Its rows have no unit, and a new parent row may give them one.
    pub is_ownerless: bool,
}

impl Layout {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.copies.values().flat_map(|copy| &copy.parts)
    }
}
