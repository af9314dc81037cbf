//! Layouts: stored copies of a unit's tables, arranged by unit.
//!
//! A statement reads a table's copy only if that was made from just the files that it has listed.

mod build;
mod scan;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use pac_catalog::layouts::TableCopy;
use pac_common::{Result, meter};
use pac_sql::TableScans;
use pac_storage::chunks::Contents;
use pac_storage::layout::{Manifest, contents_of};
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::tables::{Tables, file_version, hash_of};
use crate::unit_keys::{UnitKeys, arrangement, links_to_follow, scans_of};

pub use build::{Builder, default_buckets};

/// The copies whose manifests this process has read, by table.
pub struct OpenLayouts {
    copies: Mutex<HashMap<String, Arc<OpenCopy>>>,
    cache: Arc<Cache>,
}

/// A copy, ready for scans.
struct OpenCopy {
    record: TableCopy,
    manifests: Vec<Manifest>,
    contents: Arc<Contents>,
}

/// What a layout can do for one table in one statement.
pub enum CopyState {
    /// Its unit has no layout.
    None,
    Stale,
    Fresh(TableScans),
}

/// The [`TableCopy::links`] that a copy of `name` must have.
fn links_of(name: &str, tables: &Tables) -> Result<String> {
    let policy = &tables.policy;
    let links: Vec<_> = links_to_follow(name, policy).collect();
    let keyed = links.last().map_or(name, |link| &link.parent);
    let upward = policy.of(keyed).map(|own| &own.link);
    let unit = policy.unit_table(name).map(|unit| (unit, policy.of(unit).map(|own| &own.key)));
    Ok(hash_of(&(links, policy.own_unit_key(keyed), upward, unit))?.to_string())
}

/// And its [`TableCopy::version`].
async fn version_of(name: &str, tables: &Tables) -> Result<String> {
    let parents = links_to_follow(name, &tables.policy).map(|link| link.parent.as_str());
    let mut parts = vec![links_of(name, tables)?];
    for name in parents.chain([name]).collect::<Vec<_>>() {
        let table = tables.files(name)?;
        let files: Vec<_> = table.files(&tables.state).await?.iter().map(file_version).collect();
        parts.push(hash_of(&(&table.id, files))?.to_string());
    }
    Ok(hash_of(&parts)?.to_string())
}

/// `None` if one is missing, as after a restore into another warehouse.
async fn manifests_of(copy: &TableCopy, tables: &Tables) -> Result<Option<Vec<Manifest>>> {
    let warehouse = &tables.storage.resources.warehouse;
    let reads: Vec<_> =
        copy.parts.iter().map(|part| Manifest::read(warehouse, &part.folder)).collect();
    Ok(futures::future::try_join_all(reads).await?.into_iter().collect())
}

impl OpenLayouts {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { copies: Mutex::default(), cache }
    }

    /// Lists the files of `name`, and reads no row. A failure is left for the scan of those to report.
    pub async fn state_of(&self, name: &str, tables: &Arc<Tables>) -> CopyState {
        let unit = tables.policy.unit_table(name);
        let Some(layout) = unit.and_then(|unit| tables.catalog.layouts.get(unit)) else {
            return CopyState::None;
        };
        let _reading = meter::pause();
        let Some(copy) = layout.copies.get(name) else { return CopyState::Stale };
        let scans = self.scans(name, copy, layout.buckets, tables).await;
        scans.ok().flatten().map_or(CopyState::Stale, CopyState::Fresh)
    }

    async fn scans(
        &self,
        name: &str,
        copy: &TableCopy,
        buckets: u32,
        tables: &Arc<Tables>,
    ) -> Result<Option<TableScans>> {
        if copy.version != version_of(name, tables).await? {
            return Ok(None);
        }
        let sources = UnitKeys::of(tables).all_rows(name)?;
        let Some(open) = self.open(name, copy, buckets, sources.schema().inner(), tables).await?
        else {
            return Ok(None);
        };
        let rows = scan::CopyRows::new(name, open, sources.clone(), tables);
        scans_of(name, Arc::new(rows), &sources, tables).map(Some)
    }

    async fn open(
        &self,
        name: &str,
        copy: &TableCopy,
        buckets: u32,
        schema: &SchemaRef,
        tables: &Tables,
    ) -> Result<Option<Arc<OpenCopy>>> {
        let is_kept = self.cache.has_on_executors(name);
        let known = self.copies.lock().get(name).cloned();
        if let Some(known) = known.filter(|own| {
            own.record == *copy && own.contents.schema == *schema && own.contents.is_kept == is_kept
        }) {
            return Ok(Some(known));
        }
        let Some(manifests) = manifests_of(copy, tables).await? else { return Ok(None) };
        let mut contents =
            contents_of(&manifests, Arc::clone(schema), &tables.storage.resources.warehouse)?;
        contents.is_kept = is_kept;
        contents.arrangement = arrangement(name, &contents, buckets, &copy.unique, &tables.policy)?;
        let open =
            Arc::new(OpenCopy { record: copy.clone(), manifests, contents: Arc::new(contents) });
        let mut all = self.copies.lock();
        all.retain(|name, _| {
            tables.catalog.layouts.values().any(|layout| layout.copies.contains_key(name))
        });
        all.insert(name.to_owned(), Arc::clone(&open));
        Ok(Some(open))
    }
}

/// The tables whose rows `unit` owns, parents before their children.
pub fn tables_of<'a>(unit: &'a str, tables: &'a Tables) -> Vec<&'a str> {
    let policy = &tables.policy;
    let mut all = vec![unit];
    let mut next = 0;
    while let Some(&parent) = all.get(next) {
        next += 1;
        let children = policy.children(parent).map(|(child, _)| child);
        all.extend(
            children.filter(|&child| child != unit && policy.unit_table(child) == Some(unit)),
        );
    }
    all
}
