"""The typed tree of a query, and the ways to walk and to change it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from enum import Enum, IntEnum, auto
from typing import Any, TypeVar


class Type(Enum):
    """An SQL type, split further where the generator must keep values apart."""

    BOOL = auto()
    INT = auto()
    DECIMAL = auto()
    # Small multiples of a quarter, whose sum is the same in any order.
    DOUBLE = auto()
    # Quotients and other floats. They are never summed.
    ROUNDED = auto()
    # Its last digits depend on the order of rows, so nothing is computed from it.
    STATISTIC = auto()
    TEXT = auto()
    DATE = auto()
    TIMESTAMP = auto()
    INTERVAL = auto()
    # Keys are always bare columns, so a type alone says that a value implies the unit.
    UNIT_KEY = auto()
    CHILD_KEY = auto()


KEYS = (Type.UNIT_KEY, Type.CHILD_KEY)


class Level(IntEnum):
    """How tightly an operator binds in PostgreSQL."""

    OR = auto()
    AND = auto()
    NOT = auto()
    IS = auto()
    COMPARE = auto()
    LIKE = auto()
    CONCAT = auto()
    ADD = auto()
    MULTIPLY = auto()
    POWER = auto()
    ZONE = auto()
    SIGN = auto()
    CAST = auto()
    ATOM = auto()


@dataclass(frozen=True)
class Node:
    """Any part of a query."""


@dataclass(frozen=True)
class Expr(Node):
    """Anything that has a value."""

    type: Type


@dataclass(frozen=True)
class Query(Node):
    """Anything that gives rows."""


@dataclass(frozen=True)
class Source(Node):
    """Anything that stands in FROM."""


@dataclass(frozen=True)
class Column(Expr):
    """A column of the source `alias`. One that USING has merged has no alias."""

    alias: str
    name: str


@dataclass(frozen=True)
class Op(Expr):
    """A literal, an operator or a call: SQL with a numbered hole for each argument."""

    template: str
    args: tuple[Expr | Query, ...] = ()
    level: Level = Level.ATOM
    # Leaves out the brackets that PostgreSQL does not need around the arguments.
    bare: bool = False


@dataclass(frozen=True)
class Sort(Node):
    """One key of an ORDER BY inside a call."""

    key: Expr
    direction: str


@dataclass(frozen=True)
class Aggregate(Expr):
    """An aggregate. Its arguments read only the rows of its own SELECT."""

    function: str
    args: tuple[Expr, ...] = ()
    distinct: bool = False
    filter: Expr | None = None
    order: Sort | None = None


@dataclass(frozen=True)
class Window(Expr):
    """A window function: `call` has a numbered hole for each argument."""

    call: str
    args: tuple[Expr, ...]
    partition: tuple[Expr, ...]
    order: tuple[Sort, ...]
    frame: str
    # Ties are broken when it is rendered, so that no shrinking can leave any.
    total: bool


@dataclass(frozen=True)
class Item(Node):
    """One entry of a select list."""

    name: str
    value: Expr


@dataclass(frozen=True)
class Select(Query):
    """One SELECT. `sets` is ROLLUP, CUBE, GROUPING SETS or empty."""

    items: tuple[Item, ...]
    source: Source | None = None
    where: Expr | None = None
    group: tuple[Expr, ...] = ()
    sets: str = ""
    having: Expr | None = None
    distinct: bool = False
    # With `distinct`: DISTINCT ON the first item, which keeps the least row of each value.
    on_first: bool = False


@dataclass(frozen=True)
class SetOp(Query):
    """UNION, INTERSECT or EXCEPT, with or without ALL."""

    operator: str
    left: Query
    right: Query


@dataclass(frozen=True)
class Ordered(Query):
    """A query sorted by all its columns, in `directions` by turns, and perhaps cut.

    Only directly under EXISTS may it have no directions.
    """

    query: Query
    directions: tuple[str, ...]
    limit: int | None = None
    offset: int | None = None


@dataclass(frozen=True)
class Table(Source):
    """A stored table."""

    name: str
    alias: str


class Placement(Enum):
    """Where the text of a query in FROM is written."""

    INLINE = auto()
    LATERAL = auto()
    CTE = auto()


@dataclass(frozen=True)
class Derived(Source):
    """A query in FROM. Equal ones that are placed as a CTE share it."""

    query: Query
    alias: str
    placement: Placement = Placement.INLINE


@dataclass(frozen=True)
class Join(Source):
    """A join. `kind` is INNER, LEFT, RIGHT, FULL, CROSS or a comma."""

    kind: str
    left: Source
    right: Source
    on: Expr | None = None
    using: str = ""


N = TypeVar("N", bound=Node)


def children(node: Node) -> Iterator[Node]:
    for field in fields(node):
        value = getattr(node, field.name)
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Node):
                yield part


def walk(node: Node) -> Iterator[Node]:
    """The node and everything below it."""
    yield node
    for child in children(node):
        yield from walk(child)


def own_expressions(node: Node) -> Iterator[Expr]:
    """The expressions below a node, without those of its sources and subqueries."""
    for child in children(node):
        if isinstance(child, Expr):
            yield child
        if not isinstance(child, Query | Source):
            yield from own_expressions(child)


def map_children(node: N, change: Callable[[Node], Node]) -> N:
    def changed(value: object) -> Any:
        if isinstance(value, tuple):
            return tuple(map(changed, value))
        return change(value) if isinstance(value, Node) else value

    parts = {field.name: changed(getattr(node, field.name)) for field in fields(node)}
    return replace(node, **parts)


def bottom_up(query: Query, change: Callable[[Node], Node]) -> Query:
    def visit(node: Node) -> Node:
        return change(map_children(node, visit))

    changed = visit(query)
    assert isinstance(changed, Query)
    return changed


def substitute(node: N, replacements: dict[Node, Node]) -> N:
    """Replaces each occurrence below `node`."""
    return map_children(
        node, lambda child: replacements.get(child) or substitute(child, replacements)
    )


def outputs(query: Query) -> tuple[Item, ...]:
    match query:
        case Select():
            return query.items
        case SetOp():
            return outputs(query.left)
        case Ordered():
            return outputs(query.query)
    raise TypeError(query)


def members(source: Source | None) -> list[Table | Derived]:
    """The sources that a FROM clause joins."""
    if isinstance(source, Join):
        return members(source.left) + members(source.right)
    return [source] if isinstance(source, Table | Derived) else []


def is_grouped(select: Select) -> bool:
    return bool(select.group or select.having) or any(
        isinstance(expr, Aggregate) for expr in own_expressions(select)
    )


def equals(left: Expr, right: Expr) -> Op:
    return Op(Type.BOOL, "{0} = {1}", (left, right), Level.COMPARE, bare=True)


def both(left: Expr | None, right: Expr) -> Expr:
    if left is None:
        return right
    return Op(Type.BOOL, "{0} AND {1}", (left, right), Level.AND, bare=True)
