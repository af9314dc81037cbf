//! The types of results and parameters, in the forms that both ADBC and JDBC read.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
use pac_common::ERROR_BAR;
use pac_engine::Description;

/// A double keeps every decimal of so many digits apart.
const DIGITS_OF_DOUBLE: u8 = 15;

/// JDBC fails on views, narrow decimals and numeric zones, shows a dictionary's indices, and reads
/// large unsigned numbers as negative.
fn plain_type(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Utf8View | LargeUtf8 => Utf8,
        BinaryView | LargeBinary => Binary,
        Float16 => Float32,
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Dictionary(_, values) => plain_type(values),
        RunEndEncoded(_, values) => plain_type(values.data_type()),
        Decimal32(digits, scale) | Decimal64(digits, scale) => Decimal128(*digits, *scale),
        Timestamp(unit, Some(zone)) if zone.starts_with(['+', '-']) => {
            Timestamp(*unit, Some("UTC".into()))
        }
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item) => List(plain_field(item)),
        Struct(fields) => Struct(fields.iter().map(plain_field).collect()),
        Map(entries, sorted) => {
            let Struct(fields) = entries.data_type() else { return data_type.clone() };
            // A map's entries and keys must stay as they are: never NULL.
            let plain = |field: &FieldRef| {
                field.as_ref().clone().with_data_type(plain_type(field.data_type()))
            };
            let entries =
                entries.as_ref().clone().with_data_type(Struct(fields.iter().map(plain).collect()));
            Map(Arc::new(entries), *sorted)
        }
        other => other.clone(),
    }
}

/// Always nullable: ADBC fails if the stream's columns differ in that from those announced.
fn plain_field(field: &FieldRef) -> FieldRef {
    let mut metadata = field.metadata().clone();
    metadata.retain(|key, _| key == ERROR_BAR);
    Arc::new(Field::new(field.name(), plain_type(field.data_type()), true).with_metadata(metadata))
}

/// `schema` in types that every driver reads.
pub fn plain_schema(schema: &Schema) -> Schema {
    Schema::new(schema.fields().iter().map(plain_field).collect::<Vec<_>>())
}

/// To JDBC, a result without columns marks an update.
pub fn of_result(description: &Description) -> Schema {
    let Some(schema) = &description.result else { return Schema::empty() };
    let field = |own: &FieldRef| match own.data_type() {
        DataType::UInt64 if description.has_masks => {
            Arc::new(Field::new(own.name(), DataType::UInt64, true))
        }
        _ => with_digits(plain_field(own)),
    };
    Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>())
}

/// JDBC takes a decimal's precision and scale from the metadata alone.
fn with_digits(field: FieldRef) -> FieldRef {
    let (DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale)) =
        field.data_type()
    else {
        return field;
    };
    let metadata = [("PRECISION", precision.to_string()), ("SCALE", scale.to_string())]
        .map(|(key, value)| (format!("ARROW:FLIGHT:SQL:{key}"), value));
    Arc::new(field.as_ref().clone().with_metadata(metadata.into()))
}

/// JDBC writes milliseconds whatever the unit, and rejects a decimal of another scale.
/// Other drivers send their own types, which are taken as they come.
pub fn of_parameters(parameters: &Schema) -> Schema {
    let field = |own: &FieldRef| {
        let data_type = match plain_type(own.data_type()) {
            DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Millisecond, zone),
            DataType::Time32(_) | DataType::Time64(_) => DataType::Time32(TimeUnit::Millisecond),
            DataType::Decimal128(..=DIGITS_OF_DOUBLE, _) => DataType::Float64,
            other => other,
        };
        with_digits(Arc::new(Field::new(own.name(), data_type, true)))
    };
    Schema::new(parameters.fields().iter().map(field).collect::<Vec<_>>())
}
