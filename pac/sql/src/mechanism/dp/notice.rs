//! What a result at `dp` may lack. It follows from the plan and the settings, so it tells nothing of the rows.

use pac_core::dp::{Estimate, Measure, Release};

use crate::bill::Claim;
use crate::rewrite::pairs::{MAX_MATCHES, MAX_PAIRS, has_cap};
use crate::stage::{BoundedRelease, KeySource, Purpose, Stage};

/// A sentence for each way in which too few units, or too many rows of one, can show in `stages`.
pub fn notices(stages: &[Stage], claim: &Claim) -> Vec<String> {
    let releases: Vec<&BoundedRelease> = claim
        .releases_among(stages)
        .filter_map(|stage| {
            if let Purpose::Bounded(release) = &stage.purpose { Some(release) } else { None }
        })
        .collect();
    let any = |test: fn(&BoundedRelease) -> bool| releases.iter().any(|release| test(release));
    let mut notices = Vec::new();
    for (hides_keys, fate) in [(false, "Groups"), (true, "Matches")] {
        let selections = releases.iter().filter(|own| {
            own.hides_keys == hides_keys && matches!(own.key_source, KeySource::Selected)
        });
        let units =
            selections.filter_map(|own| units_needed(own, releases.len(), claim)).reduce(f64::max);
        notices.extend(
            units.map(|units| {
                format!("{fate} with too few units, under about {units}, are left out.")
            }),
        );
    }
    if any(|own| matches!(own.key_source, KeySource::Listed(_))) {
        notices.push("Public keys each get a row, even of noise alone; if they are too many, small groups are left out.".into());
    }
    if any(may_be_null) {
        notices
            .push("An aggregate other than a count is NULL where too few units add to it.".into());
    }
    if any(|own| own.cells.iter().any(|(estimate, _)| matches!(estimate, Estimate::Any { .. }))) {
        notices.push("Too few units do not decide bool_and or bool_or.".into());
    }
    if any(|own| {
        own.fills_means
            && own.cells.iter().any(|(estimate, _)| matches!(estimate, Estimate::Mean { .. }))
    }) {
        notices.push("A subquery's average of too few units is that of all its groups.".into());
    }
    if any(|own| own.measures.iter().any(|measure| matches!(measure, Measure::Quantile(_)))) {
        notices.push(
            "Percentiles, min and max lie well inside the values, and have seven digits.".into(),
        );
    }
    if any(|own| !own.measures.is_empty()) {
        notices.push("Extreme units are clipped.".into());
    }
    if stages.iter().any(|stage| has_cap(&stage.plan)) {
        notices.push(format!(
            "A unit's rows with one join key find no match where the join would make over {MAX_PAIRS} pairs of them, or try one against over {MAX_MATCHES}."
        ));
    }
    notices
}

fn may_be_null(release: &BoundedRelease) -> bool {
    let is_count = |estimate: &Estimate| matches!(estimate, Estimate::Measured(index) if release.measures[*index] == Measure::Count);
    !release.cells.iter().all(|(estimate, _)| is_count(estimate))
}

/// The threshold of a release on a fresh account, to two digits.
fn units_needed(release: &BoundedRelease, releases: usize, claim: &Claim) -> Option<f64> {
    let budget = claim.budget();
    let cost = budget.total().charge_for(budget.price(claim.epsilon))?.as_cost().split(releases);
    let units = Release::with_private_keys(&release.measures, cost).selection?.units();
    let step = 10f64.powf((units.log10().floor() - 1.0).max(0.0));
    Some((units / step).ceil() * step)
}
