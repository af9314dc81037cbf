//! Handles that carry their statement, so that a proxy may send them to any scheduler.
//!
//! Each ends in a seal, so it works for its own session only, and holds nothing unchecked.

use std::collections::HashMap;

use bytes::Bytes;
use datafusion::common::ScalarValue;
use datafusion_proto::protobuf;
use pac_engine::Session;
use prost::Message;

/// Clients limit a message, and one holds both a statement and its handle. Larger statements stay
/// with their scheduler.
const MAX_BYTES: usize = 1 << 20;

/// A ticket, or the handle of a prepared statement.
#[derive(Clone, PartialEq, Message)]
pub struct Handle {
    /// The process that has made it.
    #[prost(string, tag = "1")]
    pub issuer: String,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(message, optional, tag = "4")]
    statement: Option<Encoded>,
    /// The metadata of a statement that has run already.
    #[prost(map = "string, string", tag = "5")]
    pub done: HashMap<String, String>,
}

/// A [`Bound`] on the wire.
#[derive(Clone, PartialEq, Message)]
struct Encoded {
    #[prost(string, tag = "1")]
    sql: String,
    #[prost(message, repeated, tag = "2")]
    rows: Vec<EncodedRow>,
}

/// One row of parameters.
#[derive(Clone, PartialEq, Message)]
struct EncodedRow {
    #[prost(message, repeated, tag = "1")]
    values: Vec<protobuf::ScalarValue>,
}

/// A statement with rows of parameters. It holds no plan, so each run sees the catalog as it is then.
#[derive(Clone)]
pub struct Bound {
    pub sql: String,
    pub rows: Vec<Vec<ScalarValue>>,
}

impl Bound {
    pub fn bytes(&self) -> usize {
        self.sql.len() + self.rows.iter().map(ScalarValue::size_of_vec).sum::<usize>()
    }

    fn encode(&self) -> Option<Encoded> {
        let encode = |row: &Vec<ScalarValue>| {
            Some(EncodedRow {
                values: row.iter().map(|value| value.try_into().ok()).collect::<Option<_>>()?,
            })
        };
        let rows = (self.bytes() <= MAX_BYTES)
            .then(|| self.rows.iter().map(encode).collect::<Option<_>>())??;
        Some(Encoded { sql: self.sql.clone(), rows })
    }
}

impl Handle {
    pub fn new(issuer: &str) -> Self {
        Self { issuer: issuer.to_owned(), name: pac_common::new_id(), ..Self::default() }
    }

    /// `None` unless `bytes` are a handle of this session.
    pub fn read(session: &Session, bytes: &[u8]) -> Option<Self> {
        let (content, seal) = bytes.split_last_chunk::<{ blake3::OUT_LEN }>()?;
        (session.seal(content) == *seal).then(|| Self::decode(content).ok())?
    }

    /// It carries `statement`, unless that is too large.
    pub fn carrying(self, statement: &Bound) -> Self {
        Self { statement: statement.encode(), ..self }
    }

    pub fn carries(&self) -> bool {
        self.statement.is_some()
    }

    pub fn statement(&self) -> Option<Bound> {
        let Encoded { sql, rows } = self.statement.as_ref()?;
        let decode = |row: &EncodedRow| {
            row.values.iter().map(|value| value.try_into().ok()).collect::<Option<_>>()
        };
        Some(Bound { sql: sql.clone(), rows: rows.iter().map(decode).collect::<Option<_>>()? })
    }

    pub fn sealed(&self, session: &Session) -> Bytes {
        let mut bytes = self.encode_to_vec();
        bytes.extend(session.seal(&bytes).as_bytes());
        bytes.into()
    }
}
