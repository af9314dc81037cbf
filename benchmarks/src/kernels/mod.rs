//! The aggregate kernels alone, on one core: speed, accuracy and payload size.

mod baselines;

use std::hint::black_box;
use std::time::Instant;

use pac_core::mask::{self, WORLDS};
use pac_core::{Batch, Column, Layout, Measure, Partial, Secrets, States, Values};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::report::{Report, Table, geometric_mean, mean, progress};

const BATCH_ROWS: usize = 8192;
const GROUPS: [usize; 5] = [1, 10, 1000, 100_000, 10_000_000];
/// Beyond this, 64 wide lanes for each group take gigabytes.
const MAX_UNBUFFERED_GROUPS: usize = 100_000;
const MAXIMUM: Measure = Measure::Max { wide: false };

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 20_000_000)]
    rows: usize,
    /// Runs of each kernel; the best counts
    #[arg(long, default_value_t = 3)]
    runs: usize,
}

pub struct Input {
    group_count: usize,
    groups: Vec<usize>,
    digests: Vec<u64>,
    values: Vec<i64>,
}

impl Input {
    fn new(
        rows: usize,
        group_count: usize,
        consecutive: bool,
        value: impl FnMut(usize) -> i64,
    ) -> Self {
        let digests = Secrets::seeded(1, 0).key().digest_integers(&Vec::from_iter(0..rows as i64));
        let group = |row: usize| {
            if consecutive {
                row * group_count / rows
            } else {
                (digests[row] >> 32) as usize % group_count
            }
        };
        Self {
            group_count,
            groups: (0..rows).map(group).collect(),
            values: (0..rows).map(value).collect(),
            digests,
        }
    }

    /// Each row's group, mask and value.
    #[inline(always)]
    fn rows(&self) -> impl Iterator<Item = (usize, u64, i64)> {
        self.groups
            .iter()
            .zip(&self.digests)
            .zip(&self.values)
            .map(|((&group, &digest), &value)| (group, mask::of_digest(digest), value))
    }

    /// Ours; a `measure` of `None` counts.
    fn states(&self, measure: Option<Measure>, buffer: bool, prune: bool) -> States {
        let mut states = States::tuned(
            Layout { measures: vec![measure.unwrap_or(Measure::Sum)], paired: true },
            buffer,
            prune,
        );
        states.grow(self.group_count);
        for ((groups, digests), values) in self
            .groups
            .chunks(BATCH_ROWS)
            .zip(self.digests.chunks(BATCH_ROWS))
            .zip(self.values.chunks(BATCH_ROWS))
        {
            let columns = [Column {
                values: measure.map_or(Values::Ones, |_| Values::I64(values)),
                valid: None,
            }];
            let groups = (self.group_count > 1).then_some(groups);
            states.update(&Batch {
                rows: digests.len(),
                groups,
                digests: Some(digests),
                columns: &columns,
                ..Batch::default()
            });
        }
        states
    }

    fn payload(&self, measure: Option<Measure>) -> Vec<u8> {
        let mut payload = Vec::new();
        self.states(measure, true, true).take_payload(0, &mut payload);
        payload
    }
}

fn speed(options: &Options) -> Vec<Table> {
    let table = |title: &str, columns: &[&str]| {
        Table::new(format!("{title}, nanoseconds a row"), &[&["groups"], columns].concat())
            .plotted()
    };
    let mut counts = table("Count", &["ours", "unbuffered", "the paper's SWAR", "branching"]);
    let mut sums = table("Sum", &["ours", "unbuffered", "the paper's approximate", "branching"]);
    let mut maxima = table(
        "Maximum",
        &["ours", "unpruned", "ours, rising values", "unpruned, rising values", "branching"],
    );
    let (bar, mut ratios) = (progress("timing", 2 * GROUPS.len()), [Vec::new(), Vec::new()]);
    for (groups, consecutive) in
        GROUPS.into_iter().flat_map(|groups| [(groups, false), (groups, true)]).skip(1)
    {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let input =
            Input::new(options.rows, groups, consecutive, |_| rng.random_range(0..1_000_000));
        let rising = Input::new(options.rows, groups, consecutive, |row| row as i64);
        let time = |work: &dyn Fn()| {
            let once = |_| {
                let started = Instant::now();
                work();
                started.elapsed().as_secs_f64() * 1e9 / options.rows as f64
            };
            (0..options.runs).map(once).fold(f64::NAN, f64::min)
        };
        let ours = |input: &Input, measure, buffer, prune| {
            time(&|| drop(black_box(input.states(measure, buffer, prune))))
        };
        let if_few = |time: &dyn Fn() -> f64| {
            if groups <= MAX_UNBUFFERED_GROUPS { time() } else { f64::NAN }
        };
        let branching = |update: fn(i64, i64) -> i64| {
            if_few(&|| time(&|| drop(black_box(baselines::branching(&input, update)))))
        };
        let name = format!("{groups}{}", if consecutive && groups > 1 { " in runs" } else { "" });
        let count = [
            ours(&input, None, true, true),
            ours(&input, None, false, true),
            time(&|| drop(black_box(baselines::swar_count(&input)))),
        ];
        let approximate = if_few(&|| time(&|| drop(black_box(baselines::approximate_sum(&input)))));
        let sum = [
            ours(&input, Some(Measure::Sum), true, true),
            ours(&input, Some(Measure::Sum), false, true),
            approximate,
        ];
        counts.push(&name, count.into_iter().chain([branching(|count, _| count + 1)]));
        sums.push(&name, sum.into_iter().chain([branching(|sum, value| sum + value)]));
        let maximum = [(&input, true), (&input, false), (&rising, true), (&rising, false)]
            .map(|(input, prune)| ours(input, Some(MAXIMUM), true, prune));
        maxima.push(&name, maximum.into_iter().chain([branching(i64::max)]));
        for (ratios, times) in ratios.iter_mut().zip([count, sum]).filter(|_| groups <= 1000) {
            ratios.push(times[0] / times[2]);
        }
        bar.inc(1);
    }
    let mut summary =
        Table::new("Ours ÷ the paper's, 1 to 1,000 groups", &["kernel", "geometric mean", "worst"]);
    for (name, ratios) in ["count", "sum"].into_iter().zip(ratios) {
        summary.push(
            name,
            [geometric_mean(ratios.clone()), ratios.into_iter().fold(f64::NAN, f64::max)],
        );
    }
    vec![counts, sums, maxima, summary]
}

/// The paper names its ten distributions without parameters, so these are our reading of the names.
fn accuracy() -> Table {
    type Draw = fn(&mut ChaCha8Rng) -> i64;
    let distributions: [(&str, Draw); 10] = [
        ("all_same", |_| 1000),
        ("bimodal", |rng| rng.random_range(0..100) + if rng.random() { 1_000_000 } else { 0 }),
        ("exponential", |rng| (rng.sample::<f64, _>(rand_distr::Exp1) * 1e5) as i64),
        ("negative_mixed", |rng| rng.random_range(-1_000_000..=1_000_000)),
        ("sparse_large", |rng| if rng.random_bool(0.001) { 1_000_000_007 } else { 0 }),
        ("uniform_bigint", |rng| rng.random_range(0..i64::MAX)),
        ("uniform_int", |rng| rng.random_range(0..i32::MAX).into()),
        ("uniform_smallint", |rng| rng.random_range(0..i16::MAX).into()),
        ("uniform_tinyint", |rng| rng.random_range(0..i8::MAX).into()),
        ("zipf_like", |rng| 1_000_000_000 / rng.random_range(1..1_000_000)),
    ];
    let mut table = Table::new(
        "Sums of a million values: mean error of a lane, in percent",
        &["distribution", "ours", "the paper's approximate"],
    );
    for (name, draw) in distributions {
        let (mut rng, mut exact) = (ChaCha8Rng::seed_from_u64(1), [0i128; WORLDS]);
        let input = Input::new(1_000_000, 1, false, |_| draw(&mut rng));
        input.rows().for_each(|(_, mask, value)| {
            mask::worlds(mask).for_each(|world| exact[world] += i128::from(value))
        });
        let (layout, mut partial) =
            (Layout { measures: vec![Measure::Sum], paired: true }, Partial::default());
        let ours = partial
            .decode(&layout, &input.payload(Some(Measure::Sum)))
            .map_or([f64::NAN; WORLDS], |()| partial.lanes(&layout, 0).floats(Measure::Sum));
        let error = |lanes: [f64; WORLDS]| {
            mean(
                lanes
                    .iter()
                    .zip(exact)
                    .map(|(found, exact)| 100.0 * (found / exact as f64 - 1.0).abs()),
            )
        };
        table.push(name, [error(ours), error(baselines::approximate_sum(&input).lanes(0))]);
    }
    table
}

fn payloads() -> Table {
    let mut table = Table::new(
        "Payload bytes, in percent of 64 raw 8-byte lanes",
        &["rows in the group", "count", "sum of values below a million"],
    );
    for rows in [1, 8, 100, 10_000, 1_000_000] {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let input = Input::new(rows, 1, false, |_| rng.random_range(0..1_000_000));
        table.push(
            &rows.to_string(),
            [None, Some(Measure::Sum)]
                .map(|measure| 100.0 * input.payload(measure).len() as f64 / (8 * WORLDS) as f64),
        );
    }
    table
}

pub fn run(options: &Options) -> Report {
    Report::new("kernels", speed(options).into_iter().chain([accuracy(), payloads()]).collect())
}
