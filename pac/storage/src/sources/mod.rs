//! Tables over files: where they are, what is in them, and how they are scanned.

mod credentials;
mod files;
mod lakehouse;
mod location;
mod numbered;
mod parquet;
mod partitions;
mod skipping;
mod stores;
mod text;
mod transport;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::SessionState;
use pac_common::{Error, Result, invalid};
use serde::{Deserialize, Serialize};

pub use files::{FileList, FileTable, Snapshot, StoredNames};
pub use location::Location;
pub use numbered::{FILE_COLUMN, NumberedTable, ROW_COLUMN};
pub use parquet::Footers;
pub(crate) use parquet::metadata_of;
pub use stores::StoreRegistry;
pub use text::{TextFile, TextScan};

/// An external table's files, as found out once at CREATE. It holds secrets, so it has no `Debug`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// An absolute path or a URL, perhaps with a glob.
    pub location: String,
    /// The object store's options.
    pub options: BTreeMap<String, String>,
    pub format: Format,
    /// How many of the last columns come from `name=value` folders.
    pub partition_columns: usize,
}

/// How a table's files are read. The catalog stores it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Parquet {
        /// The columns that some files lacked at CREATE, and so any file may lack.
        sparse: Vec<String>,
    },
    Text(text::Dialect),
}

/// The kind of file that a statement names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileType {
    Parquet,
    Csv,
    Json,
}

impl FileType {
    /// From the word after STORED AS, or from an extension.
    pub fn parse(name: &str) -> Result<Self> {
        match name.to_lowercase().as_str() {
            "parquet" => Ok(Self::Parquet),
            "csv" | "tsv" => Ok(Self::Csv),
            "json" | "jsonl" | "ndjson" => Ok(Self::Json),
            _ => invalid!(
                "the file type {name} is not supported; write STORED AS PARQUET, CSV or JSON"
            ),
        }
    }

    /// Whether a file in a folder has a name of this type.
    fn matches(self, name: &str) -> bool {
        let extensions: &[&str] = match self {
            Self::Parquet => &["parquet", "parq", "pq"],
            Self::Csv => &["csv", "tsv", "psv", "txt", "tbl"],
            Self::Json => &["json", "jsonl", "ndjson"],
        };
        name.to_lowercase().rsplit('.').take(2).any(|extension| extensions.contains(&extension))
    }
}

impl Format {
    fn sparse_columns(&self) -> &[String] {
        match self {
            Self::Parquet { sparse } => sparse,
            Self::Text(_) => &[],
        }
    }

    fn file_type(&self) -> FileType {
        match self {
            Self::Parquet { .. } => FileType::Parquet,
            Self::Text(dialect) => dialect.file_type(),
        }
    }
}

/// The OPTIONS of a statement, from which each reader takes its own.
pub struct Options(BTreeMap<String, String>);

impl Options {
    pub fn new(options: impl IntoIterator<Item = (String, String)>) -> Self {
        Self(options.into_iter().map(|(name, value)| (name.to_lowercase(), value)).collect())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// Takes an option that is one character.
    pub fn take_byte(&mut self, name: &str) -> Result<Option<u8>> {
        self.take(name).map(|value| Self::byte(name, &value)).transpose()
    }

    fn byte(name: &str, value: &str) -> Result<u8> {
        match value.as_bytes() {
            b"\\t" | b"tab" => Ok(b'\t'),
            &[byte] => Ok(byte),
            _ => invalid!("the option {name} must be one ASCII character"),
        }
    }

    /// Takes an option that is true or false.
    pub fn take_flag(&mut self, name: &str) -> Result<Option<bool>> {
        let parse = |value: String| {
            value
                .to_lowercase()
                .parse()
                .map_err(|_| Error::Invalid(format!("the option {name} must be true or false")))
        };
        self.take(name).map(parse).transpose()
    }

    /// Those that nobody has taken, which must be the object store's.
    pub fn rest(self) -> BTreeMap<String, String> {
        self.0
    }
}

/// What CREATE EXTERNAL TABLE says.
pub struct Request {
    pub location: String,
    pub file_type: FileType,
    pub options: Options,
    /// Empty if the columns are to be found out.
    pub columns: Vec<Field>,
    pub partitioned_by: Vec<String>,
}

impl Source {
    /// Changes how the files are reached and read.
    pub fn set_options(&mut self, mut options: Options) -> Result<()> {
        let fixed = ["delimiter", "has_header", "decimal", "date_format", "binary_as_string"];
        if let Some(name) = fixed.into_iter().find(|name| options.has(name)) {
            return invalid!(
                "the columns depend on the option {name}; use CREATE OR REPLACE EXTERNAL TABLE"
            );
        }
        if let Format::Text(dialect) = &mut self.format {
            dialect.take(&mut options)?;
        }
        self.options.extend(options.rest());
        Location::parse(&self.location, self.options.clone()).map(drop)
    }

    /// Takes up the columns that the files have beside those of `schema`, and returns them all.
    pub async fn refresh(
        &mut self,
        schema: &Schema,
        stores: &StoreRegistry,
        state: &SessionState,
    ) -> Result<SchemaRef> {
        let location = Location::parse(&self.location, self.options.clone())?;
        let store = stores.open(&location.store)?;
        let files = location.list(store.as_ref(), self.format.file_type()).await?;
        let added = match &mut self.format {
            Format::Parquet { sparse } => {
                let added = parquet::added_columns(state, &store, &files, schema).await?;
                sparse.extend(added.iter().map(|column| column.name().clone()));
                added
            }
            Format::Text(dialect) => text::added_columns(store, files, dialect).await?,
        };
        if let Some(twin) = added.iter().find(|column| schema.index_of(column.name()).is_ok()) {
            return invalid!(
                "the files have a new column {}, and so has the table; use CREATE OR REPLACE \
                 EXTERNAL TABLE",
                twin.name()
            );
        }
        let mut fields = schema.fields().to_vec();
        let end = fields.len() - self.partition_columns;
        fields.splice(end..end, added.into_iter().map(Arc::new));
        Ok(stored_schema(&Schema::new(fields)))
    }

    /// Looks at the files that `request` names, and settles how they are read and what their
    /// columns are.
    pub async fn detect(
        request: Request,
        stores: &StoreRegistry,
        state: &SessionState,
    ) -> Result<(Self, SchemaRef)> {
        let Request { location, file_type, mut options, columns, partitioned_by } = request;
        let binary_as_string = options.take_flag("binary_as_string")?.unwrap_or(false);
        let hints = (file_type != FileType::Parquet)
            .then(|| text::Hints::take(file_type, &mut options))
            .transpose()?;
        let options = options.rest();
        let parsed = Location::parse(&location, options.clone())?;
        let store = stores.open(&parsed.store)?;
        let files = parsed.list(store.as_ref(), file_type).await?;
        if files.is_empty() && (columns.is_empty() || !parsed.is_local_folder()) {
            return invalid!("there is no file to read at {location}");
        }
        if file_type == FileType::Parquet {
            lakehouse::check_above(&parsed.text, &parsed.prefix, store.as_ref()).await?;
        }
        let mut folders = partitions::detect(&parsed, &files, &partitioned_by, &columns)?;
        let declared: Vec<Field> = columns
            .into_iter()
            .filter(|column| folders.iter().all(|folder| folder.name() != column.name()))
            .collect();
        let (format, mut fields) = match hints {
            None => parquet::detect(state, &store, &files, declared, binary_as_string).await?,
            Some(hints) => text::detect(store, files, declared, hints)
                .await
                .map(|(dialect, fields)| (Format::Text(dialect), fields))?,
        };
        // Some writers repeat a folder's column inside the files.
        folders.retain(|folder| fields.iter().all(|field| field.name() != folder.name()));
        let partition_columns = folders.len();
        fields.extend(folders);
        Ok((
            Self { location: parsed.text, options, format, partition_columns },
            stored_schema(&Schema::new(fields)),
        ))
    }
}

fn map_types(schema: &Schema, map: impl Fn(&DataType) -> DataType) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), map(field.data_type()), field.is_nullable()));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// A schema as the catalog keeps it: without metadata, and with one type for text.
pub fn stored_schema(schema: &Schema) -> SchemaRef {
    fn plain(data_type: &DataType) -> DataType {
        match data_type {
            DataType::Utf8View | DataType::LargeUtf8 | DataType::Null => DataType::Utf8,
            DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
            DataType::Dictionary(_, values) => plain(values),
            other => other.clone(),
        }
    }
    map_types(schema, plain)
}

/// A stored schema as it is scanned: with view types, unless they are switched off.
pub fn scanned_schema(schema: &Schema, state: &SessionState) -> SchemaRef {
    let views = state.config_options().execution.parquet.schema_force_view_types;
    map_types(schema, |data_type| match data_type {
        DataType::Utf8 if views => DataType::Utf8View,
        DataType::Binary if views => DataType::BinaryView,
        other => other.clone(),
    })
}
