"""Random queries: joins, subqueries, groupings and set operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from random import Random

from .expressions import DIRECTION, VALUE_TYPES, Scope
from .forms import COMPARISON
from .render import row_identity
from .sources import RELATIONS, Sources
from .tables import PUBLIC, columns
from .tree import (
    KEYS,
    Aggregate,
    Column,
    Derived,
    Expr,
    Item,
    Join,
    Level,
    Op,
    Ordered,
    Query,
    Select,
    SetOp,
    Source,
    Type,
    both,
    equals,
    own_expressions,
    walk,
)
from .worlds import Owned, ownership

SET_OPERATOR = "[UNION;UNION ALL;[INTERSECT;EXCEPT][;; ALL]]"
# What can be aggregated across units without being released first.
MEASURES = {**VALUE_TYPES, Type.INT: 16, Type.ROUNDED: 4, Type.TEXT: 0, Type.BOOL: 1}


class Shape(Enum):
    """What a SELECT does with its rows."""

    PLAIN = auto()
    DISTINCT = auto()
    WINDOWED = auto()
    GROUPED = auto()
    TOTAL = auto()


ANY_SHAPE = {
    Shape.PLAIN: 5,
    Shape.DISTINCT: 1,
    Shape.WINDOWED: 1.2,
    Shape.GROUPED: 2.5,
    Shape.TOTAL: 1.2,
}
POOLING = {Shape.GROUPED: 5, Shape.TOTAL: 5, Shape.DISTINCT: 0.5}


def random_query(rng: Random) -> Query:
    return _Queries(rng).root()


class _Queries(Sources):
    """Makes one query.

    One part that is refused hides all others, so a query is rich in expressions or in
    relations, and seldom in both.
    """

    def __init__(self, rng: Random) -> None:
        self.depth = rng.choice((0, 0, 1, 1, 1, 2, 3))
        is_relational = self.depth < 2
        # How many more subqueries it may have.
        self.subqueries = rng.choice((0, 1, 1, 1, 2) if is_relational else (0, 0, 0, 1))
        relations = rng.choice((0, 1, 1, 2, 3) if is_relational else (0, 0, 1))
        super().__init__(rng, private=rng.random() < 0.55, relations=relations)

    def root(self) -> Query:
        types = self.types(MEASURES if self.private else VALUE_TYPES, 3)
        if self.chance(0.04):
            shape = self.rng.choice((Shape.GROUPED, Shape.TOTAL))
            return self.select(shape, [*types, Type.STATISTIC], ())
        query: Query
        if self.private:
            keys = [self.pick(VALUE_TYPES)] if self.chance(0.4) else []
            query = self.pooled([*keys, *types])
        elif self.depth >= 2 and self.chance(0.25):
            query = Select(_items([self.expr(t, Scope(), self.depth) for t in types]))
        else:
            query = self.query(types, ())
        if isinstance(query, Ordered) or self.chance(0.9 if self.private else 0.7):
            return query
        return Ordered(query, self.directions())

    def directions(self) -> tuple[str, ...]:
        return (self.choose(DIRECTION), self.choose(DIRECTION))

    def pooled(self, types: Sequence[Type]) -> Query:
        if self.spend(0.08):
            sides = self.pooled(types), self.pooled(types)
            return SetOp(self.choose(SET_OPERATOR), *sides)
        if self.spend(0.15):
            inner = self.pooled([Type.INT, *self.types(MEASURES, 2)])
            source: Source = Derived(inner, self.alias("d"))
            if self.chance(0.5):
                source = self.join(source, self.table(PUBLIC))
            shape = self.rng.choice((Shape.PLAIN, Shape.PLAIN, Shape.TOTAL))
            return self.select_from(source, shape, types, ())
        if self.subqueries and self.chance(0.12):
            shape = self.rng.choice((Shape.PLAIN, Shape.TOTAL))
            return self.select_from(self.table(PUBLIC), shape, types, ())
        return self.select(self.pick(POOLING), types, ())

    def query(self, types: Sequence[Type], outer: tuple[Column, ...]) -> Query:
        query: Query
        if self.spend(0.08 if self.private else 0.18):
            others = list(types)
            if types[0] is Type.INT and self.chance(0.1):
                others[0] = Type.DECIMAL
            sides = self.query(others, outer), self.query(types, outer)
            operator = (
                "UNION ALL" if self.private and self.chance(0.5) else SET_OPERATOR
            )
            query = SetOp(self.choose(operator), *sides)
        else:
            query = self.select(self.pick(ANY_SHAPE), types, outer)
        if self.chance(0.02 if self.private else 0.1):
            limit = self.rng.choice((None, 0, 1, 1, 2, 3))
            offset = self.rng.choice((1, 2) if limit is None else (None, None, 1))
            return Ordered(query, self.directions(), limit, offset)
        return query

    def select(
        self, shape: Shape, types: Sequence[Type], outer: tuple[Column, ...]
    ) -> Select:
        key = next((type for type in types if type in KEYS), None)
        if key and shape is Shape.TOTAL:
            shape = Shape.GROUPED
        links = [column for column in outer if column.type in KEYS]
        link = None
        if links and not key and self.chance(0.7 if self.private else 0.4):
            link = self.rng.choice(links)
            key = link.type
        correlated = bool(outer) and self.chance(0.5 if self.private else 0.7)
        source = self.source(key, outer, plain=bool(outer) and not link)
        local = columns(source)
        condition: Expr | None = None
        if link:
            condition = equals(self.leaf(link.type, Scope(tuple(local))), link)
        if correlated and self.chance(0.5 if key else 1):
            operator = (
                "=" if self.private and self.chance(0.3) else self.pick(RELATIONS)
            )
            condition = both(condition, self.relate(local, outer, operator))
        if self.private and outer and not key and ownership(source) is not Owned.NONE:
            # Rows of other units can be read only through an aggregate.
            shape = shape if shape is Shape.TOTAL else Shape.GROUPED
        return self.select_from(source, shape, types, outer, condition)

    def select_from(
        self,
        source: Source,
        shape: Shape,
        types: Sequence[Type],
        outer: tuple[Column, ...],
        where: Expr | None = None,
    ) -> Select:
        local = columns(source)
        if isinstance(source, Join) and source.using:
            merged = next(column for column in local if column.name == source.using)
            local.append(replace(merged, alias=""))
        match source:
            case Join("INNER", left, right, Expr() as on) if self.chance(0.2):
                source, where = Join(",", left, right), both(where, on)
        rows = Scope(tuple(local), outer)
        if self.chance(0.75 if self.subqueries else 0.3):
            where = both(where, self.predicate(rows, self.depth))
        select = Select((), source, where, distinct=shape is Shape.DISTINCT)
        if shape in (Shape.GROUPED, Shape.TOTAL):
            return self.grouped(select, shape, types, rows)
        values = [self.item(type, rows) for type in types]
        if select.distinct and (types[0] in KEYS or not self.private):
            select = replace(select, on_first=self.chance(0.5))
        if shape is Shape.WINDOWED:
            values = self.with_windows(select, values, rows)
        return replace(select, items=_items(values))

    def item(self, type: Type, scope: Scope) -> Expr:
        if (
            type not in KEYS
            and self.chance(0.3)
            and (found := self.subquery(type, scope))
        ):
            return found
        if self.depth >= 2:
            return self.expr(type, scope, self.depth)
        return self.value(type, scope, self.depth)

    def with_windows(
        self, select: Select, values: list[Expr], scope: Scope
    ) -> list[Expr]:
        can_break_ties = row_identity(select) is not None
        return [
            self.window(value.type, scope, can_break_ties=can_break_ties)
            if value.type in VALUE_TYPES and (value is values[-1] or self.chance(0.3))
            else value
            for value in values
        ]

    def grouped(
        self, select: Select, shape: Shape, types: Sequence[Type], rows: Scope
    ) -> Select:
        # An aggregate of outer columns alone would belong to the outer query.
        inner = Scope(rows.local)
        shown: dict[int, Expr] = {}
        hidden: tuple[Expr, ...] = ()
        if shape is Shape.GROUPED:
            for place, type in enumerate(types):
                is_key = type in KEYS or self.chance(0.15 if place else 0.8)
                if is_key and (key := self.group_key(type, inner)):
                    shown[place] = key
            if not shown or self.chance(0.15):
                hidden = self.some_columns(inner, 1)
        group = tuple(dict.fromkeys((*shown.values(), *hidden)))
        select = replace(select, group=group)
        if group and not any(type in KEYS for type in types) and self.chance(0.2):
            select = replace(select, sets=self.choose("[ROLLUP;CUBE;GROUPING SETS]"))

        scope = Scope(group, rows.outer, inner)
        values = [
            shown.get(place) or self.measure(type, select, scope)
            for place, type in enumerate(types)
        ]
        if self.chance(0.25 if group or rows.outer else 0.06):
            select = replace(select, having=self.having(scope))
        if group and not self.private and self.chance(0.1):
            values = self.with_windows(select, values, scope)
        return replace(select, items=_items(values))

    def group_key(self, type: Type, rows: Scope) -> Expr | None:
        column = self.column(type, rows.local)
        if column is None or self.chance(0.8):
            return column
        key = self.expr(type, rows, 1)
        is_plain = not any(isinstance(node, Query) for node in walk(key))
        reads_rows = any(isinstance(expr, Column) for expr in own_expressions(key))
        return key if is_plain and reads_rows else column

    def measure(self, type: Type, select: Select, scope: Scope) -> Expr:
        assert scope.rows
        if select.sets and type is Type.INT and self.chance(0.4):
            keys = select.group[: self.rng.randint(1, 2)]
            template = "grouping({0}, {1})" if len(keys) == 2 else "grouping({0})"
            return Op(type, template, keys)
        if self.chance(0.3 * self.depth):
            value = self.expr(type, scope, self.depth)
            if any(isinstance(expr, Aggregate) for expr in own_expressions(value)):
                return value
        return self.aggregate(type, scope.rows)

    def having(self, scope: Scope) -> Expr:
        if self.chance(0.5):
            return self.predicate(scope, 1)
        assert scope.rows
        args = [self.aggregate(Type.INT, scope.rows)]
        return self.op(
            Type.BOOL, f"{{0}} {COMPARISON} [0;1;2;2;4]", args, Level.COMPARE
        )

    def subquery(self, type: Type, scope: Scope) -> Expr | None:
        if self.subqueries <= 0:
            return None
        self.subqueries -= 1
        outer = scope.for_subquery()
        if scope.outer and self.chance(0.3):
            outer += scope.outer
        if type is not Type.BOOL:
            return self.scalar(type, outer)
        test = self.pick({"exists": 3, "in": 5, "quantified": 1, "scalar": 2.5})
        if test == "exists":
            query = self.query([Type.INT], outer)
            if not isinstance(query, Ordered) and self.chance(0.06):
                query = Ordered(query, (), offset=1)
            if self.chance(0.5):
                return Op(type, "EXISTS {0}", (query,))
            return Op(type, "NOT EXISTS {0}", (query,), Level.NOT)

        of = self.shared_type(scope.local) or Type.INT
        keys = [expr.type for expr in scope.local if expr.type in KEYS]
        if test == "in" and keys and self.chance(0.35):
            of = self.rng.choice(keys)
        needle = self.leaf(of, scope)
        if test == "scalar":
            of = Type.ROUNDED if of is Type.INT and self.chance(0.25) else of
            args = (needle, self.scalar(of, outer))
            return self.op(type, f"{{0}} {COMPARISON} {{1}}", args, Level.COMPARE)
        haystack = self.query([of], outer)
        if test == "in":
            template, level = "{0} [;NOT ]IN {1}", Level.LIKE
        else:
            template, level = f"{{0}} {COMPARISON} [ANY;ALL] {{1}}", Level.COMPARE
        return Op(
            type, self.choose(template), (needle, haystack), level, self.chance(0.6)
        )

    def scalar(self, type: Type, outer: tuple[Column, ...]) -> Expr:
        query: Query
        if self.chance(0.95 if self.private else 0.75):
            query = self.select(Shape.TOTAL, [type], outer)
        else:
            query = self.select(self.pick(ANY_SHAPE), [type], outer)
            if self.chance(0.85):
                query = Ordered(query, self.directions(), 1, self.rng.choice((None, 1)))
        return Op(type, "{0}", (query,))


def _items(values: Sequence[Expr]) -> tuple[Item, ...]:
    return tuple(
        Item(f"v{place}", value) for place, value in enumerate(values, start=1)
    )
