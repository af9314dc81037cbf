//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;
use pac_engine::Engine;
use pac_exec::Cluster;
use tokio_util::sync::CancellationToken;

const STORE_TIMEOUT: Duration = Duration::from_secs(3);

/// What decides whether a scheduler is ready.
#[derive(Clone)]
pub struct Health {
    pub engine: Arc<Engine>,
    pub cluster: Option<Arc<dyn Cluster>>,
    pub stopping: CancellationToken,
}

pub fn routes(health: Health) -> Router {
    let metrics = async |State(health): State<Health>| {
        let text = health.engine.metrics().await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
    };
    Router::new()
        .route("/healthz", get(alive))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(health)
        // A connection that stayed would be closed as idle, perhaps during its next request.
        .layer(map_response(async |response: Response| ([(header::CONNECTION, "close")], response)))
}

/// A restart would cure no obstacle, so this names one and still succeeds.
async fn alive(State(health): State<Health>) -> String {
    health
        .engine
        .obstacle()
        .map_or("ok\n".to_owned(), |obstacle| format!("alive, but {obstacle}\n"))
}

async fn ready(State(health): State<Health>) -> (StatusCode, String) {
    let obstacle = if health.stopping.is_cancelled() {
        "draining"
    } else if !matches!(
        tokio::time::timeout(STORE_TIMEOUT, health.engine.check_store()).await,
        Ok(Ok(()))
    ) {
        "the store cannot be reached"
    } else if let Some(obstacle) = health.engine.obstacle() {
        obstacle
    } else if let Some(cluster) = &health.cluster
        && cluster.executors().await.is_empty()
    {
        "no executor is available"
    } else {
        return (StatusCode::OK, "ready\n".into());
    };
    (StatusCode::SERVICE_UNAVAILABLE, format!("{obstacle}\n"))
}
