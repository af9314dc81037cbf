//! What release 0.1.0 stored opens whole. The fixtures are its own output, and must never be regenerated.

use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pac_catalog::store::{FileStore, Page, Store, Transaction};
use pac_engine::{Config, Engine};
use pacflight::Embedded;
use pacflight::terminal::Connection;
use tempfile::TempDir;

use crate::support::{rows, run, signed_in};

/// Where the fixtures' external files were when they were declared.
const ORIGINAL_FOLDER: &str = "/FIXTURE";

/// A copy of the files of a server that ran `setup.sql`, and then one query of ana's.
fn server_folder() -> TempDir {
    let copy = TempDir::new().unwrap();
    let original = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1/server/.");
    let status = std::process::Command::new("cp").arg("-R").arg(original).arg(copy.path()).status();
    assert!(status.unwrap().success());
    copy
}

/// Points a store's external tables at `folder`, and opens it.
async fn open(store: Arc<dyn Store>, folder: &Path) -> Arc<Engine> {
    for entry in store.list("catalog/table/", Page::All).await.unwrap() {
        let moved = String::from_utf8(entry.value)
            .unwrap()
            .replace(ORIGINAL_FOLDER, folder.to_str().unwrap());
        let writes = vec![(entry.key, Some(moved.into_bytes()))];
        store.commit(Transaction { writes, ..Transaction::default() }).await.unwrap();
    }
    Engine::open(Config::new(store, Some(Config::warehouse_in(&folder.join("db"))))).await.unwrap()
}

async fn check_server(engine: &Arc<Engine>) {
    let admin = Embedded(engine.embedded_session());
    let kinds = rows(&admin, "SHOW PRIVACY").await;
    let of_kind = |kind: &str| -> Vec<&str> {
        kinds.iter().filter(|table| table[1] == kind).map(|table| table[0].as_str()).collect()
    };
    assert_eq!(of_kind("public"), ["cities", "utf8", "wards"]);
    assert_eq!((of_kind("unit"), of_kind("linked")), (vec!["people"], vec!["visits"]));
    let exact = "SET pac_output = 'exact'; SELECT count(*), sum(pay), sum(cost) FROM people JOIN visits USING (email)";
    assert_eq!(rows(&admin, exact).await, [["400", "398000", "1000.00"]]);
    assert_eq!(rows(&admin, "SELECT * FROM staging").await, [["1"]]);
    for (table, note) in [
        ("utf8", "Łódź"),
        ("western", "CAFÉ"),
        ("utf16", "東京"),
        ("utf16bom", "東京"),
        ("declared", "東京"),
        ("ascii", "plain"),
    ] {
        assert_eq!(rows(&admin, &format!("SELECT note FROM {table}")).await, [[note]]);
    }
    let mixed = admin.rows("SELECT * FROM mixed").await.unwrap_err().to_string();
    assert!(mixed.contains("mixed.csv, line") && mixed.contains("'encoding'"), "{mixed}");
    let mend =
        "ALTER TABLE mixed SET OPTIONS ('encoding' 'windows-1252'); SELECT count(*) FROM mixed";
    assert_eq!(rows(&admin, mend).await, [["1"]]);
    assert_eq!(rows(&admin, "SELECT * FROM lines").await, [["Zürich", "1"]]);
    let audit = rows(&admin, "SHOW AUDIT").await;
    assert!(audit.iter().any(|record| record[2..6] == ["ana", "private", "NULL", "2"]));
    assert!(audit.iter().any(|record| record[7].ends_with("[cities, utf8, wards]")));

    let ana = signed_in(engine, "ana", "fixture").await;
    assert_eq!(rows(&ana, "SHOW BUDGET").await[0][..5], ["ana", "50", "lifetime", "2", "48"]);
    assert_eq!(rows(&ana, "SELECT * FROM outer_view").await, [["30"]]);
    assert_eq!(rows(&ana, "SELECT count(*) FROM cities, utf8").await, [["2"]]);
    let by_ward =
        "SELECT city, ward, sum(cost) FROM people JOIN visits USING (email) GROUP BY 1, 2";
    assert_eq!(rows(&signed_in(engine, "bo", "fixture").await, by_ward).await.len(), 2);
    for table in ["keyed", "guarded", "stranded"] {
        let refusal = ana.rows(&format!("SELECT * FROM {table}")).await.unwrap_err().to_string();
        assert!(refusal.starts_with("refused [policy]"), "{refusal}");
    }
}

async fn check_changes(engine: &Arc<Engine>) {
    let changes = "INSERT INTO staging SELECT 2; OPTIMIZE staging; \
        ALTER TABLE staging ADD COLUMN note TEXT; UPDATE staging SET note = 'old'; \
        ALTER TABLE staging RENAME TO staged; SELECT * FROM staged ORDER BY 1";
    let admin = Embedded(engine.embedded_session());
    assert_eq!(rows(&admin, changes).await, [["1", "old"], ["2", "old"]]);
    let changes = "SET pac_output = 'exact'; ALTER TABLE people RENAME COLUMN pay TO wage; \
        MERGE INTO people USING (SELECT min(email) AS e FROM people) s ON email = e \
        WHEN MATCHED THEN DELETE; SELECT count(wage) FROM people";
    let before = rows(&admin, "SET pac_output = 'exact'; SELECT count(pay) - 1 FROM people").await;
    assert_eq!(rows(&admin, changes).await, before);
}

#[test]
fn a_data_folder_of_format_1_opens_whole() {
    run(async {
        let folder = server_folder();
        let store: Arc<dyn Store> = Arc::new(FileStore::open(&folder.path().join("db")).unwrap());
        let engine = open(Arc::clone(&store), folder.path()).await;
        check_server(&engine).await;
        check_changes(&engine).await;
        assert_ne!(store.get("format").await.unwrap().unwrap().value, b"1");
    });
}

#[test]
fn a_backup_of_format_1_opens_whole_also_for_two_schedulers_at_once() {
    run(async {
        let folder = server_folder();
        let store: Arc<dyn Store> = Arc::new(FileStore::in_memory().unwrap());
        let backup = std::fs::read_to_string(folder.path().join("backup.jsonl")).unwrap();
        let backup = backup.replace(ORIGINAL_FOLDER, folder.path().to_str().unwrap());
        pac_catalog::backup::restore(store.as_ref(), None, Cursor::new(backup)).await.unwrap();
        let config = || {
            Config::new(Arc::clone(&store), Some(Config::warehouse_in(&folder.path().join("db"))))
        };
        let (first, second) = tokio::join!(Engine::open(config()), Engine::open(config()));
        let first = first.unwrap();
        rows(&Embedded(first.embedded_session()), "ALTER SYSTEM RESUME BUDGETS").await;
        check_server(&first).await;
        check_changes(&first).await;
        let audit = rows(&Embedded(second.unwrap().embedded_session()), "SHOW AUDIT").await;
        let count = |text: &str| audit.iter().filter(|record| record[6].contains(text)).count();
        assert_eq!([count("restore of a backup"), count("to format 2")], [1, 1]);
    });
}

#[test]
fn a_backup_of_format_1_keeps_settings_and_views() {
    run(async {
        let (fixture, store) = (
            Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1"),
            Arc::new(FileStore::in_memory().unwrap()),
        );
        let backup = std::fs::read_to_string(fixture.join("backup.jsonl"))
            .unwrap()
            .replace("/FIXTURE", &fixture.to_string_lossy());
        pac_catalog::backup::restore(store.as_ref(), None, Cursor::new(backup)).await.unwrap();
        let engine =
            Engine::open(Config::new(store, Some(Config::warehouse_in(&fixture)))).await.unwrap();
        let admin = Embedded(engine.embedded_session());
        assert_eq!(
            rows(&admin, "SET pac_output = 'exact'; SELECT * FROM spending").await,
            [["30", "3.75", "2024-01-31"]]
        );
        assert_eq!(
            rows(&admin, "SHOW PRIVACY").await[0],
            ["people", "unit", "id", "NULL", "id, pay"]
        );
        assert!(
            rows(&admin, "SHOW AUDIT")
                .await
                .iter()
                .any(|record| record[6].starts_with("GRANT SELECT"))
        );

        let ana = Embedded(
            engine.session(&engine.sign_in("ana", "fixture", "").await.unwrap()).await.unwrap(),
        );
        assert_eq!(rows(&ana, "SHOW BUDGET").await[0][..5], ["ana", "50", "lifetime", "50", "0"]);
        rows(&admin, "ALTER SYSTEM RESUME BUDGETS").await;
        assert_eq!(rows(&ana, "SHOW BUDGET").await[0][..5], ["ana", "50", "lifetime", "1", "49"]);
        assert_eq!(
            rows(&ana, "SELECT table_name FROM information_schema.tables").await,
            [["people"], ["spending"]]
        );
        assert_eq!(
            [
                rows(&ana, "SHOW pac_level").await.remove(0).remove(1),
                rows(&ana, "SHOW pac_min_units").await.remove(0).remove(1)
            ],
            ["strict", "7"]
        );
    });
}
