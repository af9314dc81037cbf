//! The spread of released values, over many runs.

use pacflight::Embedded;

use crate::support::{embedded, load_tpch, mean_and_spread, number, rows, run};

const UNITS: f64 = 10_000.0;

async fn people() -> Embedded {
    let db = embedded().await;
    rows(&db, "CREATE PU TABLE people (id BIGINT, PAC_KEY (id)); INSERT INTO people SELECT * FROM generate_series(1, 10000)").await;
    db
}

/// Each column's values over `runs` seeds.
async fn repeat(db: &Embedded, runs: u64, query: &str) -> Vec<Vec<f64>> {
    let mut columns = Vec::new();
    for seed in 0..runs {
        let row = rows(db, &format!("SET pac_seed = {seed}; {query}")).await.remove(0);
        columns.resize(row.len(), Vec::new());
        columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value.parse().unwrap()));
    }
    columns
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| value * value).sum::<f64>() / count).sqrt()
}

#[test]
fn a_count_is_unbiased_with_the_predicted_spread() {
    run(async {
        let db = people().await;
        for mi in [1.0 / 128.0, 2.0] {
            rows(&db, &format!("SET pac_level = 'paper'; SET pac_mi = {mi}")).await;
            let (mean, spread) =
                mean_and_spread(&repeat(&db, 300, "SELECT count(*) FROM people").await[0]);
            let expected = (UNITS + UNITS / (2.0 * mi)).sqrt();
            assert!(
                (mean - UNITS).abs() < 3.0 * expected / 300f64.sqrt(),
                "the mean is {mean} at {mi}"
            );
            assert!(
                (spread / expected - 1.0).abs() < 0.15,
                "the spread is {spread}, not {expected}"
            );
        }
    });
}

#[test]
fn error_bars_match_the_spread_that_is_seen() {
    run(async {
        let db = people().await;
        rows(&db, "SET pac_stddev = true").await;
        for pair in repeat(&db, 300, "SELECT count(*), avg(id % 97) FROM people WHERE id <= 3000")
            .await
            .chunks(2)
        {
            let (reported, seen) =
                (root_mean_square(pair[1].iter().copied()), mean_and_spread(&pair[0]).1);
            assert!((reported / seen - 1.0).abs() < 0.2, "{reported} is reported, and {seen} seen");
        }
    });
}

#[test]
fn a_ratio_is_noised_once() {
    run(async {
        let (db, net, gross) =
            (embedded().await, "sum(l_extendedprice * (1 - l_discount))", "sum(l_extendedprice)");
        load_tpch(&db).await;
        let exact =
            number(&db, &format!("SET pac_output = 'exact'; SELECT {net} / {gross} FROM lineitem"))
                .await;
        rows(&db, "RESET pac_output; SET pac_level = 'paper'").await;
        let runs =
            repeat(&db, 20, &format!("SELECT {net} / {gross}, {net}, {gross} FROM lineitem")).await;
        let whole = root_mean_square(runs[0].iter().map(|ratio| ratio - exact));
        let apart =
            root_mean_square(runs[1].iter().zip(&runs[2]).map(|(net, gross)| net / gross - exact));
        assert!(whole < apart / 10.0, "{whole} as a whole, and {apart} apart");
    });
}

#[test]
fn at_guarded_the_5000th_cell_is_as_noisy_as_the_first() {
    run(async {
        let db = embedded().await;
        rows(&db, "CREATE PU TABLE t (id BIGINT, g BIGINT, PAC_KEY (id), PROTECTED (id)); INSERT INTO t SELECT n, n % 5200 FROM generate_series(1, 83200) s(n)").await;
        let spreads = async |level: &str| {
            let result = rows(&db, &format!("SET pac_seed = 4; SET pac_level = '{level}'; SELECT sum(1.0) FROM t GROUP BY g ORDER BY g")).await;
            let values: Vec<f64> = result.iter().map(|row| row[0].parse().unwrap_or(0.0)).collect();
            [&values[..400], &values[4800..]].map(|cells| mean_and_spread(cells).1)
        };
        let ([first, last], [_, last_at_paper]) =
            (spreads("guarded").await, spreads("paper").await);
        assert!((last / first - 1.0).abs() < 0.15, "{first} at first, and {last} at last");
        assert!(last_at_paper < last / 4.0, "the paper's noise fades, so this test can tell");
    });
}
