//! Runs each script in `tests/sql` on a fresh database: embedded, under a tight memory limit, and on a cluster.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use pac_engine::Config;
use pacflight::Embedded;
use pacflight::terminal::Connection;
use pacflight_client::{Answer, Error};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::support::{assert_no_untuned_job, cluster, embedded, is_thorough, run};

struct Database(Arc<dyn Connection>);

#[async_trait]
impl AsyncDB for Database {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let mut rows = self.0.rows(sql).await?;
        rows.iter_mut()
            .flatten()
            .filter(|value| value.is_empty())
            .for_each(|value| *value = "(empty)".into());
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)],
            rows,
        })
    }

    async fn shutdown(&mut self) {}
}

fn scripts() -> Vec<PathBuf> {
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sql")).unwrap();
    let scripts: Vec<PathBuf> = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "slt"))
        .collect();
    assert!(!scripts.is_empty());
    scripts
}

/// Before each query, brings every PU table into this form again.
struct Arranging {
    db: Arc<dyn Connection>,
    form: Form,
    has_changed: AtomicBool,
}

#[derive(Clone, Copy)]
enum Form {
    Cached,
    Layout,
}

impl Arranging {
    fn around(db: Arc<dyn Connection>, form: Form) -> Arc<Self> {
        Arc::new(Self { db, form, has_changed: false.into() })
    }

    async fn arrange(&self) -> Result<(), Error> {
        let layouts = self.db.rows("SHOW LAYOUTS").await?;
        for table in self.db.rows("SHOW PRIVACY").await? {
            let name = format!("\"{}\"", table[0].replace('"', "\"\""));
            let statement = match (self.form, table[1].as_str()) {
                (Form::Cached, _) => format!("CACHE TABLE {name}"),
                (Form::Layout, "unit") if layouts.iter().any(|layout| layout[0] == table[0]) => {
                    format!("REFRESH LAYOUT ON {name}")
                }
                (Form::Layout, "unit") => format!("CREATE LAYOUT ON {name}"),
                _ => continue,
            };
            self.db.rows(&statement).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Connection for Arranging {
    async fn query(&self, sql: &str) -> Result<Answer, Error> {
        let starts_with =
            |words: &[&str]| words.iter().any(|word| sql.to_uppercase().starts_with(word));
        if starts_with(&["SELECT", "WITH"]) && self.has_changed.swap(false, Relaxed) {
            self.arrange().await?;
        }
        self.has_changed.fetch_or(starts_with(&["CREATE", "INSERT", "ALTER", "DROP"]), Relaxed);
        self.db.query(sql).await
    }
}

/// Those that have a PU table, and make no layout themselves. Each of three tests takes its `third`
/// of them, unless it is to be thorough.
fn scripts_to_arrange(third: usize) -> Vec<PathBuf> {
    let suits = |text: String| text.contains(" PU") && !text.contains(" LAYOUT ");
    let mut all = scripts();
    all.retain(|script| suits(std::fs::read_to_string(script).unwrap()));
    all.sort();
    if is_thorough() { all } else { all.into_iter().skip(third).step_by(3).collect() }
}

/// Returns the failures.
async fn run_script(connection: Arc<dyn Connection>, script: PathBuf) -> Vec<String> {
    let mut runner = Runner::new(move || std::future::ready(Ok(Database(Arc::clone(&connection)))));
    let (records, mut failures): (Vec<Record<DefaultColumnType>>, _) =
        (sqllogictest::parse_file(script).unwrap(), Vec::new());
    for record in records {
        failures.extend(
            runner.run_async(record).await.err().map(|failure| failure.display(false).to_string()),
        );
    }
    failures
}

async fn assert_scripts_pass_embedded(memory_limit: usize) {
    let mut failures = Vec::new();
    for script in scripts() {
        let config = Config { memory_limit, ..Config::in_memory().unwrap() };
        let db = Arc::new(Embedded::open(config).await.unwrap());
        failures.extend(run_script(Arc::clone(&db) as _, script).await);
        assert_no_untuned_job(&db).await;
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn scripts_pass_embedded() {
    run(assert_scripts_pass_embedded(pac_exec::default_memory_limit()));
}

#[test]
fn scripts_pass_under_a_tight_memory_limit() {
    run(assert_scripts_pass_embedded(128 << 20));
}

#[test]
fn scripts_pass_on_a_cluster() {
    run(async {
        let mut failures = Vec::new();
        for script in scripts() {
            let (cluster, _folder) = cluster().await;
            failures.extend(run_script(Arc::new(cluster.admin().await.unwrap()), script).await);
        }
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    });
}

#[test]
fn scripts_pass_with_caches_and_with_layouts() {
    run(async {
        let mut failures = Vec::new();
        for (third, form) in [Form::Cached, Form::Layout].into_iter().enumerate() {
            for script in scripts_to_arrange(third) {
                failures.extend(
                    run_script(Arranging::around(Arc::new(embedded().await), form), script).await,
                );
            }
        }
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    });
}

#[test]
fn scripts_pass_with_cached_layouts_on_a_cluster() {
    run(async {
        let mut failures = Vec::new();
        for script in scripts_to_arrange(2) {
            let (cluster, _folder) = cluster().await;
            let admin = Arc::new(cluster.admin().await.unwrap());
            failures.extend(
                run_script(
                    Arranging::around(Arranging::around(admin, Form::Cached), Form::Layout),
                    script,
                )
                .await,
            );
        }
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    });
}
