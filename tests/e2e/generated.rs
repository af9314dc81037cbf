//! The oracle on a small, awkward schema: NULL keys, dangling links, a composite link and an empty table.
//!
//! In a query, `{a|b}` is `a` for pacflight and `b` for the plain runs.

use pacflight::Embedded;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::oracle::Oracle;
use crate::support::assert_no_untuned_job;
use crate::support::{cluster, embedded, is_thorough, rows, run, sorted_rows};

const SCHEMA: &str = "
CREATE PU TABLE u (id INT, grp TEXT, val BIGINT, pay DOUBLE, k INT, PAC_KEY (id), PROTECTED (pay));
CREATE TABLE o (k1 INT, k2 TEXT, uid BIGINT, amt DECIMAL(10, 2), kind INT, day DATE, PAC_LINK (uid) REFERENCES u (id));
CREATE TABLE i (k1 BIGINT, k2 TEXT, qty INT, tag TEXT, PAC_LINK (k1, k2) REFERENCES o (k1, k2));
CREATE TABLE e (uid INT, x INT, PAC_LINK (uid) REFERENCES u (id));
CREATE TABLE p (k INT, name TEXT, w INT);
INSERT INTO u SELECT nullif(n, 7), CASE WHEN n % 9 > 0 THEN 'g' || (n % 3) END, nullif(n * 37 % 23, 5), n * 13 % 17 / 4.0, n * n % 7 FROM generate_series(1, 24) t(n);
INSERT INTO o SELECT n % 20, 'x' || (n / 20), nullif(n * n % 29, 4), nullif(n * 53 % 41, 3) * 1.25 - 9, nullif(n % 5, 4), DATE '2024-01-01' + n * 7 % 90 FROM generate_series(1, 55) t(n);
INSERT INTO i SELECT nullif(n * 7 % 22, 2), 'x' || (n % 4), nullif(n * 11 % 13, 1), 't' || (n % 3) FROM generate_series(1, 90) t(n);
INSERT INTO p VALUES (0, 'zero', 3), (1, 'one', 8), (1, 'uno', 15), (2, 'two', NULL), (3, 'three', 20), (9, 'nine', 1), (NULL, 'none', 5)";

const TABLES: [(&str, &str); 5] = [
    ("u", "SELECT *, pac_hash(id) AS mask FROM u"),
    ("o", "SELECT *, pac_hash(uid) AS mask FROM o"),
    ("i", "SELECT i.*, pac_hash(uid) AS mask FROM i JOIN o ON i.k1 = o.k1 AND i.k2 = o.k2"),
    ("e", "SELECT *, pac_hash(uid) AS mask FROM e"),
    ("p", "SELECT * FROM p"),
];

/// Owned rows, each with the unit `id`, keys `a` (text) and `b`, and numbers `x` and `y`.
const SOURCES: &[&str] = &[
    "SELECT id, grp a, k b, val x, pay y FROM u",
    "SELECT uid id, 'o' a, kind b, amt x, kind y FROM o",
    "SELECT id, grp a, kind b, amt x, pay y FROM u JOIN o ON id = uid",
    "SELECT id, tag a, kind b, qty x, amt y FROM i, u, o WHERE id = uid AND i.k2 = o.k2 AND o.k1 = i.k1",
    "SELECT id, grp a, kind b, amt x, val y FROM u LEFT JOIN o ON id = uid AND amt > 5",
    "SELECT uid id, grp a, kind b, val x, amt y FROM u RIGHT JOIN o ON id = uid",
    "SELECT uid id, tag a, kind b, qty x, amt y FROM o LEFT JOIN i ON i.k1 = o.k1 AND i.k2 = o.k2",
    "SELECT id, name a, u.k b, w x, val y FROM u JOIN p ON u.k = p.k",
    "SELECT id, name a, u.k b, w x, val y FROM u LEFT JOIN p ON u.k = p.k AND w < val",
    "SELECT id, grp a, x b, x, val y FROM u LEFT JOIN e ON id = uid",
    "SELECT uid id, 'n' a, CAST(count(*) AS INT) b, sum(amt) x, max(kind) y FROM o GROUP BY uid",
    "SELECT id, grp a, k b, val x, k y FROM u UNION ALL SELECT uid, 'o', kind, kind x, kind y FROM o",
    "SELECT o1.uid id, 's' a, o1.kind b, o2.amt x, o1.amt y FROM o o1 JOIN o o2 ON o1.uid = o2.uid AND o1.day < o2.day",
    "SELECT uid id, 'w' a, CAST(rank() OVER (PARTITION BY uid ORDER BY day) AS INT) b, sum(amt) OVER (PARTITION BY uid) x, kind y FROM o",
    "SELECT id, grp a, k b, (SELECT count(*) FROM o WHERE uid = id) x, val y FROM u",
    "SELECT uid id, 'd' a, kind b, amt x, kind y FROM (SELECT DISTINCT ON (uid) * FROM o ORDER BY uid, day, k1)",
    "SELECT id, grp a, k b, x, val y FROM {u, UNNEST(make_array(val, u.k)) t(x)|(SELECT *, unnest(make_array(val, k)) x FROM u)}",
    "{SELECT id, grp a, k b, x, val y FROM u, LATERAL (SELECT sum(amt) x FROM o WHERE uid = id AND amt > val)|SELECT id, grp a, k b, sum(amt) x, val y FROM u LEFT JOIN o ON uid = id AND amt > val GROUP BY id, grp, k, val}",
    "SELECT id, grp a, k b, val - max(val) OVER (PARTITION BY grp) x, pay y FROM u",
];

const FILTERS: &[&str] = &[
    "true",
    "true",
    "x > 6 OR y IS NULL",
    "x > (SELECT avg(val) FROM u)",
    "x * 9 < (SELECT {|2 * }count(*) FROM o WHERE kind > 0) + y",
    "x >= (SELECT avg(amt) - 8 FROM o WHERE o.kind = s.b)",
    "y < (SELECT {|2 * }count(*) FROM u WHERE u.k = s.b)",
    "x > (SELECT min(w) FROM p)",
    "x > coalesce((SELECT max(x) FROM e), 2)",
    "EXISTS (SELECT 1 FROM o WHERE o.uid = s.id AND kind > 1)",
    "NOT EXISTS (SELECT 1 FROM o WHERE o.uid = s.id AND amt > (SELECT avg(amt) FROM o))",
    "id IN (SELECT uid FROM o WHERE amt > 20) OR y > 2",
    "id NOT IN (SELECT uid FROM o WHERE kind = 2)",
    "b IN (SELECT k FROM p WHERE w > 4)",
    "b IN (SELECT kind FROM o GROUP BY kind HAVING {|2 * }sum(amt) > 150)",
    "b NOT IN (SELECT kind FROM o WHERE amt > 33 GROUP BY kind)",
    "x < 3 OR EXISTS (SELECT 1 FROM (SELECT k, max(val) m FROM u GROUP BY k) g WHERE g.k = s.b AND m > 15)",
];

const AGGREGATES: &[&str] = &[
    "{|2 * }count(*)",
    "{|2 * }count(x)",
    "{|2 * }sum(x)",
    "{|2 * }sum(y) FILTER (WHERE b > 1)",
    "{|2 * }sum(CASE WHEN y > 2 THEN x ELSE 1 END)",
    "avg(x)",
    "avg(y)",
    "min(x)",
    "max(y)",
    "max(x) - min(x) + {|2 * }count(y)",
    "CAST(sum(x) AS DOUBLE) / nullif(count(y), 0)",
    "coalesce({|2 * }sum(x), -1)",
    "var_pop(x)",
    "stddev(y)",
    "covar_samp(x, y)",
    "median(CAST(x AS DOUBLE))",
    "CASE WHEN bool_or(x > 18) THEN 1 ELSE 0 END",
];

/// `$` is an aggregate with the columns `g`, `v` and `w`.
const TOPS: &[&str] = &[
    "$",
    "$",
    "$",
    "SELECT * FROM ($) WHERE v > 7.01",
    "SELECT g, CASE WHEN v > w + 0.001 THEN 'more' ELSE 'less' END FROM ($)",
    "SELECT count(*), sum(v), max(w), avg(g) FROM ($)",
    "SELECT g % 2, min(v), count(w) FROM ($) WHERE w > 3.01 GROUP BY 1",
    "SELECT name, v, w2 FROM p JOIN (SELECT g, v, w w2 FROM ($)) ON g = k",
    "SELECT name, coalesce(v, 0) FROM p LEFT JOIN (SELECT g, v FROM ($)) ON g = k AND v > w + 0.001",
    "SELECT name, g, v FROM p FULL JOIN (SELECT g, v FROM ($)) ON g = k",
    "SELECT name FROM p WHERE k IN (SELECT g FROM ($) WHERE v > 5.01)",
    "SELECT name FROM p WHERE NOT EXISTS (SELECT 1 FROM ($) t WHERE g = k AND v > p.w + 0.001)",
    "SELECT g, CAST(v AS DOUBLE) FROM ($) UNION ALL SELECT k, w FROM p UNION ALL SELECT 5, avg(val) FROM u",
    "SELECT g, v - (SELECT avg(qty) FROM i) FROM ($)",
];

/// Shapes that the generator does not make.
const FIXED: &[&str] = &[
    "SELECT tag, {|2 * }count(*), {|2 * }sum(qty) FROM i GROUP BY tag",
    "SELECT {|2 * }count(*), max(x), avg(x) FROM e",
    "SELECT min(day), max(day) - min(day) FROM o",
    "SELECT DISTINCT grp, k FROM u",
    "SELECT grp FROM u UNION SELECT tag FROM i",
    "SELECT k FROM u INTERSECT SELECT kind FROM o",
    "SELECT k FROM p EXCEPT SELECT kind FROM o WHERE amt > 30",
    "SELECT name FROM p WHERE EXISTS (SELECT 1 FROM u WHERE u.k = p.k AND val > w)",
    "SELECT name FROM p WHERE k NOT IN (SELECT kind FROM o WHERE amt > 30)",
    "SELECT name FROM p WHERE w > 10 OR k IN (SELECT kind FROM o WHERE amt > 35)",
    "SELECT count(*) FROM p WHERE EXISTS (SELECT 1 FROM u WHERE val > 21)",
    "SELECT name, {|2 * }count(id), {|2 * }sum(val), avg(w), {count(*)|sum(CASE WHEN id IS NULL THEN 1 ELSE 2 END)} FROM p LEFT JOIN u ON u.k = p.k GROUP BY name",
    "SELECT name, {|2 * }sum(amt) FROM p LEFT JOIN u ON u.k = p.k AND val > w LEFT JOIN o ON uid = id GROUP BY name",
    "SELECT grp, kind, {|2 * }count(*) FROM u FULL JOIN o ON id = uid AND amt > 20 GROUP BY 1, 2",
    "SELECT name, {|2 * }count(id), {sum(w)|sum(w * CASE WHEN id IS NULL THEN 1 ELSE 2 END)} FROM u FULL JOIN p ON u.k = p.k GROUP BY name",
    "SELECT grp, {|2 * }count(DISTINCT id), {|2 * }sum(DISTINCT id), avg(DISTINCT id) FROM u JOIN o ON id = uid GROUP BY grp",
    "SELECT count(DISTINCT n) FROM (SELECT count(*) n FROM o GROUP BY kind)",
    "SELECT {|2 * }count(*), max(n) FROM (SELECT count(*) n FROM i GROUP BY k1, k2)",
    "SELECT avg(n), {|2 * }sum(n) FROM (SELECT count(*) n FROM o WHERE amt > (SELECT avg(amt) FROM o) GROUP BY uid)",
    "SELECT max(d), avg(r) FROM (SELECT amt - (SELECT avg(val) FROM u) d, rank() OVER (PARTITION BY uid ORDER BY day) r FROM o)",
    "SELECT grp, {|2 * }count(amt) FROM u LEFT JOIN (SELECT * FROM o WHERE amt > (SELECT avg(amt) FROM o)) ON uid = id GROUP BY grp",
    "SELECT grp, k, grouping(grp, k), {|2 * }sum(val) FROM u GROUP BY CUBE (grp, k)",
    "SELECT grp, k, avg(val) FROM u GROUP BY ROLLUP (grp, k) HAVING {|2 * }count(*) > 2",
    "SELECT percentile_cont(0.25) WITHIN GROUP (ORDER BY pay DESC), corr(val, pay), var(pay) FROM u",
    "SELECT a.k, b.kind, n + m FROM (SELECT k, {|2 * }count(*) n FROM u GROUP BY k) a FULL JOIN (SELECT kind, max(amt) m FROM o GROUP BY kind) b ON k = kind",
    "SELECT grp, {|2 * }count(*) FROM u WHERE val = (SELECT max(val) FROM u) GROUP BY grp",
    "SELECT pay > 2, pay IS NULL, {|2 * }count(*) FROM u GROUP BY 1, 2",
    "SELECT avg(share) FROM (SELECT amt / ({|2 * }count(*) OVER ()) share FROM o)",
    "SELECT first, {count_if(n > 2)|2 * sum(CAST(n > 2 AS INT))} FROM (SELECT {arg_min(kind, day)|first_value(kind ORDER BY day) FILTER (WHERE kind IS NOT NULL)} first, count(*) n FROM o GROUP BY uid) GROUP BY 1",
    "{SELECT * FROM (SELECT grp, k, val FROM u) PIVOT (max(val) FOR k IN (1, 4))|SELECT grp, max(val) FILTER (WHERE k = 1), max(val) FILTER (WHERE k = 4) FROM u GROUP BY grp}",
    "SELECT {concat('[', kind, ']') ->> 0|CAST(kind AS TEXT)}, avg(amt) FROM o GROUP BY 1",
    "{SELECT avg((SELECT count(*) FROM p WHERE w < val)) FROM u|SELECT avg(n) FROM (SELECT count(w) n FROM u LEFT JOIN p ON w < val GROUP BY id)}",
    "{SELECT avg(amt) FROM o WHERE (uid, day) IN (SELECT uid, min(day) FROM o GROUP BY 1)|SELECT avg(amt) FROM o NATURAL JOIN (SELECT uid, min(day) AS day FROM o GROUP BY 1) f}",
    "WITH t AS (SELECT k, {|2 * }count(*) n FROM u GROUP BY k) {SELECT k, (SELECT sum(n) FROM t b WHERE b.k <= t.k) FROM t|SELECT t.k, sum(b.n) FROM t LEFT JOIN t b ON b.k <= t.k GROUP BY 1}",
    "SELECT kind, 100 / {(count(*) - 10)|nullif(2 * count(*) - 10, 0)} FROM o GROUP BY kind",
];

fn generate(rng: &mut ChaCha8Rng) -> String {
    let mut pick = |from: &[&'static str]| *from.choose(rng).unwrap();
    let (source, filter, top, v, w) =
        (pick(SOURCES), pick(FILTERS), pick(TOPS), pick(AGGREGATES), pick(AGGREGATES));
    let (key, group_by) =
        [("1", ""), ("b", "GROUP BY b"), ("b", "GROUP BY b, a")][rng.random_range(0..3)];
    top.replace(
        '$',
        &format!("SELECT {key} g, {v} v, {w} w FROM ({source}) s WHERE {filter} {group_by}"),
    )
}

fn side(template: &str, index: usize) -> String {
    template
        .split(['{', '}'])
        .enumerate()
        .map(
            |(position, part)| {
                if position % 2 == 1 { part.split('|').nth(index).unwrap() } else { part }
            },
        )
        .collect()
}

async fn check_all(seed: u64, setup: &str, queries: Vec<String>) {
    let db = embedded().await;
    rows(&db, &format!("{SCHEMA}; {setup}")).await;
    let oracle = Oracle::new(Embedded(db.0.clone()), seed, &TABLES).await;
    let mut failures = Vec::new();
    let mut with_rows = 0;
    for query in &queries {
        match oracle.check(&side(query, 0), &side(query, 1)).await {
            Ok(compared) => with_rows += usize::from(compared > 0),
            Err(failure) => failures.push(failure),
        }
    }
    assert!(
        failures.is_empty(),
        "{} of {} failed:\n\n{}",
        failures.len(),
        queries.len(),
        failures.join("\n\n")
    );
    assert_no_untuned_job(&db).await;
    assert!(with_rows * 10 >= queries.len() * 8, "only {with_rows} results had rows");
}

fn generated(seed: u64, count: usize) -> Vec<String> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let count = if is_thorough() { 5 * count } else { count };
    (0..count).map(|_| generate(&mut rng)).collect()
}

#[test]
fn fixed_shapes_equal_64_plain_runs() {
    run(check_all(1, "", FIXED.iter().map(ToString::to_string).collect()));
}

#[test]
fn generated_queries_equal_64_plain_runs() {
    run(check_all(2, "", generated(2, 100)));
}

#[test]
fn cached_tables_change_no_lane() {
    let queries = FIXED.iter().map(ToString::to_string).chain(generated(3, 30)).collect();
    run(check_all(
        3,
        "CACHE TABLE u; CACHE TABLE o; CACHE TABLE i; CACHE TABLE e; CACHE TABLE p",
        queries,
    ));
}

#[test]
fn a_layout_changes_no_lane() {
    let queries = FIXED.iter().map(ToString::to_string).chain(generated(4, 20)).collect();
    run(check_all(4, "CREATE LAYOUT ON u BUCKETS 3", queries));
}

#[test]
fn a_layout_on_a_cluster_changes_no_released_row() {
    run(async {
        let (cluster, _folder) = cluster().await;
        let remote = cluster.admin().await.unwrap();
        let local = embedded().await;
        // With so few units, the guards would leave no group.
        let setup = format!("{SCHEMA}; SET pac_seed = 5; SET pac_level = 'paper'");
        rows(&local, &setup).await;
        rows(&remote, &format!("{setup}; CREATE LAYOUT ON u")).await;
        let mut answered = 0;
        for query in FIXED.iter().map(ToString::to_string).chain(generated(5, 20)) {
            let query = side(&query, 0);
            let expected = sorted_rows(&local, &query).await;
            assert_eq!(sorted_rows(&remote, &query).await, expected, "{query}");
            answered += usize::from(expected.is_ok_and(|rows| !rows.is_empty()));
        }
        assert!(answered > 30, "only {answered} results had rows");
    });
}
