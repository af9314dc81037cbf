//! The HTTP client under every object store.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

/// A download may take any time, as long as it does not stall for this long.
const SILENCE: Duration = Duration::from_secs(30);
/// An upload gets that much, and the time that it takes at this rate.
const SLOWEST_BYTES_A_SECOND: u64 = 256 << 10;

/// Makes clients whose connections live on this runtime, whichever user's statement opens them.
#[derive(Debug)]
pub struct Connector(pub Handle);

/// A client that limits silence rather than time.
#[derive(Debug)]
struct Patient {
    client: HttpClient,
    runtime: Handle,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client =
            ReqwestConnector::default().connect(&options.clone().with_timeout_disabled())?;
        Ok(HttpClient::new(Patient { client, runtime: self.0.clone() }))
    }
}

fn timed_out(elapsed: tokio::time::error::Elapsed) -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, elapsed)
}

#[async_trait]
impl HttpService for Patient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_listing = request
            .uri()
            .query()
            .is_some_and(|query| query.contains("list-type=2") || query.contains("comp=list"));
        let limit = SILENCE
            + Duration::from_secs(request.body().content_length() as u64 / SLOWEST_BYTES_A_SECOND);
        let client = self.client.clone();
        let call = self.runtime.spawn(async move {
            timeout(limit, client.execute(request)).await.map_err(timed_out)?
        });
        let response = AbortOnDropHandle::new(call)
            .await
            .map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))??;
        let (head, body) = response.into_parts();
        let chunks = futures::stream::try_unfold(body.bytes_stream(), async |mut chunks| {
            let chunk = timeout(SILENCE, chunks.try_next()).await.map_err(timed_out)??;
            Ok::<_, HttpError>(chunk.map(|chunk| (chunk, chunks)))
        });
        let body = if is_listing {
            let all: Vec<Bytes> = chunks.try_collect().await?;
            with_readable_keys(&String::from_utf8_lossy(&all.concat())).into()
        } else {
            // A body must be `Sync`.
            let chunks = Mutex::new(chunks.map_ok(Frame::data).boxed());
            let frames = futures::stream::poll_fn(move |task| chunks.lock().poll_next_unpin(task));
            HttpResponseBody::new(StreamBody::new(frames))
        };
        Ok(HttpResponse::from_parts(head, body))
    }
}

/// Stands in a listed key for an empty part of its path.
pub const EMPTY_PART: &str = "(empty)";

/// The library fails a whole listing for one key with `//`, which it cannot name.
fn with_readable_keys(listing: &str) -> String {
    let part = |text: &str| {
        let is_key = text.starts_with("Key>") || text.starts_with("Name>");
        let filled = format!("/{EMPTY_PART}/");
        if is_key { text.replace("//", &filled).replace("//", &filled) } else { text.to_owned() }
    };
    listing.split('<').map(part).collect::<Vec<_>>().join("<")
}
