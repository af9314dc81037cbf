//! OPTIMIZE: merges a managed table's small files, when asked and when inserts have piled them up.

use std::sync::Arc;

use object_store::ObjectMeta;
use pac_common::Result;
use pac_storage::sources::NumberedTable;
use pac_storage::warehouse::FILE_BYTES;

use super::rewrite::{Rewrite, all_rows, list_of};
use crate::context::Context;
use crate::outcome::Outcome;
use crate::tables::Tables;

const SMALL_BYTES: u64 = FILE_BYTES as u64 / 2;
/// A file up to this size costs more to open than to write again.
const TINY_BYTES: u64 = 64 << 10;
const FILES_PER_ROUND: usize = 1000;
/// An insert looks for files to merge whenever their number is a multiple of this.
const PILE: usize = 8;

/// Picks the files to merge.
type Choice = fn(&[ObjectMeta]) -> Vec<ObjectMeta>;

fn small_files(files: &[ObjectMeta]) -> Vec<ObjectMeta> {
    files.iter().filter(|file| file.size < SMALL_BYTES).take(FILES_PER_ROUND).cloned().collect()
}

/// The smallest files, of which none is larger than the smaller ones together. So a row that is
/// written again lands in a file of twice the size, and the cost for each insert stays low.
fn piled_up(files: &[ObjectMeta]) -> Vec<ObjectMeta> {
    let mut by_size: Vec<usize> = (0..files.len()).collect();
    by_size.sort_by_key(|&index| files[index].size);
    let mut chosen = Vec::new();
    let mut bytes = 0;
    for index in by_size.into_iter().take(FILES_PER_ROUND) {
        let size = files[index].size;
        if bytes + size > SMALL_BYTES {
            break;
        }
        if size > TINY_BYTES.max(bytes) && chosen.len() >= PILE / 2 {
            break;
        }
        chosen.push(index);
        bytes += size;
    }
    chosen.sort_unstable();
    let is_even = chosen.iter().all(|&index| files[index].size <= TINY_BYTES.max(bytes / 2));
    let is_worth_it = is_even && chosen.len() >= PILE / 2;
    chosen.into_iter().filter(|_| is_worth_it).map(|index| files[index].clone()).collect()
}

/// Returns how many files it has merged.
async fn merge(
    context: &Context,
    name: &str,
    rewrite: &mut Rewrite<'_>,
    choose: Choice,
) -> Result<usize> {
    let storage = &context.engine.storage;
    let tables = Tables::new(Arc::clone(&context.catalog), context.state()?, storage.clone());
    let table = Arc::new(NumberedTable::new(tables.files(name)?)?);
    let files = choose(table.files(&tables.state).await?);
    let count = files.len();
    if count < 2 {
        return Ok(0);
    }
    let rows = all_rows(table, &files, tables.state.clone());
    let draft = super::drafts::write(context, rewrite.table, rows).await?;
    // No row changes, so the statement may still be stopped.
    rewrite.commit(draft, files, || Ok(())).await.map(|()| count)
}

pub async fn optimize(context: &Context, name: &str) -> Result<Outcome> {
    let mut rewrite = Rewrite::begin(context, name).await?;
    loop {
        let merged = merge(context, name, &mut rewrite, small_files).await;
        if rewrite.settle(merged).await?.is_some_and(|files| files < FILES_PER_ROUND) {
            return Ok(Outcome::done(None));
        }
    }
}

/// Follows an insert, which has succeeded whatever happens here.
pub async fn tidy(context: &Context, name: &str) {
    let merged = async {
        let catalog = &context.catalog;
        // Its queries read the layout, whose refresh would have to write all rows again.
        let policy = catalog.shared_policy();
        let has_layout =
            policy.unit_table(name).is_some_and(|unit| catalog.layouts.contains_key(unit));
        let list = list_of(catalog.table(name)?, name)?;
        if has_layout || context.engine.storage.managed.count(list).await? % PILE != 0 {
            return Ok(0);
        }
        match Rewrite::unless_busy(context, name).await? {
            Some(mut rewrite) => merge(context, name, &mut rewrite, piled_up).await,
            None => Ok(0),
        }
    };
    if let Err(error) = merged.await {
        tracing::info!(
            kind = error.kind(),
            table = name,
            "small files are left for a later insert to merge"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inserts_of_any_size_leave_few_files_and_write_each_row_a_few_times() {
        let file = |size: u64| ObjectMeta {
            location: pac_common::new_id().into(),
            last_modified: Default::default(),
            size,
            e_tag: None,
            version: None,
        };
        for size in [1 << 10, 40 << 10, 100 << 10, 1 << 20] {
            let mut files = Vec::new();
            let mut written = 0;
            for _ in 0..2000 {
                files.push(file(size));
                let chosen = if files.len() % PILE == 0 { piled_up(&files) } else { Vec::new() };
                let bytes: u64 = chosen.iter().map(|file| file.size).sum();
                files.retain(|own| !chosen.contains(own));
                files.extend((bytes > 0).then(|| file(bytes)));
                written += bytes;
                let small = files.iter().filter(|own| own.size < SMALL_BYTES / 4).count();
                assert!(small <= 3 * PILE, "{small} small files after inserts of {size} bytes");
            }
            assert!(written <= 12 * 2000 * size, "{written} bytes for inserts of {size}");
        }
    }
}
