//! Masks: bit `j` says that a row exists in world `j`.

/// How many half-samples a query is computed over.
pub const WORLDS: usize = 64;

/// The mask of a row that exists in every world.
pub const ALL: u64 = u64::MAX;

/// The worlds that hold the unit with this digest.
///
/// The upper 32 worlds are the complements of the lower 32. So exactly half of
/// the bits are set, and a sum needs only 32 lanes and a total.
#[inline(always)]
pub fn of_digest(digest: u64) -> u64 {
    let lower = digest as u32;
    u64::from(lower) | u64::from(!lower) << 32
}

/// Whether `mask` holds `world`.
#[inline(always)]
pub fn holds(mask: u64, world: usize) -> bool {
    mask >> world & 1 == 1
}

/// The worlds of `mask`, lowest first.
#[inline]
pub fn worlds(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let world = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        world
    })
}

/// The worlds whose lane passes `test`.
#[inline(always)]
pub fn select<T: Copy>(lanes: &[T; WORLDS], test: impl Fn(T) -> bool) -> u64 {
    let mut mask = 0;
    for (world, &lane) in lanes.iter().enumerate() {
        mask |= u64::from(test(lane)) << world;
    }
    mask
}
