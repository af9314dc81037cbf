//! The state of the `guarded` level: lanes, and the extreme units beside them.
//!
//! Input is one complete total for each (group, unit). Clipping needs the `t`
//! most extreme units of a group, and a mean needs to know whether there are
//! `2t`, where `t` is at most `2k`. So each group keeps the `4k` most extreme
//! units of every ranking out of its lanes. A unit outside all of those can
//! never be clipped, whatever is merged in later, and goes to the lanes for good.

mod clip;
mod rank;

pub use clip::GuardedPartial;
use rank::{Rank, Ranking, Unit, header};

use crate::lanes::{Layout, Statistic};
use crate::payload::{self, Kind, Result};
use crate::state::{Batch, Partial, States};

/// What is guarded, and how strongly.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Guards {
    pub layout: Layout,
    pub statistics: Vec<Statistic>,
    /// `k`: thresholds lie between `k` and `2k`.
    pub min_units: usize,
}

impl Guards {
    /// The threshold `t` for a group whose keys have this digest.
    pub fn threshold(min_units: usize, digest: u64) -> usize {
        min_units + (digest % (min_units as u64 + 1)) as usize
    }
}

#[derive(Default)]
struct Kept {
    /// The parts of the kept units; see [`Unit`].
    words: Vec<i128>,
    units: usize,
    /// By ranking, the rank that a unit must reach to be kept. `Some` once any
    /// unit has gone to the lanes, so only in a group of more than `4k` units.
    bars: Option<Box<[Rank]>>,
}

pub struct Guard {
    guards: Guards,
    rankings: Vec<Ranking>,
    lanes: States,
    kept: Vec<Kept>,
    kept_bytes: usize,
    scratch: GuardedPartial,
}

impl Guard {
    pub fn new(guards: Guards) -> Self {
        let mut rankings = Vec::new();
        for ranking in guards.statistics.iter().flat_map(|&statistic| Ranking::of(statistic)) {
            if !rankings.contains(&ranking) {
                rankings.push(ranking);
            }
        }
        let lanes = States::new(guards.layout.clone());
        Self {
            guards,
            rankings,
            lanes,
            kept: Vec::new(),
            kept_bytes: 0,
            scratch: GuardedPartial::default(),
        }
    }

    pub fn group_count(&self) -> usize {
        self.kept.len()
    }

    /// Makes room for groups `0..count`. Call it before adding to them.
    pub fn grow(&mut self, count: usize) {
        self.lanes.grow(count);
        if self.kept.len() < count {
            self.kept.resize_with(count, Kept::default);
        }
    }

    /// Adds rows that each hold all of one unit's contribution to a group.
    /// A row without a unit needs no guard.
    pub fn update(&mut self, batch: &Batch) {
        let mut to_lanes: Vec<bool> =
            (0..batch.rows).map(|row| self.kept[batch.group(row)].bars.is_some()).collect();
        if let Some(digests) = batch.digests {
            for (index, ranking) in self.rankings.iter().enumerate() {
                for (row, (to_lanes, &digest)) in to_lanes.iter_mut().zip(digests).enumerate() {
                    if let Some(bars) = &self.kept[batch.group(row)].bars
                        && let Some(score) = ranking
                            .score(&self.guards.layout, |measure| batch.columns[measure].cell(row))
                    {
                        *to_lanes &= !Rank { score, digest }.reaches(bars[index]);
                    }
                }
            }
        }
        let mut words = Vec::new();
        for (row, to_lanes) in to_lanes.iter_mut().enumerate() {
            let wanted = batch.wanted.is_none_or(|wanted| wanted[row]) && batch.mask(row) != 0;
            match batch.digest(row) {
                Some(digest) if wanted && !*to_lanes => {
                    words.clear();
                    words.push(header(digest, batch.mask(row)));
                    words.extend(batch.columns.iter().map(|column| column.cell(row)));
                    self.keep(batch.group(row), &words, 1);
                }
                _ => *to_lanes = wanted,
            }
        }
        let wanted = to_lanes.contains(&false).then_some(&to_lanes[..]);
        self.lanes.update(&Batch { wanted, ..*batch });
    }

    /// Adds all of one unit's contribution to a group, where it differs by world.
    pub fn add_unit(&mut self, group: usize, digest: Option<u64>, totals: &Partial) {
        let Some(digest) = digest else {
            return self.lanes.absorb(group, totals);
        };
        let mut words = Vec::new();
        totals.for_each_row(&self.guards.layout, |mask, cells| {
            words.push(header(digest, mask));
            words.extend(cells);
        });
        self.keep(group, &words, usize::from(!words.is_empty()));
    }

    fn keep(&mut self, group: usize, words: &[i128], units: usize) {
        let kept = &mut self.kept[group];
        let before = kept.words.capacity();
        kept.words.extend(words);
        kept.units += units;
        self.kept_bytes += (kept.words.capacity() - before) * size_of::<i128>();
        if kept.units > 2 * self.depth() * self.rankings.len().max(1) {
            self.evict(group);
        }
    }

    /// How many units each ranking keeps.
    fn depth(&self) -> usize {
        4 * self.guards.min_units
    }

    /// Moves the units that lead no ranking to the lanes.
    fn evict(&mut self, group: usize) {
        let (layout, depth) = (&self.guards.layout, self.depth());
        let kept = &mut self.kept[group];
        let units: Vec<Unit> = Unit::split(layout, &kept.words).collect();
        let mut leads = vec![false; units.len()];
        let bar = |ranking: &Ranking| {
            let mut ranks: Vec<(Rank, usize)> = units
                .iter()
                .enumerate()
                .filter_map(|(index, &unit)| Some((ranking.rank(layout, unit)?, index)))
                .collect();
            let mut bar = Rank::LOWEST;
            if ranks.len() >= depth {
                bar = ranks.select_nth_unstable_by(depth - 1, |a, b| a.0.highest_first(&b.0)).1.0;
            }
            ranks.iter().take(depth).for_each(|&(_, index)| leads[index] = true);
            bar
        };
        kept.bars = Some(self.rankings.iter().map(bar).collect());
        let mut staying = Vec::new();
        for (unit, &leads) in units.iter().zip(&leads) {
            match leads {
                true => staying.extend(unit.words),
                false => {
                    unit.parts().for_each(|(mask, cells)| self.lanes.add_row(group, mask, cells))
                }
            }
        }
        kept.units = leads.iter().filter(|&&leads| leads).count();
        kept.words.clear();
        kept.words.extend::<&[i128]>(&staying);
    }

    /// Adds a payload that a guard over other units has made.
    pub fn merge(&mut self, group: usize, payload: &[u8]) -> Result<()> {
        let mut partial = std::mem::take(&mut self.scratch);
        partial.decode(&self.guards.layout, payload)?;
        self.lanes.absorb(group, &partial.lanes);
        if partial.crowded && self.kept[group].bars.is_none() {
            self.kept[group].bars = Some(vec![Rank::LOWEST; self.rankings.len()].into());
        }
        self.keep(group, &partial.words, Unit::split(&self.guards.layout, &partial.words).count());
        self.scratch = partial;
        Ok(())
    }

    /// Appends a group's payload to `out`, and empties the group.
    pub fn take_payload(&mut self, group: usize, out: &mut Vec<u8>) {
        if self.kept[group].units > self.depth() {
            self.evict(group);
        }
        let kept = std::mem::take(&mut self.kept[group]);
        self.kept_bytes -= kept.words.capacity() * size_of::<i128>();
        payload::seal(out, Kind::Guarded, |writer| {
            self.lanes.take_into(group, writer);
            GuardedPartial::write_kept(
                &self.guards.layout,
                kept.bars.is_some(),
                &kept.words,
                writer,
            );
        });
    }

    /// Forgets the first `count` groups, which have been taken, and renumbers the rest.
    pub fn remove_first(&mut self, count: usize) {
        self.lanes.remove_first(count);
        self.kept.drain(..count);
        if self.kept.is_empty() {
            self.kept = Vec::new();
        }
    }

    /// Bytes on the heap.
    pub fn size(&self) -> usize {
        self.lanes.size() + self.kept.capacity() * size_of::<Kept>() + self.kept_bytes
    }
}
