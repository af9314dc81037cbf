//! The command line. Every flag also has a `PACFLIGHT_` variable.
//!
//! The doc comments of fields and variants are the text of `--help`. Those of types are not: the
//! subcommand's own comment, or `about`, replaces them.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use pacflight::terminal::OutputFormat;

/// The whole command line.
#[derive(Parser)]
#[command(
    version,
    about,
    after_help = "Exit status: 0 done, 1 error, 2 usage, 3 refused by a privacy rule, a grant or \
        a budget."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

/// The subcommands.
#[derive(Subcommand)]
pub enum Command {
    /// Run private TPC-H queries on a small local cluster, beside the exact answers
    Demo(DemoArgs),
    /// Run SQL in this process, or on a scheduler; without -c or -f, open a shell
    Sql(SqlArgs),
    /// Serve Flight SQL
    Scheduler(Box<SchedulerArgs>),
    /// Compute for schedulers
    Executor(ExecutorArgs),
    /// Write the catalog, users, budgets, audit log and managed tables to a file
    Backup(BackupArgs),
    /// Fill a new data folder or etcd prefix from a backup
    Restore(RestoreArgs),
    /// Set the password of the user admin, to PACFLIGHT_ADMIN_PASSWORD or a new random one
    ResetAdminPassword(StoreLocation),
}

/// The flags of `pacflight demo`.
#[derive(Args)]
pub struct DemoArgs {
    /// The TPC-H scale factor; 1 is 150,000 customers
    #[arg(long, env = "PACFLIGHT_SCALE", default_value_t = 0.1, value_parser = scale)]
    pub scale: f64,
    /// Keep the generated data here, not in a temporary folder
    #[arg(long, env = "PACFLIGHT_DIR")]
    pub dir: Option<PathBuf>,
    /// Stay up afterwards, and print how to connect
    #[arg(long, env = "PACFLIGHT_SERVE")]
    pub serve: bool,
}

/// The flags of `pacflight sql`.
#[derive(Args)]
pub struct SqlArgs {
    /// Statements to run; repeatable
    #[arg(short, long, env = "PACFLIGHT_COMMAND", value_name = "SQL", allow_hyphen_values = true)]
    pub command: Vec<String>,
    /// A file of statements to run, or - for standard input; repeatable
    #[arg(short, long, env = "PACFLIGHT_FILE")]
    pub file: Vec<PathBuf>,
    /// How rows are printed
    #[arg(long, env = "PACFLIGHT_FORMAT", default_value = "table")]
    pub format: OutputFormat,
    #[command(flatten)]
    pub remote: RemoteArgs,
    /// Where the embedded database is kept; without it, nothing is
    #[arg(long, env = "PACFLIGHT_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    #[command(flatten)]
    pub storage: StorageArgs,
}

/// How to reach a scheduler.
#[derive(Args)]
pub struct RemoteArgs {
    /// A scheduler: grpc://HOST:PORT or grpc+tls://HOST:PORT
    #[arg(long, env = "PACFLIGHT_URL")]
    pub url: Option<String>,
    /// Who signs in. The password comes from PACFLIGHT_PASSWORD, or a prompt
    #[arg(long, env = "PACFLIGHT_USER", default_value = "admin")]
    pub user: String,
    /// The certificate authority to trust, as PEM
    #[arg(long, env = "PACFLIGHT_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
}

/// Where an engine keeps managed tables, and how much memory it may use.
#[derive(Args)]
pub struct StorageArgs {
    /// The folder or URL of managed tables [default: DIR/warehouse]
    #[arg(long, env = "PACFLIGHT_WAREHOUSE", value_name = "URL")]
    pub warehouse: Option<String>,
    #[command(flatten)]
    pub memory: MemoryArgs,
}

/// The memory limit of a process that runs queries.
#[derive(Args)]
pub struct MemoryArgs {
    /// Such as 2GiB. Queries spill to disk to stay within it, or fail [default: four fifths of the
    /// machine's or the container's memory]
    #[arg(long, env = "PACFLIGHT_MEMORY_LIMIT", value_name = "SIZE", value_parser = size)]
    memory_limit: Option<usize>,
}

impl MemoryArgs {
    /// In bytes.
    pub fn limit(&self) -> usize {
        self.memory_limit.unwrap_or_else(pac_exec::default_memory_limit)
    }
}

/// The flags of `pacflight scheduler`.
#[derive(Args)]
pub struct SchedulerArgs {
    /// Where the store and the warehouse are kept, unless other flags move them
    #[arg(long, env = "PACFLIGHT_DATA_DIR", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// The address for clients
    #[arg(long, env = "PACFLIGHT_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:31337")]
    pub listen: String,
    /// The certificate chain for clients, as PEM
    #[arg(long, env = "PACFLIGHT_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, env = "PACFLIGHT_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Listen beyond loopback without TLS
    #[arg(long, env = "PACFLIGHT_ALLOW_PLAINTEXT")]
    pub allow_plaintext: bool,
    /// The address of /healthz, /readyz and /metrics
    #[arg(long, env = "PACFLIGHT_HTTP_LISTEN", value_name = "ADDR")]
    pub http_listen: Option<String>,
    /// The address for executors; without it, the scheduler runs queries itself
    #[arg(long, env = "PACFLIGHT_CLUSTER_LISTEN", value_name = "ADDR")]
    pub cluster_listen: Option<String>,
    /// An executor that is silent for this long is lost; at least 6s
    #[arg(
        long,
        env = "PACFLIGHT_EXECUTOR_TIMEOUT",
        value_name = "TIME",
        default_value = "15s",
        value_parser = executor_timeout
    )]
    pub executor_timeout: Duration,
    /// The limit on one statement, with its wait for a turn and the sending of its rows
    #[arg(
        long,
        env = "PACFLIGHT_QUERY_TIMEOUT",
        value_name = "TIME",
        default_value = "10m",
        value_parser = time
    )]
    pub query_timeout: Duration,
    /// A query whose result is not read for this long is ended
    #[arg(long, env = "PACFLIGHT_IDLE_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = time)]
    pub idle_timeout: Duration,
    /// How many queries run at once; more wait. One analyst gets a quarter
    #[arg(
        long,
        env = "PACFLIGHT_MAX_QUERIES",
        value_name = "N",
        default_value_t = 32,
        value_parser = clap::value_parser!(u16).range(1..)
    )]
    pub max_queries: u16,
    /// How long a sign-in lasts
    #[arg(
        long,
        env = "PACFLIGHT_TOKEN_LIFETIME",
        value_name = "TIME",
        default_value = "12h",
        value_parser = time
    )]
    pub token_lifetime: Duration,
    /// How long an answer is replayed
    #[arg(
        long,
        env = "PACFLIGHT_REPLAY_LIFETIME",
        value_name = "TIME",
        default_value = "24h",
        value_parser = time
    )]
    pub replay_lifetime: Duration,
    /// How long audit records are kept
    #[arg(
        long,
        env = "PACFLIGHT_AUDIT_RETENTION",
        value_name = "TIME",
        default_value = "90d",
        value_parser = time
    )]
    pub audit_retention: Duration,
    /// How many audit records of free statements are kept; older ones are summed up
    #[arg(long, env = "PACFLIGHT_AUDIT_MAX_RECORDS", value_name = "N", default_value_t = 100_000)]
    pub audit_max_records: usize,
    /// How much of the audit log one analyst's private queries may fill in a day, and as much again their other statements
    #[arg(long, env = "PACFLIGHT_AUDIT_SHARE", value_name = "SIZE", default_value = "8MiB", value_parser = size)]
    pub audit_share: usize,
    #[command(flatten)]
    pub storage: StorageArgs,
    #[command(flatten)]
    pub server: ServerArgs,
    #[command(flatten)]
    pub etcd: EtcdArgs,
}

/// The flags of `pacflight executor`.
#[derive(Args)]
pub struct ExecutorArgs {
    /// The --cluster-listen address of each scheduler
    #[arg(
        long,
        env = "PACFLIGHT_SCHEDULER",
        value_name = "ADDR",
        value_delimiter = ',',
        required_unless_present = "etcd",
        conflicts_with = "etcd"
    )]
    pub scheduler: Vec<String>,
    /// The address from which others fetch shuffle data
    #[arg(long, env = "PACFLIGHT_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0")]
    pub listen: String,
    /// Where shuffle and spill files go [default: in the system's temporary folder]
    #[arg(long, env = "PACFLIGHT_WORK_DIR", value_name = "DIR")]
    pub work_dir: Option<PathBuf>,
    /// How many tasks of one user run at once; all users get twice that [default: the machine's cores]
    #[arg(
        long,
        env = "PACFLIGHT_CORES",
        value_name = "N",
        value_parser = clap::value_parser!(u16).range(1..)
    )]
    pub cores: Option<u16>,
    #[command(flatten)]
    pub memory: MemoryArgs,
    #[command(flatten)]
    pub server: ServerArgs,
    #[command(flatten)]
    pub etcd: EtcdArgs,
}

/// What schedulers and executors have in common.
#[derive(Args)]
pub struct ServerArgs {
    /// HOST or HOST:PORT at which other cluster members reach this one
    #[arg(long, env = "PACFLIGHT_ADVERTISE", value_name = "HOST")]
    pub advertise: Option<String>,
    /// error, warn, info, debug or trace
    #[arg(long, env = "PACFLIGHT_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
    /// How log lines are written to standard error
    #[arg(long, env = "PACFLIGHT_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Stop when standard input closes, and so with the parent process
    #[arg(long, hide = true)]
    pub exit_with_stdin: bool,
}

/// How log lines are written.
#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// How to reach etcd.
#[derive(Args)]
#[command(next_help_heading = "etcd")]
pub struct EtcdArgs {
    /// Its endpoints, separated by commas
    #[arg(long, env = "PACFLIGHT_ETCD", value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<String>,
    /// The prefix of this cluster's keys
    #[arg(
        long,
        env = "PACFLIGHT_ETCD_PREFIX",
        value_name = "PREFIX",
        default_value = "/pacflight"
    )]
    pub etcd_prefix: String,
    /// Who signs in. The password comes from PACFLIGHT_ETCD_PASSWORD
    #[arg(long, env = "PACFLIGHT_ETCD_USER", value_name = "NAME")]
    pub etcd_user: Option<String>,
    /// The certificate authority to trust, as PEM
    #[arg(long, env = "PACFLIGHT_ETCD_CA", value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// A client certificate, as PEM
    #[arg(long, env = "PACFLIGHT_ETCD_CERT", value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, env = "PACFLIGHT_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
}

/// A data folder or an etcd prefix.
#[derive(Args)]
pub struct StoreLocation {
    /// The data folder, which no scheduler may have open
    #[arg(long, env = "PACFLIGHT_DATA_DIR", value_name = "DIR", required_unless_present = "etcd")]
    pub data_dir: Option<PathBuf>,
    #[command(flatten)]
    pub etcd: EtcdArgs,
}

/// The arguments of `pacflight restore`.
#[derive(Args)]
pub struct RestoreArgs {
    /// The backup. It holds personal data, password hashes and tables' keys
    pub file: PathBuf,
    /// The folder or URL of managed tables [default: DIR/warehouse]
    #[arg(long, env = "PACFLIGHT_WAREHOUSE", value_name = "URL")]
    pub warehouse: Option<String>,
    #[command(flatten)]
    pub store: StoreLocation,
}

/// The arguments of `pacflight backup`, which can also ask a scheduler.
#[derive(Args)]
#[command(mut_arg("data_dir", |flag| flag.required_unless_present("url")))]
pub struct BackupArgs {
    #[command(flatten)]
    pub remote: RemoteArgs,
    #[command(flatten)]
    pub local: RestoreArgs,
}

fn scale(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|scale| (0.001..=1000.0).contains(scale))
        .ok_or("give a number from 0.001 to 1000")
}

fn time(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|time| (1..=3_153_600_000).contains(&time.as_secs()))
        .ok_or("give a time from 1s to 100 years, such as 30s, 10m or 7d")
}

fn executor_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?)
        .filter(|time| time.as_secs() >= 6)
        .ok_or("a busy executor is heard every 5 seconds, so give at least 6s")
}

fn size(text: &str) -> Result<usize, &'static str> {
    let bytes =
        text.parse().ok().and_then(|size: bytesize::ByteSize| usize::try_from(size.as_u64()).ok());
    bytes
        .filter(|&bytes| bytes >= 1_000_000)
        .ok_or("give a size of at least 1MB, such as 512MiB or 2GiB")
}
