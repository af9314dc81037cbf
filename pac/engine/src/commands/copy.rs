//! COPY: writes what the same SELECT would return to one file.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::sql::parser::{CopyToSource, CopyToStatement};
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use pac_common::{Batches, Result, invalid, new_id};
use pac_storage::sources::{FileType, Location};
use pac_storage::upload::{Upload, write_parquet};

use super::drafts::written;
use super::tables::options_of;
use crate::context::Context;
use crate::outcome::Outcome;
use crate::passes;
use crate::planning::Planned;
use crate::statement::{self, Statement};

/// How COPY writes CSV.
struct CsvOutput {
    writer: arrow::csv::WriterBuilder,
    escapes_formulas: bool,
}

pub async fn copy(context: &Context, copy: CopyToStatement) -> Result<Outcome> {
    if !copy.partitioned_by.is_empty() {
        return invalid!("COPY writes one file, and takes no PARTITIONED BY");
    }
    let extension = copy
        .stored_as
        .unwrap_or_else(|| copy.target.rsplit('.').next().unwrap_or_default().to_owned());
    let Ok(file_type) = FileType::parse(&extension) else {
        return invalid!("COPY needs STORED AS PARQUET, CSV or JSON, or a file name that ends so");
    };
    let mut options = options_of(copy.options);
    let writer = arrow::csv::WriterBuilder::new()
        .with_header(options.take_flag("has_header")?.unwrap_or(true))
        .with_delimiter(options.take_byte("delimiter")?.unwrap_or(b','));
    let csv = CsvOutput {
        writer,
        escapes_formulas: options.take_flag("escape_formulas")?.unwrap_or(true),
    };
    let overwrites = options.take_flag("overwrite")?.unwrap_or(false);
    let target = Location::parse(&copy.target, options.rest())?;
    let path = if copy.target.ends_with('/') || target.is_local_folder() {
        target.prefix.clone().join(format!("{}.{}", new_id(), extension.to_lowercase()))
    } else if target.has_glob() {
        return invalid!("the target of COPY cannot be a glob");
    } else {
        target.prefix.clone()
    };
    let store = context.engine.stores.open(&target.store)?;
    if !overwrites && store.head(&path).await.is_ok() {
        return invalid!(
            "{} exists already; to replace it, add OPTIONS ('overwrite' 'true')",
            target.text
        );
    }

    let source = match copy.source {
        CopyToSource::Relation(table) => statement::parse(&format!("SELECT * FROM {table}"))?,
        CopyToSource::Query(query) => statement::of_query(query)?,
    };
    let Statement::Query(query) = source else {
        return invalid!("COPY takes a table or a query");
    };
    let Outcome { schema: Some(schema), rows, receipt, .. } = passes::answer(
        context,
        Planned::new(context, query, Vec::new(), context.settings.privacy).await?,
    )
    .await?
    else {
        return invalid!("COPY takes a table or a query");
    };
    let upload = Upload::new(&store, &path);
    let affected = match file_type {
        FileType::Parquet => write_parquet(upload, schema, rows).await?,
        FileType::Csv => write_text(upload, schema, rows, Some(csv)).await?,
        FileType::Json => write_text(upload, schema, rows, None).await?,
    };
    Ok(written(Outcome { affected, ..Outcome::done(None) }, receipt))
}

/// A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
fn as_text(value: &str) -> String {
    let is_number = value
        .strip_prefix('-')
        .is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    let is_formula =
        value.starts_with(['\t', '\r']) || value.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula && !is_number && value.len() > 1 { format!("'{value}") } else { value.to_owned() }
}

fn without_formulas(batch: &RecordBatch) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (field, mut values) in batch.schema().fields().iter().zip(batch.columns().iter().cloned()) {
        if field.data_type().is_string()
            || matches!(field.data_type(), DataType::Dictionary(_, own) if own.is_string())
        {
            let texts = cast(&values, &DataType::Utf8)?;
            let texts: StringArray =
                texts.as_string::<i32>().iter().map(|text| text.map(as_text)).collect();
            values = Arc::new(texts) as ArrayRef;
        }
        columns.push((as_text(field.name()), values));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

/// Writes CSV, or JSON Lines without `csv`.
async fn write_text(
    mut upload: Upload,
    schema: SchemaRef,
    rows: Batches,
    mut csv: Option<CsvOutput>,
) -> Result<u64> {
    let mut count = 0;
    // An empty first batch gives a CSV file its header, also if no row follows.
    let mut rows = futures::stream::iter([Ok(RecordBatch::new_empty(schema))]).chain(rows);
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        let mut text = Vec::new();
        if let Some(CsvOutput { writer, escapes_formulas }) = &mut csv {
            let batch = if *escapes_formulas { without_formulas(&batch)? } else { batch };
            std::mem::replace(writer, writer.clone().with_header(false))
                .build(&mut text)
                .write(&batch)?;
        } else {
            arrow::json::LineDelimitedWriter::new(&mut text).write(&batch)?;
        }
        upload.write(text).await?;
    }
    upload.finish().await.map(|()| count)
}
