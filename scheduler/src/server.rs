//! The scheduler process: its ports, its housekeeping and its shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use pac_common::{Error, Result};
use pac_engine::{Config, Engine};
use pac_exec::Cluster;
use pacflight_executor::{ClusterTls, EtcdOptions, bind, with_causes};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Identity, Server, ServerTlsConfig};

use crate::cluster::BallistaExecutors;
use crate::connections::Port;
use crate::flight::Gate;
use crate::http::{self, Health};

const MAINTAIN_EVERY: Duration = Duration::from_secs(300);
const HEAL_EVERY: Duration = Duration::from_secs(2);
/// A client that does not answer a ping is gone.
const PING_EVERY: Duration = Duration::from_secs(60);
/// The shares of the process's open files that connections may take.
const FLIGHT_FILES: f64 = 0.5;
const HTTP_FILES: f64 = 0.05;
const DRAIN_LIMIT: Duration = Duration::from_secs(25);

/// What a scheduler is started with. The flags of the same names say more.
pub struct SchedulerOptions {
    pub engine: Config,
    pub listen: String,
    /// A certificate chain and its key, as PEM.
    pub tls: Option<(Vec<u8>, Vec<u8>)>,
    /// Whether Flight SQL may listen beyond loopback without TLS.
    pub allow_plaintext: bool,
    pub http_listen: Option<String>,
    /// Without it, the scheduler runs queries itself.
    pub cluster: Option<ClusterOptions>,
}

/// How a scheduler meets its executors.
pub struct ClusterOptions {
    pub listen: String,
    pub advertise: Option<String>,
    pub tls: ClusterTls,
    pub executor_timeout: Duration,
    /// Where executors look for schedulers.
    pub etcd: Option<EtcdOptions>,
}

/// A scheduler that has its ports and its store, and takes no client yet.
pub struct Scheduler {
    engine: Arc<Engine>,
    /// For clients: `grpc://` or `grpc+tls://`.
    pub url: String,
    pub cluster_address: Option<SocketAddr>,
    pub http_address: Option<SocketAddr>,
    server: Server,
    listener: TcpListener,
    stop: CancellationToken,
    background: JoinSet<Result<()>>,
}

impl Scheduler {
    /// Binds the ports and opens the engine. Cancelling `stop` begins the shutdown.
    pub async fn start(mut options: SchedulerOptions, stop: CancellationToken) -> Result<Self> {
        let is_protected = options.tls.is_some() || options.allow_plaintext;
        // A name that cannot be resolved fails in `bind`, with its reason.
        let mut addresses = tokio::net::lookup_host(&options.listen).await.into_iter().flatten();
        if let Some(open) = addresses.find(|address| !is_protected && !address.ip().is_loopback()) {
            return Err(Error::Invalid(format!(
                "on {open} passwords and results would cross the network in the clear. Give \
                 --tls-cert and --tls-key, or --allow-plaintext if a proxy adds TLS"
            )));
        }
        drop(addresses);
        let (listener, local) = bind(&options.listen).await?;
        let url = format!("{}://{local}", if options.tls.is_some() { "grpc+tls" } else { "grpc" });
        let mut server = Server::builder()
            .http2_keepalive_interval(Some(PING_EVERY))
            .http2_keepalive_timeout(Some(PING_EVERY));
        if let Some((certificate, key)) = options.tls {
            let tls = ServerTlsConfig::new()
                .identity(Identity::from_pem(certificate, key))
                .timeout(Duration::from_secs(10));
            server = server.tls_config(tls).map_err(|error| {
                Error::Invalid(format!(
                    "cannot use --tls-cert and --tls-key: {}",
                    with_causes(&error)
                ))
            })?;
        }

        let mut background = JoinSet::new();
        let mut cluster_address = None;
        let mut http_address = None;
        if let Some(cluster) = options.cluster {
            let (listener, local) = bind(&cluster.listen).await?;
            let job_lifetime = options.engine.query_timeout.unwrap_or(Duration::from_secs(86_400))
                + Duration::from_secs(10);
            let runner =
                BallistaExecutors::start(cluster.tls, cluster.executor_timeout, job_lifetime)
                    .await?;
            background.spawn(Arc::clone(&runner).serve(listener));
            background.spawn(Arc::clone(&runner).watch());
            #[cfg(feature = "etcd")]
            if let Some(etcd) = cluster.etcd {
                let (host, port) =
                    pacflight_executor::advertised(cluster.advertise.as_deref(), local)?;
                background.spawn(futures::FutureExt::map(
                    pacflight_executor::etcd::Etcd::new(etcd).announce(format!("{host}:{port}")),
                    Ok,
                ));
            }
            options.engine.cluster = Some(runner as Arc<dyn Cluster>);
            cluster_address = Some(local);
        }
        let cluster = options.engine.cluster.clone();
        let engine = Engine::open(options.engine).await?;
        if let Some(address) = &options.http_listen {
            let (listener, local) = bind(address).await?;
            let routes = http::routes(Health {
                engine: Arc::clone(&engine),
                cluster,
                stopping: stop.clone(),
            });
            background.spawn(async move {
                axum::serve(Port::new(listener, HTTP_FILES), routes)
                    .await
                    .map_err(|error| Error::Internal(error.to_string()))
            });
            http_address = Some(local);
        }
        background.spawn(heal(Arc::clone(&engine)));
        background.spawn(maintain(Arc::clone(&engine)));
        Ok(Self { engine, url, cluster_address, http_address, server, listener, stop, background })
    }

    /// Serves clients until it is told to stop, and then lets running statements finish.
    pub async fn serve(self) -> Result<()> {
        let Self { engine, mut server, listener, stop, mut background, .. } = self;
        let service = Gate::new(Arc::clone(&engine))?;
        let incoming = Port::new(listener, FLIGHT_FILES).into_stream();
        let serving =
            server.add_service(service).serve_with_incoming_shutdown(incoming, stop.cancelled());
        // An idle connection may never close by itself.
        let drained = async {
            stop.cancelled().await;
            tracing::info!("draining");
            let idle = async {
                while engine.running_statements() > 0 {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            };
            drop(tokio::time::timeout(DRAIN_LIMIT, idle).await);
        };
        let ended = tokio::select! {
            served = serving => served.map_err(|error| Error::Internal(with_causes(&error))),
            Some(ended) = background.join_next() => ended?,
            () = drained => Ok(()),
        };
        // If the store is away, the other schedulers find out in an hour.
        drop(tokio::time::timeout(Duration::from_secs(1), engine.close()).await);
        ended
    }
}

async fn maintain(engine: Arc<Engine>) -> Result<()> {
    loop {
        if let Err(error) = engine.maintain().await {
            tracing::warn!(%error, "cannot delete expired records and files");
        }
        tokio::time::sleep(MAINTAIN_EVERY).await;
    }
}

/// Logs when an obstacle comes and when it goes.
async fn heal(engine: Arc<Engine>) -> Result<()> {
    let mut logged = None;
    loop {
        let healed = engine.heal().await;
        let obstacle = engine.obstacle();
        if std::mem::replace(&mut logged, obstacle) != obstacle {
            match healed {
                Ok(()) => tracing::info!("the store and the warehouse take writes again"),
                Err(error) => tracing::error!(%error, obstacle, "statements fail"),
            }
        }
        tokio::time::sleep(HEAL_EVERY).await;
    }
}
