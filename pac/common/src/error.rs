//! What can go wrong, and how much of it an analyst may learn.

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use serde::{Deserialize, Serialize};

use crate::refusal::Refusal;
use crate::wording;

/// The error of every crate. Its variant is its kind, and all that a front end goes by.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// A rule forbids the statement.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The statement is at fault.
    #[error("{0}")]
    Invalid(String),
    /// A computation has failed on some value, which the message may quote. It is for admins
    /// only, unless [`Error::of_public`] has said that the value is no secret.
    #[error("{0}")]
    Value(String),
    /// The caller has not proved who they are, or their session has ended.
    #[error("{0}")]
    Unauthenticated(String),
    /// The store or the executors cannot be reached. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    /// The store has not said whether it has made a change.
    #[error("{0}. The change may have been made all the same, so look before you repeat it")]
    InDoubt(String),
    /// The store or the warehouse has no room.
    #[error("{0}")]
    Full(String),
    /// The statement needs more of something, such as memory, than it may have.
    #[error("{0}")]
    Exhausted(String),
    #[error("the query was cancelled")]
    Cancelled,
    #[error("the query ran longer than its limit of {0} seconds")]
    Timeout(u64),
    #[error("the result was not read for {0} seconds, which is the limit of --idle-timeout")]
    Unread(u64),
    /// The message may name a file or quote a row, so it is for admins only.
    #[error("{0}")]
    Data(String),
    /// A fault of ours or of a library. Its message is for admins only.
    #[error("internal error: {0}")]
    Internal(String),
}

/// A result with our error.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Returns an [`Error::Invalid`] with a formatted message.
#[macro_export]
macro_rules! invalid {
    ($($message:tt)*) => { Err($crate::Error::Invalid(format!($($message)*))) };
}

impl Error {
    /// This error with nothing in it that an analyst must not see.
    pub fn for_analyst(self) -> Self {
        match self {
            Self::Value(_) | Self::Data(_) | Self::Internal(_) => Self::Data(
                "the query failed while reading or computing on the data. The cause may quote a \
                 row, so only an admin who runs the query sees it"
                    .into(),
            ),
            Self::Refused(_)
            | Self::Invalid(_)
            | Self::Unauthenticated(_)
            | Self::Unavailable(_)
            | Self::InDoubt(_)
            | Self::Full(_)
            | Self::Unread(_)
            | Self::Exhausted(_)
            | Self::Cancelled
            | Self::Timeout(_) => self,
        }
    }

    /// The error of work on nothing but the statement, public rows and released ones.
    pub fn of_public(error: impl Into<Self>) -> Self {
        match error.into() {
            Self::Value(message) => Self::Invalid(message),
            other => other,
        }
    }

    /// The error of a job over private rows, any of which its message may quote.
    pub fn of_job(error: impl Into<Self>) -> Self {
        match error.into() {
            Self::Invalid(message) | Self::Value(message) => Self::Data(message),
            other => other,
        }
    }

    /// The error of work that may be repeated, whether or not the store has made its change.
    pub fn without_doubt(self) -> Self {
        if let Self::InDoubt(cause) = self { Self::Unavailable(cause) } else { self }
    }

    /// A word for the audit log and for metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Refused(refusal) => refusal.code.name(),
            Self::Invalid(_) | Self::Value(_) => "invalid",
            Self::Unauthenticated(_) => "unauthenticated",
            Self::Unavailable(_) => "unavailable",
            Self::InDoubt(_) => "in-doubt",
            Self::Full(_) => "full",
            Self::Unread(_) => "unread",
            Self::Exhausted(_) => "out-of-memory",
            Self::Cancelled => "cancelled",
            Self::Timeout(_) => "timeout",
            Self::Data(_) => "data",
            Self::Internal(_) => "internal",
        }
    }

    /// The kind of one of Arrow's errors: it is about a file, or else about a value.
    pub fn of_arrow(error: &ArrowError) -> Self {
        let message = format!("Arrow error: {error}");
        match error {
            ArrowError::ExternalError(cause) => {
                cause.downcast_ref::<DataFusionError>().map_or(Self::Value(message), Self::from)
            }
            ArrowError::ParquetError(_) | ArrowError::IoError(..) => Self::Data(message),
            _ => Self::Value(message),
        }
    }

    fn out_of_memory() -> Self {
        Self::Exhausted(
            "the query needs more memory than --memory-limit allows, or than your share of that; \
             filter earlier, or group by fewer keys"
                .into(),
        )
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::from(&error)
    }
}

impl From<&DataFusionError> for Error {
    fn from(error: &DataFusionError) -> Self {
        // An error of ours keeps its kind, however deeply DataFusion has wrapped it.
        let causes =
            std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
        if let Some(own) = causes.clone().find_map(|cause| cause.downcast_ref::<Self>()) {
            return own.clone();
        }
        if let Some(refusal) = causes.clone().find_map(|cause| cause.downcast_ref::<Refusal>()) {
            return refusal.clone().into();
        }
        let message = error.find_root().strip_backtrace();
        match error.find_root() {
            DataFusionError::ResourcesExhausted(_) => Self::out_of_memory(),
            DataFusionError::SQL(cause, _) => Self::Invalid(cause.to_string()),
            DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => {
                Self::Internal(message)
            }
            DataFusionError::IoError(_)
            | DataFusionError::ObjectStore(_)
            | DataFusionError::ParquetError(_)
            | DataFusionError::External(_) => Self::Data(error.strip_backtrace()),
            DataFusionError::ArrowError(cause, _) => Self::of_arrow(cause),
            DataFusionError::Plan(cause) => {
                Self::Invalid(wording::of_planning(cause).unwrap_or_else(|| cause.clone()))
            }
            DataFusionError::NotImplemented(_) => {
                Self::Invalid(wording::of_missing_feature(&message))
            }
            DataFusionError::SchemaError(..) => Self::Invalid(wording::of_names(&message)),
            DataFusionError::Configuration(_) => Self::Invalid(message),
            // What is of unknown origin may quote a row.
            _ => Self::Value(message),
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<datafusion::sql::sqlparser::parser::ParserError> for Error {
    fn from(error: datafusion::sql::sqlparser::parser::ParserError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::Data(error.to_string())
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        Self::Data(error.to_string())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(_: tokio::task::JoinError) -> Self {
        // A panic's message may quote a row.
        Self::Internal("a task panicked; the log names the place".into())
    }
}
