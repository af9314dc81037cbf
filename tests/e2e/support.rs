use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use pac_engine::{Config, Engine};
use pacflight::Embedded;
use pacflight::local::{Launcher, LocalCluster};
use pacflight::terminal::{Connection, split};
use pacflight::tpch;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::OnceCell;

/// Runs a test on threads with the stack that the binary has.
pub fn run(test: impl Future<Output = ()> + Send + 'static) {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| pacflight::runtime().unwrap());
    if let Err(failure) = RUNTIME.block_on(RUNTIME.spawn(test)) {
        // What the runtime's threads print is kept for whichever test started them.
        panic!("{failure}");
    }
}

/// Whether the tests that take a sample are to take all.
pub fn is_thorough() -> bool {
    std::env::var_os("PACFLIGHT_THOROUGH").is_some()
}

/// Says that a test is skipped, or fails it in CI.
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{reason}");
    // The test harness would swallow `eprintln!`.
    std::io::Write::write_all(&mut std::io::stderr(), format!("skipped: {reason}\n").as_bytes())
        .unwrap();
}

/// A folder of outside workloads.
pub fn outside(name: &str) -> Option<PathBuf> {
    let shared = std::env::var_os("PACFLIGHT_SHARED")
        .map_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared"), PathBuf::from);
    let folder = shared.join("data").join(name);
    if !folder.is_dir() {
        skip(&format!(
            "the {name} workload is missing; set PACFLIGHT_SHARED to the folder that holds data/{name}"
        ));
        return None;
    }
    Some(folder)
}

pub async fn embedded() -> Embedded {
    Embedded::open(Config::in_memory().unwrap()).await.unwrap()
}

/// Statistics must never make the verifier reject a job, though the job then runs all the same.
pub async fn assert_no_untuned_job(db: &Embedded) {
    let metrics = db.0.engine().metrics().await.unwrap();
    assert!(metrics.contains("\npacflight_untuned_jobs_total 0\n"), "{metrics}");
}

/// A session of `user`, whose password is `password`.
pub async fn signed_in(engine: &Arc<Engine>, user: &str, password: &str) -> Embedded {
    let token = engine.sign_in(user, password, "").await.unwrap();
    Embedded(engine.session(&token).await.unwrap())
}

pub fn launcher() -> (Launcher, TempDir) {
    let folder = TempDir::new().unwrap();
    (Launcher::new(Path::new(env!("CARGO_BIN_EXE_pacflight")), folder.path()), folder)
}

/// A scheduler and two executors.
pub async fn cluster() -> (LocalCluster, TempDir) {
    let (launcher, folder) = launcher();
    (LocalCluster::start(launcher, 2, &["--query-timeout", "2m"]).await.unwrap(), folder)
}

/// Runs a script, and returns the rows of its last statement.
pub async fn batches(db: &dyn Connection, script: &str) -> Vec<RecordBatch> {
    let mut last = Vec::new();
    for sql in split(script).all().collect::<Vec<_>>() {
        let rows = async { db.query(sql).await?.collect().await };
        last = rows.await.unwrap_or_else(|error| panic!("{sql}\n{error}"));
    }
    last
}

pub async fn rows(db: &dyn Connection, script: &str) -> Vec<Vec<String>> {
    batches(db, script)
        .await
        .iter()
        .flat_map(|batch| pacflight::terminal::cells(batch).unwrap())
        .collect()
}

/// A query's rows in order and its floats to nine digits, or else its error.
pub async fn sorted_rows(db: &dyn Connection, sql: &str) -> Result<Vec<Vec<String>>, String> {
    let mut rows = db.rows(sql).await.map_err(|error| error.to_string())?;
    for value in rows.iter_mut().flatten().filter(|value| value.contains('.')) {
        *value = value.parse::<f64>().map_or(value.clone(), |number| format!("{number:.8e}"));
    }
    rows.sort();
    Ok(rows)
}

pub async fn number(db: &dyn Connection, script: &str) -> f64 {
    rows(db, script).await[0][0].parse().unwrap()
}

/// Declares TPC-H at scale 0.01, the smallest at which no private query's result is empty.
pub async fn load_tpch(db: &dyn Connection) {
    const LOCATION: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/tpch-sf0.01");
    static GENERATED: OnceCell<()> = OnceCell::const_new();
    GENERATED
        .get_or_init(|| async { tpch::generate(LOCATION, 0.01, |_, _| {}).await.unwrap() })
        .await;
    rows(db, &tpch::setup(LOCATION).join(";")).await;
}

pub const PRIVATE_TPCH: [usize; 16] = [1, 4, 5, 6, 7, 8, 9, 12, 13, 14, 15, 17, 19, 20, 21, 22];

pub fn mean_and_spread(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (
        mean,
        (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
            / (values.len() - 1) as f64)
            .sqrt(),
    )
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries =
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}
