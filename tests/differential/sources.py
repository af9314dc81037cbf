"""Random FROM clauses: tables, joins, CTEs and lateral queries."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from itertools import count
from random import Random

from .expressions import VALUE_TYPES, Expressions, Scope
from .tables import KEY_FIELDS, PRIVATE, PUBLIC, columns
from .tree import (
    KEYS,
    Column,
    Derived,
    Expr,
    Item,
    Join,
    Level,
    Op,
    Placement,
    Query,
    Select,
    Source,
    Table,
    Type,
    both,
    equals,
    members,
)

ANY_TABLE = PRIVATE + PUBLIC * 2
JOINS = {"INNER": 4, "LEFT": 4, "RIGHT": 1.5, "FULL": 1.5, "CROSS": 0.7}
RELATIONS = {
    "=": 6,
    "[<;<=;>;>=;<>]": 3,
    "IS NOT DISTINCT FROM": 1,
    "IS DISTINCT FROM": 0.2,
}


class Sources(Expressions):
    """Makes the FROM clauses of one query, with at most about `relations` joins and the like."""

    def __init__(self, rng: Random, *, private: bool, relations: int) -> None:
        super().__init__(rng, private=private)
        self.relations = relations
        self.aliases = count(1)
        self.ctes: list[Query] = []

    @abstractmethod
    def query(self, types: Sequence[Type], outer: tuple[Column, ...]) -> Query:
        """Any query with columns of these types."""

    @abstractmethod
    def pooled(self, types: Sequence[Type]) -> Query:
        """A query that aggregates across units, and perhaps goes on from there."""

    def spend(self, probability: float) -> bool:
        spent = self.relations > 0 and self.chance(probability)
        self.relations -= spent
        return spent

    def alias(self, prefix: str) -> str:
        return f"{prefix}{next(self.aliases)}"

    def types(self, weights: dict[Type, float], most: int) -> list[Type]:
        return [self.pick(weights) for _ in range(self.rng.randint(1, most))]

    def table(self, names: Sequence[str]) -> Table:
        name = self.rng.choice(names)
        return Table(name, self.alias(name))

    def source(
        self, key: Type | None, outer: tuple[Column, ...], *, plain: bool
    ) -> Source:
        """A FROM clause that offers `key`. Unless it is `plain`, private queries read units."""
        names = PRIVATE if self.private and not plain else ANY_TABLE
        if key:
            names = _tables_with(key)
        source: Source = self.table(names)
        if self.spend(0.25):
            source = self.derived(key or self.key_for_private(), outer)
        while self.spend(0.6):
            source = self.extend(source, outer)
        return source

    def key_for_private(self) -> Type | None:
        return (
            self.rng.choice(KEYS) if self.chance(1 if self.private else 0.3) else None
        )

    def derived(self, key: Type | None, outer: tuple[Column, ...]) -> Derived:
        alias = self.alias("d")
        types = [*([key] if key else []), Type.INT, *self.types(VALUE_TYPES, 2)]
        if outer and self.chance(0.2):
            return Derived(self.query(types, outer), alias)
        query = self.query(types, ())
        if self.chance(0.7):
            return Derived(query, alias)
        self.ctes.append(query)
        return Derived(query, alias, Placement.CTE)

    def extend(self, left: Source, outer: tuple[Column, ...]) -> Source:
        """Joins one more source to `left`."""
        offered = columns(left)
        keys = [column.type for column in offered if column.type in KEYS]
        key = self.rng.choice(keys) if keys and self.chance(0.6) else None
        right: Source
        if self.chance(0.12):
            query = self.lateral(offered)
            right = Derived(query, self.alias("d"), Placement.LATERAL)
            if self.chance(0.5):
                return Join("CROSS", left, right)
            return Join("LEFT", left, right, Op(Type.BOOL, "true"))
        if self.ctes and self.chance(0.4):
            right = Derived(self.rng.choice(self.ctes), self.alias("d"), Placement.CTE)
        elif self.chance(0.25):
            if self.private and not key:
                right = Derived(self.pooled([Type.INT, Type.INT]), self.alias("d"))
            else:
                right = self.derived(key, outer)
        else:
            others = PUBLIC if self.private else ANY_TABLE
            right = self.table(_tables_with(key) if key else others)
            if self.spend(0.15):
                right = self.join(right, self.table(PUBLIC))
        return self.join(left, right)

    def lateral(self, offered: Sequence[Column]) -> Query:
        """A query that reads the row to its left, or unnests a list of its values."""
        if self.chance(0.6):
            return self.query(self.types(VALUE_TYPES, 2), tuple(offered))
        values = tuple(self.leaf(Type.INT, Scope(tuple(offered))) for _ in range(2))
        items = Op(
            Type.INT, "unnest(CASE WHEN {0} > 0 THEN ARRAY[{0}, {1}] END)", values
        )
        return Select((Item("v1", items),))

    def join(self, left: Source, right: Source) -> Join:
        if self.chance(0.3) and len(members(left)) == 1:
            left, right = right, left
        kind = self.pick(JOINS)
        near, far = columns(left), columns(right)
        links = [
            (a, b) for a in near for b in far if a.type in KEYS and a.type is b.type
        ]
        linked = bool(links) and self.chance(1 if self.private else 0.7)
        if kind == "CROSS":
            if not linked:
                return Join(kind, left, right)
            kind = "INNER"
        link = self.rng.choice(links) if linked else None
        if isinstance(left, Table) and isinstance(right, Table) and self.chance(0.15):
            using = link[0].name if link else self.choose("[k;k;n;s]")
            return Join(kind, left, right, using=using)
        on: Expr
        if link:
            on = equals(*link)
        else:
            # PostgreSQL has no full join without an equality.
            is_equal = kind == "FULL" and self.chance(0.7)
            on = self.relate(near, far, "=" if is_equal else self.pick(RELATIONS))
            if self.chance(0.07):
                other = self.relate(near, far, self.pick(RELATIONS))
                on = self.op(Type.BOOL, "{0} OR {1}", (on, other), Level.OR)
        if self.chance(0.15):
            on = both(on, self.relate(near, far, self.pick(RELATIONS)))
        if self.chance(0.2):
            on = both(on, self.predicate(Scope((*near, *far)), 1))
        return Join(kind, left, right, on)


def _tables_with(key: Type) -> tuple[str, ...]:
    return tuple(
        name for name in PRIVATE if any(field.type is key for field in KEY_FIELDS[name])
    )
