"""Random expressions: scalars, aggregates and windows."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import TypeVar

from .forms import FORMS, OF_ANY_TYPE, Form, choose, random_literal
from .tree import KEYS, Aggregate, Column, Expr, Level, Op, Sort, Type, Window

T = TypeVar("T")

VALUE_TYPES = {
    Type.INT: 10,
    Type.DECIMAL: 3,
    Type.DOUBLE: 1.5,
    Type.ROUNDED: 2,
    Type.TEXT: 3,
    Type.BOOL: 2,
    Type.DATE: 2,
    Type.TIMESTAMP: 2,
    Type.INTERVAL: 0.6,
}
SUMMABLE = (Type.INT, Type.DECIMAL, Type.DOUBLE)
DIRECTION = "[ASC;DESC] NULLS [FIRST;LAST]"
_START = "[UNBOUNDED PRECEDING;2 PRECEDING;1 PRECEDING;CURRENT ROW]"
_END = "[CURRENT ROW;1 FOLLOWING;UNBOUNDED FOLLOWING]"
_ROWS = (
    f"ROWS BETWEEN [{_START} AND {_END};{_START} AND {_END};2 PRECEDING AND 1 PRECEDING"
    ";1 FOLLOWING AND 3 FOLLOWING]"
)
_PEERS = (
    "[;;RANGE BETWEEN [UNBOUNDED PRECEDING;CURRENT ROW]"
    " AND [CURRENT ROW;UNBOUNDED FOLLOWING]]"
)


@dataclass(frozen=True)
class Scope:
    """What an expression may read."""

    # The columns of FROM, or after grouping the keys.
    local: tuple[Expr, ...] = ()
    outer: tuple[Column, ...] = ()
    # After grouping, what aggregates read.
    rows: Scope | None = None

    def for_subquery(self) -> tuple[Column, ...]:
        """A subquery's own tables would capture a column that has no alias."""
        return tuple(e for e in self.local if isinstance(e, Column) and e.alias)


class Expressions(ABC):
    """Makes the expressions of one query. `private` favours what private queries accept."""

    def __init__(self, rng: Random, *, private: bool) -> None:
        self.rng = rng
        self.private = private

    @abstractmethod
    def subquery(self, type: Type, scope: Scope) -> Expr | None:
        """An expression around a subquery, unless the query has enough of them."""

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, weights: Mapping[T, float]) -> T:
        return self.rng.choices(list(weights), list(weights.values()))[0]

    def choose(self, text: str) -> str:
        return choose(self.rng, text)

    def op(self, type: Type, template: str, args: Sequence[Expr], level: Level) -> Op:
        return Op(type, self.choose(template), tuple(args), level, self.chance(0.6))

    def expr(self, type: Type, scope: Scope, depth: int) -> Expr:
        if type in KEYS or type is Type.STATISTIC:
            return self.leaf(type, scope)
        if self.chance(0.04) and (subquery := self.subquery(type, scope)):
            return subquery
        if depth <= 0 or self.chance(0.15):
            return self.leaf(type, scope)
        form = self.pick({form: form.weight for form in FORMS[type] + OF_ANY_TYPE})
        return self.fill(form, type, scope, depth - 1)

    def fill(self, form: Form, type: Type, scope: Scope, depth: int) -> Op:
        kinds = {"same": type, "any": self.pick(VALUE_TYPES)}
        args: list[Expr] = []

        def hole(name: re.Match[str]) -> str:
            kinds["exact"] = self.rng.choice((Type.INT, Type.DECIMAL))
            kinds["number"] = self.rng.choice((*SUMMABLE, Type.ROUNDED))
            wanted = kinds.get(name[1]) or Type[name[1].upper()]
            args.append(self.expr(wanted, scope, depth))
            return f"{{{len(args) - 1}}}"

        template = re.sub(r"<([a-z]+)>", hole, self.choose(form.text))
        return self.op(type, template, args, form.level)

    def column(self, type: Type, among: Sequence[Expr]) -> Expr | None:
        def weight(expr: Expr) -> float:
            name = expr.name if isinstance(expr, Column) else ""
            return 0.15 if name.startswith("x") else 2 if name == "k" else 1

        fitting = {expr: weight(expr) for expr in among if expr.type is type}
        return self.pick(fitting) if fitting else None

    def leaf(self, type: Type, scope: Scope) -> Expr:
        column = self.column(type, scope.local)
        if type in KEYS:
            assert column, f"a source was made without a {type}"
            return column
        if scope.rows and (type is Type.STATISTIC or self.chance(0.7)):
            return self.aggregate(type, scope.rows)
        if self.chance(0.04):
            column = self.column(type, scope.outer) or column
        if column and self.chance(0.82):
            return column
        return random_literal(self.rng, type)

    def value(self, type: Type, scope: Scope, depth: int) -> Expr:
        """An expression that is most often a plain column."""
        column = self.column(type, scope.local)
        if column and self.chance(0.65):
            return column
        return self.expr(type, scope, depth)

    def shared_type(self, *sides: Sequence[Expr]) -> Type | None:
        """A type, other than a key's, that each side has."""
        types = {
            type: weight**2
            for type, weight in VALUE_TYPES.items()
            if all(any(expr.type is type for expr in side) for side in sides)
        }
        return self.pick(types) if types else None

    def relate(
        self, left: Sequence[Expr], right: Sequence[Expr], operator: str
    ) -> Expr:
        """Compares something of `left` with something of `right`."""
        type = self.shared_type(left, right) or Type.INT
        types = [type, type]
        if type in SUMMABLE and self.chance(0.1):
            types[1] = self.rng.choice(SUMMABLE)
        args = [
            self.expr(type, Scope(tuple(side)), 1)
            if self.chance(0.1)
            else self.column(type, side) or random_literal(self.rng, type)
            for type, side in zip(types, (left, right), strict=True)
        ]
        level = Level.IS if "DISTINCT" in operator else Level.COMPARE
        return self.op(Type.BOOL, f"{{0}} {operator} {{1}}", args, level)

    def predicate(self, scope: Scope, depth: int) -> Expr:
        if self.chance(0.6) and (test := self.subquery(Type.BOOL, scope)):
            return self.bury(test, scope) if self.chance(0.35) else test
        if self.chance(0.5):
            return self.expr(Type.BOOL, scope, max(depth, 1))
        type = self.shared_type(scope.local) or Type.INT
        args = (self.leaf(type, scope), random_literal(self.rng, type))
        # Seldom an equality, which would leave no rows for the rest of the query.
        return self.op(
            Type.BOOL, "{0} [=;<>;<>;<;<=;<=;>;>=;>=] {1}", args, Level.COMPARE
        )

    def bury(self, test: Expr, scope: Scope) -> Expr:
        """Puts a test where its NULL differs from its false, or where no semi join fits."""
        form = self.rng.choice(
            (
                Form("{0} OR {1}", Level.OR),
                Form("{1} OR {0}", Level.OR),
                Form("{0} AND {1}", Level.AND),
                Form("NOT {0}", Level.NOT),
                Form("{0} IS [NULL;NOT NULL;NOT TRUE;FALSE]", Level.IS),
                Form("CASE WHEN {0} THEN {1} ELSE true END"),
            )
        )
        others = [self.predicate(scope, 1)] if "{1}" in form.text else []
        return self.op(Type.BOOL, form.text, [test, *others], form.level)

    def aggregate(self, type: Type, rows: Scope) -> Aggregate:
        call = self.plain_aggregate(type, rows)
        if self.chance(0.12):
            call = replace(call, filter=self.predicate(rows, 1))
        if len(call.args) != 1 or type is Type.STATISTIC:
            return call
        if isinstance(call.args[0], Column) and call.args[0].name == "*":
            return call
        # Across units, only distinct keys have a plain query that equals each world.
        on_key = call.args[0].type in KEYS
        if self.chance(0.7 if on_key else 0.02 if self.private else 0.2):
            return replace(call, distinct=True)
        if self.chance(0.02) and (key := self.column(Type.INT, rows.local)):
            return replace(call, order=Sort(key, self.choose(DIRECTION)))
        return call

    def plain_aggregate(self, type: Type, rows: Scope) -> Aggregate:
        def call(functions: str, *types: Type) -> Aggregate:
            args = tuple(self.argument(of, rows) for of in types)
            return Aggregate(type, self.choose(functions), args)

        number = self.rng.choice(SUMMABLE)
        if type is Type.INT and self.chance(0.55):
            if self.chance(0.55) or not rows.local:
                return call("count")
            counted = self.rng.choice(rows.local)
            keys = [expr for expr in rows.local if expr.type is Type.UNIT_KEY]
            if keys and self.chance(0.25):
                counted = self.rng.choice(keys)
            elif isinstance(counted, Column) and counted.alias and self.chance(0.03):
                counted = Column(Type.INT, counted.alias, "*")
            return Aggregate(type, "count", (counted,))
        if type is Type.INT and self.chance(0.08):
            return call("count_if", Type.BOOL)
        if type in SUMMABLE and not self.private and self.chance(0.08):
            # A function of the key, so that ties cannot show.
            key = self.argument(type, rows)
            value = Op(type, "{0} * {0}", (key,), Level.MULTIPLY)
            return Aggregate(type, self.choose("arg_[min;max]"), (value, key))
        if type in SUMMABLE:
            return call("[sum;sum;sum;min;max]", type)
        if type is Type.ROUNDED and self.chance(0.85):
            return call("avg", number)
        if type is Type.STATISTIC:
            if self.chance(0.3):
                return call("[covar_pop;covar_samp;corr]", number, Type.INT)
            return call("[stddev;stddev_pop;var_pop;var_samp]", number)
        if type is Type.BOOL:
            return call("[bool_and;bool_or]", type)
        return call("[min;max;string_agg]" if type is Type.TEXT else "[min;max]", type)

    def argument(self, type: Type, rows: Scope) -> Expr:
        if self.chance(0.1) and (subquery := self.subquery(type, rows)):
            return subquery
        return self.value(type, rows, 1)

    def window(self, type: Type, scope: Scope, *, can_break_ties: bool) -> Window:
        total = can_break_ties and self.chance(0.55)
        calls = ["[min;max]({0})" if type is not Type.BOOL else "bool_[and;or]({0})"]
        calls += ["sum({0})"] * 2 * (type in SUMMABLE)
        if type is Type.INT:
            calls += ["count([*;{0}])", "[rank;dense_rank]()"]
            calls += ["[row_number();row_number();ntile(3)]"] * total
        if type is Type.ROUNDED:
            calls += ["avg({0})", "[percent_rank;cume_dist]()"]
        if total:
            calls += ["[lag;lead]({0}[;, 2;, 1, {1}])"]
            calls += ["[first_value({0});last_value({0});nth_value({0}, 2)]"]
        call = self.choose(self.rng.choice(calls))
        of = self.rng.choice(SUMMABLE) if call.startswith("avg") else type
        args = tuple(self.leaf(of, scope) for _ in range(call.count("{")))

        keys = [expr for expr in scope.local if expr.type in KEYS]
        partition = self.some_columns(scope, self.rng.choice((0, 1, 1)))
        if keys and self.chance(0.8 if self.private else 0.3):
            partition = (self.rng.choice(keys),)
        sorted_by = self.some_columns(scope, self.rng.choice((0, 1, 1, 1, 2)))
        order = tuple(Sort(key, self.choose(DIRECTION)) for key in sorted_by)

        frame = f"[;{_ROWS};{_ROWS}]" if total else _PEERS
        if not total and len(order) == 1 and self.chance(0.6):
            frame = f"[RANGE;RANGE;RANGE;GROUPS] BETWEEN {_START} AND {_END}"
            if order[0].key.type in (Type.DATE, Type.TIMESTAMP):
                frame = (
                    "RANGE BETWEEN INTERVAL '[1 day;1 month]' PRECEDING AND CURRENT ROW"
                )
            elif order[0].key.type not in SUMMABLE:
                frame = _PEERS
        return Window(type, call, args, partition, order, self.choose(frame), total)

    def some_columns(self, scope: Scope, count: int) -> tuple[Expr, ...]:
        types = (self.shared_type(scope.local) for _ in range(count))
        found = (self.column(type, scope.local) for type in types if type)
        return tuple(dict.fromkeys(column for column in found if column))
