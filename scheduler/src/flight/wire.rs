//! Results and errors on the wire.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::compute::{CastOptions, cast_with_options, take_record_batch};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::{FlightData, IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use pac_common::{Batches, Code, Error};
use pac_engine::Outcome;
use tonic::Status;
use tonic::metadata::MetadataValue;

use super::schemas::plain_schema;

/// gRPC carries a message in a header, and clients limit those.
const MAX_MESSAGE_BYTES: usize = 2000;

/// Many gRPC clients take messages of up to 4 MiB.
const MAX_BATCH_BYTES: usize = 3 << 20;

/// Flight's messages, in either direction.
pub type DataStream = BoxStream<'static, Result<FlightData, Status>>;

/// An error as gRPC sends it. A refusal's code also goes into a header.
pub fn status(error: impl Into<Error>) -> Status {
    let error = error.into();
    let code = match &error {
        Error::Refused(refusal)
            if matches!(
                refusal.code,
                Code::Budget | Code::DpBudget | Code::DpShare | Code::TooManyCells
            ) =>
        {
            tonic::Code::ResourceExhausted
        }
        Error::Refused(_) => tonic::Code::PermissionDenied,
        Error::Invalid(_) | Error::Value(_) => tonic::Code::InvalidArgument,
        Error::Unauthenticated(_) => tonic::Code::Unauthenticated,
        Error::Unavailable(_) => tonic::Code::Unavailable,
        Error::InDoubt(_) => tonic::Code::Unknown,
        Error::Exhausted(_) | Error::Full(_) => tonic::Code::ResourceExhausted,
        Error::Cancelled => tonic::Code::Cancelled,
        Error::Timeout(_) | Error::Unread(_) => tonic::Code::DeadlineExceeded,
        Error::Data(_) => tonic::Code::FailedPrecondition,
        Error::Internal(_) => tonic::Code::Internal,
    };
    let shorten = |line: &str| {
        if line.len() > MAX_MESSAGE_BYTES / 2 {
            format!("{}...", &line[..line.floor_char_boundary(MAX_MESSAGE_BYTES / 2)])
        } else {
            line.to_owned()
        }
    };
    let message = error.to_string().lines().map(shorten).collect::<Vec<_>>().join("\n");
    let mut status = Status::new(code, &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]);
    if let Error::Refused(refusal) = error {
        status
            .metadata_mut()
            .insert("pacflight-refusal", MetadataValue::from_static(refusal.code.name()));
    }
    status
}

pub fn encode_schema(schema: &Schema) -> Result<Bytes, Status> {
    IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default()))
        .map(|message| message.0)
        .map_err(status)
}

/// The result of a statement without rows.
pub fn encode_done(metadata: HashMap<String, String>) -> DataStream {
    let as_json = serde_json::json!(metadata).to_string();
    encode(
        Arc::new(Schema::empty().with_metadata(metadata)),
        futures::stream::empty().boxed(),
        as_json.into(),
    )
}

/// A statement's rows as `announced`, with its receipt in the schema's and the first message's
/// metadata.
pub fn encode_outcome(outcome: Outcome, announced: &Schema) -> DataStream {
    let metadata = outcome.metadata();
    let actual = outcome.schema.as_deref().map_or_else(Schema::empty, plain_schema);
    let names = |schema: &Schema| {
        schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>()
    };
    let schema = if names(announced) == names(&actual) { announced.clone() } else { actual };
    let as_json = serde_json::json!(metadata).to_string();
    let schema = Arc::new(schema.with_metadata(metadata));
    let target = Arc::clone(&schema);
    let convert = move |batch: RecordBatch| -> Result<_, Error> {
        let strict = CastOptions { safe: false, ..Default::default() };
        let columns = batch.columns().iter().zip(target.fields());
        let columns =
            columns.map(|(values, field)| cast_with_options(values, field.data_type(), &strict));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            Arc::clone(&target),
            columns.collect::<Result<_, _>>()?,
            &options,
        )?;
        Ok(futures::stream::iter(split_by_bytes(batch)?).map(Ok))
    };
    encode(
        schema,
        outcome.rows.map(move |batch| convert(batch?)).try_flatten().boxed(),
        as_json.into(),
    )
}

/// Flight's encoder cuts a batch into equal numbers of rows, however large some of them are.
fn split_by_bytes(batch: RecordBatch) -> Result<Vec<RecordBatch>, ArrowError> {
    let bytes = batch.columns().iter().map(|values| values.to_data().get_slice_memory_size());
    let rows = batch.num_rows() as u64;
    if rows <= 1 || bytes.sum::<Result<usize, _>>()? <= MAX_BATCH_BYTES {
        return Ok(vec![batch]);
    }
    // A copy, since a slice of a list counts all of its items.
    let half =
        |rows| split_by_bytes(take_record_batch(&batch, &UInt64Array::from_iter_values(rows))?);
    Ok([half(0..rows / 2)?, half(rows / 2..rows)?].concat())
}

/// `rows` as Flight's messages, the first of which carries `metadata`.
pub fn encode(schema: SchemaRef, rows: Batches, metadata: Bytes) -> DataStream {
    let rows = rows.map_err(|error| FlightError::Tonic(Box::new(status(error))));
    FlightDataEncoderBuilder::new()
        .with_schema(schema)
        .with_metadata(metadata)
        .build(rows)
        .map_err(Status::from)
        .boxed()
}
