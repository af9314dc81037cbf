//! One statement's tables: each as one snapshot of its files, whatever its policy.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use object_store::ObjectMeta;
use pac_catalog::catalog::{Body, Catalog};
use pac_catalog::files::{Basis, ManagedFiles, Replaced};
use pac_common::{Error, Result, invalid};
use pac_exec::{Resources, Runner};
use pac_sql::Keys;
use pac_sql::policy::Policy;
use pac_storage::sources::{FileTable, Footers, Format, Location, Snapshot, scanned_schema};
use parking_lot::Mutex;

use crate::unique_keys::UniqueKeys;

/// What it takes to read any table.
#[derive(Clone)]
pub struct TableStorage {
    pub managed: Arc<ManagedFiles>,
    pub footers: Arc<Footers>,
    pub unique_keys: Arc<UniqueKeys>,
    pub resources: Resources,
}

/// The tables of one version of the catalog, under one statement's settings.
pub struct Tables {
    /// While this is held, no file of its tables is deleted.
    pub catalog: Arc<Catalog>,
    pub policy: Arc<Policy>,
    /// It knows no table.
    pub state: SessionState,
    pub storage: TableStorage,
    touched: Mutex<BTreeMap<String, Arc<FileTable>>>,
}

impl Tables {
    pub fn new(catalog: Arc<Catalog>, state: SessionState, storage: TableStorage) -> Self {
        Self { policy: catalog.shared_policy(), catalog, state, storage, touched: Mutex::default() }
    }

    pub fn runner(&self) -> Runner {
        Runner::new(self.storage.resources.clone(), self.state.clone())
    }

    /// A table's files, which stay the same for the whole statement. It then counts as touched.
    pub fn files(&self, name: &str) -> Result<Arc<FileTable>> {
        if let Some(known) = self.touched.lock().get(name) {
            return Ok(Arc::clone(known));
        }
        let table = self.catalog.table(name)?;
        let mut files = FileTable {
            id: format!("{}/{}", table.id, table.revision),
            schema: scanned_schema(&table.schema, &self.state),
            stored_names: table.stored_names.clone(),
            location: self.storage.resources.warehouse.location.clone(),
            format: Format::Parquet { sparse: table.stored_names.0.values().cloned().collect() },
            partition_columns: 0,
            snapshot: Snapshot::default(),
            footers: Arc::clone(&self.storage.footers),
        };
        match &table.body {
            Body::Managed(list) => files.snapshot = self.storage.managed.snapshot(&table.id, list),
            Body::External(source) => {
                files.location = Location::parse(&source.location, source.options.clone())?;
                files.format = source.format.clone();
                files.partition_columns = source.partition_columns;
            }
            Body::View(_) => return invalid!("{name} is a view, and this needs a table"),
        }
        Ok(Arc::clone(self.touched.lock().entry(name.to_owned()).or_insert(Arc::new(files))))
    }

    /// A plan that reads a table's files, past its policy.
    pub fn scan(&self, name: &str) -> Result<LogicalPlanBuilder> {
        scan_of(name, self.files(name)?)
    }

    /// The tables that the statement has touched.
    pub fn touched(&self) -> Vec<String> {
        self.touched.lock().keys().cloned().collect()
    }

    /// Fails if a file that the statement has listed was replaced since.
    pub async fn check_unchanged(&self) -> Result<()> {
        let touched: Vec<Arc<FileTable>> = self.touched.lock().values().cloned().collect();
        futures::future::try_join_all(
            touched.iter().map(|table| table.check_unchanged(&self.state)),
        )
        .await
        .map(drop)
    }

    /// What the statement has read of a managed table, if anything.
    pub fn basis(&self, name: &str) -> Option<Basis> {
        let table = self.catalog.tables.get(name)?;
        let Body::Managed(list) = &table.body else { return None };
        let replaced = Replaced::All(self.touched.lock().get(name)?.snapshot.files_listed()?);
        Some(Basis {
            table: name.to_owned(),
            list: list.clone(),
            revision: table.revision,
            replaced,
        })
    }

    /// Changes whenever one of these tables' files or policies does.
    pub async fn version_of(&self, names: &[String]) -> Result<blake3::Hash> {
        // A session's settings can change the type that text is read as.
        let text_type = self.state.config_options().execution.parquet.schema_force_view_types;
        let mut parts = Vec::new();
        for name in names {
            let table = self.files(name)?;
            let files = table.files(&self.state).await?.iter().map(file_version);
            let own = (name, &table.id, self.policy.of(name), files.collect::<Vec<_>>());
            parts.push(*hash_of(&own)?.as_bytes());
        }
        hash_of(&(text_type, parts))
    }
}

#[async_trait]
impl Keys for Tables {
    async fn are_unique(&self, table: &str, columns: &[String]) -> Result<bool> {
        let version = self.version_of(&[table.to_owned()]).await?;
        self.storage
            .unique_keys
            .check(table, columns, version, self.scan(table)?, self.runner())
            .await
    }
}

/// A plan that reads `files` under the name of a table.
pub fn scan_of(name: &str, files: Arc<FileTable>) -> Result<LogicalPlanBuilder> {
    Ok(LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(files), None)?)
}

/// What tells one version of a file from any other.
pub fn file_version(file: &ObjectMeta) -> impl serde::Serialize {
    let modified = file.last_modified.timestamp_nanos_opt();
    (file.location.as_ref(), file.size, modified, &file.e_tag, &file.version)
}

/// A hash of the JSON form of `value`, which is the same in every process and build.
pub fn hash_of(value: &impl serde::Serialize) -> Result<blake3::Hash> {
    let bytes = serde_json::to_vec(value).map_err(|error| Error::Internal(error.to_string()))?;
    Ok(blake3::hash(&bytes))
}
