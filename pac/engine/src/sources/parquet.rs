//! Parquet files: their schemas, and whether each still fits its table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};
use pac_sql::functions::is_lossless;
use parking_lot::Mutex;

use super::{Format, stored_schema};
use crate::error::{Error, Result};

pub const CONCURRENT_FOOTERS: usize = 16;

/// When this many files are remembered, all are forgotten.
const MAX_REMEMBERED: usize = 100_000;

pub fn format(state: &dyn Session) -> ParquetFormat {
    ParquetFormat::new().with_options(state.default_table_options().parquet)
}

async fn schema_of(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    file: &ObjectMeta,
) -> Result<SchemaRef> {
    let schema = format(state).infer_schema(state, store, std::slice::from_ref(file)).await;
    schema.map(|schema| stored_schema(&schema)).map_err(|error| {
        Error::Data(format!("cannot read {} as Parquet: {}", file.location, error.find_root()))
    })
}

/// Whether a file's column can be read as the table's with nothing lost.
fn fits(file: &DataType, table: &DataType) -> bool {
    use DataType::*;
    match (file, table) {
        (Binary, Utf8) | (Int8 | Int16 | Int32, Float64) => true,
        (Timestamp(own, own_zone), Timestamp(unit, zone)) => {
            own <= unit && own_zone.is_some() == zone.is_some()
        }
        _ => is_lossless(file, table) || file.equals_datatype(table),
    }
}

/// The table's columns: those declared, or else all that any file has.
pub async fn detect(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    declared: Vec<Field>,
    binary_as_string: bool,
) -> Result<(Format, Vec<Field>)> {
    let reads: Vec<_> = files.iter().map(|file| schema_of(state, store, file)).collect();
    let schemas: Vec<SchemaRef> =
        futures::stream::iter(reads).buffered(CONCURRENT_FOOTERS).try_collect().await?;
    let (is_declared, mut fields) = (!declared.is_empty(), declared);
    for found in schemas.iter().flat_map(|schema| schema.fields()).filter(|_| !is_declared) {
        let data_type = if binary_as_string && found.data_type() == &DataType::Binary {
            &DataType::Utf8
        } else {
            found.data_type()
        };
        match fields.iter_mut().find(|field| field.name() == found.name()) {
            Some(field) => {
                let wider =
                    if fits(field.data_type(), data_type) { data_type } else { field.data_type() };
                *field = Field::new(
                    found.name(),
                    wider.clone(),
                    field.is_nullable() || found.is_nullable(),
                );
            }
            None => fields.push(Field::new(found.name(), data_type.clone(), found.is_nullable())),
        }
    }
    let mut sparse = Vec::new();
    for field in fields.iter_mut().filter(|field| {
        !is_declared && schemas.iter().any(|schema| schema.index_of(field.name()).is_err())
    }) {
        field.set_nullable(true);
        sparse.push(field.name().clone());
    }
    let table = stored_schema(&arrow::datatypes::Schema::new(fields.clone()));
    files
        .iter()
        .zip(&schemas)
        .try_for_each(|(file, schema)| check_fit(file, schema, &table, &sparse))?;
    Ok((Format::Parquet { sparse }, fields))
}

fn misfit(file: &ObjectMeta, how: String) -> Error {
    Error::Data(format!(
        "the file {} does not fit the table: {how}. Move the file away, or create the table again",
        file.location
    ))
}

fn check_fit(
    file: &ObjectMeta,
    found: &SchemaRef,
    table: &SchemaRef,
    sparse: &[String],
) -> Result<()> {
    for column in table.fields() {
        let (name, wanted) = (column.name(), column.data_type());
        match found.field_with_name(name) {
            Ok(own) if !fits(own.data_type(), wanted) => {
                return Err(misfit(
                    file,
                    format!("its column {name} is {}, not {wanted}", own.data_type()),
                ));
            }
            Err(_) if !sparse.contains(name) => {
                return Err(misfit(file, format!("it has no column {name}")));
            }
            _ => {}
        }
    }
    Ok(())
}

/// The statistics of the files that have been found to fit, by table and file version.
#[derive(Default)]
pub(crate) struct Footers(Mutex<HashMap<String, Arc<Statistics>>>);

impl Footers {
    pub async fn statistics(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        table: (&str, &SchemaRef, &[String]),
        file: &ObjectMeta,
    ) -> Result<Arc<Statistics>> {
        let (id, schema, sparse) = table;
        let views = state.config_options().execution.parquet.schema_force_view_types;
        let key = format!("{id} {views} {file:?}");
        if let Some(known) = self.0.lock().get(&key) {
            return Ok(Arc::clone(known));
        }
        check_fit(file, &schema_of(state, store, file).await?, &stored_schema(schema), sparse)?;
        let statistics =
            Arc::new(format(state).infer_stats(state, store, Arc::clone(schema), file).await?);
        for (column, own) in schema.fields().iter().zip(&statistics.column_statistics) {
            if !column.is_nullable() && own.null_count.get_value().is_some_and(|&nulls| nulls > 0) {
                return Err(misfit(
                    file,
                    format!("its column {} has NULLs, and the table's is NOT NULL", column.name()),
                ));
            }
        }
        let mut known = self.0.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(key, Arc::clone(&statistics));
        Ok(statistics)
    }
}
