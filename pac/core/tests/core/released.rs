//! Payloads of the values 1 to 100, as release 0.1.0 wrote them. They must never be regenerated.

use pac_core::quantile::Sample;
use pac_core::{GuardedPartial, Layout, Measure, Partial, Statistic, Thresholds};

pub fn payload(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/formats/1/payloads");
    std::fs::read(format!("{folder}/{name}.bin")).unwrap()
}

#[test]
fn payload_format_1_is_read() {
    let layout = Layout { measures: vec![Measure::Sum], paired: true };
    let mut plain = Partial::default();
    plain.decode(&layout, &payload("plain")).unwrap();
    let cells = plain.lanes(&layout, 0).cells;
    assert!((0..32).all(|world| cells[world] + cells[world + 32] == 5050));

    let mut guarded = GuardedPartial::default();
    guarded.decode(&layout, &payload("guarded")).unwrap();
    let thresholds = Thresholds { usual: 2, outermost: 2 };
    let cells = guarded.statistic(&layout, Statistic::Total(0), thresholds).cells;
    assert!((0..32).all(|world| cells[world] + cells[world + 32] == 5049));

    let mut sample = Sample::default();
    sample.merge(&payload("sample")).unwrap();
    let largest = sample.quantile(1.0, None).floats(Measure::FloatSum);
    assert!((0..32).all(|world| largest[world].max(largest[world + 32]) == 100.0));
}
