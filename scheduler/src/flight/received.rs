//! The rows that a client sends: parameters, or a table.

use arrow::datatypes::DataType;
use arrow::ipc::convert::fb_to_schema;
use arrow_flight::FlightData;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use pac_common::Error;
use pac_engine::Session;
use tonic::Status;

use super::wire::DataStream;

const MAX_PARAMETER_BYTES: usize = 16 << 20;

/// Whether decoding a message, and taking a value from it, needs no more memory than its size shows.
fn is_as_large_as_it_looks(message: &FlightData) -> Option<bool> {
    let header = arrow::ipc::root_as_message(&message.data_header).ok()?;
    if let Some(schema) = header.header_as_schema() {
        let is_plain = |own: &DataType| {
            own.is_primitive()
                || matches!(
                    own,
                    DataType::Null
                        | DataType::Boolean
                        | DataType::Utf8
                        | DataType::LargeUtf8
                        | DataType::Binary
                        | DataType::LargeBinary
                )
        };
        return Some(fb_to_schema(schema).fields().iter().all(|field| match field.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                is_plain(item.data_type())
            }
            DataType::Dictionary(_, values) => is_plain(values),
            other => !other.is_nested() && !matches!(other, DataType::RunEndEncoded(..)),
        }));
    }
    let batch =
        header.header_as_record_batch().or_else(|| header.header_as_dictionary_batch()?.data())?;
    // NULLs take no room on the wire.
    let values: f64 =
        batch.nodes().into_iter().flatten().map(|node| node.length().unsigned_abs() as f64).sum();
    Some(batch.compression().is_none() && values <= (MAX_PARAMETER_BYTES / 8) as f64)
}

pub fn batches(session: &Session, data: DataStream) -> FlightRecordBatchStream {
    let is_admin = session.is_admin();
    // The message with the command may hold nothing else.
    FlightRecordBatchStream::new_from_flight_data(
        data.try_filter(|message| std::future::ready(!message.data_header.is_empty()))
            .and_then(move |message| {
                let is_taken = is_admin || is_as_large_as_it_looks(&message).unwrap_or(false);
                std::future::ready(is_taken.then_some(message).ok_or_else(|| {
                    Status::invalid_argument(
                        "send parameters uncompressed, as plain values or lists of them",
                    )
                }))
            })
            .map_err(FlightError::from),
    )
}

pub fn unreadable(error: FlightError) -> Error {
    Error::Invalid(format!("cannot read the rows that the client sent: {error}"))
}

/// Each row's values by position.
pub async fn parameter_rows(
    session: &Session,
    data: DataStream,
) -> Result<Vec<Vec<ScalarValue>>, Error> {
    let mut batches = batches(session, data);
    let mut rows = Vec::new();
    let mut bytes = 0;
    while let Some(batch) = batches.try_next().await.map_err(unreadable)? {
        for row in (0..batch.num_rows()).filter(|_| batch.num_columns() > 0) {
            let values = batch
                .columns()
                .iter()
                .map(|values| ScalarValue::try_from_array(values, row))
                .collect::<Result<Vec<_>, _>>()?;
            bytes += ScalarValue::size_of_vec(&values);
            if bytes > MAX_PARAMETER_BYTES {
                return Err(Error::Invalid(
                    "the parameters are larger than 16 MiB; load many rows by bulk ingest".into(),
                ));
            }
            rows.push(values);
        }
    }
    Ok(rows)
}
