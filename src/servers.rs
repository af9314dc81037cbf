//! `pacflight scheduler` and `executor`.

use std::io::{IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::Arc;

use pac_catalog::store::{FileStore, Store};
use pac_common::{Error, Result};
use pac_engine::{Config, SetPassword, set_admin_password};
use pacflight_executor::{ClusterTls, EtcdOptions, ExecutorOptions, Schedulers};
use pacflight_scheduler::{ClusterOptions, Scheduler, SchedulerOptions};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Layer, SubscriberExt};

use crate::arguments::{ExecutorArgs, LogFormat, SchedulerArgs, ServerArgs};
use crate::inputs::{self, secret};

/// Starts logging, and returns the signal to stop.
fn begin(server: &ServerArgs) -> CancellationToken {
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match server.log_format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    // Only our own crates log, at any level: Ballista and DataFusion log plans and row values.
    let ours =
        Targets::new().with_targets(["pacflight", "pac_"].map(|target| (target, server.log_level)));
    drop(tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(lines).with(ours),
    ));

    let stop = CancellationToken::new();
    let interruption = inputs::interruption();
    let on_signal = stop.clone();
    let on_end_of_input = stop.clone();
    tokio::spawn(async move {
        interruption.await;
        on_signal.cancel();
    });
    if server.exit_with_stdin {
        std::thread::spawn(move || {
            drop(std::io::copy(&mut std::io::stdin(), &mut std::io::sink()));
            on_end_of_input.cancel();
        });
    }
    stop
}

fn cluster_tls() -> Result<ClusterTls> {
    let missing = || {
        Error::Invalid(
            "a cluster needs a shared secret in PACFLIGHT_CLUSTER_KEY or \
             PACFLIGHT_CLUSTER_KEY_FILE; make one with `openssl rand -hex 32`"
                .into(),
        )
    };
    ClusterTls::derive(&secret("PACFLIGHT_CLUSTER_KEY")?.ok_or_else(missing)?)
}

pub fn open_store(data_dir: &Path, etcd: Option<EtcdOptions>) -> Result<Arc<dyn Store>> {
    match etcd {
        Some(etcd) => pacflight_scheduler::etcd_store(etcd),
        None => Ok(Arc::new(FileStore::open(data_dir)?)),
    }
}

/// Prints a line, whether or not anyone still reads.
pub fn say(line: std::fmt::Arguments) {
    drop(writeln!(std::io::stdout(), "{line}"));
}

pub async fn scheduler(arguments: SchedulerArgs) -> Result<()> {
    let stop = begin(&arguments.server);
    let etcd = arguments.etcd.options()?;
    let cluster = |listen| {
        let advertise = arguments.server.advertise;
        cluster_tls().map(|tls| ClusterOptions {
            listen,
            advertise,
            tls,
            executor_timeout: arguments.executor_timeout,
            etcd: etcd.clone(),
        })
    };
    let cluster = arguments.cluster_listen.map(cluster).transpose()?;
    if etcd.is_some() && arguments.storage.warehouse.is_none() {
        tracing::warn!(
            "without a --warehouse that all share, managed tables work only while there is one scheduler"
        );
    }
    let warehouse =
        arguments.storage.warehouse.unwrap_or_else(|| Config::warehouse_in(&arguments.data_dir));
    let engine = Config {
        memory_limit: arguments.storage.memory.limit(),
        query_timeout: Some(arguments.query_timeout),
        idle_timeout: Some(arguments.idle_timeout),
        audit_share: arguments.audit_share,
        max_queries: arguments.max_queries.into(),
        token_lifetime: arguments.token_lifetime,
        replay_lifetime: arguments.replay_lifetime,
        audit_retention: arguments.audit_retention,
        audit_max_records: arguments.audit_max_records,
        ..Config::new(open_store(&arguments.data_dir, etcd)?, Some(warehouse))
    };
    let store = Arc::clone(&engine.store);
    let tls = inputs::read_pair(arguments.tls_cert.as_ref(), arguments.tls_key.as_ref())?;
    let options = SchedulerOptions {
        engine,
        listen: arguments.listen,
        tls,
        allow_plaintext: arguments.allow_plaintext,
        http_listen: arguments.http_listen,
        cluster,
    };
    let scheduler = Scheduler::start(options, stop).await?;
    if let Some(password) =
        set_admin_password(&store, secret("PACFLIGHT_ADMIN_PASSWORD")?, SetPassword::IfNoAdmin)
            .await?
    {
        say(format_args!("The user admin has the password {password} (shown only this once)"));
    }
    // `Launcher::scheduler` reads these lines, and stops at that of Flight SQL.
    scheduler
        .cluster_address
        .into_iter()
        .for_each(|address| say(format_args!("The cluster port listens on {address}")));
    scheduler
        .http_address
        .into_iter()
        .for_each(|address| say(format_args!("HTTP listens on {address}")));
    say(format_args!("Flight SQL listens on {}", scheduler.url));
    tracing::info!(url = scheduler.url, "scheduler started");
    scheduler.serve().await
}

pub async fn executor(arguments: ExecutorArgs) -> Result<()> {
    // Ballista starts its threads itself, and only this variable gives them a large stack.
    if std::env::var_os("RUST_MIN_STACK").is_none()
        && let Ok(own) = std::env::current_exe()
    {
        let error = std::process::Command::new(own)
            .args(std::env::args_os().skip(1))
            .env("RUST_MIN_STACK", pac_exec::STACK_BYTES.to_string())
            .exec();
        return Err(Error::Internal(format!("cannot restart with a larger stack: {error}")));
    }
    let stop = begin(&arguments.server);
    let options = ExecutorOptions {
        schedulers: arguments
            .etcd
            .options()?
            .map_or(Schedulers::At(arguments.scheduler), Schedulers::InEtcd),
        listen: arguments.listen,
        advertise: arguments.server.advertise,
        work_dir: arguments.work_dir.unwrap_or_else(|| {
            std::env::temp_dir()
                .join(format!("pacflight-work-{}", std::env::var("USER").unwrap_or_default()))
        }),
        cores: arguments.cores.map_or_else(
            || std::thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        ),
        memory_limit: arguments.memory.limit(),
        tls: cluster_tls()?,
    };
    pacflight_executor::run(options, stop).await
}
