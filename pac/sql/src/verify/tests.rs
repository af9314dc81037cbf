//! Plans that the rewriter would never make. Each differs from a sound one in what one rule checks.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{JoinType, NullEquality};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::provider_as_source;
use datafusion::functions::math::expr_fn::floor;
use datafusion::functions_aggregate::bit_and_or_xor::bit_or;
use datafusion::functions_aggregate::expr_fn::{array_agg, count, first_value, max, sum};
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::functions_window::expr_fn::lag;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, LogicalPlanBuilder as Plan, Volatility, cast, col, create_udf, lit,
    scalar_subquery, try_cast,
};
use pac_core::Statistic;
use pac_core::dp::Bounding;

use super::{Verifier, check_job, check_payer, check_public};
use crate::functions::bounded::{Item, Number, RecordShape, Step, tally};
use crate::functions::{Input, Mode, Op, Pool, Reading, make_plan_total};
use crate::governed::{Governed, TableScans};
use crate::policy::{Declared, Link, Policy, TablePolicy};
use crate::settings::{Level, Privacy};

type Result<T> = datafusion::common::Result<T>;

/// `people` own `orders`, which own `items`. A unit of `wards` has the key (`id`, `parent`).
fn table(name: &str, alias: &str) -> Plan {
    let columns = ["id", "parent", "pay", "city"];
    let schema =
        Arc::new(Schema::new(columns.map(|own| Field::new(own, DataType::Int64, false)).to_vec()));
    let names = |list: &[&str]| list.iter().map(|&name| name.to_owned()).collect::<Vec<_>>();
    let protects_pay = TablePolicy { protected: Some(names(&["pay"])), ..TablePolicy::default() };
    let unit =
        |key| TablePolicy { declared: Declared::Unit, key: names(key), ..protects_pay.clone() };
    let child = |parent: &str| {
        let link = Link {
            columns: names(&["parent"]),
            parent: parent.into(),
            parent_columns: names(&["id"]),
        };
        TablePolicy { link: Some(link), ..protects_pay.clone() }
    };
    let tables = [
        ("people", unit(&["id"])),
        ("orders", child("people")),
        ("items", child("orders")),
        ("wards", unit(&["id", "parent"])),
    ];
    let policy =
        Policy::from_iter(tables.map(|(name, own)| (name.to_owned(), Arc::clone(&schema), own)));
    let scans = TableScans { plain: Arc::new(EmptyTable::new(schema)), with_unit_keys: None };
    let table = Governed::new(&policy, name, &|_| Ok(scans.clone())).unwrap().unwrap();
    Plan::scan(alias, provider_as_source(Arc::new(table.opened())), None).unwrap()
}

fn people(alias: &str) -> Plan {
    table("people", alias)
}

fn numbers() -> Plan {
    Plan::values(vec![vec![lit(1i64)]]).unwrap()
}

fn join(left: Plan, right: Plan, join_type: JoinType, on: &[(&str, &str)]) -> Plan {
    let keys: (Vec<&str>, Vec<&str>) = on.iter().copied().unzip();
    left.join(right.build().unwrap(), join_type, keys, None).unwrap()
}

fn counter(mode: Mode, input: Input) -> Pool {
    let statistics = vec![Statistic::Total(0)];
    Pool { mode, owned: true, narrowed: false, inputs: vec![input], statistics, min_units: 5 }
}

fn unit(key: &str) -> Expr {
    Op::Unit(None).call(vec![col(key)])
}

/// Pools `rows` by `key`, giving the columns `key`, `payload` and `lanes`.
fn pool_by(rows: Plan, key: Expr, pool: Pool, arguments: Vec<Expr>) -> Plan {
    let lanes = Op::Read(pool.clone(), Reading::of(&DataType::Int64, 0)).call(vec![col("payload")]);
    let pooled = rows.aggregate([key.alias("key")], [pool.call(arguments).alias("payload")]);
    pooled.unwrap().project([col("key"), col("payload"), lanes.alias("lanes")]).unwrap()
}

fn count_by(rows: Plan, key: Expr, digest: Expr) -> Plan {
    pool_by(rows, key, counter(Mode::Plain, Input::Rows), vec![digest])
}

fn by_city(rows: Plan) -> Plan {
    count_by(rows, col("a.city"), unit("a.id"))
}

/// What the verifier holds against a job whose first column leaves un-noised.
fn fault(plan: Plan, level: Level) -> String {
    let verdict = check_job(plan.plan(), &[0], &Privacy { level, ..Privacy::default() });
    verdict.err().map(|refusal| refusal.detail).unwrap_or_default()
}

/// Each plan passes if its text is empty, and else is rejected with that text.
fn assert_faults(level: Level, cases: impl IntoIterator<Item = (Plan, &'static str)>) {
    for (plan, expected) in cases {
        let shown = plan.plan().display_indent().to_string();
        let found = fault(plan, level);
        assert!(
            found.contains(expected) && found.is_empty() == expected.is_empty(),
            "{found:?} for\n{shown}"
        );
    }
}

#[test]
fn a_pool_goes_by_the_whole_key_of_the_unit() -> Result<()> {
    let items = || {
        join(table("items", "a"), table("orders", "o"), JoinType::Inner, &[("a.parent", "o.id")])
    };
    let by = |rows: Plan, key: Vec<Expr>| count_by(rows, col("a.city"), Op::Unit(None).call(key));
    let not_the_key = "other than the unit's whole key";
    assert_faults(
        Level::Paper,
        [
            (by(items(), vec![col("o.parent")]), ""),
            (by(items(), vec![col("a.parent")]), not_the_key),
            (by(table("items", "a"), vec![col("a.parent")]), not_the_key),
            (by(people("a"), vec![cast(col("a.id"), DataType::Decimal128(20, 0))]), ""),
            (by(people("a"), vec![cast(col("a.id"), DataType::Float32)]), not_the_key),
            (by(people("a"), vec![try_cast(col("a.id"), DataType::Int8)]), not_the_key),
            (by(table("wards", "a"), vec![col("a.id"), col("a.parent")]), ""),
            (by(table("wards", "a"), vec![col("a.id")]), not_the_key),
            (
                count_by(people("a"), col("a.city"), cast(col("a.city"), DataType::UInt64)),
                "without their units",
            ),
            (
                count_by(people("a"), col("a.city"), Op::Digest(None).call(vec![col("a.id")])),
                "without their units",
            ),
        ],
    );
    Ok(())
}

#[test]
fn a_join_stays_within_one_unit() -> Result<()> {
    use JoinType::{Inner, Left, LeftAnti, LeftSemi};
    let with = |name, join_type, on| by_city(join(people("a"), table(name, "b"), join_type, &[on]));
    let padded = |own: &str, other: &str| {
        join(people(own), people(other), Left, &[(&format!("{own}.id"), &format!("{other}.id"))])
    };
    let nulls_meet = padded("a", "b").join_detailed(
        padded("c", "d").build()?,
        Inner,
        (vec!["b.id"], vec!["d.id"]),
        None,
        NullEquality::NullEqualsNull,
    )?;
    let strangers = || people("a").cross_join(people("b").build()?);
    let only_if_matched =
        join(strangers()?, people("c"), Left, &[("a.id", "c.id"), ("b.id", "c.id")]);
    let rounded = cast(col("a.id"), DataType::Float32).eq(cast(col("b.id"), DataType::Float32));
    let item = join(table("items", "i"), table("orders", "a"), Inner, &[("i.parent", "a.id")]);
    let two_parents = join(item, table("orders", "b"), Inner, &[("i.parent", "b.id")]);
    let wards = |on| {
        let rows = join(table("wards", "a"), table("wards", "b"), Inner, on);
        count_by(rows, col("a.city"), Op::Unit(None).call(vec![col("a.id"), col("a.parent")]))
    };
    let two_units = "different units";
    assert_faults(
        Level::Paper,
        [
            (with("people", Inner, ("a.id", "b.id")), ""),
            (with("orders", Inner, ("a.id", "b.parent")), ""),
            (with("orders", LeftAnti, ("a.id", "b.parent")), ""),
            (with("orders", Inner, ("a.id", "b.id")), two_units),
            (with("items", Left, ("a.id", "b.parent")), two_units),
            (with("people", Inner, ("a.city", "b.city")), two_units),
            (with("people", LeftSemi, ("a.city", "b.city")), two_units),
            (by_city(nulls_meet), two_units),
            (by_city(only_if_matched), two_units),
            (by_city(strangers()?.filter(rounded)?), two_units),
            (count_by(two_parents, col("a.city"), unit("a.parent")), two_units),
            (wards(&[("a.id", "b.id"), ("a.parent", "b.parent")]), ""),
            (wards(&[("a.id", "b.id")]), two_units),
            (
                join(numbers(), people("a"), LeftSemi, &[("column1", "a.city")]),
                "which public rows exist",
            ),
        ],
    );
    Ok(())
}

#[test]
fn only_a_pool_spans_units() -> Result<()> {
    let totals = |rows: Plan, key: Expr| rows.aggregate([key], [sum(col("a.pay"))]);
    let lagged =
        |keys| people("a").window([lag(col("a.pay"), None, None).partition_by(keys).build()?]);
    let padded = join(people("a"), table("orders", "o"), JoinType::Left, &[("a.id", "o.parent")]);
    let cities = by_city(people("a")).project([col("key")])?;
    let spans = "spans several units";
    assert_faults(
        Level::Paper,
        [
            (people("a").project([col("a.city")])?, "rows of single units"),
            (totals(people("a"), col("a.id"))?, "rows of single units"),
            (cities.union(people("b").project([col("b.city")])?.build()?)?, "rows of single units"),
            (totals(people("a"), col("a.city"))?, spans),
            (totals(people("a"), try_cast(col("a.id"), DataType::Int8))?, spans),
            (totals(table("wards", "a"), col("a.id"))?, spans),
            (totals(table("orders", "a"), col("a.id"))?, spans),
            (totals(padded, col("o.parent"))?, spans),
            (by_city(lagged(vec![col("a.id")])?), ""),
            (by_city(lagged(vec![col("a.city")])?), spans),
        ],
    );
    assert!(check_public(by_city(people("a")).plan()).is_err());
    Ok(())
}

#[test]
fn nothing_private_leaves_without_noise() -> Result<()> {
    let by = |key: Expr| count_by(people("a"), key, unit("a.id"));
    let picked = |key: Expr| {
        let before = lag(col("a.city"), None, None).partition_by(vec![col("a.id")]);
        let before = before.order_by(vec![key.sort(true, true)]).build()?.alias("before");
        Result::Ok(count_by(people("a").window([before])?, col("before"), unit("a.id")))
    };
    let equated = join(people("a"), numbers(), JoinType::Inner, &[("a.pay", "column1")]);
    assert_faults(
        Level::Paper,
        [
            (by(col("a.pay")), "protected column"),
            (by(cast(col("a.id") + lit(1i64), DataType::Utf8)), "protected column"),
            (count_by(equated, col("column1"), unit("a.id")), "protected column"),
            (picked(col("a.pay"))?.project([col("key")])?, ""),
            (picked(col("a.pay") - col("a.city"))?, "protected column"),
            (by(unit("a.id")), "per-world value"),
            (by(col("a.city")).project([col("lanes")])?, "per-world value"),
        ],
    );
    Ok(())
}

#[test]
fn what_is_unknown_is_rejected() -> Result<()> {
    let first = Arc::new(|arguments: &[_]| Ok(Clone::clone(&arguments[0])));
    let novel =
        create_udf("novel", vec![DataType::Int64], DataType::Int64, Volatility::Immutable, first);
    let largest = people("b").aggregate(Vec::<Expr>::new(), [max(col("b.pay"))])?.build()?;
    let if_city_is = |value: Expr| people("a").filter(col("a.city").eq(value)).map(by_city);
    assert_faults(
        Level::Paper,
        [
            (if_city_is(col("a.pay"))?.project([lit(1)])?, ""),
            (if_city_is(novel.call(vec![lit(1i64)]))?, "unknown operation"),
            (if_city_is(scalar_subquery(Arc::new(largest)))?, "unknown operation"),
            (by_city(people("a").limit(0, Some(1))?), "LIMIT"),
        ],
    );
    Ok(())
}

#[test]
fn a_guarded_plan_has_every_guard() -> Result<()> {
    let guarded = counter(Mode::Guarded, Input::Sum);
    let rows = |condition: Expr| {
        people("a").filter(condition)?.project([
            col("a.city"),
            col("a.parent"),
            unit("a.id").alias("unit"),
        ])
    };
    let totals = |rows: Plan, keys: &[&str]| {
        rows.aggregate(keys.iter().map(|&key| col(key)), [count(lit(1)).alias("total")])
    };
    let pool = |rows, pool: &Pool, value| {
        pool_by(rows, col("a.city"), pool.clone(), vec![col("unit"), value])
    };
    let screen = |groups: Plan, pool: &Pool| {
        let worlds = Op::Worlds { pool: pool.clone(), check_diversity: true };
        groups.filter(worlds.call(vec![col("payload"), lit(0u64)]).not_eq(lit(0u64)))
    };
    let whole = |condition: Expr, keys: &[&str], own: &Pool| {
        screen(pool(totals(rows(condition)?, keys)?, own, col("total")), own)
    };
    let by_unit = ["a.city", "unit"];
    let always = || col("a.pay").gt(lit(0i64));
    let may_fail = || (lit(1i64) / col("a.pay")).gt(lit(0i64));
    let made_total = make_plan_total(whole(may_fail(), &by_unit, &guarded)?.build()?)?;
    let unscreened =
        || Result::Ok(pool(totals(rows(always())?, &by_unit)?, &guarded, col("total")));

    let of_masks = Pool { owned: false, narrowed: true, ..counter(Mode::Plain, Input::Rows) };
    let mask = bit_or(Op::UnitMask.call(vec![col("unit")])).alias("mask");
    let masks = || {
        Result::Ok(pool_by(
            rows(always())?.aggregate([col("a.city")], [mask.clone()])?,
            col("a.city"),
            of_masks.clone(),
            vec![col("mask")],
        ))
    };
    let count_of_groups = unscreened()?
        .aggregate(Vec::<Expr>::new(), [of_masks.clone().call(vec![lit(u64::MAX)])])?;
    assert_faults(Level::Paper, [(masks()?, "")]);
    assert_faults(
        Level::Guarded,
        [
            (whole(always(), &by_unit, &guarded)?, ""),
            (whole(always(), &by_unit, &counter(Mode::Plain, Input::Sum))?, "lacks its guards"),
            (
                whole(always(), &by_unit, &Pool { min_units: 2, ..guarded.clone() })?,
                "lacks its guards",
            ),
            (masks()?, "lacks its guards"),
            (screen(pool(rows(always())?, &guarded, lit(1i64)), &guarded)?, "per-unit step"),
            (whole(always(), &["a.city", "a.parent", "unit"], &guarded)?, "per-unit step"),
            (unscreened()?, "small groups"),
            (count_of_groups, "small groups"),
            (Plan::from(made_total), ""),
            (whole(may_fail(), &by_unit, &guarded)?, "can fail"),
        ],
    );
    Ok(())
}

/// The entries of `rows` by `key`, with a record for each row. They are gathered by `gathered_by`.
fn bounded_by(rows: Plan, key: Expr, unit: Expr, gathered_by: &[&str]) -> Plan {
    let shape = RecordShape { keys: 1, item: Item::None, numbers: vec![Number::Plain] };
    let record = Step::Record(shape).call(vec![key, lit(1i64)]).alias("record");
    let bound =
        Step::Bound { bounding: Bounding::Distinct { measure: 0 }, takes_public_rows: false };
    let build = || {
        rows.project([unit.alias("unit"), record])?
            .aggregate(
                gathered_by.iter().map(|&name| col(name)),
                [array_agg(col("record")).alias("all")],
            )?
            .project([bound.call(vec![col("unit"), col("all")]).alias("entry")])?
            .unnest_column("entry")
    };
    build().unwrap()
}

fn bounded(rows: Plan) -> Plan {
    bounded_by(rows, col("a.city"), Step::NarrowUnit.call(vec![col("a.id")]), &["unit"])
}

fn tallied(entries: Plan) -> Plan {
    let address = Step::Address.call(vec![col("entry")]).alias("address");
    let merged = entries.aggregate([address], [tally().call(vec![col("entry")]).alias("merged")]);
    merged.unwrap().project([col("merged")]).unwrap()
}

#[test]
fn at_dp_each_unit_is_bounded_once_and_nothing_else_leaves() -> Result<()> {
    let id = || Step::NarrowUnit.call(vec![col("a.id")]);
    let by = |key: &str, unit: Expr, gathered_by: &[&str]| {
        tallied(bounded_by(people("a"), col(key), unit, gathered_by))
    };
    let sound = || bounded(people("a"));
    let per_unit = |call: Expr| -> Result<Plan> {
        let totals = people("a").aggregate([col("a.id"), col("a.city")], [call.alias("own")])?;
        Ok(tallied(bounded(totals.filter(col("own").is_not_null())?)))
    };
    let listed = people("a").aggregate([col("a.id")], [array_agg(col("a.city")).alias("own")])?;
    let padded = join(numbers(), people("a"), JoinType::Left, &[("column1", "a.city")]);
    let paired = join(people("a"), people("b"), JoinType::Inner, &[("a.city", "b.city")]);
    assert_faults(
        Level::Dp,
        [
            (tallied(sound()), ""),
            (sound(), "single units reach the release"),
            (by_city(people("a")), "single units reach the release"),
            (tallied(sound().union(sound().build()?)?), "takes a unit twice"),
            (tallied(sound().cross_join(numbers().build()?)?), "single units reach the release"),
            (by("a.city", id(), &["unit", "record"]), "not gathered"),
            (by("a.city", col("a.id"), &["unit"]), "other than their unit"),
            (by("a.city", unit("a.id"), &["unit"]), "another mechanism"),
            (by("a.pay", id(), &["unit"]), "protected column"),
            (tallied(bounded(padded)), "decide which public rows exist"),
            (tallied(bounded(paired)), "different units"),
            (per_unit(sum(col("a.pay")))?, ""),
            (per_unit(sum(cast(col("a.pay"), DataType::Float64)))?, "order of its rows"),
            (
                tallied(bounded_by(listed, col("own").is_null(), id(), &["unit"])),
                "order of its rows",
            ),
        ],
    );
    Ok(())
}

#[test]
fn a_job_reads_one_kind_of_unit() {
    let both = join(people("a"), table("wards", "w"), JoinType::Inner, &[("a.id", "w.id")]);
    assert_faults(Level::Paper, [(by_city(both), "several kinds of unit")]);
    let job = by_city(people("a"));
    assert!(check_payer(job.plan(), Some("people")).is_ok());
    assert!(check_payer(job.plan(), Some("wards")).is_err());
}

#[test]
fn an_item_shows_what_its_list_does() -> Result<()> {
    let by_item_of = |name: &str| {
        let list = make_array(vec![col(name)]).alias("item");
        let items = people("a").project([col("a.id"), list])?.unnest_column("item")?;
        Result::Ok(count_by(items, col("item"), unit("a.id")))
    };
    assert_faults(
        Level::Paper,
        [(by_item_of("city")?, ""), (by_item_of("pay")?, "protected column")],
    );
    Ok(())
}

#[test]
fn only_the_order_of_a_stored_column_may_pick_a_key() -> Result<()> {
    let picked_by = |key: Expr| {
        let first = first_value(col("city"), vec![key.sort(true, false)]).alias("first");
        Result::Ok(count_by(
            people("a").aggregate([col("a.id")], [first])?,
            col("first"),
            unit("a.id"),
        ))
    };
    let copied = picked_by(col("pay") - col("city"))?;
    assert_faults(Level::Paper, [(picked_by(col("pay"))?, ""), (copied, "protected column")]);
    Ok(())
}

#[test]
fn a_bin_is_wide_whole_and_guarded() {
    let shows = |key: Expr, min_units: Option<usize>| {
        let rows = people("a").project([key]).unwrap();
        let mut verifier = Verifier { units: Default::default(), min_units, is_bounded: false };
        verifier.node(rows.plan()).unwrap().columns[0].protected
    };
    let over = |width: f64| cast(col("pay"), DataType::Float64) / lit(width);
    assert!(!shows(col("pay") / lit(10i64), Some(5)));
    assert!(!shows(floor(over(10.0)) * lit(10.0), Some(5)));
    assert!(shows(floor(over(10.0)), None));
    assert!(shows(floor(over(0.5)), Some(5)));
    assert!(shows(over(10.0), Some(5)));
    assert!(shows(floor(over(10.0) * lit(10.0)), Some(5)));
    assert!(shows(col("pay") / col("city"), Some(5)));
}
