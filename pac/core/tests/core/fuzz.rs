//! Damaged payloads of every kind, with their checksums mended so that the readers see them.

use std::time::{Duration, Instant};

use pac_core::dp::{Bounder, Entry, Record};
use pac_core::quantile::Sample;
use pac_core::{GuardedPartial, HashKey, Layout, Measure, Partial};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::dp_bounds::sums;
use crate::released::payload;

fn number(variable: &str) -> u64 {
    std::env::var(variable).map_or(0, |text| text.parse().unwrap())
}

fn damage(payload: &[u8], rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut body = payload[..payload.len() - 4].to_vec();
    for _ in 0..1 << rng.random_range(0..3) {
        // Counts and lengths come early.
        let at = (body.len() as f64).powf(rng.random()) as usize;
        let end = body.len().min(at + rng.random_range(0..20));
        match rng.random_range(0..4) {
            0 => drop(body.splice(at..end, vec![0xff; rng.random_range(0..20)])),
            1 => drop(body.splice(at..at, body[at..end].to_vec())),
            2 => body[at..end].fill(*b"\x00\x01\x7f\x80\xff".get(rng.random_range(0..5)).unwrap()),
            _ => body[at..].iter_mut().take(1).for_each(|byte| *byte = rng.random()),
        }
    }
    body.extend(crc32fast::hash(&body).to_le_bytes());
    body
}

/// `deploy/check.sh fuzz` sets the two variables.
#[test]
fn no_payload_makes_a_reader_panic() {
    let layout = Layout { measures: vec![Measure::Sum], paired: true };
    let bounding = sums();
    let bounder = || Bounder::new(&bounding, HashKey::from_words([1, 2]));
    let mut record = Vec::new();
    Record::write(&mut record, b"group", b"", [3.5].into_iter());
    let mut samples = vec![payload("plain"), payload("guarded"), payload("sample"), record.clone()];
    let mut sound = bounder();
    sound.add_unit([&record[..]].into_iter()).unwrap();
    for entry in sound.finish() {
        samples.push(Vec::new());
        entry.write(samples.last_mut().unwrap());
    }

    let mut rng = ChaCha8Rng::seed_from_u64(number("FUZZ_SEED"));
    let end = Instant::now() + Duration::from_secs(number("FUZZ_SECONDS"));
    let mut cases = 0;
    let mut accepted = 0;
    let mut longest = Duration::ZERO;
    while cases < 5000 || Instant::now() < end {
        let bytes = damage(&samples[cases % samples.len()], &mut rng);
        let started = Instant::now();
        let readings = [
            Partial::default().decode(&layout, &bytes),
            GuardedPartial::default().decode(&layout, &bytes),
            Sample::default().merge(&bytes),
            Entry::read(&bytes).map(drop),
            bounder().add_unit([&bytes[..]].into_iter()),
        ];
        longest = longest.max(started.elapsed());
        accepted += readings.iter().filter(|reading| reading.is_ok()).count();
        cases += 1;
    }
    println!("payloads: {cases} cases, {accepted} accepted, the slowest in {longest:?}");
    assert!(accepted > cases / 100 && accepted < cases);
}
