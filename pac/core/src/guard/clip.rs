//! Reads a finished guard: thresholds, clipping and trimming.

use super::rank::{Rank, Ranking, UnitParts, header};
use super::{KeptUnits, Thresholds};
use crate::lanes::{Lanes, Layout, Measure, Statistic, float_cell};
use crate::mask;
use crate::payload::{self, PayloadKind, PayloadReader, PayloadWriter, Result};
use crate::state::Partial;

/// A decoded guarded payload. Reuse one for many: it keeps its allocations.
#[derive(Default)]
pub struct GuardedPartial {
    /// The units that need no clipping, and rows without a unit.
    pub(super) lanes: Partial,
    /// Whether the group has more units than any threshold.
    pub(super) crowded: bool,
    pub(super) words: Vec<i128>,
}

impl GuardedPartial {
    pub(super) fn write_kept(layout: &Layout, kept: &KeptUnits, writer: &mut PayloadWriter) {
        let parts = kept.words.chunks_exact(layout.measures.len() + 1);
        writer.byte(kept.bars.is_some().into());
        writer.varint(parts.len() as u128);
        for part in parts {
            writer.word((part[0] >> 64) as u64);
            if !layout.paired {
                writer.word(part[0] as u64);
            }
            part[1..].iter().for_each(|&cell| writer.cell(cell));
        }
    }

    /// Replaces the content with that of `payload`.
    pub fn decode(&mut self, layout: &Layout, payload: &[u8]) -> Result<()> {
        payload::open(payload, PayloadKind::Guarded, |reader| self.read(layout, reader))
    }

    fn read(&mut self, layout: &Layout, reader: &mut PayloadReader) -> Result<()> {
        self.lanes.read(layout, reader)?;
        self.crowded = reader.byte()? != 0;
        self.words.clear();
        for _ in 0..reader.varint()? {
            let digest = reader.word()?;
            let mask = if layout.paired { mask::of_digest(digest) } else { reader.word()? };
            self.words.push(header(digest, mask));
            for _ in &layout.measures {
                self.words.push(reader.cell()?);
            }
        }
        Ok(())
    }

    /// The worlds in which the group has a row, if fewer than `threshold` units count as none.
    pub fn worlds(&self, layout: &Layout, threshold: usize) -> u64 {
        let units = || UnitParts::split(layout, &self.words);
        if !self.crowded && units().count() < threshold {
            return self.lanes.worlds();
        }
        units()
            .flat_map(UnitParts::parts)
            .fold(self.lanes.worlds(), |worlds, (mask, _)| worlds | mask)
    }

    /// As [`Partial::statistic`], with no unit's influence above that of the
    /// most extreme one that its threshold leaves.
    pub fn statistic(
        &self,
        layout: &Layout,
        statistic: Statistic,
        thresholds: Thresholds,
    ) -> Lanes {
        let ranking = match statistic {
            Statistic::Total(measure) => Ranking::Magnitude(measure),
            Statistic::Max(measure) | Statistic::Any(measure) => Ranking::Largest(measure),
            Statistic::Mean { sum, count } => Ranking::HighMean { sum, count },
            Statistic::JointMean { count, sums, .. } => Ranking::HighMean { sum: sums[0], count },
        };
        let ranked = self.ranked(layout, ranking);
        if ranked.len() < thresholds.usual {
            // No unit with a value has reached the lanes, so this is the answer without them.
            return self.lanes.statistic(layout, statistic);
        }
        let is_outermost = matches!(statistic, Statistic::Max(_));
        let threshold = if is_outermost { thresholds.outermost } else { thresholds.usual };
        match statistic {
            Statistic::Total(measure) => self.clipped_total(layout, measure, &ranked, threshold),
            _ if ranked.len() < 2 * threshold => Lanes::EMPTY,
            Statistic::Max(measure) | Statistic::Any(measure) => {
                let mut lanes = self.lanes.lanes(layout, measure);
                ranked[threshold - 1..]
                    .iter()
                    .for_each(|(_, unit)| unit.add_to(layout, measure, &mut lanes));
                lanes
            }
            Statistic::Mean { sum, count } => {
                self.clipped_mean(layout, sum, count, &ranked, threshold)
            }
            Statistic::JointMean { sum, count, sums } => {
                self.trimmed_mean(layout, [sum, count], &sums, &ranked, threshold)
            }
        }
    }

    /// The kept units that have a value, most extreme first.
    pub(super) fn ranked(&self, layout: &Layout, ranking: Ranking) -> Vec<(Rank, UnitParts<'_>)> {
        let mut ranked: Vec<_> = UnitParts::split(layout, &self.words)
            .filter_map(|unit| Some((ranking.rank(layout, unit)?, unit)))
            .collect();
        ranked.sort_unstable_by(|a, b| a.0.highest_first(&b.0));
        ranked
    }

    fn clipped_total(
        &self,
        layout: &Layout,
        index: usize,
        ranked: &[(Rank, UnitParts)],
        threshold: usize,
    ) -> Lanes {
        let measure = layout.measures[index];
        let (extreme, ordinary) = ranked.split_at(threshold - 1);
        let (bar, last) = ordinary[0];
        let exact_bar = match last.only_part() {
            Some((mask, cells)) if mask != 0 => cells[index].saturating_abs(),
            _ => last
                .lanes(layout, index)
                .cells
                .iter()
                .map(|cell| cell.saturating_abs())
                .max()
                .unwrap_or(0),
        };
        let clip = |cell: i128| match measure {
            Measure::FloatSum => float_cell(clamp(measure.as_float(cell), -bar.score, bar.score)),
            _ => cell.clamp(-exact_bar, exact_bar),
        };
        let mut lanes = self.lanes.lanes(layout, index);
        ordinary.iter().for_each(|(_, unit)| unit.add_to(layout, index, &mut lanes));
        for (_, unit) in extreme {
            if let Some((mask, cells)) = unit.only_part() {
                lanes.add(measure, mask, clip(cells[index]));
                continue;
            }
            let own = unit.lanes(layout, index);
            mask::worlds(own.present)
                .for_each(|world| lanes.add(measure, 1 << world, clip(own.cells[world])));
        }
        lanes
    }
}

/// Unlike `f64::clamp`, turns NaN into a bound and cannot panic.
pub(super) fn clamp(value: f64, lowest: f64, highest: f64) -> f64 {
    value.min(highest).max(lowest)
}
