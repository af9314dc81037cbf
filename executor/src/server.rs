//! The executor process: start, work for every scheduler, drain, and clean up.

use pac_storage::chunks::KeptColumns;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use ballista_core::extension::SessionConfigExt;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::protobuf::ExecutorRegistration;
use ballista_core::serde::protobuf::executor_grpc_server::ExecutorGrpcServer;
use ballista_core::serde::scheduler::ExecutorSpecification;
use ballista_executor::executor::Executor;
use ballista_executor::flight_service::BallistaFlightService;
use datafusion::prelude::SessionConfig;
use futures::StreamExt;
use futures::stream::BoxStream;
use pac_common::{Error, Result};
use pac_exec::{ExecutorInfo, JobSetting, MemoryShares};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::activity::Activity;
use crate::link::SchedulerLink;
use crate::service::Control;
use crate::stages::Stages;
use crate::work_dir::WorkDir;
use crate::{ClusterTls, EtcdOptions, MAX_MESSAGE_BYTES, with_causes};

/// A scheduler gives each user one task a core, so one user's long tasks leave slots for others.
const TASKS_PER_CORE: usize = 2;
const SWEEP_EVERY: Duration = Duration::from_secs(3);
const DRAIN_LIMIT: Duration = Duration::from_secs(25);

/// Where an executor finds its schedulers.
pub enum Schedulers {
    At(Vec<String>),
    InEtcd(EtcdOptions),
}

/// What an executor is started with. The flags of the same names say more.
pub struct ExecutorOptions {
    pub schedulers: Schedulers,
    pub listen: String,
    /// `HOST` or `HOST:PORT`, as other members reach this one.
    pub advertise: Option<String>,
    pub work_dir: PathBuf,
    pub cores: usize,
    pub memory_limit: usize,
    pub tls: ClusterTls,
}

/// A listener and its address, which names the port if `address` leaves that open.
pub async fn bind(address: &str) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(local, listener)| (listener, local))
        .map_err(|error| Error::Invalid(format!("cannot listen on {address}: {error}")))
}

/// The host and port at which others reach a listener.
pub fn advertised(advertise: Option<&str>, local: SocketAddr) -> Result<(String, u16)> {
    let own = local.to_string();
    if advertise.is_none() && local.ip().is_unspecified() {
        return Err(Error::Invalid(format!(
            "{local} is no address that others can reach; name one with --advertise HOST"
        )));
    }
    let address = advertise.unwrap_or(&own);
    if address.parse::<std::net::Ipv6Addr>().is_ok() {
        return Ok((format!("[{address}]"), local.port()));
    }
    let with_port = address
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host.to_owned(), port.parse().ok()?)));
    Ok(with_port.unwrap_or((address.to_owned(), local.port())))
}

/// Each item is the whole set of schedulers.
async fn discover(schedulers: Schedulers) -> Result<BoxStream<'static, BTreeSet<String>>> {
    match schedulers {
        Schedulers::At(addresses) => Ok(futures::stream::iter([addresses.into_iter().collect()])
            .chain(futures::stream::pending())
            .boxed()),
        #[cfg(feature = "etcd")]
        Schedulers::InEtcd(options) => crate::etcd::Etcd::new(options).schedulers().await,
        #[cfg(not(feature = "etcd"))]
        Schedulers::InEtcd(_) => Err(crate::etcd_is_missing()),
    }
}

/// Ballista's executor, with our functions, operators and TLS.
fn assemble(
    options: &ExecutorOptions,
    (host, port): (String, u16),
    id: &str,
    work_dir: &WorkDir,
    activity: Arc<Activity>,
) -> Result<Executor> {
    let registration = ExecutorRegistration {
        id: id.to_owned(),
        host: Some(host),
        port: port.into(),
        grpc_port: port.into(),
        specification: Some(
            ExecutorSpecification { vcores: (TASKS_PER_CORE * options.cores) as u32 }.into(),
        ),
        os_info: Some(Default::default()),
        ballista_protocol_version: ballista_core::BALLISTA_PROTOCOL_VERSION,
    };
    let runtime = pac_exec::runtime(Arc::default(), options.memory_limit, Some(&work_dir.spill()))?;
    let functions = BallistaFunctionRegistry::from(&pac_exec::session_state(
        SessionConfig::new(),
        Arc::clone(&runtime),
    ));
    let kept = KeptColumns::start(&runtime.memory_pool);
    let memory = MemoryShares::of(runtime);
    let config = SessionConfig::new_with_ballista()
        .with_option_extension(JobSetting::default())
        .with_extension(kept)
        .with_ballista_use_tls(true)
        .with_ballista_override_create_grpc_client_endpoint(options.tls.for_ballista("executor"));
    Ok(Executor::new(
        registration,
        &work_dir.jobs().to_string_lossy(),
        Arc::new(move |config| {
            Ok(memory.runtime(JobSetting::of(config.options()).analyst.as_deref()))
        }),
        Arc::new(move || config.clone()),
        Arc::new(functions),
        activity,
        TASKS_PER_CORE * options.cores,
        Arc::new(Stages::default()),
    ))
}

/// Runs until `stop` is cancelled and the executor has drained.
pub async fn run(options: ExecutorOptions, stop: CancellationToken) -> Result<()> {
    // Shuffle and spill files hold personal data, so only their owner may read them.
    nix::sys::stat::umask(nix::sys::stat::Mode::S_IRWXG | nix::sys::stat::Mode::S_IRWXO);
    let (listener, local) = bind(&options.listen).await?;
    let address = advertised(options.advertise.as_deref(), local)?;
    let id = uuid::Uuid::new_v4().simple().to_string()[..12].to_owned();
    let work_dir = WorkDir::create(&options.work_dir, &id).map_err(|error| {
        Error::Invalid(format!(
            "cannot use the work folder {}: {error}",
            options.work_dir.display()
        ))
    })?;
    let info = ExecutorInfo {
        id: id.clone(),
        address: format!("{}:{}", address.0, address.1),
        cores: options.cores as u64,
        memory_limit: options.memory_limit as u64,
        ..ExecutorInfo::default()
    };
    tracing::info!(id, address = info.address, cores = options.cores, "executor started");
    let activity = Arc::new(Activity::new(info, work_dir.jobs()));
    let executor = Arc::new(assemble(&options, address, &id, &work_dir, Arc::clone(&activity))?);

    let counter = Arc::clone(&activity);
    let count_fetch = move |request: tonic::Request<()>| {
        if request
            .metadata()
            .get("user-agent")
            .is_some_and(|agent| agent.as_bytes().starts_with(b"executor"))
        {
            counter.note_fetch();
        }
        Ok(request)
    };
    let shuffle = FlightServiceServer::new(BallistaFlightService::new(executor.work_dir.clone()))
        .max_encoding_message_size(MAX_MESSAGE_BYTES);
    let failed = |error: tonic::transport::Error| Error::Internal(with_causes(&error));
    let server = Server::builder()
        .tls_config(options.tls.server())
        .map_err(failed)?
        .add_service(InterceptedService::new(shuffle, count_fetch));
    let server = server.add_service(ExecutorGrpcServer::new(Control(Arc::clone(&executor))));
    let mut tasks = JoinSet::new();
    tasks.spawn(async move {
        server
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
            .await
            .map_err(failed)
    });

    let mut schedulers = discover(options.schedulers).await?;
    let free_slots = Arc::new(Semaphore::new(TASKS_PER_CORE * options.cores));
    let mut links: HashMap<String, (SchedulerLink, AbortHandle)> = HashMap::new();
    let mut sweep = tokio::time::interval(SWEEP_EVERY);
    let mut unwanted = HashSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Some(ended) = tasks.join_next() => match ended {
                // The link to a scheduler that has gone is aborted below.
                Err(error) if error.is_cancelled() => {}
                ended => ended??,
            },
            _ = sweep.tick() => sweep_jobs(&work_dir, &mut links, &mut unwanted).await,
            Some(current) = schedulers.next() => {
                let gone = links.extract_if(|address, _| !current.contains(address));
                gone.for_each(|(_, (_, task))| task.abort());
                for address in current {
                    if let Entry::Vacant(new) = links.entry(address) {
                        let activity = Arc::clone(&activity);
                        let link = SchedulerLink::new(new.key(), &options.tls, activity)?;
                        let slots = Arc::clone(&free_slots);
                        let task = tasks.spawn(link.clone().work(Arc::clone(&executor), slots));
                        new.insert((link, task));
                    }
                }
            }
        }
    }

    tracing::info!("draining");
    let drain = async {
        let _all = free_slots.acquire_many((TASKS_PER_CORE * options.cores) as u32).await;
        while !work_dir.job_ids().is_empty() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            sweep_jobs(&work_dir, &mut links, &mut unwanted).await;
        }
    };
    // A job that still needs this executor's files then starts again elsewhere.
    drop(tokio::time::timeout(DRAIN_LIMIT, drain).await);
    tasks.abort_all();
    for (link, _) in links.values_mut() {
        link.leave(&id).await;
    }
    Ok(())
}

/// Deletes the files of jobs that no scheduler wants, which is how a crashed scheduler's go.
/// `unwanted` holds the jobs that nobody wanted at the last sweep.
async fn sweep_jobs(
    work_dir: &WorkDir,
    links: &mut HashMap<String, (SchedulerLink, AbortHandle)>,
    unwanted: &mut HashSet<String>,
) {
    let mut strikes = HashSet::new();
    for job in work_dir.job_ids() {
        let answers =
            futures::future::join_all(links.values_mut().map(|(link, _)| link.wants(&job))).await;
        if answers.contains(&true) {
            continue;
        }
        // One missed answer must not cost a job its files.
        if unwanted.contains(&job) {
            work_dir.remove_job(&job);
        } else {
            strikes.insert(job);
        }
    }
    *unwanted = strikes;
}
