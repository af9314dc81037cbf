//! DELETE, UPDATE and MERGE, each as one query of the rows that it changes and their new values.

use std::convert::Infallible;
use std::ops::ControlFlow;

use arrow::datatypes::Schema;
use datafusion::sql::parser::Statement as Standard;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    self, Assignment, AssignmentTarget, BinaryOperator, CaseWhen, Delete, Expr, FromTable, Ident,
    Join, JoinConstraint, JoinOperator, Merge, MergeAction, MergeClause, MergeClauseKind,
    MergeInsertKind, ObjectName, Query, Select, SelectItem, SetExpr, TableAlias, TableFactor,
    TableWithJoins, Update, UpdateTableFromKind, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::parser::Parser;
use pac_common::{Result, invalid};
use pac_mends::SqlDialect;
use pac_storage::sources::{FILE_COLUMN, ROW_COLUMN};

use super::{fold_case, table_name};

/// What the query calls the table that is changed, with its rows' places.
pub const TARGET: &str = "#target";
/// A column that is NULL just where no row of MERGE's source has matched.
const SOURCE_MARK: &str = "#source";

/// One of the three statements.
pub struct RowChange {
    pub table: String,
    /// What its expressions call the table.
    alias: Ident,
    /// The table, and those of FROM or USING.
    from: Vec<TableWithJoins>,
    selection: Option<Expr>,
    /// A row goes by the first that applies.
    clauses: Vec<Clause>,
    /// That of MERGE's source.
    source_alias: Option<Ident>,
}

/// What is done to which rows.
struct Clause {
    side: Side,
    condition: Option<Expr>,
    action: Action,
}

/// The rows of MERGE's join that a clause is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Matched,
    SourceOnly,
    TargetOnly,
}

/// With the columns that it sets, and their values.
enum Action {
    Delete,
    Update(Vec<ObjectName>, Vec<Expr>),
    /// No columns stands for all.
    Insert(Vec<ObjectName>, Vec<Expr>),
}

/// A query with the columns: file, row, the index of the clause that applies, and each clause's values.
pub struct ChangeQuery {
    pub query: Standard,
    /// By clause.
    pub effects: Vec<Effect>,
}

/// What becomes of a row that goes by one clause.
#[derive(Clone)]
pub struct Effect {
    pub removes_row: bool,
    /// The table's columns that the new row has values for, in the query's order. None means no new row.
    pub columns: Vec<usize>,
}

fn refuse<const N: usize>(verb: &str, clauses: [(bool, &str); N]) -> Result<()> {
    match clauses.iter().find(|(is_present, _)| *is_present) {
        Some((_, name)) => invalid!("{verb} does not take {name}"),
        None => Ok(()),
    }
}

const LIMIT: &str = "ORDER BY or LIMIT; write WHERE key IN (SELECT key ... LIMIT n)";
const RETURNING: &str = "RETURNING; SELECT the rows first";

fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

fn column_of(table: &Ident, name: &str) -> Expr {
    Expr::CompoundIdentifier(vec![table.clone(), quoted(name)])
}

fn alias_for(name: Ident) -> Option<TableAlias> {
    Some(TableAlias { explicit: true, name, columns: Vec::new(), at: None })
}

fn and(left: Expr, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op: BinaryOperator::And, right: right.into() }
}

/// The query `template`, with its SELECT changed.
fn select(template: &str, change: impl FnOnce(&mut Select)) -> Result<Box<Query>> {
    let mut query = Parser::new(&SqlDialect).try_with_sql(template)?.parse_query()?;
    if let SetExpr::Select(select) = query.body.as_mut() {
        change(select);
    }
    Ok(query)
}

/// The name that qualifies a table's columns.
fn alias_of(table: &TableFactor) -> Option<Ident> {
    match table {
        TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. } => Some(alias.name.clone()),
        TableFactor::Table { name, .. } => name.0.last()?.as_ident().cloned(),
        _ => None,
    }
}

fn assigned(assignments: Vec<Assignment>) -> Result<Action> {
    let mut columns = Vec::new();
    let mut values = Vec::new();
    for Assignment { target, value } in assignments {
        match (target, value) {
            (AssignmentTarget::ColumnName(column), value) => {
                columns.push(column);
                values.push(value);
            }
            (AssignmentTarget::Tuple(own), Expr::Tuple(row)) if own.len() == row.len() => {
                columns.extend(own);
                values.extend(row);
            }
            _ => return invalid!("give each column its value: SET a = ..., b = ..."),
        }
    }
    Ok(Action::Update(columns, values))
}

impl Clause {
    fn of_merge(clause: MergeClause) -> Result<Self> {
        let action = match clause.action {
            MergeAction::Delete { .. } => Action::Delete,
            MergeAction::Update(update)
                if update.update_predicate.is_none() && update.delete_predicate.is_none() =>
            {
                assigned(update.assignments)?
            }
            MergeAction::Insert(insert) if insert.insert_predicate.is_none() => match insert.kind {
                MergeInsertKind::Values(values) if values.rows.len() == 1 => {
                    Action::Insert(insert.columns, values.rows[0].to_vec())
                }
                _ => return invalid!("in MERGE, write INSERT (a, b) VALUES (...) with one row"),
            },
            _ => return invalid!("in MERGE, a condition goes before THEN: WHEN MATCHED AND ..."),
        };
        let side = match clause.clause_kind {
            MergeClauseKind::Matched => Side::Matched,
            MergeClauseKind::NotMatched | MergeClauseKind::NotMatchedByTarget => Side::SourceOnly,
            MergeClauseKind::NotMatchedBySource => Side::TargetOnly,
        };
        Ok(Self { side, condition: clause.predicate, action })
    }
}

impl RowChange {
    fn new(mut target: TableWithJoins, clauses: Vec<Clause>) -> Result<Self> {
        let own_alias = alias_of(&target.relation).filter(|_| target.joins.is_empty());
        let (TableFactor::Table { name, alias, args: None, .. }, Some(own_alias)) =
            (&mut target.relation, own_alias)
        else {
            return invalid!("name one table to change; others go in UPDATE's FROM, or in USING");
        };
        if alias.as_ref().is_some_and(|alias| !alias.columns.is_empty()) {
            return invalid!("the alias of the table to change cannot rename its columns");
        }
        let table = table_name(name)?.to_string();
        *name = ObjectName::from(vec![quoted(TARGET)]);
        *alias = alias_for(own_alias.clone());
        let from = vec![target];
        Ok(Self { table, alias: own_alias, from, selection: None, clauses, source_alias: None })
    }

    fn of_one_action(
        target: TableWithJoins,
        others: Vec<TableWithJoins>,
        selection: Option<Expr>,
        action: Action,
    ) -> Result<Self> {
        let clause = Clause { side: Side::Matched, condition: None, action };
        let mut change = Self::new(target, vec![clause])?;
        change.from.extend(others);
        Ok(Self { selection, ..change })
    }

    pub(super) fn of_delete(delete: Delete) -> Result<Self> {
        let (FromTable::WithFromKeyword(mut from) | FromTable::WithoutKeyword(mut from)) =
            delete.from;
        refuse(
            "DELETE",
            [
                (
                    from.len() != 1 || !delete.tables.is_empty(),
                    "several tables; put others in USING",
                ),
                (delete.returning.is_some() || delete.output.is_some(), RETURNING),
                (!delete.order_by.is_empty() || delete.limit.is_some(), LIMIT),
            ],
        )?;
        let others = delete.using.unwrap_or_default();
        Self::of_one_action(from.remove(0), others, delete.selection, Action::Delete)
    }

    pub(super) fn of_update(update: Update) -> Result<Self> {
        refuse(
            "UPDATE",
            [
                (update.or.is_some(), "OR"),
                (update.returning.is_some() || update.output.is_some(), RETURNING),
                (!update.order_by.is_empty() || update.limit.is_some(), LIMIT),
            ],
        )?;
        let others = match update.from {
            Some(UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from)) => {
                from
            }
            None => Vec::new(),
        };
        Self::of_one_action(update.table, others, update.selection, assigned(update.assignments)?)
    }

    pub(super) fn of_merge(merge: Merge) -> Result<Self> {
        refuse("MERGE", [(merge.output.is_some(), RETURNING)])?;
        let Some(source_alias) = alias_of(&merge.source).filter(|_| !merge.clauses.is_empty())
        else {
            return invalid!("write MERGE INTO t USING (SELECT ...) AS s ON ... WHEN ... THEN ...");
        };
        let clauses = merge.clauses.into_iter().map(Clause::of_merge).collect::<Result<_>>()?;
        let alone = |relation| TableWithJoins { relation, joins: Vec::new() };
        let mut change = Self::new(alone(merge.table), clauses)?;
        let marked = format!(r#"SELECT *, true AS "{SOURCE_MARK}""#);
        let relation = TableFactor::Derived {
            lateral: false,
            subquery: select(&marked, |select| select.from = vec![alone(merge.source)])?,
            alias: alias_for(source_alias.clone()),
            sample: None,
        };
        let has = |side| change.clauses.iter().any(|clause| clause.side == side);
        let join = match (has(Side::TargetOnly), has(Side::SourceOnly)) {
            (false, false) => JoinOperator::Inner,
            (true, false) => JoinOperator::Left,
            (false, true) => JoinOperator::Right,
            (true, true) => JoinOperator::FullOuter,
        };
        let join_operator = join(JoinConstraint::On(*merge.on));
        change.from[0].joins.push(Join { relation, global: false, join_operator });
        Ok(Self { source_alias: Some(source_alias), ..change })
    }

    /// Whether it is a MERGE, in which no row may be matched twice, even to be deleted.
    pub fn is_merge(&self) -> bool {
        self.source_alias.is_some()
    }

    /// The query of its changes to a table with these columns.
    pub fn query(&self, table: &Schema) -> Result<ChangeQuery> {
        let mut conditions = Vec::new();
        let mut values = Vec::new();
        let mut effects = Vec::new();
        for (index, clause) in self.clauses.iter().enumerate() {
            let scoped = |expr: Expr| self.in_scope_of(clause.side, expr, table);
            let own = clause.condition.clone().map(scoped).map(Box::new).map(Expr::Nested);
            conditions.push(CaseWhen {
                condition: own.into_iter().fold(self.is_of(clause.side), and),
                result: Expr::value(Value::Number(index.to_string(), false)),
            });
            let (columns, own): (Vec<usize>, Vec<Expr>) =
                self.new_row(&clause.action, table)?.into_iter().unzip();
            values.extend(own.into_iter().map(scoped));
            effects.push(Effect {
                removes_row: !matches!(clause.action, Action::Insert(..)),
                columns,
            });
        }
        let which_clause = Expr::Case {
            case_token: AttachedToken::empty(),
            end_token: AttachedToken::empty(),
            operand: None,
            conditions,
            else_result: None,
        };
        let place = [FILE_COLUMN, ROW_COLUMN].map(|name| column_of(&self.alias, name));
        let named =
            |(index, expr)| SelectItem::ExprWithAlias { expr, alias: quoted(&format!("#{index}")) };
        let query = select("SELECT 1", |select| {
            let all = place.into_iter().chain([which_clause]).chain(values);
            select.projection = all.enumerate().map(named).collect();
            select.from.clone_from(&self.from);
            select.selection.clone_from(&self.selection);
        })?;
        Ok(ChangeQuery {
            query: Standard::Statement(Box::new(ast::Statement::Query(query))),
            effects,
        })
    }

    /// Whether a row of the join is of this side.
    fn is_of(&self, side: Side) -> Expr {
        let Some(source) = &self.source_alias else { return Expr::value(Value::Boolean(true)) };
        let of_target = Box::new(column_of(&self.alias, ROW_COLUMN));
        let of_source = Box::new(column_of(source, SOURCE_MARK));
        match side {
            Side::Matched => and(Expr::IsNotNull(of_target), Expr::IsNotNull(of_source)),
            Side::SourceOnly => Expr::IsNull(of_target),
            Side::TargetOnly => Expr::IsNull(of_source),
        }
    }

    /// A clause for rows that match nothing sees only one of the two tables.
    fn in_scope_of(&self, side: Side, mut expr: Expr, table: &Schema) -> Expr {
        let seen = match side {
            Side::Matched => None,
            Side::SourceOnly => self.source_alias.as_ref(),
            Side::TargetOnly => Some(&self.alias),
        };
        if let Some(alias) = seen {
            let ControlFlow::Continue(()) = expr.visit(&mut Qualifier { alias, table, depth: 0 });
        }
        expr
    }

    /// The values of the row that `action` writes, each with the index of its column.
    fn new_row(&self, action: &Action, table: &Schema) -> Result<Vec<(usize, Expr)>> {
        let (Action::Update(names, values) | Action::Insert(names, values)) = action else {
            return Ok(Vec::new());
        };
        let mut columns = Vec::new();
        for name in names {
            let column = self.index_of(name, table)?;
            if columns.contains(&column) {
                return invalid!("the column {name} is given two values");
            }
            columns.push(column);
        }
        if names.is_empty() {
            columns.extend(0..table.fields().len());
        }
        if columns.len() != values.len() {
            return invalid!("INSERT has {} columns, and {} values", columns.len(), values.len());
        }
        let mut values: Vec<Expr> = values.iter().map(without_default).collect();
        if let Action::Update(..) = action {
            let kept: Vec<usize> =
                (0..table.fields().len()).filter(|own| !columns.contains(own)).collect();
            values.extend(kept.iter().map(|&own| column_of(&self.alias, table.field(own).name())));
            columns.extend(kept);
        }
        Ok(columns.into_iter().zip(values).collect())
    }

    fn index_of(&self, column: &ObjectName, table: &Schema) -> Result<usize> {
        let parts: Vec<String> =
            column.0.iter().filter_map(|part| part.as_ident()).map(fold_case).collect();
        let found = match &parts[..] {
            [name] => table.index_of(name).ok(),
            [alias, name] if *alias == fold_case(&self.alias) => table.index_of(name).ok(),
            _ => None,
        };
        let name = &self.table;
        found.map_or_else(
            || invalid!("{name} has no column {column}; DESCRIBE {name} lists them"),
            Ok,
        )
    }
}

/// Every column's default is NULL.
fn without_default(value: &Expr) -> Expr {
    match value {
        Expr::Identifier(word) if word.quote_style.is_none() && fold_case(word) == "default" => {
            Expr::value(Value::Null)
        }
        other => other.clone(),
    }
}

/// Puts `alias` before each bare name of a column of `table`, outside of subqueries.
struct Qualifier<'a> {
    alias: &'a Ident,
    table: &'a Schema,
    depth: usize,
}

impl VisitorMut for Qualifier<'_> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let Expr::Identifier(name) = expr
            && self.depth == 0
            && self.table.index_of(&fold_case(name)).is_ok()
        {
            *expr = column_of(self.alias, &fold_case(name));
        }
        ControlFlow::Continue(())
    }
}
