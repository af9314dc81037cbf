//! Signing in, and running statements.

use std::time::Duration;

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{CommandStatementQuery, ProstMessageExt};
use arrow_flight::{Action, FlightDescriptor, HandshakeRequest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::Request;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::error::root_cause;
use crate::{Answer, Error};

/// A signed-in session. Clones share it, and its settings.
#[derive(Clone)]
pub struct Client {
    flight: FlightServiceClient<Channel>,
    authorization: MetadataValue<Ascii>,
}

fn endpoint(url: &str, ca: Option<&[u8]>) -> Result<Endpoint, Error> {
    let malformed = || {
        Error::Failed(format!(
            "the URL must be grpc://HOST:PORT or grpc+tls://HOST:PORT, not {url}"
        ))
    };
    let endpoint = |scheme: &str, address: &str| {
        Endpoint::from_shared(format!("{scheme}://{address}")).map_err(|_| malformed())
    };
    match url.split_once("://") {
        Some(("grpc" | "grpc+tcp", _)) if ca.is_some() => {
            Err(Error::Failed("a certificate authority needs a grpc+tls:// URL".into()))
        }
        Some(("grpc" | "grpc+tcp", address)) => endpoint("http", address),
        Some(("grpc+tls", address)) => {
            let tls = ca.map_or_else(
                || ClientTlsConfig::new().with_native_roots(),
                |ca| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)),
            );
            endpoint("https", address)?.tls_config(tls).map_err(|error| {
                Error::Failed(format!("cannot set up TLS: {}", root_cause(&error)))
            })
        }
        _ => Err(malformed()),
    }
}

impl Client {
    /// Connects to `grpc://HOST:PORT` or `grpc+tls://HOST:PORT`, and signs in.
    ///
    /// `ca` is the PEM of the authority to trust; `None` trusts the system's.
    pub async fn connect(
        url: &str,
        user: &str,
        password: &str,
        ca: Option<&[u8]>,
    ) -> Result<Self, Error> {
        let channel = endpoint(url, ca)?.connect_timeout(Duration::from_secs(10)).connect().await;
        let channel = channel.map_err(|error| {
            Error::Unavailable(format!("cannot connect to {url}: {}", root_cause(&error)))
        })?;
        let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")));
        let authorization =
            basic.parse().map_err(|_| Error::Failed("cannot encode the password".into()))?;
        let mut client = Self {
            flight: FlightServiceClient::new(channel).max_decoding_message_size(usize::MAX),
            authorization,
        };
        let handshake = client.request(futures::stream::iter([HandshakeRequest::default()]));
        let reply = client.flight.handshake(handshake).await.map_err(Error::of_status)?;
        client.authorization = reply
            .metadata()
            .get("authorization")
            .cloned()
            .ok_or_else(|| Error::Failed("the server gave no token".into()))?;
        Ok(client)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.authorization.clone());
        request
    }

    /// Runs one statement of any kind. Dropping the future cancels it.
    pub async fn query(&self, sql: &str) -> Result<Answer, Error> {
        let mut flight = self.flight.clone();
        let command = CommandStatementQuery { query: sql.to_owned(), transaction_id: None }
            .as_any()
            .encode_to_vec();
        let info = flight
            .get_flight_info(self.request(FlightDescriptor::new_cmd(command)))
            .await
            .map_err(Error::of_status)?
            .into_inner();
        let ticket = info
            .endpoint
            .into_iter()
            .find_map(|endpoint| endpoint.ticket)
            .ok_or_else(|| Error::Failed("the server gave no ticket".into()))?;
        let data =
            flight.do_get(self.request(ticket)).await.map_err(Error::of_status)?.into_inner();
        let mut batches =
            FlightRecordBatchStream::new_from_flight_data(data.map_err(FlightError::from));
        // The stream knows its schema once it has been polled.
        let first = batches.try_next().await.map_err(Error::of_flight)?;
        let schema = batches
            .schema()
            .cloned()
            .ok_or_else(|| Error::Failed("the server sent no schema".into()))?;
        let rows = futures::stream::iter(first.map(Ok)).chain(batches.map_err(Error::of_flight));
        Ok(Answer::new(schema.clone(), schema.metadata(), rows.boxed()))
    }

    /// The bytes of a backup of the whole database, in pieces. Only an admin gets one.
    pub async fn backup(&self) -> Result<BoxStream<'static, Result<Vec<u8>, Error>>, Error> {
        let request = self.request(Action::new("Backup", Vec::new()));
        let pieces =
            self.flight.clone().do_action(request).await.map_err(Error::of_status)?.into_inner();
        Ok(pieces.map_ok(|piece| piece.body.into()).map_err(Error::of_status).boxed())
    }

    /// Ends the session, for its clones too. One that is not closed expires.
    pub async fn close(mut self) -> Result<(), Error> {
        let request = self.request(Action::new("CloseSession", Vec::new()));
        self.flight.do_action(request).await.map(drop).map_err(Error::of_status)
    }
}
