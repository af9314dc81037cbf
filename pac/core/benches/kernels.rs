//! An exact sum over a million rows: the 64-world state beside simpler loops.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use pac_core::{Batch, Column, Layout, Measure, Secrets, States, Values, cpu, mask};

const ROWS: usize = 1 << 20;
const BATCH_ROWS: usize = 8192;

fn sums(criterion: &mut Criterion) {
    let digests =
        Secrets::seeded(1, 0).key().digest_integers(&(0..ROWS as i64).collect::<Vec<_>>());
    let values: Vec<i64> = digests.iter().map(|digest| (digest >> 44) as i64).collect();
    let mut bench = criterion.benchmark_group("sum");
    bench.throughput(Throughput::Elements(ROWS as u64)).sample_size(15);
    for count in [1, 10, 1000, 100_000] {
        let groups: Vec<usize> =
            digests.iter().map(|digest| (digest >> 32) as usize % count).collect();
        let rows = || {
            groups
                .iter()
                .zip(&digests)
                .zip(&values)
                .map(|((&group, &digest), &value)| (group, mask::of_digest(digest), value))
        };
        let mut run = |name: &str, work: &dyn Fn()| {
            bench.bench_function(BenchmarkId::new(name, count), |bencher| bencher.iter(work));
        };
        run("plain", &|| {
            let mut sums = vec![0i64; count];
            rows().for_each(|(group, _, value)| sums[group] += value);
            black_box(sums);
        });
        run("branching", &|| {
            let mut sums = vec![[0i64; 64]; count];
            for (group, mask, value) in rows() {
                for world in (0..64).filter(|&world| mask::holds(mask, world)) {
                    sums[group][world] += black_box(value);
                }
            }
            black_box(sums);
        });
        run("predicated", &|| {
            let mut sums = vec![[0i64; 64]; count];
            cpu::dispatch(
                #[inline(always)]
                |_| {
                    for (group, mask, value) in rows() {
                        for (world, lane) in sums[group].iter_mut().enumerate() {
                            *lane += value & -((mask >> world & 1) as i64);
                        }
                    }
                },
            );
            black_box(sums);
        });
        run("states", &|| {
            let mut states = States::new(Layout { measures: vec![Measure::Sum], paired: true });
            states.grow(count);
            for start in (0..ROWS).step_by(BATCH_ROWS) {
                let range = start..start + BATCH_ROWS;
                states.update(&Batch {
                    rows: BATCH_ROWS,
                    groups: Some(&groups[range.clone()]),
                    digests: Some(&digests[range.clone()]),
                    columns: &[Column { values: Values::I64(&values[range]), valid: None }],
                    ..Batch::default()
                });
            }
            black_box(states);
        });
    }
}

criterion_group!(benches, sums);
criterion_main!(benches);
