//! Real executor processes give what one process gives, and learn nothing of the secret world.

use std::collections::HashSet;
use std::path::Path;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::ipc::reader::StreamReader;
use async_trait::async_trait;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use datafusion_proto::bytes::physical_plan_to_bytes_with_extension_codec;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pac_common::Result;
use pac_core::{Layout, Measure, Partial, Secrets};
use pac_sql::policy::{Policy, TablePolicy};
use pac_sql::{
    Claim, Compiled, Governed, Ledger, Payment, Privacy, Runner, TableScans, Verified, verify_job,
};
use pacflight::terminal::Connection;
use pacflight::tpch;

use crate::support::{
    PRIVATE_TPCH, cluster, embedded, files_under, launcher, load_tpch, rows, run,
};
use crate::workloads::assert_tpch_verdicts;

#[test]
fn tpch_gives_the_same_bytes_embedded_and_on_two_executors() {
    run(async move {
        let ((cluster, _folder), local) = (cluster().await, embedded().await);
        let remote = cluster.admin().await.unwrap();
        load_tpch(&local).await;
        load_tpch(&remote).await;
        assert_tpch_verdicts(&remote).await;
        let q6 = tpch::query(6);
        assert_ne!(
            rows(&remote, &q6).await,
            rows(&remote, &q6).await,
            "runs without a seed differ"
        );
        for (level, partitions) in [("paper", [1, 3]), ("guarded", [5, 2]), ("strict", [2, 4])] {
            for number in PRIVATE_TPCH {
                let script = |partitions| {
                    format!(
                        "SET pac_seed = 9; SET pac_level = '{level}'; SET datafusion.execution.target_partitions = {partitions}; {}",
                        tpch::query(number)
                    )
                };
                assert_eq!(
                    rows(&local, &script(partitions[0])).await,
                    rows(&remote, &script(partitions[1])).await,
                    "Q{number} at {level}"
                );
            }
        }
        for executor in rows(&remote, "SHOW EXECUTORS").await {
            assert!(
                executor[3..].iter().all(|count| count != "0"),
                "each executor computes, writes and is fetched from: {executor:?}"
            );
        }
    });
}

#[test]
fn an_admin_reads_an_executors_error_in_plain_words() {
    run(async move {
        let (cluster, _folder) = cluster().await;
        let admin = cluster.admin().await.unwrap();
        let local = embedded().await;
        let setup =
            r#"CREATE TABLE t (x VARCHAR, n BIGINT); INSERT INTO t VALUES ('"FetchFailed"', 0)"#;
        rows(&admin, setup).await;
        rows(&local, setup).await;
        for (query, cause) in [
            (
                "SELECT sum(CAST(x AS INT)) FROM t",
                r#"Cannot cast string '"FetchFailed"' to value of Int32 type"#,
            ),
            ("SELECT sum(1 / n) FROM t", "Divide by zero"),
        ] {
            let found = admin.rows(query).await.unwrap_err().to_string();
            assert!(found.contains(cause), "{found}");
            assert_eq!(found, local.rows(query).await.unwrap_err().to_string());
        }
    });
}

#[test]
fn shuffle_files_hold_compressed_payloads() {
    run(async {
        let (cluster, folder) = cluster().await;
        let admin = cluster.admin().await.unwrap();
        load_tpch(&admin).await;
        // A job's files go when it ends, so read them while it runs.
        let mut seen = HashSet::new();
        for _ in 0..3 {
            let mut query = std::pin::pin!(rows(
                &admin,
                "SET pac_level = 'paper'; SELECT sum(l_extendedprice) FROM lineitem"
            ));
            while tokio::time::timeout(Duration::from_millis(1), &mut query).await.is_err() {
                let files = ["executor1", "executor2"]
                    .into_iter()
                    .flat_map(|name| files_under(&folder.path().join(name)));
                seen.extend(files.filter_map(|file| std::fs::read(file).ok()));
            }
        }
        let batches = seen
            .iter()
            .filter_map(|bytes| StreamReader::try_new(&bytes[..], None).ok())
            .flat_map(|reader| reader.map_while(|batch| batch.ok()));
        let (layout, mut partial, mut found) =
            (Layout { measures: vec![Measure::Sum], paired: true }, Partial::default(), 0);
        for batch in batches.filter(|batch| batch.schema().field(0).name().ends_with("[payload]")) {
            for payload in batch.column(0).as_binary::<i64>().iter().flatten() {
                partial.decode(&layout, payload).unwrap();
                assert!(payload.len() <= 64 * 8 * 35 / 100, "{} bytes", payload.len());
                found += usize::from(partial.worlds() == u64::MAX);
            }
        }
        assert!(found >= 2, "{found} payloads with all 64 worlds");
    });
}

/// Runs jobs in this process, and keeps the bytes that an executor would get.
struct Recorder(SessionContext, Mutex<Vec<Vec<u8>>>);

#[async_trait]
impl Runner for Recorder {
    async fn run(&self, plan: Verified<'_>) -> Result<SendableRecordBatchStream> {
        let state = self.0.state();
        let physical = state.query_planner().create_physical_plan(plan.plan(), &state).await?;
        let codec = pacflight_executor::codec();
        let bytes =
            physical_plan_to_bytes_with_extension_codec(Arc::clone(&physical), codec.as_ref())?;
        self.1.lock().unwrap().push(bytes.to_vec());
        Ok(datafusion::physical_plan::execute_stream(physical, state.task_ctx())?)
    }
}

#[async_trait]
impl Ledger for Recorder {
    async fn charge(&self, _: u64, _: &[Claim]) -> Result<Payment> {
        Ok(Payment { privacy: Default::default(), cells_left: None })
    }
}

#[test]
fn executors_get_the_same_plan_for_every_secret_world() {
    run(async {
        let people = RecordBatch::try_from_iter([(
            "id",
            Arc::new(Int64Array::from_iter_values(0..500)) as _,
        )])
        .unwrap();
        let policy = Policy::from_iter([(
            "people".to_owned(),
            people.schema(),
            TablePolicy {
                declared: pac_sql::policy::Declared::Unit,
                key: vec!["id".into()],
                ..TablePolicy::default()
            },
        )]);
        let table: Arc<dyn TableProvider> =
            Arc::new(MemTable::try_new(people.schema(), vec![vec![people]]).unwrap());
        let recorder = Recorder(SessionContext::new(), Mutex::default());
        recorder
            .0
            .register_table(
                "people",
                Arc::new(
                    Governed::new(&policy, "people", &|_| {
                        Ok(TableScans { plain: Arc::clone(&table), with_unit_keys: None })
                    })
                    .unwrap()
                    .unwrap(),
                ),
            )
            .unwrap();
        assert!(
            recorder.0.sql("SELECT * FROM people").await.unwrap().collect().await.is_err(),
            "only the rewriter can scan a private table"
        );

        let state = recorder.0.state();
        let plan = state.create_logical_plan("SELECT sum(id) FROM people").await.unwrap();
        let Compiled::Private(query) = pac_sql::compile(plan, &state, &Privacy::default()).unwrap()
        else {
            panic!("the query is private")
        };
        let mut answers = HashSet::new();
        for world in 0..64 {
            let phase = query.start_phase(Secrets::seeded(1, 0).with_world(world));
            let stage = &query.stages[0];
            let job = verify_job(stage, stage.plan.clone(), &phase, &Privacy::default()).unwrap();
            let mut bill = query.open_bill(&recorder).await.unwrap();
            let paid =
                job.release(&recorder, &[], &mut bill).await.unwrap().pay(&mut bill).await.unwrap();
            answers.insert(format!("{:?}", paid.into_rows()));
        }
        assert!(answers.len() > 32, "the secret world decides the answer");
        assert_eq!(recorder.1.lock().unwrap().iter().collect::<HashSet<_>>().len(), 1);
    });
}

#[test]
fn the_demo_tours_and_leaves_no_process_behind_on_ctrl_c() {
    use std::io::BufRead;
    let (launcher, _folder) = launcher();
    let mut demo = launcher
        .command()
        .args(["demo", "--scale", "0.01", "--serve"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines =
        std::io::BufReader::new(demo.stdout.as_mut().unwrap()).lines().map(|line| line.unwrap());
    let tour =
        lines.take_while(|line| !line.contains("--user admin")).collect::<Vec<_>>().join("\n");
    for part in [
        "ADD PAC_LINK",
        "refused [owned-limit]",
        "| BUILDING",
        "guarded |",
        "dp |",
        " ± ",
        "your own data",
        "--user ana",
    ] {
        assert!(tour.contains(part), "{part} is missing from\n{tour}");
    }
    // Linux lists a process's children.
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", demo.id()));
    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    assert!(demo.wait().unwrap().success());
    let Ok(children) = children else {
        return crate::support::skip("this system does not list a process's children");
    };
    assert_eq!(children.split_whitespace().count(), 3);
    assert!(children.split_whitespace().all(|child| !Path::new("/proc").join(child).exists()));
}
