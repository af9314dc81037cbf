//! What all statements that write rows share: the table's types, and what may be written where.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, make_comparator, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use arrow::util::display::array_value_to_string;
use futures::StreamExt;
use pac_catalog::audit::Verdict;
use pac_catalog::catalog::Table;
use pac_catalog::files::Draft;
use pac_common::{Batches, Code, Error, Result, invalid};
use pac_sql::Privacy;
use pac_sql::policy::Declared;

use crate::context::Context;
use crate::outcome::{Outcome, Receipt};

/// `batch` with the table's columns, found by name, in the table's types.
pub fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if let Some(extra) =
        batch.schema().fields().iter().find(|field| schema.index_of(field.name()).is_err())
    {
        return invalid!("the table has no column {}", extra.name());
    }
    let column = |field: &FieldRef| {
        let Some(values) = batch.column_by_name(field.name()) else {
            return Ok(new_null_array(field.data_type(), batch.num_rows()));
        };
        cast_whole(values, field.data_type())
            .map_err(|error| Error::Invalid(format!("in column {}: {error}", field.name())))
    };
    Ok(RecordBatch::try_new(
        Arc::clone(schema),
        schema.fields().iter().map(column).collect::<Result<_>>()?,
    )?)
}

/// A cast that fails rather than drop a number's fraction, also inside a list.
fn cast_whole(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let converted = cast_with_options(values, to, &strict)?;
    if may_drop_fraction(values.data_type(), to) {
        let restored = cast_with_options(&converted, values.data_type(), &strict)?;
        let compare = make_comparator(values, &restored, Default::default())?;
        let text = |row| array_value_to_string(values, row);
        // Minus zero loses nothing.
        if let Some(row) = (0..values.len())
            .find(|&row| compare(row, row).is_ne() && text(row).is_ok_and(|text| text != "-0.0"))
        {
            return invalid!("{} is not a whole number; round it first", text(row)?);
        }
    }
    Ok(converted)
}

fn may_drop_fraction(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Dictionary(_, from), _) => may_drop_fraction(from, to),
        (
            List(from) | LargeList(from) | FixedSizeList(from, _),
            List(to) | LargeList(to) | FixedSizeList(to, _),
        ) => may_drop_fraction(from.data_type(), to.data_type()),
        _ => to.is_integer() && (from.is_floating() || from.is_decimal()),
    }
}

/// A table has no columns for error bars.
pub fn privacy_of_writes(context: &Context) -> Privacy {
    Privacy { stddev: pac_sql::ErrorBars::Off, ..context.settings.privacy }
}

/// Writes a file that no table lists yet.
pub async fn write(context: &Context, table: &Table, rows: Batches) -> Result<Draft> {
    let schema = Arc::clone(&table.schema);
    let rows = rows.map(move |batch| conform(&batch?, &schema)).boxed();
    context.engine.storage.managed.write(table, rows).await
}

/// Refuses to let what the statement has read of personal data decide a public table's rows.
pub fn check_stays_closed(context: &Context, name: &str) -> Result<()> {
    if context.has_read_exact_rows()
        && context.catalog.table(name)?.policy.declared == Declared::Public
    {
        let detail = format!("{name} is public, and these are exact rows of personal data");
        let hint = format!(
            "run ALTER TABLE {name} UNSET PUBLIC first, and SET PUBLIC again if analysts may read \
             them"
        );
        return Err(Code::Policy.refuse(detail, hint).into());
    }
    Ok(())
}

/// A write's outcome, with the verdict of the query that fed it unless that was public.
pub fn written(outcome: Outcome, source: Receipt) -> Outcome {
    if source.verdict == Verdict::Public {
        outcome
    } else {
        Outcome {
            receipt: Receipt {
                notice: outcome.receipt.notice.clone().or(source.notice.clone()),
                ..source
            },
            ..outcome
        }
    }
}
