//! A task's error on its way to the scheduler, which Ballista sends as text.
//!
//! The whole error is encoded behind a tag, so it keeps its kind and no row that it quotes can
//! pass for Ballista's own words.

use ballista_core::error::BallistaError;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use pac_common::Error;

const TAG: &str = "pacflight-error:";
const BROKEN_FETCH: &str = "the connection to another executor broke";

/// `error` with a tag, unless it is a failed fetch, which Ballista must recognise.
pub(crate) fn tagged(error: DataFusionError) -> DataFusionError {
    match ours(&error).and_then(|own| serde_json::to_vec(&own).ok()) {
        Some(json) => {
            DataFusionError::Execution(format!("{TAG}{}.", BASE64_URL_SAFE_NO_PAD.encode(json)))
        }
        None => error,
    }
}

/// `error` as one of ours; `None` for a failed fetch.
fn ours(error: &DataFusionError) -> Option<Error> {
    let of_arrow = |error: &ArrowError| {
        // Only a shuffle's stream is IPC, or has a gRPC status.
        let is_broken = matches!(error, ArrowError::IpcError(_))
            || matches!(error, ArrowError::ExternalError(cause) if cause.is::<tonic::Status>());
        is_broken.then(|| Error::Unavailable(BROKEN_FETCH.into()))
    };
    let cause = match error.find_root() {
        DataFusionError::External(cause) => cause,
        DataFusionError::ArrowError(inner, _) => return of_arrow(inner).or(Some(error.into())),
        _ => return Some(error.into()),
    };
    match cause.downcast_ref() {
        Some(BallistaError::FetchFailed(..)) => None,
        Some(BallistaError::DataFusionError(inner)) => ours(inner),
        Some(BallistaError::ArrowError(inner)) => of_arrow(inner).or(Some(Error::of_arrow(inner))),
        None if cause.is::<tonic::Status>() => Some(Error::Unavailable(BROKEN_FETCH.into())),
        _ => Some(error.into()),
    }
}

/// The error that an executor has put into Ballista's `message`, if one has.
pub fn error_of_task(message: &str) -> Option<Error> {
    let (encoded, _) = message.split_once(TAG)?.1.split_once('.')?;
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_kind_and_hides_its_words() {
        let quoted = r#"Cannot cast 'FetchFailed "no executors"'"#;
        let sent = format!("Task failed: {:?}", tagged(Error::Value(quoted.into()).into()));
        assert!(!sent.contains("FetchFailed"));
        assert!(matches!(error_of_task(&sent), Some(Error::Value(message)) if message == quoted));

        let lost = BallistaError::FetchFailed("executor".into(), 1, 0, "gone".into());
        let sent = format!("{:?}", tagged(DataFusionError::External(Box::new(lost))));
        assert!(sent.contains("FetchFailed") && error_of_task(&sent).is_none());
    }
}
