//! The state of the `guarded` level: lanes, and the extreme units beside them.
//!
//! Input is one complete total for each (group, unit). A statistic with the
//! threshold `t` needs the `t` most extreme units of a group, and to know whether
//! there are `2t`. So each ranking keeps twice its largest threshold in units out
//! of the lanes. A unit outside all of those can never be clipped, whatever is
//! merged in later, and goes to the lanes for good.

mod clip;
mod mean;
mod rank;

pub use clip::GuardedPartial;

use crate::lanes::{Layout, Measure, NULL_CELL, Statistic};
use crate::payload::{self, PayloadKind, Result};
use crate::state::{Batch, Column, Partial, States};
use rank::{Rank, Ranking, UnitParts, gather_units, header, weight_class};

/// What is guarded, and how strongly.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Guards {
    pub layout: Layout,
    pub statistics: Vec<Statistic>,
    /// `k`, the least of all thresholds.
    pub min_units: usize,
}

/// A group's secret thresholds, each a number of units.
#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// `t`, from `k` to `2k`.
    pub usual: usize,
    /// `d`, from `k` to `4k`, for results that rest on a group's outermost units. An
    /// outlier moves each of those by one rank, and `t` has too few values to hide that.
    pub outermost: usize,
}

impl Thresholds {
    /// For a group whose keys have this digest.
    pub fn draw(min_units: usize, digest: u64) -> Self {
        let k = min_units as u64;
        Self {
            usual: (k + digest % (k + 1)) as usize,
            outermost: (k + digest / (k + 1) % (3 * k + 1)) as usize,
        }
    }
}

/// The units of one group that are held outside its lanes.
#[derive(Default)]
struct KeptUnits {
    /// The parts of the kept units; see [`UnitParts`].
    words: Vec<i128>,
    units: usize,
    /// How many units stayed at the last eviction.
    leaders: usize,
    /// By ranking and class, the rank that a unit must reach to be kept. `Some` once a unit
    /// may have gone to the lanes, which takes a group of more than `4k` units.
    bars: Option<Box<[Vec<Rank>]>>,
}

/// The guarded state of all of an aggregation's groups.
pub struct Guard {
    guards: Guards,
    rankings: Vec<Ranking>,
    /// A group with more kept units than this is thinned out.
    capacity: usize,
    lanes: States,
    kept: Vec<KeptUnits>,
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
        let depths = rankings.iter().map(|ranking| ranking.depth(guards.min_units));
        Self {
            capacity: 2 * depths.sum::<usize>().max(4 * guards.min_units),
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
            self.kept.resize_with(count, KeptUnits::default);
        }
    }

    /// Adds rows that each hold all of one unit's contribution to a group.
    /// A row without a unit needs no guard.
    pub fn update(&mut self, batch: &Batch) {
        let mut to_lanes: Vec<bool> =
            (0..batch.rows).map(|row| self.kept[batch.group(row)].bars.is_some()).collect();
        if let Some(digests) = batch.digests.filter(|_| to_lanes.contains(&true)) {
            self.hold_back_leaders(batch, digests, &mut to_lanes);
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

    /// Clears the flag of each row that reaches one of its group's bars.
    fn hold_back_leaders(&self, batch: &Batch, digests: &[u64], to_lanes: &mut [bool]) {
        let layout = &self.guards.layout;
        let floats_of = |(column, measure): (&Column, &Measure)| -> Vec<f64> {
            let float = |cell| if cell == NULL_CELL { f64::NAN } else { measure.as_float(cell) };
            (0..batch.rows).map(|row| float(column.cell(row))).collect()
        };
        let floats: Vec<Vec<f64>> =
            batch.columns.iter().zip(&layout.measures).map(floats_of).collect();
        let bars: Vec<&[Vec<Rank>]> = (0..batch.rows)
            .map(|row| self.kept[batch.group(row)].bars.as_deref().unwrap_or_default())
            .collect();
        let mut scores = Vec::new();
        for (index, ranking) in self.rankings.iter().enumerate() {
            ranking.scores(&floats, &mut scores);
            let weights = ranking.weight().map(|count| &floats[count]);
            for (row, (&score, bars)) in scores.iter().zip(&bars).enumerate() {
                let class = weights.map_or(0, |weights| weight_class(weights[row]));
                let bar = bars.get(index).and_then(|bars| bars.get(class)).unwrap_or(&Rank::LOWEST);
                // Nearly all rows end here. NaN goes on, since it stands for NULL too.
                if score < bar.score {
                    continue;
                }
                let rank = ranking
                    .of_cells(layout, digests[row], |measure| batch.columns[measure].cell(row));
                to_lanes[row] &= !rank.is_some_and(|rank| rank.reaches(*bar));
            }
        }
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
        if kept.units > self.capacity.max(2 * kept.leaders) {
            self.evict(group);
        }
    }

    /// Moves the units that lead no ranking to the lanes, if the group is large enough for that.
    fn evict(&mut self, group: usize) {
        let Guards { layout, min_units, .. } = &self.guards;
        let kept = &mut self.kept[group];
        kept.units = gather_units(layout, &mut kept.words);
        if kept.units <= 4 * min_units {
            return;
        }
        let units: Vec<UnitParts> = UnitParts::split(layout, &kept.words).collect();
        let mut leads = vec![false; units.len()];
        let bars = |ranking: &Ranking| {
            let mut classes: Vec<Vec<(Rank, usize)>> = Vec::new();
            for (index, &unit) in units.iter().enumerate() {
                let Some(rank) = ranking.rank(layout, unit) else { continue };
                let class = ranking.class(layout, unit);
                classes.resize_with(classes.len().max(class + 1), Vec::new);
                classes[class].push((rank, index));
            }
            let depth = ranking.depth(*min_units);
            let bar = |mut ranks: Vec<(Rank, usize)>| {
                let mut bar = Rank::LOWEST;
                if ranks.len() >= depth {
                    ranks.select_nth_unstable_by(depth - 1, |a, b| a.0.highest_first(&b.0));
                    bar = ranks[depth - 1].0;
                }
                ranks.iter().take(depth).for_each(|&(_, index)| leads[index] = true);
                bar
            };
            classes.into_iter().map(bar).collect()
        };
        kept.bars = Some(self.rankings.iter().map(bars).collect());
        let mut staying = Vec::new();
        for (unit, &leads) in units.iter().zip(&leads) {
            if leads {
                staying.extend(unit.words);
            } else {
                unit.parts().for_each(|(mask, cells)| self.lanes.add_row(group, mask, cells));
            }
        }
        kept.units = leads.iter().filter(|&&leads| leads).count();
        kept.leaders = kept.units;
        kept.words.clear();
        kept.words.extend::<&[i128]>(&staying);
    }

    /// Adds a payload that a guard over other units has made.
    pub fn merge(&mut self, group: usize, payload: &[u8]) -> Result<()> {
        let mut partial = std::mem::take(&mut self.scratch);
        partial.decode(&self.guards.layout, payload)?;
        self.lanes.absorb(group, &partial.lanes);
        if partial.crowded && self.kept[group].bars.is_none() {
            self.kept[group].bars = Some(vec![Vec::new(); self.rankings.len()].into());
        }
        self.keep(
            group,
            &partial.words,
            UnitParts::split(&self.guards.layout, &partial.words).count(),
        );
        self.scratch = partial;
        Ok(())
    }

    /// Appends a group's payload to `out`, and empties the group.
    pub fn take_payload(&mut self, group: usize, out: &mut Vec<u8>) {
        self.evict(group);
        let kept = std::mem::take(&mut self.kept[group]);
        self.kept_bytes -= kept.words.capacity() * size_of::<i128>();
        payload::seal(out, PayloadKind::Guarded, |writer| {
            self.lanes.take_into(group, writer);
            GuardedPartial::write_kept(&self.guards.layout, &kept, writer);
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
        self.lanes.size() + self.kept.capacity() * size_of::<KeptUnits>() + self.kept_bytes
    }
}
