//! What an expression reveals, and what a condition tells about the rows that pass it.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Case, Cast, Expr, ExprSchemable, Operator, TryCast};
use pac_common::plans::try_each_node;

use super::bins::after_binning;
use super::casts::{Fidelity, fidelity};
use super::facts::{Facts, Flow, Role, values_of};
use super::units::Domain;
use super::{Result, Verifier, reject};
use crate::allowed::is_listed;
use crate::functions::Op;
use crate::functions::bounded::Step;

/// Rejects what nobody has thought about: it could read another row, or send this one away.
pub fn check_known(expr: &Expr) -> Result<()> {
    try_each_node(expr, |node| match (node, Op::of(node)) {
        (_, Some(Op::Lift(closure) | Op::Select(closure) | Op::Attempt(closure))) => {
            check_known(&closure.body)
        }
        (_, Some(_)) => Ok(()),
        (Expr::ScalarFunction(call), None) if is_listed(call.name()) => Ok(()),
        (
            Expr::Alias(_)
            | Expr::Column(_)
            | Expr::Literal(..)
            | Expr::Placeholder(_)
            | Expr::BinaryExpr(_)
            | Expr::Like(_)
            | Expr::SimilarTo(_)
            | Expr::Not(_)
            | Expr::IsNull(_)
            | Expr::IsNotNull(_)
            | Expr::IsTrue(_)
            | Expr::IsNotTrue(_)
            | Expr::IsFalse(_)
            | Expr::IsNotFalse(_)
            | Expr::IsUnknown(_)
            | Expr::IsNotUnknown(_)
            | Expr::Negative(_)
            | Expr::Between(_)
            | Expr::Case(_)
            | Expr::Cast(_)
            | Expr::TryCast(_)
            | Expr::InList(_),
            None,
        ) => Ok(()),
        _ => {
            reject("an unknown operation, such as a subquery or an unlisted function, is left over")
        }
    })
}

/// The operand of a cast, and what the cast does to it. A cast that can fail has a wrapper.
fn cast_of<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<(&'a Expr, Fidelity)> {
    let operand = match (expr, Op::of(expr)) {
        (Expr::Cast(Cast { expr, .. }) | Expr::TryCast(TryCast { expr, .. }), _) => expr,
        (Expr::ScalarFunction(call), Some(Op::Attempt(closure)))
            if matches!(closure.body, Expr::TryCast(_)) =>
        {
            call.args.first()?
        }
        _ => return None,
    };
    Some((operand, fidelity(&operand.get_type(schema).ok()?, &expr.get_type(schema).ok()?)))
}

impl Verifier {
    /// The facts of `expr` over the rows of `flow`, whose columns `schema` names.
    pub(super) fn facts(&mut self, expr: &Expr, schema: &DFSchema, flow: &Flow) -> Result<Facts> {
        check_known(expr)?;
        self.facts_of_node(expr, schema, flow)
    }

    fn facts_of_node(&mut self, expr: &Expr, schema: &DFSchema, flow: &Flow) -> Result<Facts> {
        if let Some((operand, Fidelity::Whole)) = cast_of(expr, schema) {
            return self.facts_of_node(operand, schema, flow);
        }
        let mut children = Vec::new();
        // The closure never fails.
        let _ = expr.apply_children(|child| {
            children.push(self.facts_of_node(child, schema, flow));
            Ok(TreeNodeRecursion::Continue)
        });
        let children = children.into_iter().collect::<Result<Vec<_>>>()?;
        let sorts_lists =
            matches!(expr, Expr::Alias(_)) || matches!(Step::of(expr), Some(Step::InOrder { .. }));
        if !sorts_lists && children.iter().any(|child| child.role == Role::Unordered) {
            return reject("a unit's aggregate depends on the order of its rows");
        }
        let derived = self.new_facts().derived_from(&children);
        let facts = match (expr, Op::of(expr)) {
            (Expr::Column(column), _) => {
                let index = schema.maybe_index_of_column(column);
                return index.map_or_else(
                    || reject("a column comes from nowhere"),
                    |index| Ok(flow.columns[index]),
                );
            }
            (Expr::Alias(_), _) => return Ok(children[0]),
            (Expr::Literal(value, _), _) => {
                Facts { role: if value.is_null() { Role::Null } else { Role::Constant }, ..derived }
            }
            (_, Some(op)) => self.facts_of_op(op, &children, derived, flow)?,
            (Expr::Case(case), _) => facts_of_case(case, &children, derived),
            (Expr::BinaryExpr(BinaryExpr { op, .. }), _) => {
                let is_stored = *op == Operator::Plus
                    && children[0].is_stored
                    && children[1].role.is_constant();
                Facts { role: role_of_bitwise(*op, &children), is_stored, ..derived }
            }
            _ => derived,
        };
        // An outlier's bin is a group of one, so bins need small groups to be left out.
        let may_bin = facts.protected && (self.is_bounded || self.min_units.is_some());
        let facts = if may_bin { after_binning(expr, schema, &children, facts) } else { facts };
        // Bands of a protected column are allowed, and the optimiser may turn two into one condition.
        let is_condition = facts.protected
            && expr.get_type(schema).is_ok_and(|own| own == arrow::datatypes::DataType::Boolean);
        Ok(Facts { protected: facts.protected && !is_condition, ..facts })
    }

    /// It has no wildcard, so a new operation does not compile until it has its rule here.
    fn facts_of_op(
        &mut self,
        op: &Op,
        arguments: &[Facts],
        derived: Facts,
        flow: &Flow,
    ) -> Result<Facts> {
        let is_for_any_level =
            matches!(op, Op::ByUnit | Op::Opaque | Op::Attempt(_) | Op::Finite | Op::Decimal(..));
        // Above all, two units can share a digest of 64 bits.
        if !is_for_any_level && matches!(op, Op::Step(..)) != self.is_bounded {
            return reject("a function of another mechanism is called");
        }
        Ok(match op {
            // Hashing an order's key would scatter one customer's orders over the worlds, and
            // hashing part of a key would tie many customers' worlds together.
            Op::Unit(_) | Op::Step(Step::NarrowUnit | Step::WideUnit, _) => {
                let key = values_of(arguments);
                let is_whole = key.len() == 1 || !matches!(op, Op::Step(Step::NarrowUnit, _));
                let found = self.units.identified_by(&flow.sources, &Domain::UnitKey, &key);
                let Some((source, may_be_padding)) = found.filter(|_| is_whole) else {
                    return reject("a digest is made of something other than the unit's whole key");
                };
                self.units.add_digest(source, derived.value, may_be_padding);
                let never_null = arguments.iter().all(|argument| argument.never_null);
                Facts { never_null, ..derived.as_secret(Role::Digest) }
            }
            // Only a record's keys are shown, and the rest is noised.
            Op::Step(Step::Record(shape), _) => {
                Facts { role: Role::Records, ..derived.derived_from(&arguments[..shape.keys]) }
            }
            Op::Step(Step::Bound { .. } | Step::Address | Step::Counted | Step::Bytes, _) => {
                return reject("entries are used as rows");
            }
            Op::Step(Step::InOrder { .. } | Step::Limb(_) | Step::Code, _) => derived,
            Op::Step(Step::Canonical, _) => arguments[0],
            Op::ByUnit => arguments[0],
            Op::Opaque => Facts { role: Role::Opaque, ..derived },
            Op::UnitMask if arguments[0].role.is_digest() => derived.as_secret(Role::SampleMask),
            Op::Worlds { pool, .. } if self.has_guards(pool) => {
                derived.as_secret(Role::GroupMask(arguments[0].value))
            }
            Op::UnitMask | Op::Worlds { .. } | Op::Select(_) | Op::Compare(_) | Op::Split => {
                derived.as_secret(Role::Mask)
            }
            Op::Digest(_)
            | Op::Read(..)
            | Op::Lift(_)
            | Op::Indicator
            | Op::Branches
            | Op::Weight
            | Op::Centre => derived.as_secret(Role::Data),
            // These pass their arguments on, so they hide nothing.
            Op::Attempt(_) | Op::Finite | Op::Weigh | Op::Decimal(..) => derived,
        })
    }

    /// Notes what holds in each row of `flow` that passes `predicate`.
    pub(super) fn assume(
        &mut self,
        predicate: &Expr,
        schema: &DFSchema,
        flow: &mut Flow,
    ) -> Result<()> {
        for part in split_conjunction(predicate) {
            self.facts(part, schema, flow)?;
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = part else { continue };
            match op {
                Operator::Eq | Operator::IsNotDistinctFrom => {
                    let left = self.compared(left, *op, schema, flow)?;
                    let right = self.compared(right, *op, schema, flow)?;
                    self.assume_equal([left, right], *op, flow);
                }
                Operator::NotEq if right.as_literal() == Some(&ScalarValue::UInt64(Some(0))) => {
                    if let Role::GroupMask(payload) = self.facts(left, schema, flow)?.role {
                        flow.unscreened.retain(|&pool| pool != payload);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The facts of one side of a comparison. NULL passes no `=`, so there a cast need not always fit.
    fn compared(
        &mut self,
        side: &Expr,
        op: Operator,
        schema: &DFSchema,
        flow: &Flow,
    ) -> Result<Facts> {
        match cast_of(side, schema) {
            Some((operand, Fidelity::WhereItFits)) if op == Operator::Eq => {
                self.facts(operand, schema, flow)
            }
            _ => self.facts(side, schema, flow),
        }
    }

    fn assume_equal(&mut self, sides: [Facts; 2], op: Operator, flow: &mut Flow) {
        // Two NULLs agree whoever's rows they are in.
        let are_values = op == Operator::Eq || sides.iter().any(|side| side.never_null);
        if are_values {
            self.units.equate(sides[0].value, sides[1].value);
        }
        // A column that equals a protected one shows it.
        let is_protected = sides.iter().any(|side| side.protected);
        for column in &mut flow.columns {
            if sides.iter().any(|side| side.value == column.value) {
                column.protected |= is_protected;
                column.never_null |= are_values;
            }
        }
    }
}

/// A CASE shows its results. Its conditions only pick a band.
fn facts_of_case(case: &Case, children: &[Facts], derived: Facts) -> Facts {
    let (branches, otherwise) =
        children[usize::from(case.expr.is_some())..].split_at(2 * case.when_then_expr.len());
    let results: Vec<Facts> =
        branches.iter().skip(1).step_by(2).chain(otherwise).copied().collect();
    match results[..] {
        // A value that many units hold is credited to none of them.
        [holder] if holder.role == Role::Holder => Facts { never_null: false, ..holder },
        _ => Facts {
            protected: results.iter().any(|result| result.protected),
            is_stored: matches!(results[..], [only] if only.is_stored),
            role: if Role::of_any(&results) == Role::Mask { Role::Mask } else { Role::Data },
            ..derived
        },
    }
}

fn role_of_bitwise(op: Operator, operands: &[Facts]) -> Role {
    let has = |test: fn(Role) -> bool| operands.iter().any(|operand| test(operand.role));
    match op {
        Operator::BitwiseAnd if has(|role| role == Role::SampleMask) => Role::SampleMask,
        Operator::BitwiseAnd | Operator::BitwiseOr | Operator::BitwiseXor if has(Role::is_mask) => {
            Role::Mask
        }
        _ => Role::Data,
    }
}
