//! Flight's session actions, whose messages `arrow-flight` does not have, and our own action.

use std::collections::HashMap;

use arrow::array::{AsArray, RecordBatch};
use futures::{StreamExt, TryStreamExt};
use pac_common::{CATALOG, Error, SCHEMA};
use pac_engine::Session;
use prost::Message;
use tonic::Status;

use super::Replies;
use super::wire::status;

/// Flight's `SessionOptionValue`.
#[derive(Clone, PartialEq, Message)]
struct OptionValue {
    /// `None` resets the option.
    #[prost(oneof = "TypedValue", tags = "1, 2, 3, 4")]
    value: Option<TypedValue>,
}

/// The kinds of value that a setting can take. Flight's list of strings is not one.
#[derive(Clone, PartialEq, prost::Oneof)]
enum TypedValue {
    #[prost(string, tag = "1")]
    Text(String),
    #[prost(bool, tag = "2")]
    Flag(bool),
    #[prost(sfixed64, tag = "3")]
    Integer(i64),
    #[prost(double, tag = "4")]
    Float(f64),
}

/// Both `SetSessionOptionsRequest` and `GetSessionOptionsResult`.
#[derive(Clone, PartialEq, Message)]
struct SessionOptions {
    #[prost(map = "string, message", tag = "1")]
    options: HashMap<String, OptionValue>,
}

/// Both `SetSessionOptionsResult.Error` and `CloseSessionResult`.
#[derive(Clone, PartialEq, Message)]
struct ResultCode {
    #[prost(int32, tag = "1")]
    value: i32,
}

/// Flight's `SetSessionOptionsResult`.
#[derive(Clone, PartialEq, Message)]
struct SetResult {
    #[prost(map = "string, message", tag = "1")]
    errors: HashMap<String, ResultCode>,
}

const INVALID_NAME: i32 = 1;
const INVALID_VALUE: i32 = 2;
const CLOSED: i32 = 1;

/// There is one of each, and drivers set them.
const FIXED: [(&str, &str); 2] = [("catalog", CATALOG), ("schema", SCHEMA)];

/// Answers SetSessionOptions with an encoded result.
pub async fn set_options(session: &Session, body: &[u8]) -> Result<Vec<u8>, Status> {
    let request = SessionOptions::decode(body)
        .map_err(|_| Status::invalid_argument("the session options are malformed"))?;
    let mut errors = HashMap::new();
    for (name, OptionValue { value }) in request.options {
        let value = value.map(|value| match value {
            TypedValue::Text(text) => text,
            TypedValue::Flag(flag) => flag.to_string(),
            TypedValue::Integer(number) => number.to_string(),
            TypedValue::Float(number) => number.to_string(),
        });
        let fault = match FIXED.iter().find(|fixed| fixed.0 == name) {
            Some((_, only)) => value.is_some_and(|value| value != *only).then_some(INVALID_VALUE),
            None => match session.set(&name, value).await {
                Ok(()) => None,
                Err(Error::Invalid(_))
                    if session
                        .settings()
                        .await
                        .map_err(status)?
                        .iter()
                        .all(|known| known.0 != name) =>
                {
                    Some(INVALID_NAME)
                }
                // The result has no room for a reason, and an error has.
                Err(error) => return Err(status(error)),
            },
        };
        errors.extend(fault.map(|value| (name, ResultCode { value })));
    }
    Ok(SetResult { errors }.encode_to_vec())
}

/// Answers GetSessionOptions with an encoded result.
pub async fn get_options(session: &Session) -> Result<Vec<u8>, Status> {
    let settings = session
        .settings()
        .await
        .map_err(status)?
        .into_iter()
        .chain(FIXED.map(|(name, value)| (name, value.to_owned())));
    Ok(SessionOptions {
        options: settings
            .map(|(name, value)| {
                (name.to_owned(), OptionValue { value: Some(TypedValue::Text(value)) })
            })
            .collect(),
    }
    .encode_to_vec())
}

/// Answers CloseSession with an encoded result.
pub async fn close(session: &Session) -> Result<Vec<u8>, Status> {
    session.close().await.map_err(status).map(|()| ResultCode { value: CLOSED }.encode_to_vec())
}

/// Answers Backup with the pieces of one, in order.
pub async fn backup(session: &Session) -> Result<Replies<arrow_flight::Result>, Status> {
    let piece = |row: RecordBatch| {
        arrow_flight::Result::new(row.column(0).as_binary::<i32>().value(0).to_vec())
    };
    Ok(session.backup().await.map_err(status)?.map_ok(piece).map_err(status).boxed())
}
