//! Our operators against the ones that they replace.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, Int64Array, RecordBatch, UInt64Array};
use arrow::util::pretty::pretty_format_batches;
use datafusion::catalog::MemTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{EachBucket, PhysicalPlan, shared_table, with_own_operators};

fn context() -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(3).with_batch_size(1500);
    let context = SessionContext::new_with_config(config.with_repartition_joins(false));
    context.register_udf(pac_sql::functions::by_unit().as_ref().clone());
    context
}

/// In three partitions, the last of which is empty.
fn register(context: &SessionContext, name: &str, columns: Vec<(&str, ArrayRef)>) {
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let mut partitions = vec![Vec::new(); 3];
    for (index, start) in (0..rows.num_rows()).step_by(1100).enumerate() {
        partitions[index % 2].push(rows.slice(start, (rows.num_rows() - start).min(1100)));
    }
    let table = MemTable::try_new(rows.schema(), partitions).unwrap();
    context.register_table(name, Arc::new(table)).unwrap();
}

/// The sorted rows, through our operators if they must include `operator`.
async fn rows(context: &SessionContext, query: &str, own: Option<&str>) -> Vec<String> {
    let mut plan = context.sql(query).await.unwrap().create_physical_plan().await.unwrap();
    if let Some(operator) = own {
        plan = with_own_operators(plan, &Default::default()).unwrap();
        let shown = displayable(plan.as_ref()).indent(false).to_string();
        assert!(
            shown.lines().any(|line| line.trim().split(':').next() == Some(operator)),
            "{shown}"
        );
    }
    sorted_lines(plan, context).await
}

async fn sorted_lines(plan: PhysicalPlan, context: &SessionContext) -> Vec<String> {
    let batches = collect(plan, context.task_ctx()).await.unwrap();
    let text = pretty_format_batches(&batches).unwrap().to_string();
    let mut lines: Vec<_> =
        text.lines().filter(|line| line.starts_with('|')).skip(1).map(str::to_owned).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn array_joins_equal_hash_joins() {
    /// Gives a row's key.
    type KeyPattern = fn(i64, &mut StdRng) -> Option<i64>;
    let patterns: [(&str, KeyPattern); 8] = [
        ("sorted and unique", |row, _| Some(row)),
        ("shuffled and unique", |row, _| Some(row * 7 % 5003 - 40)),
        ("sorted and repeated", |row, _| Some(row / 2 * 3)),
        ("with NULLs", |_, rng| rng.random_bool(0.8).then(|| rng.random_range(-40..3000))),
        ("sorted around NULLs", |row, _| (row % 5 != 0).then_some(row)),
        ("at the top", |row, _| Some(i64::MAX - row)),
        ("at the bottom", |row, _| Some(i64::MIN + row)),
        ("too far apart", |row, _| Some([i64::MIN + row, row, i64::MAX - row][row as usize % 3])),
    ];
    let hot: (&str, KeyPattern) =
        ("more partners than a batch", |row, _| Some(if row < 1700 { 9 } else { row }));
    let mut rng = StdRng::seed_from_u64(1);
    let mut matches = 0;
    for (built, build_keys) in patterns.into_iter().chain([hot]) {
        for (probed, probe_keys) in [patterns[0], patterns[3], patterns[7]] {
            let context = context();
            for (name, count, keys) in [("a", 2400, build_keys), ("b", 3500, probe_keys)] {
                let keys: Int64Array = (0..count).map(|row| keys(row, &mut rng)).collect();
                let values = Int64Array::from_iter_values(0..count);
                register(&context, name, vec![("k", Arc::new(keys)), ("v", Arc::new(values))]);
            }
            for query in [
                "SELECT * FROM a JOIN b ON a.k = b.k",
                "SELECT b.v FROM a JOIN b ON a.k = b.k AND (a.v + b.v) % 3 > 0",
                "SELECT count(*) FROM a JOIN b ON TRY_CAST(a.k AS INT) = TRY_CAST(b.k AS INT)",
            ] {
                let expected = rows(&context, query, None).await;
                let found = rows(&context, query, Some("ArrayJoin")).await;
                assert!(found == expected, "{built} with {probed}: {query}");
                matches += found.len();
            }
        }
    }
    assert!(matches > 10_000);
}

#[tokio::test]
async fn unit_totals_equal_the_ordinary_aggregate() {
    let context = context();
    let mut rng = StdRng::seed_from_u64(2);
    let digests: Vec<u64> = (0..300).map(|_| rng.random()).chain([0]).collect();
    let mut groups = Vec::new();
    let mut units = Vec::new();
    while groups.len() < 15_000 {
        let run = groups.len() + rng.random_range(1..5);
        groups.resize(run, rng.random_bool(0.9).then(|| rng.random_range(0..4i64)));
        units.resize(run, digests.get(rng.random_range(0..310)).copied());
    }
    let mut decimals = |bound: i128, share: f64| -> ArrayRef {
        let value = |_| rng.random_bool(share).then(|| rng.random_range(-bound..bound));
        Arc::new(groups.iter().map(value).collect::<Decimal128Array>())
    };
    let wide = decimals(1 << 100, 1.0);
    let edge = decimals(1 << 63, 0.9);
    let rare = decimals(99, 0.1);
    let groups = Arc::new(Int64Array::from(groups));
    let units = Arc::new(UInt64Array::from(units));
    register(
        &context,
        "t",
        vec![("g", groups), ("unit", units), ("wide", wide), ("edge", edge), ("rare", rare)],
    );
    let mut calls =
        ["sum(wide)", "sum(edge)", "count(rare)", "count(*)", "sum(g)"].map(str::to_owned).to_vec();
    // Enough for a second word of flags.
    calls.extend((2..32).map(|factor| format!("sum(rare * {factor})")));
    let names: Vec<_> = (0..calls.len()).map(|index| format!("m{index}")).collect();
    let calls: Vec<_> =
        calls.iter().zip(&names).map(|(call, name)| format!("{call} {name}")).collect();

    // Too small for all totals, so that they are handed over.
    let tight = with_memory(&context, 3 << 20);
    for keys in ["", "g, CAST(g % 2 AS VARCHAR),"] {
        let totals = format!(
            "SELECT pac_by_unit(unit) u, {} FROM t GROUP BY {keys} pac_by_unit(unit)",
            calls.join(", ")
        );
        // The outer aggregate shows any pair that comes twice.
        let names = names.join(", ");
        let merged =
            format!("SELECT u + 0, {names}, count(*) FROM ({totals}) GROUP BY u + 0, {names}");
        for (query, operator) in [(merged, "UnitTotals"), (totals, "PartialUnitTotals")] {
            let expected = rows(&context, &query, None).await;
            assert!(expected.len() > 290);
            for context in [&context, &tight] {
                assert!(
                    rows(context, &query, Some(operator)).await == expected,
                    "{operator} by {keys}"
                );
            }
        }
    }
}

fn with_memory(context: &SessionContext, bytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc().unwrap();
    let state = SessionStateBuilder::new_from_existing(context.state()).with_runtime_env(runtime);
    SessionContext::new_with_state(state.build())
}

#[tokio::test]
async fn unit_totals_spill_what_outgrows_their_memory() {
    let context = context();
    let mut rng = StdRng::seed_from_u64(3);
    let digests: Vec<u64> = (0..150_000).map(|_| rng.random()).collect();
    let units = UInt64Array::from_iter_values(digests.iter().chain(&digests).copied());
    register(&context, "t", vec![("unit", Arc::new(units))]);
    let query =
        "SELECT n, count(*) FROM (SELECT count(*) n FROM t GROUP BY pac_by_unit(unit)) GROUP BY n";
    let found = rows(&with_memory(&context, 4 << 20), query, Some("UnitTotals")).await;
    assert_eq!(found, ["| 2 | 150000   |"]);
}

#[tokio::test]
async fn a_loop_join_fails_rather_than_run_its_left_side_again() {
    let context = context();
    register(&context, "t", vec![("n", Arc::new(UInt64Array::from_iter_values(0..3000)))]);
    let query = "SELECT count(*) FROM t a LEFT JOIN t b ON a.n + b.n < 2";
    assert_eq!(rows(&context, query, Some("RunsOnce")).await, ["| 3001     |"]);
    let small = with_memory(&context, 10_000);
    let plan = small.sql(query).await.unwrap().create_physical_plan().await.unwrap();
    let plan = with_own_operators(plan, &Default::default()).unwrap();
    let error = collect(plan, small.task_ctx()).await.unwrap_err();
    assert!(error.to_string().contains("a join without an equality"), "{error}");
}

#[tokio::test]
async fn shared_rows_are_computed_once_in_memory_or_on_disk() {
    let roomy = context();
    register(&roomy, "t", vec![("n", Arc::new(Int64Array::from_iter_values(0..50_000)))]);
    for context in [with_memory(&roomy, 100 << 10), roomy] {
        let random = context.sql("SELECT n, CAST(1e6 * random() AS BIGINT) FROM t").await.unwrap();
        let table = shared_table(random.create_physical_plan().await.unwrap()).unwrap();
        let read = async || {
            let batches = context.read_table(Arc::clone(&table)).unwrap().collect().await.unwrap();
            arrow::compute::concat_batches(&table.schema(), &batches).unwrap()
        };
        let first = read().await;
        assert_eq!(first.num_rows(), 50_000);
        assert!(first == read().await);
    }
}

/// The sorted rows of `query` on tables of one partition, as they are or as one bucket's.
async fn rows_of_a_bucket(context: &SessionContext, query: &str, own: Option<&str>) -> Vec<String> {
    let mut plan = context.sql(query).await.unwrap().create_physical_plan().await.unwrap();
    if let Some(operator) = own {
        let by_bucket = |node: PhysicalPlan| {
            let Some(join) = node.downcast_ref::<HashJoinExec>() else {
                return Ok(Transformed::no(node));
            };
            join.builder()
                .with_partition_mode(PartitionMode::Partitioned)
                .build_exec()
                .map(Transformed::yes)
        };
        let region = EachBucket::over(plan.transform_up(by_bucket).unwrap().data, 1);
        plan = with_own_operators(region, &Default::default()).unwrap();
        assert!(displayable(plan.as_ref()).indent(false).to_string().contains(operator));
    }
    sorted_lines(plan, context).await
}

#[tokio::test]
async fn the_operators_of_a_bucket_equal_those_that_they_replace() {
    let config = SessionConfig::new().with_target_partitions(1).with_batch_size(1500);
    let context = SessionContext::new_with_config(config);
    let mut rng = StdRng::seed_from_u64(4);
    let mut keys = Vec::new();
    while keys.len() < 60_000 {
        let key = rng.random_bool(0.98).then(|| rng.random_range(0..40_000) << 40);
        keys.resize(keys.len() + rng.random_range(1..9), key);
    }
    let values = Int64Array::from_iter_values((0..keys.len()).map(|_| rng.random_range(0..50)));
    let columns: [(&str, ArrayRef); 2] =
        [("k", Arc::new(Int64Array::from(keys))), ("v", Arc::new(values))];
    context.register_batch("t", RecordBatch::try_from_iter(columns).unwrap()).unwrap();
    let totals = "SELECT k, count(*), avg(v), max(v) FILTER (WHERE v < 9) FROM t GROUP BY k, v > 4";
    let repeated =
        "SELECT count(*), sum(a.v * b.v) FROM (SELECT * FROM t WHERE v < 5) a JOIN t b USING (k)";
    let unique = "SELECT count(*), sum(m * v) FROM (SELECT k, max(v) m FROM t WHERE v < 5 AND k >= 0 GROUP BY k) a JOIN t USING (k)";
    // Too small for all totals, so that they are handed over.
    let tight = with_memory(&context, 900 << 10);
    for (own, query, operator) in [
        (&context, totals, "BucketTotals"),
        (&tight, totals, "BucketTotals"),
        (&context, repeated, "ArrayJoin"),
        (&context, unique, "ArrayJoin"),
    ] {
        let expected = rows_of_a_bucket(&context, query, None).await;
        assert!(rows_of_a_bucket(own, query, Some(operator)).await == expected, "{query}");
    }
}
