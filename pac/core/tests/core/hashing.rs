use pac_core::cpu::Isa;
use pac_core::{HashKey, KeyBytes, Secrets, mask};

fn digest(build: impl FnOnce(&mut KeyBytes)) -> u64 {
    let mut bytes = KeyBytes::default();
    build(&mut bytes);
    HashKey::from_words([1, 2]).digest(&bytes)
}

#[test]
fn every_cpu_agrees_with_the_siphash_library() {
    let keys: Vec<i64> = (-500..500).chain([i64::MIN, i64::MAX]).collect();
    let expected: Vec<u64> =
        keys.iter().map(|&key| digest(|bytes| bytes.push_number(key.into(), 0))).collect();
    for isa in Isa::available() {
        assert_eq!(
            isa.limit(|| HashKey::from_words([1, 2]).digest_integers(&keys)),
            expected,
            "{isa:?}"
        );
    }
}

#[test]
fn equal_numbers_hash_alike_and_different_keys_do_not() {
    let seven = digest(|key| key.push_number(7, 0));
    assert_eq!(seven, digest(|key| key.push_number(700, 2)));
    assert_eq!(seven, digest(|key| key.push_float(7.0)));
    assert_ne!(seven, digest(|key| key.push_bytes(&7i64.to_le_bytes())));
    let numbers =
        |pair: [i128; 2]| digest(|key| pair.iter().for_each(|&part| key.push_number(part, 0)));
    assert_ne!(numbers([1, 2]), numbers([2, 1]));
    let texts = |pair: [&str; 2]| {
        digest(|key| pair.iter().for_each(|part| key.push_bytes(part.as_bytes())))
    };
    assert_ne!(texts(["ab", "c"]), texts(["a", "bc"]));
}

#[test]
fn masks_are_balanced_and_each_world_is_a_fair_half() {
    let digests = Secrets::seeded(1, 0).key().digest_integers(&(0..40_000).collect::<Vec<_>>());
    let masks: Vec<u64> = digests.into_iter().map(mask::of_digest).collect();
    assert!(masks.iter().all(|mask| mask.count_ones() == 32));
    for world in 0..64 {
        let held = masks.iter().filter(|&&mask| mask::holds(mask, world)).count();
        assert!(held.abs_diff(20_000) < 450, "world {world} holds {held}");
    }
}

#[test]
fn a_key_does_not_print() {
    assert_eq!(format!("{:?}", HashKey::from_words([123, 456])), "HashKey(..)");
}
