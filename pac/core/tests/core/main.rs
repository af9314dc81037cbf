//! `pac-core` against plain scalar references.

mod dp_audit;
mod dp_bounds;
mod dp_noise;
mod fuzz;
mod guards;
mod hashing;
mod noise;
mod released;
mod states;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
