//! Medians and percentiles in 64 worlds. Like the plain ones, they keep every value.

use std::collections::HashMap;

use crate::lanes::Lanes;
use crate::mask::{self, WORLDS};
use crate::payload::{self, Kind, Result};

#[derive(Clone, Copy)]
struct Row {
    value: f64,
    mask: u64,
    unit: Option<u64>,
}

/// One group's values.
#[derive(Clone, Default)]
pub struct Sample(Vec<Row>);

impl Sample {
    pub fn push(&mut self, unit: Option<u64>, mask: u64, value: f64) {
        if mask != 0 {
            self.0.push(Row { value, mask, unit });
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        payload::seal(out, Kind::Sample, |writer| {
            writer.varint(self.0.len() as u128);
            for row in &self.0 {
                let own_mask = row.unit.is_some_and(|digest| mask::of_digest(digest) == row.mask);
                writer.byte(u8::from(row.unit.is_some()) | u8::from(own_mask) << 1);
                row.unit.into_iter().for_each(|digest| writer.word(digest));
                if !own_mask {
                    writer.word(row.mask);
                }
                writer.word(row.value.to_bits());
            }
        });
    }

    pub fn merge(&mut self, payload: &[u8]) -> Result<()> {
        payload::open(payload, Kind::Sample, |reader| {
            for _ in 0..reader.varint()? {
                let flags = reader.byte()?;
                let unit = if flags & 1 != 0 { Some(reader.word()?) } else { None };
                let mask = match unit {
                    Some(digest) if flags & 2 != 0 => mask::of_digest(digest),
                    _ => reader.word()?,
                };
                self.push(unit, mask, f64::from_bits(reader.word()?));
            }
            Ok(())
        })
    }

    /// Bytes on the heap.
    pub fn size(&self) -> usize {
        self.0.capacity() * size_of::<Row>()
    }

    /// Each world's `percentile_cont(fraction)`, as floats.
    ///
    /// With a `threshold` t, a unit weighs no more than the one with the t-th
    /// most rows, values are clipped to what t units reach on either side, and
    /// there is no result below 2t units.
    pub fn quantile(mut self, fraction: f64, threshold: Option<usize>) -> Lanes {
        self.0.sort_unstable_by(|a, b| {
            a.value.total_cmp(&b.value).then(a.unit.cmp(&b.unit)).then(a.mask.cmp(&b.mask))
        });
        let mut weights = vec![1.0; self.0.len()];
        if let Some(threshold) = threshold {
            self.guard(threshold, &mut weights);
        }
        let mut totals = [0.0; WORLDS];
        for (row, weight) in self.0.iter().zip(&weights) {
            mask::worlds(row.mask).for_each(|world| totals[world] += weight);
        }
        let positions = totals.map(|total: f64| fraction * (total - 1.0).max(0.0));
        let below = self.at(&weights, positions.map(f64::floor));
        let above = self.at(&weights, positions.map(f64::ceil));
        let present = self.0.iter().fold(0, |present, row| present | row.mask);
        Lanes::from_floats(present, |world| match below[world] == above[world] {
            true => below[world],
            false => below[world] + (above[world] - below[world]) * positions[world].fract(),
        })
    }

    /// Each world's value at a position in its cumulative weight.
    fn at(&self, weights: &[f64], positions: [f64; WORLDS]) -> [f64; WORLDS] {
        let (mut passed, mut values, mut open) = ([0.0; WORLDS], [0.0; WORLDS], mask::ALL);
        for (row, weight) in self.0.iter().zip(weights) {
            for world in mask::worlds(row.mask & open) {
                values[world] = row.value;
                passed[world] += weight;
                if passed[world] > positions[world] {
                    open &= !(1 << world);
                }
            }
        }
        values
    }

    /// Bounds each unit's influence. The rows are sorted by value.
    fn guard(&mut self, threshold: usize, weights: &mut [f64]) {
        struct Span {
            rows: usize,
            lowest: f64,
            highest: f64,
        }
        let mut units: HashMap<u64, Span> = HashMap::new();
        for row in &self.0 {
            let Some(digest) = row.unit else { continue };
            let span = units.entry(digest).or_insert(Span {
                rows: 0,
                lowest: row.value,
                highest: row.value,
            });
            (span.rows, span.highest) = (span.rows + 1, row.value);
        }
        if units.len() < 2 * threshold {
            return self.0.retain(|row| row.unit.is_none() && units.len() < threshold);
        }
        let bar = |score: fn(&Span) -> f64| {
            let mut scores: Vec<f64> = units.values().map(score).collect();
            *scores.select_nth_unstable_by(threshold - 1, |a, b| b.total_cmp(a)).1
        };
        let (heaviest, highest, lowest) =
            (bar(|span| span.rows as f64), bar(|span| span.highest), -bar(|span| -span.lowest));
        for (row, weight) in self.0.iter_mut().zip(weights) {
            if let Some(digest) = row.unit {
                row.value = row.value.min(highest).max(lowest);
                *weight = (heaviest / units[&digest].rows as f64).min(1.0);
            }
        }
    }
}
