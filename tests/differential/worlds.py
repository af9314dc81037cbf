"""The plain query that each world of a private query must equal.

It doubles each count and sum across units. Which those are is read from the tree, and not
remembered from generating it, so that it stays right while a query shrinks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import IntEnum

from .tables import PRIVATE, columns
from .tree import (
    KEYS,
    Aggregate,
    Column,
    Derived,
    Expr,
    Item,
    Join,
    Level,
    N,
    Node,
    Op,
    Ordered,
    Query,
    Select,
    SetOp,
    Source,
    Table,
    Type,
    Window,
    both,
    bottom_up,
    children,
    is_grouped,
    map_children,
    members,
    outputs,
    own_expressions,
    walk,
)

TRUE = Op(Type.BOOL, "true")


class NoPlainQueryError(Exception):
    """The worlds of this query are not defined as plain runs."""


class Owned(IntEnum):
    """How many of a relation's rows belong to a unit. An outer join can make it some."""

    NONE = 0
    SOME = 1
    ALL = 2


def reads_units(query: Query) -> bool:
    return any(isinstance(node, Table) and node.name in PRIVATE for node in walk(query))


def ownership(node: Node | None) -> Owned:
    match node:
        case Table(name):
            return Owned.ALL if name in PRIVATE else Owned.NONE
        case Derived(query) | Ordered(query):
            return ownership(query)
        case Join(kind, left, right):
            sides = ownership(left), ownership(right)
            kept = {"LEFT": sides[0], "RIGHT": sides[1], "FULL": min(sides)}
            return max(kept.get(kind, max(sides)), min(max(sides), Owned.SOME))
        case Select() if not _outer_units(node) and not _pools(node):
            return ownership(node.source)
        case SetOp("UNION ALL", left, right):
            return min(ownership(left), ownership(right))
        case SetOp(_, left) if any(item.value.type in KEYS for item in outputs(left)):
            return ownership(left)
    return Owned.NONE


def _pools(select: Select) -> bool:
    """Whether it merges rows by keys that do not imply the unit."""
    if is_grouped(select) and not any(key.type in KEYS for key in select.group):
        return True
    return select.distinct and not any(item.value.type in KEYS for item in select.items)


def _conjuncts(node: Node | None) -> Iterator[Node]:
    match node:
        case Op(template="{0} AND {1}"):
            for arg in node.args:
                yield from _conjuncts(arg)
        case Op():
            yield node


def _outer_units(query: Query) -> set[str]:
    """The aliases outside it to whose unit a link confines all its private rows."""
    match query:
        case Ordered(inner):
            return _outer_units(inner)
        case SetOp(_, left, right):
            return _outer_units(left) | _outer_units(right)
    assert isinstance(query, Select)
    linked = set()
    for test in _conjuncts(query.where):
        match test:
            case Op(template="{0} = {1}", args=(Column() as a, Column() as b)):
                if a.type in KEYS:
                    linked |= {a.alias, b.alias}
    local = members(query.source)
    for member in local:
        if isinstance(member, Derived):
            linked |= _outer_units(member.query)
    return linked - {member.alias for member in local} - {""}


def uncut(query: Query) -> Query:
    """Less its last LIMIT and OFFSET, which come after the release, where worlds stop."""
    match query:
        case Ordered(inner) if reads_units(inner):
            return uncut(inner)
        case Select(source=Derived(inner) as source, where=None, distinct=False):
            if not is_grouped(query):
                return replace(query, source=replace(source, query=uncut(inner)))
    return query


def doubled(query: Query) -> Query:
    return bottom_up(query, _double_if_pooled)


def _double_if_pooled(node: Node) -> Node:
    if not isinstance(node, Select) or not node.source or _outer_units(node):
        return node
    owned = ownership(node.source)
    if owned is not Owned.NONE and (not is_grouped(node) or not _pools(node)):
        node = _double_windows(node, owned)
    if not is_grouped(node):
        return node
    if owned is Owned.NONE:
        return _map_aggregates(node, _within_its_type)
    if any(key.type in KEYS for key in node.group):
        return node
    for call in own_expressions(node):
        if isinstance(call, Aggregate) and not _has_plain_weights(call, node):
            raise NoPlainQueryError("a distinct value's weight depends on all worlds")
    source, has_unit = node.source, None
    if source and owned is Owned.SOME:
        source, has_unit = _marked(source)
    return _map_aggregates(
        replace(node, source=source), lambda call: _double(call, has_unit)
    )


def _double_windows(node: N, owned: Owned) -> N:
    """Doubles the counts and sums over partitions that span units."""

    def change(child: Node) -> Node:
        if isinstance(child, Query | Source):
            return child
        if not isinstance(child, Window):
            return _double_windows(child, owned)
        if any(key.type in KEYS for key in child.partition):
            return child
        if owned is Owned.SOME:
            raise NoPlainQueryError("only some rows of a window are halved")
        is_total = child.call.startswith(("count", "sum"))
        return (
            Op(child.type, "2 * {0}", (child,), Level.MULTIPLY) if is_total else child
        )

    return map_children(node, change)


def _has_plain_weights(call: Aggregate, select: Select) -> bool:
    """A distinct value weighs 64 over the number of worlds that hold it.

    That is 2 only for a key, and only if nothing that differs between worlds filters its rows.
    """
    if not call.distinct or call.function not in ("count", "sum", "avg"):
        return True
    for node in walk(select):
        if isinstance(node, Derived) and ownership(node) is not Owned.NONE:
            continue
        for inner in children(node):
            if (
                isinstance(inner, Query)
                and reads_units(inner)
                and not _outer_units(inner)
            ):
                return False
    return call.args[0].type in KEYS


def _map_aggregates(node: N, replace_call: Callable[[Aggregate], Expr]) -> N:
    def change(child: Node) -> Node:
        if isinstance(child, Aggregate):
            return replace_call(child)
        if isinstance(child, Query | Source):
            return child
        return _map_aggregates(child, replace_call)

    return map_children(node, change)


def _double(call: Aggregate, has_unit: Expr | None) -> Expr:
    if call.function not in ("count", "count_if", "sum"):
        return call
    twice = Op(call.type, "(2 * {0})", (call,))
    if has_unit:
        # A row that belongs to no unit is in every world, so it counts once.
        again = replace(call, filter=both(call.filter, has_unit))
        twice = Op(call.type, "({0} + coalesce({1}, 0))", (call, again))
    return _within_its_type(call, twice)


def _within_its_type(call: Aggregate, value: Expr | None = None) -> Expr:
    """A world has no sum of integers beyond BIGINT. There the references fail instead."""
    if call.function == "sum" and call.type is Type.INT:
        return Op(call.type, "CAST({0} AS BIGINT)", (value or call,))
    return value or call


def _marked(source: Source) -> tuple[Source, Expr]:
    """The same rows, and a test for those that belong to a unit."""
    owned = ownership(source)
    if owned is Owned.NONE:
        return source, Op(Type.BOOL, "false")
    if isinstance(source, Join):
        left, in_left = _marked(source.left)
        right, in_right = _marked(source.right)
        either = Op(Type.BOOL, "{0} OR {1}", (in_left, in_right), Level.OR)
        return replace(source, left=left, right=right), either
    if isinstance(source, Table):
        return source, Op(Type.BOOL, "{0} IS NOT NULL", (columns(source)[0],), Level.IS)
    assert isinstance(source, Derived)
    query = source.query
    if owned is Owned.ALL:
        inner = Derived(query, "marked")
        items = tuple(Item(column.name, column) for column in columns(inner))
        query = Select((*items, Item("has_unit", TRUE)), inner)
    elif isinstance(query, Select) and query.source and not is_grouped(query):
        rows, test = _marked(query.source)
        query = replace(
            query, source=rows, items=(*query.items, Item("has_unit", test))
        )
    else:
        raise NoPlainQueryError("rows with and without a unit were merged")
    return replace(source, query=query), Column(Type.BOOL, source.alias, "has_unit")


def row_counts(query: Query) -> Iterator[Query]:
    """For each FROM clause that reads units, a query for its number of rows."""
    for node in walk(query):
        if isinstance(node, Select) and ownership(node.source) is not Owned.NONE:
            yield Select((Item("n", Aggregate(Type.INT, "count")),), node.source)
