//! Parquet files: their schemas, and whether each still fits its table.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{StreamExt, TryStreamExt};
use lru::LruCache;
use object_store::{ObjectMeta, ObjectStore};
use pac_common::{Error, Result, is_lossless};
use parking_lot::Mutex;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};
use parquet::file::statistics::Statistics as ChunkStatistics;

use super::{Format, stored_schema};

/// How many footers are fetched at a time.
pub const CONCURRENT_FOOTERS: usize = 16;

const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
/// A double holds every integer up to this size.
const MAX_EXACT_INTEGER: u64 = 1 << 53;

/// DataFusion's Parquet format, under the session's options.
pub fn format(state: &dyn Session) -> ParquetFormat {
    let mut options = state.default_table_options().parquet;
    // As nanoseconds, Spark's timestamps would wrap after 2262 (apache/datafusion#1360).
    options.global.coerce_int96 = Some("us".to_owned());
    ParquetFormat::new().with_options(options)
}

/// A file's footer, from the process's cache if that has it.
pub async fn metadata_of(
    file: &ObjectMeta,
    store: &dyn ObjectStore,
    runtime: &RuntimeEnv,
) -> datafusion::error::Result<Arc<ParquetMetaData>> {
    DFParquetMetadata::new(store, file)
        .with_file_metadata_cache(Some(runtime.cache_manager.get_file_metadata_cache()))
        // Otherwise the footer of a file without a page index is copied at each call.
        .with_page_index_policy(Some(PageIndexPolicy::Skip))
        .fetch_metadata()
        .await
}

/// What a file says of itself.
struct Footer {
    file: ObjectMeta,
    schema: SchemaRef,
    metadata: Arc<ParquetMetaData>,
}

impl Footer {
    async fn read(
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
    ) -> Result<Self> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            Error::Data(format!("cannot read {} as Parquet: {cause}", file.location))
        };
        let schema = format(state).infer_schema(state, store, std::slice::from_ref(file)).await;
        let schema = stored_schema(&*schema.map_err(|error| unreadable(error.find_root()))?);
        let metadata = metadata_of(file, store.as_ref(), state.runtime_env()).await?;
        // Arrow's reader goes by the total.
        let total = metadata.file_metadata().num_rows();
        let in_groups: i64 = metadata.row_groups().iter().map(|group| group.num_rows()).sum();
        if total != in_groups {
            return Err(unreadable(&format!(
                "its footer counts {total} rows, and its row groups {in_groups}. Write it again"
            )));
        }
        Ok(Self { file: file.clone(), schema, metadata })
    }

    /// The file's column for one of `table`, perhaps in another letter case.
    fn column(&self, name: &str, table: &Schema) -> Option<&Field> {
        let is_respelled = |own: &&Arc<Field>| {
            own.name().to_lowercase() == name.to_lowercase() && table.index_of(own.name()).is_err()
        };
        let mut respelled = self.schema.fields().iter().filter(is_respelled);
        let only = respelled.next().filter(|_| respelled.next().is_none());
        self.schema.field_with_name(name).ok().or(only.map(AsRef::as_ref))
    }

    fn misfit(&self, how: String) -> Error {
        Error::Data(format!(
            "the file {} does not fit the table: {how}. Move the file away, or create the table \
             again",
            self.file.location
        ))
    }

    fn holds_only_exact_doubles(&self, name: &str) -> bool {
        let chunks = self.metadata.row_groups().iter().flat_map(|group| group.columns());
        chunks.filter(|chunk| chunk.column_path().parts() == [name]).all(|chunk| {
            match chunk.statistics() {
                Some(ChunkStatistics::Int64(values)) => {
                    let is_exact = |bound: Option<&i64>| {
                        bound.is_some_and(|bound| bound.unsigned_abs() <= MAX_EXACT_INTEGER)
                    };
                    (is_exact(values.min_opt()) && is_exact(values.max_opt()))
                        || values.null_count_opt() == Some(chunk.num_values() as u64)
                }
                _ => false,
            }
        })
    }

    /// Returns the name that each of the table's columns has in this file.
    fn check_fit(&self, table: &Schema, sparse: &[String]) -> Result<Vec<String>> {
        let spelling = |column: &Arc<Field>| {
            let name = column.name();
            let wanted = column.data_type();
            let Some(own) = self.column(name, table) else {
                return if sparse.contains(name) {
                    Ok(name.clone())
                } else {
                    Err(self.misfit(format!("it has no column {name}")))
                };
            };
            let is_widened = (own.data_type(), wanted) == (&DataType::Int64, &DataType::Float64);
            if !fits(own.data_type(), wanted)
                || (is_widened && !self.holds_only_exact_doubles(own.name()))
            {
                return Err(
                    self.misfit(format!("its column {name} is {}, not {wanted}", own.data_type()))
                );
            }
            Ok(own.name().clone())
        };
        table.fields().iter().map(spelling).collect()
    }
}

/// Whether a file's column can be read as the table's with nothing lost, if its integers are not
/// huge.
fn fits(file: &DataType, table: &DataType) -> bool {
    use DataType::*;
    match (file, table) {
        (Binary, Utf8) | (Int8 | Int16 | Int32 | Int64, Float64) => true,
        (Timestamp(own, own_zone), Timestamp(unit, zone)) => {
            own <= unit && own_zone.is_some() == zone.is_some()
        }
        _ => is_lossless(file, table) || file.equals_datatype(table),
    }
}

/// All columns that any file has, each in the widest of its types.
fn merge(footers: &[Footer], binary_as_string: bool) -> Vec<Field> {
    let mut fields: Vec<Field> = Vec::new();
    for footer in footers {
        let known = Schema::new(fields.clone());
        for found in footer.schema.fields() {
            let is_text = binary_as_string && found.data_type() == &DataType::Binary;
            let data_type = if is_text { &DataType::Utf8 } else { found.data_type() };
            let is_same = |field: &&mut Field| footer.column(field.name(), &known) == Some(found);
            let Some(field) = fields.iter_mut().take(known.fields().len()).find(is_same) else {
                fields.push(Field::new(found.name(), data_type.clone(), found.is_nullable()));
                continue;
            };
            if fits(field.data_type(), data_type) {
                field.set_data_type(data_type.clone());
            }
            field.set_nullable(field.is_nullable() || found.is_nullable());
        }
    }
    fields
}

async fn read_footers(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
) -> Result<Vec<Footer>> {
    let reads: Vec<_> = files.iter().map(|file| Footer::read(state, store, file)).collect();
    futures::stream::iter(reads).buffered(CONCURRENT_FOOTERS).try_collect().await
}

/// The columns that some file has and `table` lacks.
pub async fn added_columns(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    table: &Schema,
) -> Result<Vec<Field>> {
    let footers = read_footers(state, store, files).await?;
    let is_new = |found: &Field| {
        table.fields().iter().all(|own| own.name().to_lowercase() != found.name().to_lowercase())
    };
    let added = merge(&footers, false).into_iter().filter(is_new);
    let added: Vec<Field> = added.map(|column| column.with_nullable(true)).collect();
    let names: Vec<String> = added.iter().map(|column| column.name().clone()).collect();
    let schema = Schema::new(added.clone());
    footers.iter().try_for_each(|footer| footer.check_fit(&schema, &names).map(drop))?;
    Ok(added)
}

/// The table's columns: those declared, or else all that any file has.
pub async fn detect(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    declared: Vec<Field>,
    binary_as_string: bool,
) -> Result<(Format, Vec<Field>)> {
    let footers = read_footers(state, store, files).await?;
    let is_declared = !declared.is_empty();
    let mut fields = if is_declared { declared } else { merge(&footers, binary_as_string) };
    let table = stored_schema(&Schema::new(fields.clone()));
    let mut sparse = Vec::new();
    for field in &mut fields {
        if !is_declared
            && footers.iter().any(|footer| footer.column(field.name(), &table).is_none())
        {
            field.set_nullable(true);
            sparse.push(field.name().clone());
        }
        // A TIMESTAMP counts microseconds, unless the files have finer ones.
        if let DataType::Timestamp(TimeUnit::Microsecond, zone) = field.data_type()
            && let finer = DataType::Timestamp(TimeUnit::Nanosecond, zone.clone())
            && footers.iter().filter_map(|footer| footer.column(field.name(), &table)).any(|own| {
                !fits(own.data_type(), field.data_type()) && fits(own.data_type(), &finer)
            })
        {
            field.set_data_type(finer);
        }
    }
    let table = stored_schema(&Schema::new(fields.clone()));
    footers.iter().try_for_each(|footer| footer.check_fit(&table, &sparse).map(drop))?;
    Ok((Format::Parquet { sparse }, fields))
}

/// The columns that a table's files must have, which are all but its partition columns.
#[derive(Clone, Copy)]
pub struct StoredColumns<'a> {
    /// The table's.
    pub id: &'a str,
    pub schema: &'a SchemaRef,
    /// Those that any file may lack.
    pub sparse: &'a [String],
}

/// How a file that fits a table is scanned.
#[derive(Clone)]
pub struct Fit {
    /// The table's columns, under the names that they have in this file.
    pub schema: SchemaRef,
    pub statistics: Arc<Statistics>,
}

/// The files that have been found to fit, by table and file version.
pub struct Footers(Mutex<LruCache<String, Fit>>);

impl Default for Footers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_REMEMBERED)))
    }
}

impl Footers {
    /// How to scan `file` as part of `table`. Fails if it does not fit.
    pub async fn fit(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        table: StoredColumns<'_>,
        file: &ObjectMeta,
    ) -> Result<Fit> {
        let StoredColumns { id, schema, sparse } = table;
        let views = state.config_options().execution.parquet.schema_force_view_types;
        let key = format!("{id} {views} {file:?}");
        if let Some(known) = self.0.lock().get(&key) {
            return Ok(known.clone());
        }
        let footer = Footer::read(state, store, file).await?;
        let names = footer.check_fit(&stored_schema(schema), sparse)?;
        let renamed = schema
            .fields()
            .iter()
            .zip(names)
            .map(|(field, name)| field.as_ref().clone().with_name(name));
        let renamed = Schema::new(renamed.collect::<Vec<_>>());
        let schema = if renamed == **schema { Arc::clone(schema) } else { Arc::new(renamed) };
        let mut statistics =
            format(state).infer_stats(state, store, Arc::clone(&schema), file).await?;
        pac_mends::floats::forget_bounds(&mut statistics, &schema);
        for (column, own) in schema.fields().iter().zip(&statistics.column_statistics) {
            if !column.is_nullable() && own.null_count.get_value().is_some_and(|&nulls| nulls > 0) {
                return Err(footer.misfit(format!(
                    "its column {} has NULLs, and the table's is NOT NULL",
                    column.name()
                )));
            }
        }
        let fit = Fit { schema, statistics: Arc::new(statistics) };
        self.0.lock().put(key, fit.clone());
        Ok(fit)
    }
}
