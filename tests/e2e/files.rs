//! Managed tables' files: no reader loses one, no write grows dearer, and none stays for ever.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use pac_catalog::store::{Entry, FileStore, Page, Store, Transaction};
use pac_common::Result;
use pac_engine::{Config, Engine};
use pacflight::Embedded;
use pacflight::terminal::Connection;
use tempfile::TempDir;

use crate::support::{files_under, rows, run};

/// A store that several engines share, and that counts the entries and bytes that pass.
struct Counting {
    store: FileStore,
    entries: AtomicUsize,
    bytes: AtomicUsize,
    /// What runs just before the next commit of a key with this prefix.
    interruption: Mutex<Option<(&'static str, BoxFuture<'static, ()>)>>,
}

#[async_trait]
impl Store for Counting {
    async fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.entries.fetch_add(1, Ordering::Relaxed);
        self.store.get(key).await
    }

    async fn list(&self, prefix: &str, page: Page<'_>) -> Result<Vec<Entry>> {
        let entries = self.store.list(prefix, page).await?;
        self.entries.fetch_add(entries.len(), Ordering::Relaxed);
        Ok(entries)
    }

    async fn count(&self, prefix: &str) -> Result<usize> {
        self.store.count(prefix).await
    }

    async fn commit(&self, transaction: Transaction) -> Result<bool> {
        self.bytes.fetch_add(transaction.bytes(), Ordering::Relaxed);
        let is_due = |(prefix, _): &mut (&str, _)| {
            transaction.writes.iter().any(|(key, _)| key.starts_with(*prefix))
        };
        let interruption = self.interruption.lock().unwrap().take_if(is_due);
        if let Some((_, work)) = interruption {
            work.await;
        }
        self.store.commit(transaction).await
    }

    fn is_shared(&self) -> bool {
        true
    }
}

fn shared_store() -> Arc<Counting> {
    Arc::new(Counting {
        store: FileStore::in_memory().unwrap(),
        entries: 0.into(),
        bytes: 0.into(),
        interruption: Mutex::default(),
    })
}

async fn open(store: &Arc<Counting>, folder: &Path) -> Embedded {
    let config = Config::new(Arc::clone(store) as _, Some(Config::warehouse_in(folder)));
    Embedded(Engine::open(config).await.unwrap().embedded_session())
}

async fn maintain(schedulers: &[&Embedded]) {
    for scheduler in schedulers {
        scheduler.0.engine().maintain().await.unwrap();
    }
}

#[test]
fn no_read_fails_while_its_table_is_overwritten_or_dropped() {
    run(async {
        let folder = TempDir::new().unwrap();
        let store = shared_store();
        let writer = open(&store, folder.path()).await;
        let other = open(&store, folder.path()).await;
        let create = "CREATE OR REPLACE TABLE t AS SELECT value AS n FROM range(100)";
        rows(&writer, create).await;
        let is_done = AtomicBool::new(false);
        let write = async {
            while !is_done.load(Ordering::Relaxed) {
                let overwrite = "INSERT OVERWRITE t SELECT value FROM range(100)";
                rows(
                    &writer,
                    &format!("{overwrite}; {create}; {overwrite}; DROP TABLE t; {create}"),
                )
                .await;
                maintain(&[&other, &writer]).await;
            }
        };
        let read = async {
            let mut answers = 0;
            while answers < 300 {
                match [&writer, &other][answers % 2].rows("SELECT sum(n) FROM t").await {
                    Ok(found) => {
                        assert_eq!(found, [["4950"]]);
                        answers += 1;
                    }
                    Err(error) => {
                        assert!(error.to_string().starts_with("there is no table t"), "{error}")
                    }
                }
            }
            is_done.store(true, Ordering::Relaxed);
        };
        tokio::join!(write, read);
    });
}

#[test]
fn a_table_that_is_rewritten_from_itself_loses_no_other_write() {
    let rewrites = ["INSERT OVERWRITE t", "CREATE OR REPLACE TABLE t AS"];
    let others = [("INSERT INTO t VALUES (4)", "7"), ("INSERT OVERWRITE t VALUES (4)", "4")];
    run(async move {
        for rewrite in rewrites {
            // While its file is written, and at the last moment.
            for moment in ["drafts/", "catalog/"] {
                for (other, sum) in others {
                    let folder = TempDir::new().unwrap();
                    let store = shared_store();
                    let db = open(&store, folder.path()).await;
                    let second = open(&store, folder.path()).await;
                    rows(&db, "CREATE TABLE t AS SELECT value AS n FROM range(3)").await;
                    let work = async move { drop(rows(&second, other).await) };
                    *store.interruption.lock().unwrap() = Some((moment, Box::pin(work)));
                    let statement = format!("{rewrite} SELECT n FROM t WHERE n <> 1");
                    let error = db.rows(&statement).await.unwrap_err();
                    assert!(error.to_string().contains("changed the table meanwhile"), "{error}");
                    assert_eq!(rows(&db, "SELECT sum(n) FROM t").await, [[sum]]);
                    rows(&db, &statement).await;
                    assert_eq!(rows(&db, "SELECT count(*) FROM t WHERE n = 1").await, [["0"]]);
                }
            }
        }
    });
}

#[test]
fn files_go_once_no_scheduler_can_be_reading_them() {
    run(async {
        let folder = TempDir::new().unwrap();
        let store = shared_store();
        let writer = open(&store, folder.path()).await;
        let reader = open(&store, folder.path()).await;
        let count_files = || files_under(&folder.path().join("warehouse/tables")).len();
        let many = "SELECT value AS n FROM range(50000)";
        rows(
            &writer,
            &format!("CREATE TABLE t AS {many}; INSERT INTO t {many}; INSERT INTO t {many}"),
        )
        .await;
        rows(&reader, "SET datafusion.execution.target_partitions = 1").await;
        let unread = reader.query("SELECT n FROM t").await.unwrap();

        rows(&writer, "INSERT OVERWRITE t VALUES (1)").await;
        maintain(&[&reader, &writer, &reader]).await;
        assert_eq!(count_files(), 4);
        let count = unread.try_fold(0, async |count, batch| Ok(count + batch.num_rows())).await;
        assert_eq!(count.unwrap(), 150_000);
        // The reader's task ends just after its last row.
        while reader.0.engine().running_statements() > 0 {
            tokio::task::yield_now().await;
        }
        maintain(&[&reader, &writer]).await;
        assert_eq!(count_files(), 1);

        reader.0.engine().close().await.unwrap();
        rows(&writer, "DROP TABLE t").await;
        assert_eq!(count_files(), 0);
        assert_eq!(
            store.count("files/").await.unwrap() + store.count("retired/").await.unwrap(),
            0
        );
    });
}

#[test]
fn the_file_of_a_write_that_never_ended_goes_after_its_deadline() {
    run(async {
        let folder = TempDir::new().unwrap();
        let store = shared_store();
        let db = open(&store, folder.path()).await;
        let table = folder.path().join("warehouse/tables/id");
        std::fs::create_dir_all(&table).unwrap();
        for name in ["abandoned", "being-written", "of-a-later-backup"] {
            std::fs::write(table.join(name), "").unwrap();
        }
        let drafts = Transaction::default().put("drafts/id/abandoned", &0).unwrap();
        store.commit(drafts.put("drafts/id/being-written", &i32::MAX).unwrap()).await.unwrap();
        maintain(&[&db]).await;
        let mut left = files_under(&table);
        left.sort();
        assert_eq!(left, [table.join("being-written"), table.join("of-a-later-backup")]);
    });
}

#[test]
fn an_insert_costs_the_same_whatever_came_before() {
    run(async {
        let folder = TempDir::new().unwrap();
        let store = shared_store();
        let db = open(&store, folder.path()).await;
        rows(&db, "CREATE TABLE t (n BIGINT)").await;
        let mut epochs = vec![store.get("catalog/epoch").await.unwrap()];
        let mut costs = Vec::new();
        for _ in 0..40 {
            rows(&db, "INSERT INTO t VALUES (1)").await;
            epochs.push(store.get("catalog/epoch").await.unwrap());
            costs
                .push([&store.entries, &store.bytes].map(|count| count.swap(0, Ordering::Relaxed)));
        }
        // A slow statement also has its access checked, which reads an entry.
        let least = |costs: &[[usize; 2]]| costs.iter().min().copied();
        assert_eq!(least(&costs[1..10]), least(&costs[30..]));
        epochs.dedup();
        assert_eq!(
            epochs.len(),
            1 + 5,
            "schedulers reload only after the five merges of small files"
        );
        assert_eq!(rows(&db, "SELECT sum(n) FROM t").await, [["40"]]);
    });
}
