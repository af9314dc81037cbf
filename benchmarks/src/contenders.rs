//! What a query can be timed on: pacflight however it is deployed, stock DataFusion and DuckDB.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::prelude::SessionContext;
use pac_engine::{Config, Engine};
use pacflight::Embedded;
use pacflight::local::{Launcher, LocalCluster};
use pacflight::terminal::Connection;
use pacflight_client::Client;
use tempfile::TempDir;

use crate::Result;
use crate::workload::{Workload, quoted};

/// Where pacflight runs: in this process unless told otherwise.
#[derive(clap::Args, Default)]
pub struct Deployment {
    /// Start a scheduler and this many executors on this machine; with 0 it runs queries itself
    #[arg(long)]
    pub executors: Option<usize>,
    /// The --memory-limit of the scheduler that is started
    #[arg(long, requires = "executors")]
    pub memory_limit: Option<String>,
    /// Use this scheduler, as the admin whose password is in PACFLIGHT_PASSWORD. The tables are
    /// dropped afterwards
    #[arg(long, conflicts_with = "executors")]
    pub url: Option<String>,
    /// That admin's name [default: admin]
    #[arg(long, env = "PACFLIGHT_USER")]
    pub user: Option<String>,
    /// The certificate authority of a grpc+tls:// URL
    #[arg(long, env = "PACFLIGHT_CA")]
    pub ca: Option<PathBuf>,
}

/// A running pacflight, and how to reach it.
enum Backend {
    Embedded(Arc<Engine>),
    Local(
        Box<LocalCluster>,
        #[expect(dead_code, reason = "it is deleted after the processes end")] TempDir,
    ),
    Remote {
        url: String,
        user: String,
        password: String,
        ca: Option<Vec<u8>>,
    },
}

/// pacflight, with a workload's tables and policy.
pub struct LoadedDatabase {
    server: Backend,
    /// The statements that drop what has been declared, to be run from the last.
    undo: Vec<String>,
}

/// A layout that has been created, and what that took.
pub struct StoredLayout {
    pub seconds: f64,
    pub bytes: f64,
    pub location: String,
}

impl Deployment {
    /// As it appears in file names.
    pub fn name(&self) -> String {
        match (&self.url, self.executors) {
            (Some(_), _) => "remote".to_owned(),
            (_, Some(count)) => format!("{count}-executors"),
            _ => "embedded".to_owned(),
        }
    }

    async fn start(&self) -> Result<Backend> {
        if let Some(url) = self.url.clone() {
            let password = std::env::var("PACFLIGHT_PASSWORD")
                .map_err(|_| "--url needs the admin's password in PACFLIGHT_PASSWORD")?;
            let user = self.user.clone().unwrap_or("admin".into());
            let ca = self.ca.as_ref().map(std::fs::read).transpose()?;
            return Ok(Backend::Remote { url, user, password, ca });
        }
        let Some(executors) = self.executors else {
            return Ok(Backend::Embedded(Engine::open(Config::in_memory()?).await?));
        };
        let binary = std::env::current_exe()?.with_file_name("pacflight");
        let folder = TempDir::new()?;
        if !binary.exists() {
            return Err(
                format!("--executors needs {}; build with --workspace", binary.display()).into()
            );
        }
        let launcher = Launcher::new(&binary, folder.path());
        let limit: Vec<&str> =
            self.memory_limit.iter().flat_map(|limit| ["--memory-limit", limit]).collect();
        let cluster = match executors {
            0 => LocalCluster {
                executors: Vec::new(),
                scheduler: launcher.scheduler("scheduler", &limit)?,
                launcher,
            },
            _ => LocalCluster::start(launcher, executors, &limit).await?,
        };
        Ok(Backend::Local(Box::new(cluster), folder))
    }

    /// Starts or reaches pacflight, and declares the workload there.
    pub async fn open(&self, workload: &Workload) -> Result<LoadedDatabase> {
        let mut database = LoadedDatabase { server: self.start().await?, undo: Vec::new() };
        let admin = database.session(&[]).await?;
        let policy = workload.policy.iter().map(|statement| (statement.clone(), None));
        for (statement, undo) in workload
            .declarations()
            .into_iter()
            .map(|declaration| (declaration.create, Some(declaration.undo)))
            .chain(policy)
        {
            if let Err(error) = admin.rows(&statement).await {
                database.close().await?;
                return Err(format!("{statement}: {error}").into());
            }
            database.undo.extend(undo);
        }
        Ok(database)
    }
}

impl LoadedDatabase {
    /// An admin's session, after these statements.
    pub async fn session(&self, statements: &[&str]) -> Result<Box<dyn Connection>> {
        let session: Box<dyn Connection> = match &self.server {
            Backend::Embedded(engine) => Box::new(Embedded(engine.embedded_session())),
            Backend::Local(cluster, _) => Box::new(cluster.admin().await?),
            Backend::Remote { url, user, password, ca } => {
                Box::new(Client::connect(url, user, password, ca.as_deref()).await?)
            }
        };
        for statement in statements {
            session.rows(statement).await?;
        }
        Ok(session)
    }

    pub async fn cache(&self, workload: &Workload) -> Result<()> {
        let statements: Vec<String> =
            workload.tables.iter().map(|(table, _)| format!("CACHE TABLE {table}")).collect();
        self.session(&statements.iter().map(String::as_str).collect::<Vec<_>>()).await.map(drop)
    }

    pub async fn create_layout(&self, workload: &Workload) -> Result<StoredLayout> {
        let started = Instant::now();
        let admin = self.session(&[&format!("CREATE LAYOUT ON {}", workload.unit)]).await?;
        let seconds = started.elapsed().as_secs_f64();
        let shown = admin.rows("SHOW LAYOUTS").await?;
        let own =
            shown.iter().find(|row| row[0] == workload.unit).ok_or("the layout is not listed")?;
        Ok(StoredLayout { seconds, bytes: own[2].parse()?, location: own[4].clone() })
    }

    /// The ids of the processes that were started for it.
    pub fn processes(&self) -> Vec<u32> {
        let Backend::Local(cluster, _) = &self.server else { return Vec::new() };
        cluster
            .executors
            .iter()
            .chain([&cluster.scheduler.process])
            .map(|process| process.id())
            .collect()
    }

    /// Drops the workload's tables and views.
    pub async fn close(self) -> Result<()> {
        self.session(&self.undo.iter().rev().map(String::as_str).collect::<Vec<_>>())
            .await
            .map(drop)
    }
}

/// Something that a query can be timed on.
#[async_trait]
pub trait Contender: Send {
    /// The seconds from the query's text to its last row.
    async fn time(&mut self, query: &str) -> Result<f64>;
}

#[async_trait]
impl Contender for Box<dyn Connection> {
    async fn time(&mut self, query: &str) -> Result<f64> {
        let started = Instant::now();
        self.query(query).await?.collect().await?;
        Ok(started.elapsed().as_secs_f64())
    }
}

/// The original PAC-DB's way: one plain run for each world.
pub struct PerWorld {
    pub exact: Box<dyn Connection>,
    pub one_world: String,
}

#[async_trait]
impl Contender for PerWorld {
    async fn time(&mut self, query: &str) -> Result<f64> {
        let mut seconds = 0.0;
        for world in 0..pac_core::mask::WORLDS {
            let tables =
                self.one_world.replace("{j}", &format!("CAST({world} AS BIGINT UNSIGNED)"));
            seconds += self.exact.time(&format!("{tables} SELECT * FROM ({query})")).await?;
        }
        Ok(seconds)
    }
}

/// Stock DataFusion on a workload's files, with no policy.
pub struct DataFusion(SessionContext);

impl DataFusion {
    pub async fn open(workload: &Workload) -> Result<Self> {
        let context = SessionContext::new();
        for declaration in workload.declarations() {
            context.sql(&declaration.create).await?;
        }
        Ok(Self(context))
    }
}

#[async_trait]
impl Contender for DataFusion {
    async fn time(&mut self, query: &str) -> Result<f64> {
        let started = Instant::now();
        self.0.sql(query).await?.collect().await?;
        Ok(started.elapsed().as_secs_f64())
    }
}

/// DuckDB in a Python process, which times each statement itself.
pub struct DuckDb {
    process: Child,
    replies: BufReader<ChildStdout>,
}

/// Where DuckDB reads a workload's rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DuckDbTables<'a> {
    Files,
    /// Its own tables, which it loads from the files first.
    Native,
    /// The files of the layout in this folder, for the tables that it has.
    Layout(&'a str),
}

impl DuckDb {
    pub async fn open(python: &str, workload: &Workload, tables: DuckDbTables<'_>) -> Result<Self> {
        let mut command = Command::new(python);
        command
            .args(["-c", include_str!("../duckdb_runner.py")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut process =
            command.spawn().map_err(|error| format!("cannot start {python}: {error}"))?;
        let mut duckdb =
            Self { replies: BufReader::new(process.stdout.take().ok_or("no pipe")?), process };
        for (table, folder) in &workload.tables {
            let kind = if tables == DuckDbTables::Native { "TABLE" } else { "VIEW" };
            let mut files = quoted(&format!("{folder}*.parquet"));
            if let DuckDbTables::Layout(layout) = tables {
                let first = format!(
                    "SELECT column_name FROM (DESCRIBE FROM read_parquet({files})) LIMIT 1"
                );
                let all = quoted(&format!("{layout}/*/*.parquet"));
                let own = format!(
                    "SELECT list(DISTINCT file_name) FROM parquet_schema({all}) WHERE name = ({first})"
                );
                duckdb
                    .time(&format!("SET VARIABLE {table} = coalesce(({own}), [{files}])"))
                    .await?;
                files = format!("getvariable('{table}')");
            }
            duckdb
                .time(&format!("CREATE {kind} {table} AS SELECT * FROM read_parquet({files})"))
                .await?;
        }
        for (view, query) in &workload.views {
            // DuckDB casts no integer to a date.
            let query = query.replace(
                r#"CAST(CAST("EventDate" AS INTEGER) AS DATE)"#,
                r#"DATE '1970-01-01' + CAST("EventDate" AS INTEGER)"#,
            );
            duckdb.time(&format!("CREATE VIEW {view} AS {query}")).await?;
        }
        Ok(duckdb)
    }
}

#[async_trait]
impl Contender for DuckDb {
    async fn time(&mut self, query: &str) -> Result<f64> {
        // Its names for two of DataFusion's functions.
        let query = query
            .replace("octet_length(", "strlen(")
            .replace("to_timestamp_seconds(", "epoch_ms(1000 * ");
        let mut reply = String::new();
        writeln!(
            self.process.stdin.as_ref().ok_or("no pipe")?,
            "{}",
            serde_json::to_string(&query)?
        )?;
        self.replies.read_line(&mut reply)?;
        match serde_json::from_str(&reply)
            .map_err(|_| "DuckDB has stopped; it needs `pip install duckdb`")?
        {
            serde_json::Value::String(error) => Err(error.into()),
            seconds => Ok(seconds.as_f64().unwrap_or(f64::NAN)),
        }
    }
}

impl Drop for DuckDb {
    fn drop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}
