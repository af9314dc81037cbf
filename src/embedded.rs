//! An engine's session as a [`Connection`], with no server in between.

use std::sync::Arc;

use arrow::datatypes::Schema;
use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use pac_engine::{Config, Engine, Session};
use pacflight_client::{Answer, Error};

use crate::terminal::Connection;

/// A session of an engine in this process.
pub struct Embedded(pub Session);

impl Embedded {
    /// Opens a database, as its admin.
    pub async fn open(config: Config) -> Result<Self, Error> {
        Ok(Self(Engine::open(config).await.map_err(client_error)?.embedded_session()))
    }
}

/// An engine's error as a client would get it.
pub fn client_error(error: pac_common::Error) -> Error {
    match error {
        pac_common::Error::Refused(refusal) => Error::Refused {
            code: refusal.code.name().to_owned(),
            detail: refusal.detail,
            hint: refusal.hint,
        },
        pac_common::Error::Unauthenticated(message) => Error::Unauthenticated(message),
        pac_common::Error::Unavailable(message) => Error::Unavailable(message),
        other => Error::Failed(other.to_string()),
    }
}

#[async_trait]
impl Connection for Embedded {
    async fn query(&self, sql: &str) -> Result<Answer, Error> {
        let outcome = self.0.execute(sql, Vec::new()).await.map_err(client_error)?;
        let metadata = outcome.metadata();
        Ok(Answer::new(
            outcome.schema.unwrap_or_else(|| Arc::new(Schema::empty())),
            &metadata,
            outcome.rows.map_err(client_error).boxed(),
        ))
    }
}
