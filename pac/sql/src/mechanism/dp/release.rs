//! Turns a finished job's tallies into noised rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use pac_common::{Error, Result};
use pac_core::Noised;
use pac_core::dp::{Address, Cost, Entry, Randomness, Release, Tally};
use parking_lot::Mutex;

use crate::bill::Bill;
use crate::functions::bounded::KeyCodec;
use crate::functions::numbers::NumberStorage;
use crate::functions::payload_error;
use crate::mechanism::cells::{cost, to_arrays};
use crate::stage::{BoundedRelease, KeySource};

/// The groups that may appear. They are in the order of their keys, in which no unit and no
/// partitioning has a say.
type Groups = BTreeMap<Vec<u8>, Tally>;

/// Noises a job's `rows`, for this `share` of the bill. `listed` are the rows of its list of keys.
/// Returns them and their cost in cells, unless that would exceed the bill's allowance.
pub async fn release(
    columns: &BoundedRelease,
    schema: SchemaRef,
    mut rows: SendableRecordBatchStream,
    listed: &[RecordBatch],
    randomness: &Mutex<Randomness>,
    share: Cost,
    bill: &Bill<'_>,
) -> Result<Option<(RecordBatch, u64)>> {
    let codec =
        KeyCodec::new(schema.fields()[..columns.keys].iter().map(|key| key.data_type().clone()))?;
    let public = public_groups(columns, &codec, listed, bill.affordable())?;
    let release = match public {
        Some(_) => Release::with_public_keys(&columns.measures, share),
        None => Release::with_private_keys(&columns.measures, share),
    };
    let mut groups = public.unwrap_or_default();
    let mut census = Tally::default();
    while let Some(batch) = rows.try_next().await.map_err(Error::of_job)? {
        for payload in batch.column(0).as_binary::<i64>().iter().flatten() {
            let Entry { address, tally } =
                Entry::read(payload).map_err(payload_error).map_err(Error::of_job)?;
            match (address, &release.selection) {
                (Address::Census, _) => census.merge(tally, address),
                (Address::Group(key), Some(selection)) if selection.is_candidate(&tally) => {
                    groups.insert(key.to_vec(), tally);
                }
                (Address::Group(key), None) => {
                    if let Some(own) = groups.get_mut(key) {
                        *own = tally;
                    }
                }
                _ => {}
            }
        }
    }

    let randomness = &mut randomness.lock();
    if let Some(selection) = &release.selection {
        groups.retain(|_, tally| selection.passes(tally, randomness));
    }
    // Only rows that appear count, or the refusal would tell of those that do not.
    let cells = cost(groups.len(), columns.cells.len());
    if cells > bill.allowance() {
        return Ok(None);
    }
    let (keys, tallies): (Vec<_>, Vec<_>) = groups.into_iter().unzip();
    let measured = release.draw(&census, &tallies, randomness);
    Ok(Some((to_rows(columns, schema, &codec, &keys, &measured)?, cells)))
}

/// An empty group for each public key; `None` if the keys must be selected.
fn public_groups(
    columns: &BoundedRelease,
    codec: &KeyCodec,
    listed: &[RecordBatch],
    affordable: u64,
) -> Result<Option<Groups>> {
    let mut groups = Groups::new();
    match columns.key_source {
        KeySource::Total => drop(groups.insert(Vec::new(), Tally::default())),
        KeySource::Selected => return Ok(None),
        KeySource::Listed(_) => {
            if cost(listed.iter().map(RecordBatch::num_rows).sum(), columns.cells.len())
                > affordable
            {
                return Ok(None);
            }
            for batch in listed {
                let keys = codec.encode(batch.columns())?;
                groups.extend(
                    (0..batch.num_rows()).map(|row| (keys.get(row).to_vec(), Tally::default())),
                );
            }
        }
    }
    Ok(Some(groups))
}

/// The stage's result. Nothing here is exact.
fn to_rows(
    columns: &BoundedRelease,
    schema: SchemaRef,
    codec: &KeyCodec,
    keys: &[Vec<u8>],
    measured: &[Vec<Option<Noised>>],
) -> Result<RecordBatch> {
    let mut arrays = if columns.keys == 0 { Vec::new() } else { codec.decode(keys)? };
    for (estimate, column) in &columns.cells {
        let fallback = columns.fills_means.then(|| estimate.overall(measured)).flatten();
        let unit = 10f64.powi(NumberStorage::of(&column.data_type).map_or(0, NumberStorage::scale));
        let cell = |measures: &Vec<Option<Noised>>| {
            let Noised { value, stddev } = estimate.of(measures).or(fallback)?;
            Some(Noised { value: value * unit, stddev: stddev * unit })
        };
        arrays.extend(to_arrays(column, &measured.iter().map(cell).collect::<Vec<_>>())?);
    }
    arrays.push(Arc::new(BooleanArray::from(vec![true; keys.len()])));
    Ok(RecordBatch::try_new(schema, arrays)?)
}
