//! Layouts and caches change no row, whatever is in the tables and however those change.

use std::path::Path;
use std::time::Duration;

use pac_engine::Config;
use pacflight::local::LocalCluster;
use pacflight::terminal::Connection;
use pacflight::{Embedded, tpch};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use crate::support::{
    PRIVATE_TPCH, assert_no_untuned_job, cluster, embedded, files_under, is_thorough, launcher,
    load_tpch, rows, run, sorted_rows,
};

/// Parents first. Each has a key `id`, a link `up` to the one before, a group `g` and a number `x`.
const TABLES: [&str; 4] = ["people", "orders", "items", "notes"];

const EXACT: &[&str] = &[
    "SELECT * FROM people UNION ALL SELECT * FROM orders UNION ALL SELECT * FROM items UNION ALL SELECT * FROM notes",
    "SELECT o.id, i.x FROM orders o FULL JOIN items i ON i.up = o.id",
    "SELECT o.id, count(*), sum(n.x) FROM orders o JOIN items i ON i.up = o.id LEFT JOIN notes n ON n.up = i.id GROUP BY 1",
    "SELECT o.up, count(*) FROM people p LEFT JOIN orders o ON o.up = p.id AND o.x > 5 GROUP BY 1",
    "SELECT id, count(*), max(up) FROM orders GROUP BY id",
    "SELECT count(*) FROM orders o JOIN items i ON i.up IS NOT DISTINCT FROM o.id",
    "SELECT up, x, count(*) OVER (PARTITION BY up), count(*) OVER (PARTITION BY id) FROM items",
    "SELECT id FROM orders o WHERE NOT EXISTS (SELECT 1 FROM items WHERE up = o.id AND x > 3)",
    "SELECT a.up, count(DISTINCT b.x) FROM items a JOIN items b ON a.up = b.up GROUP BY 1",
    "SELECT count(*) FROM people p JOIN items i ON i.up = p.id",
];

const PRIVATE: &[&str] = &[
    "SELECT g, count(*), sum(x), max(x) FROM notes GROUP BY g",
    "SELECT count(*), avg(i.x) FROM orders o JOIN items i ON i.up = o.id WHERE o.x > 2",
    "SELECT count(*), sum(n) FROM (SELECT up, count(*) n FROM items GROUP BY up)",
    "SELECT count(*), count(i.x) FROM people p LEFT JOIN orders o ON o.up = p.id LEFT JOIN items i ON i.up = o.id",
    "SELECT count(*) FROM items WHERE x > (SELECT avg(x) FROM orders)",
];

/// The files of the tables, which three databases read.
struct Files<'a> {
    writer: &'a Embedded,
    folder: &'a Path,
    rng: ChaCha8Rng,
    /// An expression that makes a key of the number `#`.
    key: &'static str,
}

impl Files<'_> {
    /// Rows with new keys, of which some link to parents that are still to come.
    async fn write(&mut self, table: &str, file: usize, repeats_keys: bool) {
        let first = if repeats_keys { 0 } else { 60 * file };
        let mut values = Vec::new();
        for row in 0..60 {
            let id = if row == 0 || self.rng.random_ratio(1, 40) {
                "NULL".into()
            } else {
                (first + row).to_string()
            };
            let up = if row == 1 || self.rng.random_ratio(1, 30) {
                "NULL".into()
            } else {
                self.rng.random_range(0..150).to_string()
            };
            values.push(format!("({id}, {up}, 'g{}', {})", row % 2, self.rng.random_range(0..10)));
        }
        let [id, up] = ["id", "up"].map(|column| self.key.replace('#', column));
        let path = self.folder.join(table).join(format!("{file}.parquet"));
        drop(std::fs::remove_file(&path));
        let all = format!(
            "SELECT {id} id, {up} up, g, x FROM (VALUES {}) t(id, up, g, x)",
            values.join(", ")
        );
        rows(self.writer, &format!("COPY ({all}) TO '{}'", path.display())).await;
    }

    async fn change(&mut self) {
        let table = *TABLES.choose(&mut self.rng).unwrap();
        let files = files_under(&self.folder.join(table));
        let free = (0..)
            .find(|file| !files.iter().any(|path| path.ends_with(format!("{file}.parquet"))))
            .unwrap();
        match self.rng.random_range(0..7) {
            0 => self.write(table, free, true).await,
            1 => self.write(table, 0, false).await,
            2 if files.len() > 1 => std::fs::remove_file(files.iter().max().unwrap()).unwrap(),
            _ => self.write(table, free, false).await,
        }
    }

    fn declarations(&self) -> String {
        let mut script = String::new();
        for (index, table) in TABLES.iter().enumerate() {
            let folder = self.folder.join(table);
            script += &format!(
                "CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION '{}/';",
                folder.display()
            );
            script += &match index {
                0 => "ALTER TABLE people ADD PAC_KEY (id); ALTER TABLE people SET PU;".to_owned(),
                _ => format!(
                    "ALTER TABLE {table} ADD PAC_LINK (up) REFERENCES {} (id);",
                    TABLES[index - 1]
                ),
            };
        }
        script + "SET pac_seed = 3; SET pac_replay = false"
    }
}

async fn answers(db: &dyn Connection, level: &str) -> Vec<Result<Vec<Vec<String>>, String>> {
    let mut all = Vec::new();
    for (setting, queries) in [
        ("SET pac_output = 'exact'".to_owned(), EXACT),
        (format!("RESET pac_output; SET pac_level = '{level}'"), PRIVATE),
    ] {
        rows(db, &setting).await;
        for query in queries {
            all.push(sorted_rows(db, query).await);
        }
    }
    all
}

async fn is_fresh(db: &dyn Connection) -> bool {
    rows(db, "SHOW LAYOUTS").await[0][3] == "true"
}

#[test]
fn changing_files_give_the_same_rows_with_and_without_a_layout() {
    run(async {
        let seeds = if is_thorough() { 12 } else { 2 };
        for seed in 0..seeds {
            let folder = TempDir::new().unwrap();
            let plain = embedded().await;
            let laid_out = embedded().await;
            let cached = embedded().await;
            let key = ["CAST(# AS BIGINT)", "'a key that is no number ' || #"][seed as usize % 2];
            let rng = ChaCha8Rng::seed_from_u64(seed);
            let mut files = Files { writer: &plain, folder: folder.path(), rng, key };
            for table in TABLES {
                files.write(table, 0, false).await;
            }
            for db in [&plain, &laid_out, &cached] {
                rows(db, &files.declarations()).await;
            }
            rows(
                &laid_out,
                &format!("CREATE LAYOUT ON people BUCKETS {}", [5, 16, 200][seed as usize % 3]),
            )
            .await;
            rows(&cached, &TABLES.map(|table| format!("CACHE TABLE {table}")).join(";")).await;
            let mut refreshes = 0;
            for (step, level) in
                ["paper", "guarded", "dp", "strict"].into_iter().cycle().take(5).enumerate()
            {
                let expected = answers(&plain, level).await;
                assert!(expected[..EXACT.len() + 4].iter().all(Result::is_ok), "{expected:?}");
                let assert_same = |found: Vec<_>, form: &str| {
                    for ((query, found), expected) in
                        EXACT.iter().chain(PRIVATE).zip(found).zip(&expected)
                    {
                        assert_eq!(&found, expected, "seed {seed}, step {step}, {form}: {query}");
                    }
                };
                if !is_fresh(&laid_out).await {
                    refreshes += 1;
                    assert_same(answers(&laid_out, level).await, "stale");
                    rows(&laid_out, "REFRESH LAYOUT ON people").await;
                }
                assert!(is_fresh(&laid_out).await);
                assert_same(answers(&laid_out, level).await, "layout");
                assert_same(answers(&cached, level).await, "cached");
                files.change().await;
                files.change().await;
            }
            assert!(refreshes > 1);
            assert_no_untuned_job(&laid_out).await;
        }
    });
}

async fn explained(db: &dyn Connection, query: &str) -> String {
    rows(db, &format!("EXPLAIN ANALYZE {query}")).await.concat().concat()
}

#[test]
fn tpch_gives_the_same_rows_from_files_a_cache_and_a_layout_on_executors() {
    run(async {
        let (cluster, _folder) = cluster().await;
        let remote = cluster.admin().await.unwrap();
        let plain = embedded().await;
        let cached = embedded().await;
        let all: [&dyn Connection; 3] = [&plain, &cached, &remote];
        for db in all {
            load_tpch(db).await;
        }
        rows(&cached, &tpch::TABLES.map(|table| format!("CACHE TABLE {table}")).join(";")).await;
        rows(&remote, "CREATE LAYOUT ON customer; CACHE TABLE orders").await;
        for level in ["guarded", "dp"] {
            let step = if is_thorough() || level == "guarded" { 1 } else { 4 };
            for number in PRIVATE_TPCH.into_iter().step_by(step) {
                let script =
                    format!("SET pac_seed = 9; SET pac_level = '{level}'; {}", tpch::query(number));
                let expected = rows(&plain, &script).await;
                assert_eq!(rows(&cached, &script).await, expected, "Q{number} at {level}, cached");
                assert_eq!(
                    rows(&remote, &script).await,
                    expected,
                    "Q{number} at {level}, on executors"
                );
            }
        }
        rows(&remote, "SET pac_output = 'exact'").await;
        for number in [1, 4, 5, 6, 12, 13, 15, 17, 21] {
            let plan = explained(&remote, &tpch::query(number)).await;
            assert!(plan.contains("Shares: jobs=2"), "Q{number}:\n{plan}");
        }
        assert_no_untuned_job(&cached).await;
    });
}

const PEOPLE: &str = "CREATE PU TABLE people (id BIGINT, PAC_KEY (id));
    CREATE TABLE visits (person BIGINT, day INT, PAC_LINK (person) REFERENCES people (id));
    INSERT INTO people SELECT * FROM generate_series(1, 500);
    INSERT INTO visits SELECT n % 500, 0 FROM generate_series(1, 5000) t(n);
    CREATE LAYOUT ON people";

async fn stored_parts(db: &Embedded) -> Vec<String> {
    let location = rows(db, "SHOW LAYOUTS").await.swap_remove(0).swap_remove(4);
    parts_in(db, &location).await
}

async fn parts_in(db: &Embedded, location: &str) -> Vec<String> {
    rows(db, "VACUUM").await;
    let mut parts: Vec<String> = std::fs::read_dir(location)
        .unwrap()
        .map(|part| format!("{:?}", part.unwrap().file_name()))
        .collect();
    parts.sort();
    parts
}

#[test]
fn a_refresh_writes_only_new_rows_and_keeps_the_parts_few() {
    run(async {
        let db = embedded().await;
        rows(&db, &format!("{PEOPLE}; SET pac_output = 'exact'")).await;
        let first = stored_parts(&db).await;
        rows(&db, "REFRESH LAYOUT ON people").await;
        assert_eq!(stored_parts(&db).await, first);
        for day in 1..=20 {
            rows(&db, &format!("INSERT INTO visits VALUES ({day}, {day}), (NULL, {day}); REFRESH LAYOUT ON people")).await;
            let parts = stored_parts(&db).await;
            assert!(
                first.iter().all(|part| parts.contains(part)) && parts.len() <= 10,
                "{parts:?}"
            );
        }
        let query = "SELECT count(*), count(person), sum(day) FROM visits";
        assert_eq!(rows(&db, query).await, [["5040", "5020", "420"]]);
        assert!(explained(&db, query).await.contains("ChunkScan: layout"));
    });
}

#[test]
fn no_copy_outlasts_its_rows() {
    run(async {
        let notes = "CREATE TABLE notes (day INT, PAC_LINK (day) REFERENCES visits (day)); REFRESH LAYOUT ON people";
        let endings = [
            ("DROP LAYOUT ON people", 0),
            ("DROP TABLE visits", 1),
            ("DROP TABLE visits, people", 0),
            ("INSERT OVERWRITE visits VALUES (1, 1)", 1),
            ("CREATE OR REPLACE TABLE visits (person BIGINT, day INT)", 1),
            ("ALTER TABLE visits DROP PAC_LINK", 1),
            ("ALTER TABLE visits ADD PROTECTED (day)", 2),
            (&format!("{notes}; INSERT OVERWRITE people VALUES (1)"), 2),
            (&format!("{notes}; INSERT OVERWRITE visits VALUES (1, 1)"), 1),
        ];
        for (statement, parts) in endings {
            let db = embedded().await;
            let location =
                rows(&db, &format!("{PEOPLE}; SHOW LAYOUTS")).await.swap_remove(0).swap_remove(4);
            rows(&db, statement).await;
            assert_eq!(parts_in(&db, &location).await.len(), parts, "{statement}");
        }
    });
}

#[test]
fn a_running_query_finishes_on_the_layout_that_it_began_with() {
    run(async {
        let db = embedded().await;
        rows(
            &db,
            &format!("{PEOPLE}; SET pac_output = 'exact'; SET datafusion.execution.batch_size = 1"),
        )
        .await;
        let unread = db.query("SELECT day FROM visits").await.unwrap();
        rows(&db, "DROP LAYOUT ON people; VACUUM").await;
        assert_eq!(
            unread.collect().await.unwrap().iter().map(|batch| batch.num_rows()).sum::<usize>(),
            5000
        );
    });
}

#[test]
fn a_layout_whose_files_are_gone_is_stale_until_it_is_refreshed() {
    run(async {
        let db = embedded().await;
        rows(&db, &format!("{PEOPLE}; SET pac_output = 'exact'")).await;
        let warehouse = rows(
            &db,
            "INSERT INTO people VALUES (501); INSERT INTO visits VALUES (1, 1); SHOW LAYOUTS",
        )
        .await;
        std::fs::remove_dir_all(&warehouse[0][4]).unwrap();
        rows(&db, "REFRESH LAYOUT ON people").await;
        assert!(is_fresh(&db).await);
        assert_eq!(rows(&db, "SELECT count(*), sum(day) FROM visits").await, [["5001", "1"]]);
    });
}

#[test]
fn a_filter_on_time_reads_the_few_source_files_that_it_needs() {
    run(async {
        let db = embedded().await;
        let days = (1..=12).map(|day| {
            format!("INSERT INTO visits SELECT n % 500, {day} FROM generate_series(1, 5000) t(n);")
        });
        rows(&db, &format!("{PEOPLE}; {} REFRESH LAYOUT ON people", days.collect::<String>()))
            .await;
        rows(&db, "SET pac_output = 'exact'").await;
        for (filter, reads_layout) in [("day = 3", false), ("day > 3", true)] {
            let plan = explained(&db, &format!("SELECT count(*) FROM visits WHERE {filter}")).await;
            assert_eq!(plan.contains("ChunkScan"), reads_layout, "{filter}:\n{plan}");
        }
    });
}

#[test]
fn one_unit_with_half_the_rows_fits_into_little_memory() {
    run(async {
        let db = Embedded::open(Config { memory_limit: 24 << 20, ..Config::in_memory().unwrap() })
            .await
            .unwrap();
        let skewed = "SELECT CASE WHEN n % 2 = 0 THEN 7 ELSE n % 500 END, n FROM generate_series(1, 1200000) t(n)";
        rows(&db, &format!("{PEOPLE}; DROP LAYOUT ON people; INSERT OVERWRITE visits {skewed}; SET pac_seed = 1")).await;
        let queries = [
            "SELECT count(*), sum(day), max(day) FROM visits JOIN people ON person = id",
            "SELECT sum(n), max(n) FROM (SELECT count(*) n FROM visits GROUP BY person, day)",
        ];
        let mut expected = Vec::new();
        for query in queries {
            expected.push(rows(&db, query).await);
        }
        rows(&db, "CREATE LAYOUT ON people BUCKETS 300").await;
        for (query, expected) in queries.iter().zip(expected) {
            assert_eq!(rows(&db, query).await, expected, "{query}");
        }
    });
}

#[test]
fn an_executor_keeps_the_columns_of_a_cached_table() {
    run(async {
        let (launcher, _folder) = launcher();
        let cluster = LocalCluster::start(launcher, 1, &[]).await.unwrap();
        let admin = cluster.admin().await.unwrap();
        let shown = rows(
            &admin,
            &format!("{PEOPLE}; CACHE TABLE visits; SET pac_output = 'exact'; SHOW LAYOUTS"),
        )
        .await;
        let query = "SELECT sum(person) FROM visits";
        assert_eq!(rows(&admin, query).await, [["1247500"]]);
        for file in files_under(Path::new(&shown[0][4]))
            .iter()
            .filter(|file| !file.ends_with("manifest.json"))
        {
            std::fs::remove_file(file).unwrap();
        }
        assert_eq!(rows(&admin, query).await, [["1247500"]]);
        rows(&admin, "UNCACHE TABLE visits").await;
        assert!(admin.rows(query).await.is_err());
    });
}

async fn finished_tasks(admin: &dyn Connection) -> u64 {
    // Executors report with their next poll.
    tokio::time::sleep(Duration::from_millis(500)).await;
    rows(admin, "SHOW EXECUTORS").await.iter().map(|row| row[4].parse::<u64>().unwrap()).sum()
}

#[test]
fn all_shares_see_one_random_input_and_no_value_decides_how_dp_runs() {
    run(async {
        let (cluster, _folder) = cluster().await;
        let admin = cluster.admin().await.unwrap();
        let picks = "CREATE PUBLIC TABLE picks AS SELECT * FROM generate_series(0, 49) t(n)";
        rows(&admin, &format!("{PEOPLE}; {picks}; SET pac_level = 'dp'")).await;
        let mut tasks = vec![finished_tasks(&admin).await];
        for bound in [-1, 1] {
            rows(&admin, &format!("SELECT count(*) FROM visits WHERE day > {bound}")).await;
            tasks.push(finished_tasks(&admin).await);
        }
        assert_eq!([tasks[1] - tasks[0], tasks[2] - tasks[1]], [2, 2]);

        let query = "SET pac_output = 'exact'; SELECT count(*) FROM (SELECT * FROM picks ORDER BY random() LIMIT 3)
            JOIN visits ON person % 50 = n GROUP BY n";
        assert_eq!(rows(&admin, query).await, [["100"]; 3]);
    });
}

#[test]
fn a_layout_of_the_most_buckets_holds_all_rows() {
    run(async {
        let db = embedded().await;
        rows(&db, &format!("{PEOPLE}; DROP LAYOUT ON people; INSERT INTO people SELECT * FROM generate_series(501, 3000)")).await;
        rows(&db, "CREATE LAYOUT ON people BUCKETS 65536; SET pac_output = 'exact'").await;
        assert_eq!(
            rows(&db, "SELECT count(DISTINCT id), sum(id) FROM people").await,
            [["3000", "4501500"]]
        );
    });
}

#[test]
fn a_layout_is_made_though_the_parents_keys_do_not_fit_into_memory() {
    run(async {
        let config = Config { memory_limit: 96 << 20, ..Config::in_memory().unwrap() };
        let db = Embedded::open(config).await.unwrap();
        let keys = "SELECT n % 500 person, repeat('x', 150) || n AS k FROM generate_series(1, 400000) t(n)";
        let setup = format!(
            "{PEOPLE}; CREATE TABLE orders (person BIGINT, k TEXT, PAC_LINK (person) REFERENCES people (id));
            CREATE TABLE items (k TEXT, PAC_LINK (k) REFERENCES orders (k));
            INSERT INTO orders {keys}; INSERT INTO items SELECT k FROM ({keys}); SET pac_output = 'exact'"
        );
        rows(&db, &setup).await;
        let query = "SELECT count(*), sum(person) FROM items JOIN orders USING (k)";
        assert!(db.rows(query).await.unwrap_err().to_string().contains("more memory"));
        rows(&db, "DROP LAYOUT ON people; CREATE LAYOUT ON people BUCKETS 64").await;
        assert_eq!(rows(&db, query).await, [["400000", "99800000"]]);
    });
}
