//! Writes a layout's copies: whole, or just what has changed since an earlier one.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use futures::{StreamExt, TryStreamExt, stream};
use pac_catalog::layout_draft::LayoutDraft;
use pac_catalog::layouts::{Layout, Part, TableCopy};
use pac_common::plans::column;
use pac_common::{Error, Result};
use pac_exec::{Arranger, BucketChunk, ChunkStream, Rows, Runner};
use pac_storage::layout::{Manifest, PartWriter, files_of};
use pac_storage::sources::{FileTable, Snapshot};

use super::{links_of, manifests_of, tables_of, version_of};
use crate::queries::Progress;
use crate::tables::{Tables, file_version, hash_of, scan_of};
use crate::unit_keys::{
    Slice, UnitKeys, has_unique_parents, key_columns, links_to_follow, unique_references,
};

/// A bucket of so many rows keeps its units' state in the CPU's cache.
const ROWS_PER_BUCKET: usize = 1 << 17;
/// The fewest that a layout gets by default, so that it can grow and use some cores.
const MIN_BUCKETS: usize = 8;
/// Text files do not say how many rows they have.
const BYTES_PER_ROW: u64 = 100;
/// Each part adds a chunk to each bucket. Beyond this many, the later ones become one.
const MAX_PARTS: usize = 8;

/// The most times that a table is read, each for some of its parents.
const MAX_SLICES: u64 = 256;

/// About how many rows these files have.
async fn rows_in(files: &FileTable, state: &SessionState) -> Result<usize> {
    let scan = files.scan(state, Some(&Vec::new()), &[], None).await?;
    let known = StatisticsContext::new().compute(scan.as_ref(), &StatisticsArgs::new())?;
    let bytes: u64 = files.files(state).await?.iter().map(|file| file.size).sum();
    Ok(known.num_rows.get_value().copied().unwrap_or((bytes / BYTES_PER_ROW) as usize))
}

/// The number of buckets that suits the tables of `unit`.
pub async fn default_buckets(unit: &str, tables: &Tables) -> Result<usize> {
    let mut most = 0;
    for name in tables_of(unit, tables) {
        most = most.max(rows_in(tables.files(name)?.as_ref(), &tables.state).await?);
    }
    Ok((most / ROWS_PER_BUCKET).next_power_of_two().max(MIN_BUCKETS))
}

/// Writes one version of one layout.
pub struct Builder<'a> {
    pub tables: &'a Tables,
    pub draft: &'a mut LayoutDraft,
    pub buckets: u32,
    pub progress: Arc<Progress>,
}

/// What is to be done for one table's copy.
struct Work<'a> {
    name: &'a str,
    /// The copy to be, with the parts that stay.
    copy: TableCopy,
    /// The source files that no part has the rows of, and the parts whose rows are written again.
    new_files: Arc<FileTable>,
    redone: Vec<Manifest>,
    /// A fingerprint of each source file.
    sources: Vec<String>,
    has_unique_parents: bool,
    /// Some row of the earlier copy has gone, or may have another unit.
    is_anew: bool,
}

impl<'a> Builder<'a> {
    /// The layout of `unit`, with all that still holds of the `earlier` one.
    pub async fn build(mut self, unit: &'a str, earlier: Option<&Layout>) -> Result<Layout> {
        let mut copies = BTreeMap::new();
        let mut all: Vec<Work> = Vec::new();
        for name in tables_of(unit, self.tables) {
            let parent = links_to_follow(name, &self.tables.policy).next();
            let has_new_parent = parent.is_some_and(|link| {
                all.iter().any(|work| work.name == link.parent && work.is_anew)
            });
            let earlier =
                earlier.and_then(|layout| layout.copies.get(name)).filter(|_| !has_new_parent);
            all.push(self.plan(name, earlier).await?);
        }
        for work in all {
            copies.insert(work.name.to_owned(), self.carry_out(work).await?);
        }
        self.tables.check_unchanged().await?;
        Ok(Layout { buckets: self.buckets, copies })
    }

    async fn plan(&self, name: &'a str, earlier: Option<&TableCopy>) -> Result<Work<'a>> {
        let tables = self.tables;
        let table = tables.files(name)?;
        let files = table.files(&tables.state).await?;
        let fingerprint = |file| Ok(hash_of(&file_version(file))?.to_hex()[..32].to_owned());
        let sources: Vec<String> = files.iter().map(fingerprint).collect::<Result<_>>()?;
        let mut copy = TableCopy {
            origin: tables.catalog.table(name)?.origin(),
            links: links_of(name, tables)?,
            version: version_of(name, tables).await?,
            unique: unique_references(name, tables).await?,
            parts: Vec::new(),
        };
        let has_unique_parents = has_unique_parents(name, tables).await?;
        // New parents can then only adopt rows. Otherwise they could take any row from its unit.
        let keeps_its_units = |own: &&TableCopy| {
            own.links == copy.links && (has_unique_parents || own.version == copy.version)
        };
        let mut parts = Vec::new();
        if let Some(earlier) = earlier.filter(keeps_its_units) {
            parts.extend(
                earlier
                    .parts
                    .iter()
                    .cloned()
                    .zip(manifests_of(earlier, tables).await?.unwrap_or_default()),
            );
        }
        let last = parts.iter().rfind(|(part, _)| !part.is_ownerless);
        let mut copied: HashSet<String> =
            last.iter().flat_map(|(_, last)| last.sources.clone()).collect();
        if sources.iter().filter(|source| copied.contains(*source)).count() < copied.len() {
            parts.clear();
            copied.clear();
        }
        let is_anew = parts.is_empty();
        let is_fresh = !is_anew && earlier.is_some_and(|own| own.version == copy.version);
        let kept = if is_fresh { parts.len() } else { parts_to_keep(&mut parts) };
        let redone: Vec<Manifest> = parts.drain(kept..).map(|(_, manifest)| manifest).collect();
        copy.parts = parts.into_iter().map(|(part, _)| part).collect();
        let new_files = files.iter().zip(&sources).filter(|(_, source)| !copied.contains(*source));
        let new_files = Arc::new(
            table.with(Snapshot::of_files(new_files.map(|(file, _)| file.clone()).collect())),
        );
        let rows = rows_in(&new_files, &tables.state).await?
            + redone.iter().map(Manifest::rows).sum::<usize>();
        // Each is read, and then written.
        self.progress.expect(2 * rows * table.schema.fields().len());
        Ok(Work { name, copy, new_files, redone, sources, has_unique_parents, is_anew })
    }

    async fn carry_out(&mut self, mut work: Work<'_>) -> Result<TableCopy> {
        if !work.is_anew
            && work.redone.is_empty()
            && work.new_files.snapshot.files_listed() == Some(0)
        {
            return Ok(work.copy);
        }
        let has_join = links_to_follow(work.name, &self.tables.policy).next().is_some();
        let mut slices = 1;
        let chunks = loop {
            match self.arranged(&work, slices).await {
                // A hash join cannot spill the parents' keys.
                Err(Error::Exhausted(_)) if has_join && slices < MAX_SLICES => slices *= 4,
                other => break other?,
            }
        };
        let owned = self.draft.start_part().await?;
        let ownerless = self.draft.start_part().await?;
        let width = work.new_files.schema.fields().len();
        let start = |chunks| {
            SpawnedTask::spawn(write(
                chunks,
                [&owned, &ownerless].map(Arc::clone),
                Arc::clone(&self.progress),
                width,
            ))
        };
        for task in chunks.into_iter().map(start).collect::<Vec<_>>() {
            task.join().await??;
        }
        let part = |manifest: Manifest, is_ownerless| Part {
            bytes: manifest.bytes(),
            folder: manifest.folder,
            is_ownerless,
        };
        work.copy.parts.push(part(owned.finish(work.sources).await?, false));
        if !ownerless.is_empty() {
            work.copy.parts.push(part(ownerless.finish(Vec::new()).await?, true));
        }
        Ok(work.copy)
    }

    /// The settings under which plans run in this process, on its own cores.
    fn state(&self) -> SessionState {
        let mut state = self.tables.state.clone();
        let options = state.config_mut().options_mut();
        if self.tables.storage.resources.cluster.is_some() {
            options.execution.target_partitions =
                std::thread::available_parallelism().map_or(1, usize::from);
        }
        state
    }

    /// The rows that `work` writes, each with its unit's key.
    fn rows(&self, work: &Work, slice: Slice) -> Result<LogicalPlan> {
        let keys = UnitKeys { tables: self.tables, has_unique_parents: work.has_unique_parents };
        let mut rows = scan_of(work.name, Arc::clone(&work.new_files))?;
        if !work.redone.is_empty() {
            let storage = &self.tables.storage;
            let stored = Arc::clone(keys.all_rows(work.name)?.schema().inner());
            let files = files_of(
                &work.redone,
                stored,
                &storage.resources.warehouse,
                Arc::clone(&storage.footers),
            )?;
            let own: Vec<Expr> =
                work.new_files.schema.fields().iter().map(|field| column(field.name())).collect();
            let redone = scan_of(work.name, Arc::new(files))?.project(own)?;
            rows = rows.union(redone.build()?)?.alias(TableReference::bare(work.name))?;
        }
        keys.attached_to(work.name, rows, slice)
    }

    /// Reads the rows once for each of so many `slices`.
    async fn arranged(&self, work: &Work<'_>, slices: u64) -> Result<Vec<ChunkStream>> {
        let plan = self.rows(work, Slice::ALL)?;
        let schema = Arc::clone(plan.schema().inner());
        let key = key_columns(work.name, &schema, &self.tables.policy)?.unwrap_or_default();
        let width = work.new_files.schema.fields().len();
        let runner = Runner::new(self.tables.storage.resources.clone(), self.state());
        let partitions = if slices == 1 {
            runner.run_partitions(&plan).await?.into_iter().map(StreamExt::boxed).collect()
        } else {
            let plans = (0..slices).map(|index| self.rows(work, Slice { index, count: slices }));
            let run = move |plan: LogicalPlan| {
                let runner = runner.clone();
                async move {
                    Ok::<_, DataFusionError>(stream::select_all(
                        runner.run_partitions(&plan).await?,
                    ))
                }
            };
            vec![stream::iter(plans.collect::<Result<Vec<_>>>()?).then(run).try_flatten().boxed()]
        };
        let counted = |rows: Rows| {
            let progress = Arc::clone(&self.progress);
            rows.inspect_ok(move |batch| progress.advance(batch.num_rows() * width)).boxed()
        };
        let arranger = Arranger::new(schema, key, self.buckets, self.state().task_ctx());
        Ok(arranger.arrange(partitions.into_iter().map(counted).collect()).await?)
    }
}

/// Puts first the parts of a stale copy that stay as they are, and returns their number. The others'
/// rows are written again: those without a unit, and small parts once there are many.
fn parts_to_keep(parts: &mut [(Part, Manifest)]) -> usize {
    parts.sort_by_key(|(part, _)| part.is_ownerless);
    let owned = parts.iter().filter(|(part, _)| !part.is_ownerless).count();
    if owned < MAX_PARTS {
        return owned;
    }
    // A part stays while it outweighs all later ones, so each row is written again only a few times.
    let outweighs_the_rest = |&index: &usize| {
        parts[index].1.rows() > parts[index + 1..owned].iter().map(|(_, later)| later.rows()).sum()
    };
    (0..MAX_PARTS - 2).take_while(outweighs_the_rest).count()
}

/// Writes one task's chunks to the part for rows with a unit, or to that for rows without.
async fn write(
    mut chunks: ChunkStream,
    parts: [Arc<PartWriter>; 2],
    progress: Arc<Progress>,
    width: usize,
) -> Result<()> {
    let [mut owned, mut ownerless] = parts.map(|part| part.series());
    while let Some(BucketChunk { bucket, rows }) = chunks.try_next().await? {
        match bucket {
            Some(bucket) => owned.write(bucket, &rows).await?,
            None => ownerless.write(0, &rows).await?,
        }
        progress.advance(rows.num_rows() * width);
        tokio::task::yield_now().await;
    }
    owned.finish().await?;
    ownerless.finish().await
}
