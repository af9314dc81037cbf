//! What happens before a call's body is read: its session is looked up, and an analyst's calls are
//! held to a number and a size.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use arrow_flight::flight_service_server::FlightServiceServer;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use pac_engine::{Engine, Session};
use pacflight_executor::MAX_MESSAGE_BYTES;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{HeaderMap, Request, Response};
use tonic::server::NamedService;
use tonic::transport::server::TlsConnectInfo;

use super::FlightSql;
use super::wire::status;
use crate::connections::Connection;

/// What one analyst may have under way on one scheduler.
const MAX_CALLS: usize = 256;
const MAX_BYTES: usize = 64 << 20;

/// The Flight service, behind those checks. It gives each request its [`Session`] and [`Connection`].
#[derive(Clone)]
pub struct Gate {
    service: FlightServiceServer<FlightSql>,
    engine: Arc<Engine>,
    of_analyst: Arc<Mutex<HashMap<String, Weak<Allowance>>>>,
}

/// What is left to one analyst.
struct Allowance {
    calls: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
}

/// What one call has taken of that.
struct Taken {
    allowance: Arc<Allowance>,
    _call: OwnedSemaphorePermit,
    bytes: Mutex<OwnedSemaphorePermit>,
}

/// What follows `scheme` in the authorization header.
pub fn credentials(headers: &HeaderMap, scheme: &str) -> Option<String> {
    let values = headers
        .get_all("authorization")
        .iter()
        .filter_map(|header| header.to_str().ok()?.split_once(' '));
    values
        .filter(|(found, _)| found.eq_ignore_ascii_case(scheme))
        .map(|(_, value)| value.trim().to_owned())
        .next_back()
}

fn take(from: &Arc<Semaphore>, count: usize) -> Result<OwnedSemaphorePermit, Status> {
    Arc::clone(from).try_acquire_many_owned(count as u32).map_err(|_| {
        Status::resource_exhausted(format!(
            "you may have {MAX_CALLS} calls under way, with {} MiB in them; read or close your results",
            MAX_BYTES >> 20
        ))
    })
}

impl Gate {
    pub fn new(engine: Arc<Engine>) -> pac_common::Result<Self> {
        let service = FlightServiceServer::new(FlightSql::new(Arc::clone(&engine))?)
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Self { service, engine, of_analyst: Arc::default() })
    }

    fn admit(&self, analyst: &Session) -> Result<Arc<Taken>, Status> {
        let mut all = self.of_analyst.lock();
        all.retain(|_, allowance| allowance.strong_count() > 0);
        let new = || {
            Arc::new(Allowance {
                calls: Arc::new(Semaphore::new(MAX_CALLS)),
                bytes: Arc::new(Semaphore::new(MAX_BYTES)),
            })
        };
        let allowance = all.get(analyst.user()).and_then(Weak::upgrade).unwrap_or_else(new);
        all.insert(analyst.user().to_owned(), Arc::downgrade(&allowance));
        Ok(Arc::new(Taken {
            _call: take(&allowance.calls, 1)?,
            bytes: take(&allowance.bytes, 0)?.into(),
            allowance,
        }))
    }

    async fn serve(mut self, mut request: Request<Body>) -> Result<Response<Body>, Status> {
        let extensions = request.extensions();
        let secured =
            extensions.get::<TlsConnectInfo<Arc<Connection>>>().map(TlsConnectInfo::get_ref);
        let connection = secured
            .or(extensions.get())
            .cloned()
            .ok_or_else(|| Status::internal("the call has no connection"))?;
        let call = connection.call();
        let mut taken = None;
        // The handshake reads nothing but headers.
        if !request.uri().path().ends_with("/Handshake") {
            let token = credentials(request.headers(), "Bearer").ok_or_else(|| {
                Status::unauthenticated("sign in first, with a user name and a password")
            })?;
            let session = self.engine.session(&token).await.map_err(status)?;
            connection.note_user(session.user());
            taken = (!session.is_admin()).then(|| self.admit(&session)).transpose()?;
            request.extensions_mut().insert(session);
        }
        if let Some(taken) = taken.clone() {
            let count = move |frame: http_body::Frame<bytes::Bytes>| {
                let bytes = frame.data_ref().map_or(0, |data| data.len());
                std::future::ready(
                    take(&taken.allowance.bytes, bytes)
                        .map(|more| taken.bytes.lock().merge(more))
                        .map(|()| frame),
                )
            };
            request = request
                .map(|body| Body::new(StreamBody::new(BodyStream::new(body).and_then(count))));
        }
        request.extensions_mut().insert(connection);
        let Ok(response) = self.service.call(request).await;
        let hold = move |frame| {
            let _until_the_reply_ends = (&call, &taken);
            frame
        };
        Ok(response.map(|body| Body::new(body.map_frame(hold))))
    }
}

impl NamedService for Gate {
    const NAME: &str = FlightServiceServer::<FlightSql>::NAME;
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let served = self.clone().serve(request);
        Box::pin(async { Ok(served.await.unwrap_or_else(Status::into_http)) })
    }
}
