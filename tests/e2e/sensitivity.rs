//! At `dp`, the jobs of generated queries differ between neighbouring databases by one bounded unit.
//!
//! Both sides get the same hash key and the same earlier releases, but other orders and partitions.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use async_trait::async_trait;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::TryStreamExt;
use num_bigint::BigInt;
use num_traits::{FromPrimitive, Signed};
use pac_common::Result;
use pac_core::Secrets;
use pac_core::dp::{Entry, Tally, bins};
use pac_exec::Resources;
use pac_sql::policy::{Amount, Declared, Link, Policy, TablePolicy};
use pac_sql::{
    Claim, Compiled, Governed, Ledger, Level, Payment, Privacy, PrivateQuery, Runner, TableScans,
    Verified, verify_job,
};
use pac_storage::warehouse::Warehouse;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::run;

const QUERIES: u64 = 120;
const ADDED: i64 = 99;
const FLOATS: [f64; 10] = [0.1, 0.2, 0.3, 1e16, -1e16, 0.0, -0.0, 7.0, f64::NAN, f64::INFINITY];

/// Each gives the columns `unit`, `k`, `n` and `x`.
const SOURCES: [&str; 29] = [
    // DataFusion takes `x` for a constant, though it has both zeros.
    "SELECT parent unit, CAST(nth_value(x, 1) AS TEXT) k, count(*) n, 1e0 x FROM orders WHERE x = 0 GROUP BY 1",
    "SELECT parent unit, k, row_number() OVER (PARTITION BY parent, CAST(x AS TEXT) ORDER BY n) n, x FROM orders WHERE x = 0",
    "SELECT id unit, k, n, x FROM people",
    "SELECT parent unit, k, n, x FROM orders",
    "SELECT o.parent unit, i.k, o.n, i.x FROM items i JOIN orders o ON i.parent = o.id",
    "SELECT p.id unit, p.k, o.n, o.x FROM people p LEFT JOIN orders o ON o.parent = p.id",
    "SELECT a.parent unit, a.k, b.n, a.x - b.x x FROM orders a JOIN orders b ON a.parent = b.parent AND a.n <= b.n",
    "SELECT parent unit, k, n, x FROM orders a WHERE EXISTS (SELECT 1 FROM orders b WHERE a.parent = b.parent AND a.n < b.n)",
    "SELECT parent unit, k, n, x FROM orders UNION ALL SELECT id, k, n, x FROM people",
    "SELECT parent unit, min(k) k, count(*) n, sum(x) x FROM orders GROUP BY parent",
    "SELECT parent unit, first_value(k ORDER BY n) k, any_value(n) n, avg(x) + var_pop(x) + max(x) x FROM orders GROUP BY parent",
    "SELECT parent unit, string_agg(k, '') k, ascii(md5(CAST(sum(x) AS TEXT))) n, last_value(x) x FROM orders GROUP BY parent",
    "SELECT parent unit, CAST(x AS TEXT) k, count(*) n, x FROM orders GROUP BY parent, x",
    "SELECT parent unit, lag(k) OVER w k, row_number() OVER w n, sum(x) OVER w x FROM orders WINDOW w AS (PARTITION BY parent ORDER BY n)",
    // Which side of the join is built changes with the added unit, and only the other keeps its order.
    "SELECT unit, a.k, row_number() OVER (PARTITION BY unit) * r + coalesce(s.n, 0) n, a.x FROM (SELECT parent unit, k, x, row_number() OVER (PARTITION BY parent ORDER BY n DESC) r FROM orders) a JOIN steps s ON CAST(s.id AS BIGINT) = r",
    "SELECT a.parent unit, a.k, b.n, b.x FROM orders a JOIN items c ON c.parent = a.id LEFT JOIN items b ON b.parent = a.id AND b.n > c.n",
    "SELECT o.parent unit, c.k, c.n, o.x FROM codes c JOIN orders o ON c.n >= o.n",
    "SELECT o.parent unit, c.k, o.n, o.x + c.x x FROM codes c LEFT JOIN orders o ON c.k = o.k",
    "SELECT o.parent unit, o.k, c.n, o.x FROM codes c FULL JOIN orders o ON c.k = o.k AND c.n = o.n",
    "SELECT parent unit, k, n, x FROM orders WHERE n > (SELECT avg(n) FROM people)",
    "SELECT id unit, k, 100 / n n, (SELECT o.x FROM orders o WHERE o.parent = p.id AND o.n = 1) x FROM people p",
    "SELECT DISTINCT ON (parent) parent unit, k, n, x FROM orders ORDER BY parent, n",
    "SELECT parent unit, k, i n, x FROM orders, UNNEST(make_array(n, n % 3, 7)) t(i)",
    "SELECT id unit, k, t.n, t.x FROM people p, LATERAL (SELECT count(*) n, sum(x) x FROM orders o WHERE o.parent = p.id AND o.n <= p.n) t",
    "SELECT parent unit, k, (SELECT c.n FROM codes c WHERE c.id > o.n ORDER BY c.id LIMIT 1) n, x FROM orders o",
    "SELECT parent unit, k, ntile(3) OVER (ORDER BY n DESC) n, x FROM orders",
    "SELECT id unit, k, n, percent_rank() OVER (ORDER BY x) x FROM people",
    "SELECT parent unit, k, n, x - avg(n) OVER (PARTITION BY k) x FROM orders",
    "SELECT parent unit, json_unquote(json_at(concat('[', n, ', ', x, ']'), 1)) k, n / 2 n, x FROM orders",
];
const KEYS: [&str; 7] = ["", "", "k", "n, k", "x", "n > 1", "ROLLUP (k)"];
const CALLS: [&str; 16] = [
    "count(*)",
    "count(x)",
    "sum(n)",
    "sum(x)",
    "avg(x)",
    "sum(n * 4611686018427387904)",
    "count(DISTINCT unit)",
    "count(DISTINCT n)",
    "count(DISTINCT x)",
    "sum(DISTINCT x)",
    "median(x)",
    "max(x)",
    "min(n)",
    "stddev(n)",
    "bool_or(x > 1) FILTER (WHERE n > 0)",
    "max(k)",
];

#[derive(Clone)]
struct Row {
    id: i64,
    parent: i64,
    k: Option<&'static str>,
    n: Option<i64>,
    x: Option<f64>,
}

/// By table. Rows of `people`, `codes` and `steps` have no parent.
type Database = BTreeMap<&'static str, Vec<Row>>;

fn row(rng: &mut ChaCha8Rng, id: i64, parent: i64) -> Row {
    let is_odd = rng.random_bool(0.1);
    Row {
        id,
        parent,
        k: *[Some("a"), Some("b"), Some("c"), None].choose(rng).unwrap(),
        n: rng.random_bool(0.9).then(|| rng.random_range(0..4)),
        x: rng
            .random_bool(0.9)
            .then(|| *FLOATS[..if is_odd { 10 } else { 8 }].choose(rng).unwrap()),
    }
}

fn add_unit(database: &mut Database, rng: &mut ChaCha8Rng, unit: i64, orders: i64) {
    database.entry("people").or_default().push(row(rng, unit, 0));
    for order in (0..orders).map(|order| unit * 1000 + order) {
        database.entry("orders").or_default().push(row(rng, order, unit));
        for _ in 0..rng.random_range(1..3) {
            database.entry("items").or_default().push(row(rng, 0, order));
        }
    }
}

/// DataFusion with the database's tables, each shuffled into some partitions.
fn session(database: &Database, key: &DataType, rng: &mut ChaCha8Rng) -> SessionState {
    let batch = |rows: &[Row]| {
        let keys = |of: fn(&Row) -> i64| {
            cast(&Int64Array::from_iter_values(rows.iter().map(of)), key).unwrap()
        };
        let columns: [(&str, ArrayRef); 5] = [
            ("id", keys(|row| row.id)),
            ("parent", keys(|row| row.parent)),
            ("k", Arc::new(rows.iter().map(|row| row.k).collect::<StringArray>())),
            ("n", Arc::new(rows.iter().map(|row| row.n).collect::<Int64Array>())),
            ("x", Arc::new(rows.iter().map(|row| row.x).collect::<Float64Array>())),
        ];
        RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true)))
            .unwrap()
    };
    let schema = batch(&[]).schema();
    let mut tables = BTreeMap::<&str, Arc<dyn TableProvider>>::new();
    for (name, rows) in database {
        let mut rows = rows.clone();
        rows.shuffle(rng);
        let partitions =
            rows.chunks(rows.len().div_ceil(rng.random_range(1..4))).map(|rows| vec![batch(rows)]);
        tables.insert(
            name,
            Arc::new(MemTable::try_new(Arc::clone(&schema), partitions.collect()).unwrap()),
        );
    }
    let open = TablePolicy { protected: Some(Vec::new()), ..TablePolicy::default() };
    let child = |parent: &str| {
        let link = Link {
            columns: vec!["parent".into()],
            parent: parent.into(),
            parent_columns: vec!["id".into()],
        };
        TablePolicy { link: Some(link), ..open.clone() }
    };
    let unit = TablePolicy { declared: Declared::Unit, key: vec!["id".into()], ..open.clone() };
    let policies = [("people", unit), ("orders", child("people")), ("items", child("orders"))];
    let policy =
        Policy::from_iter(policies.map(|(name, own)| (name.to_owned(), Arc::clone(&schema), own)));

    let mut config =
        SessionConfig::new().with_target_partitions(rng.random_range(1..4)).with_batch_size(16);
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
    let context = SessionContext::new_with_state(pac_exec::session_state(config, Arc::default()));
    let scans =
        |name: &str| Ok(TableScans { plain: Arc::clone(&tables[name]), with_unit_keys: None });
    for (name, plain) in &tables {
        let governed = Governed::new(&policy, name, &scans).unwrap();
        context
            .register_table(*name, governed.map_or(Arc::clone(plain), |own| Arc::new(own) as _))
            .unwrap();
    }
    context.state()
}

/// One database, with the query compiled for it. It keeps the entries of its latest job.
struct Side {
    runner: pac_exec::Runner,
    query: PrivateQuery,
    entries: Mutex<Vec<RecordBatch>>,
}

#[async_trait]
impl Runner for Side {
    async fn run(&self, plan: Verified<'_>) -> Result<SendableRecordBatchStream> {
        let rows = self.runner.run(plan).await?;
        let schema = rows.schema();
        let batches: Vec<RecordBatch> = rows.try_collect().await?;
        self.entries.lock().unwrap().clone_from(&batches);
        Ok(Box::pin(MemoryStream::try_new(batches, schema, None)?))
    }
}

#[async_trait]
impl Ledger for Side {
    /// So much that small groups are released, and later phases have rows.
    async fn charge(&self, _: u64, _: &[Claim]) -> Result<Payment> {
        Ok(Payment { privacy: vec![Amount { rho: 1 << 45, delta: 1 << 40 }], cells_left: None })
    }
}

impl Side {
    async fn compile(state: SessionState, resources: &Resources, sql: &str) -> Result<Self> {
        let plan =
            pac_mends::plan(state.create_logical_plan(sql).await?, &state, &pac_sql::OuterRows)?;
        let privacy = Privacy { level: Level::Dp, ..Privacy::default() };
        let Compiled::Private(query) = pac_sql::compile(plan, &state, &privacy)? else {
            panic!("it is private")
        };
        Ok(Self {
            runner: pac_exec::Runner::new(resources.clone(), state),
            query,
            entries: Mutex::default(),
        })
    }

    /// The result of one stage, given those before it.
    async fn stage(&self, index: usize, earlier: &[Vec<RecordBatch>]) -> Result<Vec<RecordBatch>> {
        let stage = &self.query.stages[index];
        let mut plan = stage.plan.clone();
        let mut listed = &[][..];
        for (before, rows) in self.query.stages.iter().zip(earlier) {
            let table = MemTable::try_new(Arc::clone(&before.result.schema), vec![rows.clone()])?;
            plan = before.result.bind(plan, &(Arc::new(table) as _))?;
            listed = if stage.listed_keys().is_some_and(|list| list.index == before.result.index) {
                rows
            } else {
                listed
            };
        }
        if stage.is_public() {
            let rows: Vec<RecordBatch> = self.runner.run_public(&plan).await?.try_collect().await?;
            return rows.iter().map(|batch| stage.result.conform(batch)).collect();
        }
        let phase = self.query.start_phase(Secrets::seeded(1, index));
        let mut bill = self.query.open_bill(self).await?;
        let job =
            verify_job(stage, self.runner.tune(plan).await?.plan, &phase, &self.query.privacy)?;
        Ok(job.release(self, listed, &mut bill).await?.pay(&mut bill).await?.into_rows())
    }

    fn tallies(&self) -> BTreeMap<Vec<u8>, Tally> {
        let batches = std::mem::take(&mut *self.entries.lock().unwrap());
        let payloads =
            batches.iter().flat_map(|batch| batch.column(0).as_binary::<i64>().iter().flatten());
        payloads
            .map(|own| (Entry::address_of(own).unwrap().to_vec(), Entry::read(own).unwrap().tally))
            .collect()
    }
}

/// Returns whether the tallies differ at all, and fails if they do by more than one unit may.
fn compare(with: &Side, without: &Side) -> std::result::Result<bool, String> {
    const MEASURES: u16 = 16;
    let sides = [with.tallies(), without.tallies()];
    let empty = Tally::default();
    let addresses: std::collections::BTreeSet<&Vec<u8>> =
        sides.iter().flat_map(BTreeMap::keys).collect();
    let pair = |address: &Vec<u8>| sides.each_ref().map(|side| side.get(address).unwrap_or(&empty));
    let census = vec![0];
    let groups: Vec<[&Tally; 2]> =
        addresses.into_iter().filter(|own| **own != census).map(pair).collect();

    let votes: u128 = groups.iter().map(|[a, b]| a.votes.abs_diff(b.votes).pow(2)).sum();
    if votes > 1 << 60 || groups.iter().any(|[a, b]| a.has_public_row != b.has_public_row) {
        return Err("the votes differ by more than one unit's".into());
    }
    let mut differs = votes > 0;
    for measure in 0..MEASURES {
        let [a, b] = pair(&census).map(|own| own.units(measure));
        if a.iter().zip(b).map(|(a, b)| (a - b).abs()).sum::<i128>() > 1 {
            return Err(format!("the census of measure {measure} differs by more than one unit"));
        }
        for bound in 0..=u8::MAX {
            let square = |[a, b]: &[&Tally; 2]| {
                let mut by_code = BTreeMap::<u32, BigInt>::new();
                a.weights(measure, bound)
                    .for_each(|(code, weight)| *by_code.entry(code).or_default() += weight);
                b.weights(measure, bound)
                    .for_each(|(code, weight)| *by_code.entry(code).or_default() -= weight);
                by_code.values().map(Signed::abs).sum::<BigInt>().pow(2)
            };
            let moved: BigInt = groups.iter().map(square).sum();
            if moved > BigInt::from_f64(bins::edge(bound) * bins::GRID).unwrap().pow(2) {
                return Err(format!(
                    "measure {measure} moves by more than the bound {}",
                    bins::edge(bound)
                ));
            }
            differs |= moved.is_positive();
            if a == [0; 256] && moved == BigInt::ZERO {
                break;
            }
        }
    }
    Ok(differs)
}

/// Returns whether any job has seen the added unit.
async fn check(seed: u64, resources: &Resources) -> std::result::Result<bool, String> {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let source = SOURCES[seed as usize % SOURCES.len()];
    let calls = CALLS.sample(rng, 2).copied().collect::<Vec<_>>().join(", ");
    let sql = match *KEYS.choose(rng).unwrap() {
        "" => format!("SELECT {calls} FROM ({source})"),
        keys => format!("SELECT {calls} FROM ({source}) GROUP BY {keys}"),
    };
    let mut smaller = Database::from([("codes", (0..4).map(|id| row(rng, id, 0)).collect())]);
    smaller.insert("steps", (0..35).map(|id| row(rng, id, 0)).collect());
    (1..12).for_each(|unit| add_unit(&mut smaller, rng, unit, unit % 6));
    let mut larger = smaller.clone();
    add_unit(&mut larger, rng, ADDED, 25);
    let key = if rng.random_bool(0.3) { DataType::Utf8 } else { DataType::Int64 };

    let failed = |error: &dyn std::fmt::Display| format!("seed {seed}: {error}\n  {sql}");
    let with = Side::compile(session(&larger, &key, rng), resources, &sql)
        .await
        .map_err(|error| failed(&error))?;
    let without = Side::compile(session(&smaller, &key, rng), resources, &sql)
        .await
        .map_err(|error| failed(&error))?;
    let mut earlier = Vec::new();
    let mut differs = false;
    for index in 0..with.query.stages.len() {
        let rows = with.stage(index, &earlier).await.map_err(|error| failed(&error))?;
        without.stage(index, &earlier).await.map_err(|error| failed(&error))?;
        differs |= compare(&with, &without).map_err(|error| failed(&error))?;
        earlier.push(rows);
    }
    Ok(differs)
}

#[test]
fn neighbours_differ_by_one_bounded_unit_in_every_job() {
    run(async {
        let folder = tempfile::TempDir::new().unwrap();
        let warehouse =
            Warehouse::open(&folder.path().to_string_lossy(), &Default::default()).unwrap();
        let resources =
            Resources { cluster: None, warehouse: Arc::new(warehouse), memory_limit: 1 << 30 };
        let mut failures = Vec::new();
        let mut seen = 0;
        for seed in 0..QUERIES {
            match check(seed, &resources).await {
                Ok(differs) => seen += u64::from(differs),
                Err(failure) => failures.push(failure),
            }
        }
        assert!(failures.is_empty(), "{}", failures.join("\n"));
        assert!(seen > QUERIES * 3 / 4, "only {seen} queries read the added unit");
    });
}
