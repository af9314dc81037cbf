//! A private table's rows with their units' keys, which is what a cache and a layout hold.

use std::sync::Arc;

use arrow::array::BooleanArray;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::{Column as Name, JoinType, TableReference};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Volatility, create_udf,
    lit,
};
use pac_common::Result;
use pac_common::plans::column;
use pac_sql::functions::bucket_hashes;
use pac_sql::policy::{Link, Policy};
use pac_sql::{Keys, TableScans};
use pac_storage::chunks::{Anchor, AnchorKind, Arrangement, ChunkSource, ChunkTable, Contents};

use crate::tables::Tables;

/// The links that lead from `name` to a table that holds its units' keys, nearest first.
pub fn links_to_follow<'a>(name: &'a str, policy: &'a Policy) -> impl Iterator<Item = &'a Link> {
    let lacks_key =
        |table: &&str| policy.unit_table(table).is_some() && policy.own_unit_key(table).is_none();
    policy.chain(name).take_while(lacks_key).filter_map(|table| policy.of(table)?.link.as_ref())
}

/// Whether each of those finds at most one row.
pub async fn has_unique_parents(name: &str, tables: &Tables) -> Result<bool> {
    for link in links_to_follow(name, &tables.policy).collect::<Vec<_>>() {
        if !tables.are_unique(&link.parent, &link.parent_columns).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The lists of the columns of `name` that links reference, other than a unit's key, and in which no two rows agree.
pub async fn unique_references(name: &str, tables: &Tables) -> Result<Vec<Vec<String>>> {
    let policy = &tables.policy;
    let mut unique = Vec::new();
    for (child, link) in policy.children(name).collect::<Vec<_>>() {
        let columns = &link.parent_columns;
        if policy.own_unit_key(child).is_none()
            && !unique.contains(columns)
            && tables.are_unique(name, columns).await?
        {
            unique.push(columns.clone());
        }
    }
    Ok(unique)
}

fn named(table: &str, columns: &[String]) -> Vec<Expr> {
    let name = |column| Expr::Column(Name::new(Some(TableReference::bare(table)), column));
    columns.iter().map(name).collect()
}

/// One of `count` parts of a link's values, by their hash. Its parents may fit where all do not.
#[derive(Clone, Copy)]
pub struct Slice {
    pub index: u64,
    pub count: u64,
}

impl Slice {
    pub const ALL: Self = Self { index: 0, count: 1 };

    /// Those of the `rows` of `table` whose values in `columns` are in it. NULL is in the first.
    fn of(
        self,
        rows: LogicalPlanBuilder,
        table: &str,
        columns: &[String],
    ) -> Result<LogicalPlanBuilder> {
        if self.count == 1 {
            return Ok(rows);
        }
        let key = named(table, columns);
        let types =
            key.iter().map(|part| part.get_type(rows.schema())).collect::<Result<_, _>>()?;
        let is_in = move |key: &[ColumnarValue]| {
            let key = ColumnarValue::values_to_arrays(key)?;
            let hashes = bucket_hashes(&key, key[0].len())?;
            let passes = hashes.iter().map(|hash| hash.unwrap_or(0) % self.count == self.index);
            Ok(ColumnarValue::Array(Arc::new(passes.collect::<BooleanArray>())))
        };
        let is_in = create_udf(
            "is_in_slice",
            types,
            DataType::Boolean,
            Volatility::Immutable,
            Arc::new(is_in),
        );
        Ok(rows.filter(is_in.call(key))?)
    }
}

/// Joins along a table's links, so that no query has to.
#[derive(Clone, Copy)]
pub struct UnitKeys<'a> {
    pub tables: &'a Tables,
    /// [`has_unique_parents`] is known to hold, which spares a grouping.
    pub has_unique_parents: bool,
}

impl<'a> UnitKeys<'a> {
    /// It reads no row, and so knows nothing of the parents.
    pub fn of(tables: &'a Tables) -> Self {
        Self { tables, has_unique_parents: false }
    }

    /// All rows of the table, and then their units' keys unless it holds those itself.
    pub fn all_rows(self, name: &str) -> Result<LogicalPlan> {
        self.attached_to(name, self.tables.scan(name)?, Slice::ALL)
    }

    /// The same for those of `rows` whose link is in `slice`.
    pub fn attached_to(
        self,
        name: &str,
        rows: LogicalPlanBuilder,
        slice: Slice,
    ) -> Result<LogicalPlan> {
        let policy = &self.tables.policy;
        let unit = policy.unit_table(name).and_then(|unit| policy.of(unit));
        let Some(unit) = unit.filter(|_| policy.own_unit_key(name).is_none()) else {
            return Ok(rows.build()?);
        };
        let own = rows.schema().columns();
        let (rows, keys) = self.with_units(name, rows, slice)?;
        let attached = keys
            .into_iter()
            .zip(&unit.key)
            .map(|(held, key)| held.alias(format!("{key} of the unit")));
        Ok(rows.project(own.into_iter().map(Expr::Column).chain(attached))?.build()?)
    }

    /// A private table's `rows`, and the columns with their units' keys: NULL where a query's own
    /// join along the link would find no unit.
    fn with_units(
        self,
        name: &str,
        rows: LogicalPlanBuilder,
        slice: Slice,
    ) -> Result<(LogicalPlanBuilder, Vec<Expr>)> {
        let policy = &self.tables.policy;
        let Some(Link { columns, parent, parent_columns }) = links_to_follow(name, policy).next()
        else {
            return Ok((
                rows,
                policy.own_unit_key(name).iter().flat_map(|key| named(name, key)).collect(),
            ));
        };
        let (parents, keys) = self.with_units(
            parent,
            slice.of(self.tables.scan(parent)?, parent, parent_columns)?,
            Slice::ALL,
        )?;
        let upward = policy.of(parent).and_then(|own| own.link.as_ref());
        let required =
            upward.iter().flat_map(|link| named(parent, &link.columns)).chain(keys.clone());
        let parents = parents.filter(required.map(Expr::is_not_null).fold(lit(true), Expr::and))?;

        let end = |which: &str, index: usize| format!("{which} unit {index} of {parent}");
        let least = |index| column(end("least", index));
        let referenced = named(parent, parent_columns);
        let units = if self.has_unique_parents {
            let units =
                keys.iter().enumerate().map(|(index, key)| key.clone().alias(end("least", index)));
            parents.project(referenced.iter().cloned().chain(units))?
        } else {
            // Parents with one key give a unit only if they agree on it.
            let ends = keys.iter().enumerate().flat_map(|(index, key)| {
                [
                    min(key.clone()).alias(end("least", index)),
                    max(key.clone()).alias(end("greatest", index)),
                ]
            });
            let agree =
                (0..keys.len()).map(|index| least(index).eq(column(end("greatest", index))));
            parents.aggregate(referenced.clone(), ends)?.filter(agree.fold(lit(true), Expr::and))?
        };
        let equalities =
            named(name, columns).into_iter().zip(referenced).map(|(own, theirs)| own.eq(theirs));
        let rows =
            slice.of(rows, name, columns)?.join_on(units.build()?, JoinType::Left, equalities)?;
        Ok((rows, (0..keys.len()).map(least).collect()))
    }
}

fn positions(schema: &Schema, names: &[String]) -> Result<Vec<usize>> {
    Ok(names.iter().map(|name| schema.index_of(name)).collect::<Result<_, _>>()?)
}

/// Where the units' keys are in `schema`, which is that of [`UnitKeys::all_rows`]. `None` unless the table is private.
pub fn key_columns(name: &str, schema: &Schema, policy: &Policy) -> Result<Option<Vec<usize>>> {
    let Some(unit) = policy.unit_table(name).and_then(|unit| policy.of(unit)) else {
        return Ok(None);
    };
    let width = schema.fields().len();
    let attached = || Ok((width - unit.key.len()..width).collect());
    policy.own_unit_key(name).map_or_else(attached, |key| positions(schema, &key)).map(Some)
}

/// How `contents` lie in so many `buckets`. `unique` are the table's [`unique_references`].
pub fn arrangement(
    name: &str,
    contents: &Contents,
    buckets: u32,
    unique: &[Vec<String>],
    policy: &Policy,
) -> Result<Option<Arrangement>> {
    let schema = &contents.schema;
    let Some((unit_table, key)) = policy.unit_table(name).zip(key_columns(name, schema, policy)?)
    else {
        return Ok(None);
    };
    let parent = |table: &str, columns: &[String]| AnchorKind::Parent {
        table: table.to_owned(),
        columns: columns.to_vec(),
    };
    // A row with a NULL in its link gives its children no unit, though it may hold a unit's key.
    let upward = policy
        .of(name)
        .and_then(|own| own.link.as_ref())
        .filter(|_| policy.own_unit_key(name).is_some());
    let linking = positions(schema, upward.map_or(&[], |link| &link.columns))?;
    let is_with_its_children =
        linking.iter().all(|column| key.contains(column) || !contents.has_nulls(*column));
    let mut anchors = vec![Anchor { kind: AnchorKind::UnitKey, columns: key, is_firm: true }];
    if let Some(link) = links_to_follow(name, policy).next() {
        let kind = parent(&link.parent, &link.parent_columns);
        anchors.push(Anchor { kind, columns: positions(schema, &link.columns)?, is_firm: true });
    }
    for referenced in unique.iter().filter(|_| is_with_its_children) {
        let columns = positions(schema, referenced)?;
        let is_firm = !columns.iter().any(|&column| contents.has_nulls(column));
        anchors.push(Anchor { kind: parent(name, referenced), columns, is_firm });
    }
    Ok(Some(Arrangement { unit_table: unit_table.to_owned(), buckets, anchors }))
}

/// The ways to scan `source`, which has the columns of `all_rows`.
pub fn scans_of(
    name: &str,
    source: Arc<dyn ChunkSource>,
    all_rows: &LogicalPlan,
    tables: &Tables,
) -> Result<TableScans> {
    let table =
        |schema| Arc::new(ChunkTable { source: Arc::clone(&source), schema: Arc::clone(schema) });
    let files = tables.files(name)?;
    let all = all_rows.schema().inner();
    let has_keys = all.fields().len() > files.schema.fields().len();
    Ok(TableScans {
        plain: table(&files.schema),
        with_unit_keys: has_keys.then(|| table(all) as _),
    })
}
