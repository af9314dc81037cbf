//! What makes two questions the same one.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::lit;
use datafusion_proto::bytes::Serializeable;
use pac_catalog::catalog::Body;
use pac_common::Result;
use pac_sql::PrivateQuery;
use serde_json::json;

use crate::context::Context;
use crate::planning::Planned;
use crate::tables::hash_of;

/// A hash of all that decides the answer, but for its secrets and for which page of it is shown.
pub async fn of(
    context: &Context,
    planned: &Planned,
    query: &PrivateQuery,
    most_rows: Option<usize>,
) -> Result<blake3::Hash> {
    let tables = &planned.resolver.tables;
    let reached = tables.catalog.reached_from(planned.resolver.named_tables());
    let definition = |name: &String| match &tables.catalog.tables.get(name)?.body {
        Body::View(sql) => Some(sql),
        _ => None,
    };
    let data = tables.version_of(&tables.touched()).await?;
    let series = encode(&planned.resolver.series_arguments.0.lock())?;
    let is_read = |(_, place): &(_, usize)| planned.words.contains(&format!("${place}"));
    let values = planned.values.iter().zip(1..).filter(is_read);
    hash_of(&json!({
        // Another release may mean something else by the same words.
        "release": env!("CARGO_PKG_VERSION"),
        "user": context.user.id,
        "settings": context.settings,
        "privacy": query.privacy,
        "claims": query.claims,
        "most_rows": most_rows,
        "words": planned.words,
        "values": encode(&Vec::from_iter(values.map(|(value, _)| value.clone())))?,
        "constants": encode(&query.constants)?,
        "series": series,
        "views": reached.iter().filter_map(definition).collect::<Vec<_>>(),
        "data": data.as_bytes(),
    }))
}

/// A hash of each value's type and bytes.
fn encode(values: &[ScalarValue]) -> Result<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    for value in values {
        let bytes = lit(value.clone()).to_bytes()?;
        hasher.update(&(bytes.len() as u64).to_le_bytes()).update(&bytes);
    }
    Ok(hasher.finalize().into())
}
