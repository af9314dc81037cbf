//! CREATE, REFRESH, DROP and SHOW of layouts.

use std::sync::Arc;

use arrow::array::RecordBatch;
use pac_catalog::catalog::Catalog;
use pac_catalog::layout_draft::LayoutDraft;
use pac_catalog::layouts::Layout;
use pac_common::columns::{batch, counts, flags, texts};
use pac_common::{Result, invalid};
use pac_storage::layout::FOLDER;

use crate::context::Context;
use crate::layouts::{Builder, CopyState, default_buckets, tables_of};
use crate::outcome::Outcome;
use crate::queries::Progress;
use crate::resolver::Access;
use crate::tables::Tables;

const MAX_BUCKETS: u64 = 1 << 16;

fn layout_of<'a>(catalog: &'a Catalog, unit: &str) -> Result<&'a Arc<Layout>> {
    catalog.table(unit)?;
    match catalog.layouts.get(unit) {
        Some(layout) => Ok(layout),
        None => {
            invalid!("{unit} has no layout; SHOW LAYOUTS lists them, and CREATE LAYOUT makes one")
        }
    }
}

fn tables(context: &Context) -> Result<Arc<Tables>> {
    Ok(Arc::clone(&context.resolver(context.state()?, Access::Governed).tables))
}

pub async fn create(context: &Context, name: &str, buckets: Option<u64>) -> Result<Outcome> {
    let tables = tables(context)?;
    // This fails for a view or an unknown name.
    tables.files(name)?;
    match tables.policy.unit_table(name) {
        Some(unit) if unit == name => {}
        Some(unit) => {
            return invalid!(
                "a layout is of a PU table and all that links to it; write CREATE LAYOUT ON {unit}"
            );
        }
        None => return invalid!("{name} is not a PU table, so it has no units to be arranged by"),
    }
    if context.catalog.layouts.contains_key(name) {
        return invalid!("{name} has a layout already; REFRESH it, or DROP it first");
    }
    if buckets.is_some_and(|buckets| !(1..=MAX_BUCKETS).contains(&buckets)) {
        return invalid!("BUCKETS must be from 1 to {MAX_BUCKETS}");
    }
    context.wait_for_turn().await;
    let buckets = match buckets {
        Some(buckets) => buckets,
        None => MAX_BUCKETS.min(default_buckets(name, &tables).await? as u64),
    };
    write(context, name, buckets as u32, None, &tables).await
}

pub async fn refresh(context: &Context, name: &str) -> Result<Outcome> {
    let earlier = layout_of(&context.catalog, name)?;
    context.wait_for_turn().await;
    write(context, name, earlier.buckets, Some(earlier), tables(context)?.as_ref()).await
}

async fn write(
    context: &Context,
    unit: &str,
    buckets: u32,
    earlier: Option<&Arc<Layout>>,
    tables: &Tables,
) -> Result<Outcome> {
    // An insert that merged files meanwhile would make all this work stale.
    let mut turns = Vec::new();
    for name in tables_of(unit, tables) {
        let lock = context.engine.rewrites.lock_of(&tables.catalog.table(name)?.id);
        turns.push(lock.lock_owned().await);
    }
    let progress = Arc::<Progress>::default();
    context.listing.change(|running| running.progress = Arc::clone(&progress));
    let mut draft = LayoutDraft::new(Arc::clone(&context.engine.storage.managed));
    let builder = Builder { tables, draft: &mut draft, buckets, progress };
    let layout = builder.build(unit, earlier.map(AsRef::as_ref)).await?;
    context.begin_commit()?;
    draft.publish(unit, earlier, layout).await?;
    Ok(Outcome::done(None))
}

pub async fn drop_layout(context: &Context, name: &str) -> Result<Outcome> {
    let remove = |catalog: &mut Catalog| {
        layout_of(catalog, name)?;
        catalog.layouts.remove(name);
        Ok(Outcome::done(None))
    };
    context.commit(remove).await
}

/// It lists the files of each layout's tables.
pub async fn show_layouts(context: &Context) -> Result<RecordBatch> {
    let tables = tables(context)?;
    let mut fresh = Vec::new();
    for unit in context.catalog.layouts.keys() {
        let mut is_fresh = true;
        for name in tables_of(unit, &tables) {
            is_fresh = is_fresh
                && matches!(
                    context.engine.layouts.state_of(name, &tables).await,
                    CopyState::Fresh(_)
                );
        }
        fresh.push(is_fresh);
    }
    layouts_as_rows(context, fresh)
}

/// The columns of SHOW LAYOUTS, with rows that mean nothing.
pub fn layout_columns(context: &Context) -> Result<RecordBatch> {
    layouts_as_rows(context, vec![false; context.catalog.layouts.len()])
}

fn layouts_as_rows(context: &Context, fresh: Vec<bool>) -> Result<RecordBatch> {
    let layouts = &context.catalog.layouts;
    let warehouse = &context.engine.storage.resources.warehouse.location.text;
    let location = format!("{}/{FOLDER}", warehouse.trim_end_matches('/'));
    batch([
        ("table_name", texts(layouts.keys().map(Some))),
        ("buckets", counts(layouts.values().map(|layout| Some(layout.buckets.into())))),
        (
            "bytes",
            counts(
                layouts.values().map(|layout| Some(layout.parts().map(|part| part.bytes).sum())),
            ),
        ),
        ("fresh", flags(fresh)),
        ("location", texts(layouts.keys().map(|_| Some(&location)))),
    ])
}
