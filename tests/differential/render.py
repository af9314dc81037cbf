"""Writes a tree as one SQL text for all three systems."""

from __future__ import annotations

from itertools import cycle

from .tables import columns
from .tree import (
    Aggregate,
    Column,
    Derived,
    Expr,
    Join,
    Level,
    Op,
    Ordered,
    Placement,
    Query,
    Select,
    SetOp,
    Sort,
    Source,
    Table,
    Window,
    is_grouped,
    members,
    outputs,
    walk,
)

# PostgreSQL does not chain the others.
LEFT_ASSOCIATIVE = (
    Level.OR,
    Level.AND,
    Level.CONCAT,
    Level.ADD,
    Level.MULTIPLY,
    Level.POWER,
    Level.ZONE,
    Level.CAST,
)


class AmbiguousError(Exception):
    """The tree has no text whose result is both determined and what the tree means."""


def render(query: Query) -> str:
    if isinstance(query, Ordered) and not query.directions:
        raise AmbiguousError("a result is cut without being sorted")
    writer = _Writer()
    body = writer.query(query)
    ctes = [f"w{number} AS ({text})" for number, text in enumerate(writer.ctes)]
    return f"WITH {', '.join(ctes)} {body}" if ctes else body


def row_identity(select: Select) -> tuple[Expr, ...] | None:
    """Expressions in which any two of the rows that its windows see differ, if known."""
    if is_grouped(select):
        return None if select.sets else select.group
    parts = members(select.source)
    if any(isinstance(part, Derived) for part in parts):
        return None
    return tuple(columns(part)[0] for part in parts)


def _binding(query: Query) -> int:
    if isinstance(query, SetOp):
        return 2 if query.operator.startswith("INTERSECT") else 1
    return 3 if isinstance(query, Select) else 0


class _Writer:
    """Writes one statement, and collects its CTEs on the way."""

    def __init__(self) -> None:
        self.ctes: list[str] = []

    def query(self, query: Query) -> str:
        match query:
            case Select():
                return self.select(query)
            case SetOp(operator, left, right):
                first = self.operand(left, _binding(query))
                return f"{first} {operator} {self.operand(right, _binding(query) + 1)}"
            case Ordered(inner, directions, limit, offset):
                text = self.operand(inner, 1)
                keys = zip(range(1, len(outputs(inner)) + 1), cycle(directions))
                order = ", ".join(f"{place} {direction}" for place, direction in keys)
                text += f" ORDER BY {order}" if order else ""
                if limit == 2 and offset is None:
                    return f"{text} FETCH FIRST 2 ROWS ONLY"
                text += "" if limit is None else f" LIMIT {limit}"
                return text + ("" if offset is None else f" OFFSET {offset}")
        raise TypeError(query)

    def operand(self, query: Query, least_binding: int) -> str:
        text = self.query(query)
        return text if _binding(query) >= least_binding else f"({text})"

    def select(self, select: Select) -> str:
        items = (f"{self.expr(i.value, select)} AS {i.name}" for i in select.items)
        picks = select.distinct and select.on_first
        distinct = "DISTINCT ON (v1) " if picks else "DISTINCT " * select.distinct
        text = f"SELECT {distinct}{', '.join(items)}"
        if select.source:
            text += f" FROM {self.source(select.source, select)}"
        if select.where:
            text += f" WHERE {self.expr(select.where, select)}"
        if select.group:
            text += f" GROUP BY {self.grouping(select)}"
        if select.having:
            text += f" HAVING {self.expr(select.having, select)}"
        if picks:
            order = ", ".join(f"{item.name} NULLS LAST" for item in select.items)
            return f"SELECT * FROM ({text} ORDER BY {order}) picked"
        return text

    def grouping(self, select: Select) -> str:
        for key in select.group:
            if not any(isinstance(node, Column) for node in walk(key)):
                raise AmbiguousError("a constant key may be read as a position")
        keys = [self.expr(key, select) for key in select.group]
        listed = ", ".join(keys)
        if select.sets == "GROUPING SETS":
            return (
                f"GROUPING SETS (({listed}), ({keys[-1]}), ({', '.join(keys[1:-1])}))"
            )
        return f"{select.sets} ({listed})" if select.sets else listed

    def source(self, source: Source, within: Select) -> str:
        match source:
            case Table(name, alias):
                return f"{name} {alias}"
            case Derived(query, alias, Placement.CTE):
                text = self.query(query)
                if text not in self.ctes:
                    self.ctes.append(text)
                return f"w{self.ctes.index(text)} {alias}"
            case Derived(query, alias, placement):
                lateral = "LATERAL " * (placement is Placement.LATERAL)
                return f"{lateral}({self.query(query)}) {alias}"
            case Join(kind, left, right, on, using):
                text = self.source(left, within)
                text += ", " if kind == "," else f" {kind} JOIN "
                second = self.source(right, within)
                text += f"({second})" if isinstance(right, Join) else second
                text += f" USING ({using})" if using else ""
                return text + (f" ON {self.expr(on, within)}" if on else "")
        raise TypeError(source)

    def expr(self, expr: Expr, within: Select) -> str:
        match expr:
            case Column(_, alias, name):
                return f"{alias}.{name}" if alias else name
            case Op():
                places = range(len(expr.args))
                return expr.template.format(
                    *(self.arg(expr, p, within) for p in places)
                )
            case Aggregate():
                return self.aggregate(expr, within)
            case Window():
                return self.window(expr, within)
        raise TypeError(expr)

    def arg(self, op: Op, place: int, within: Select) -> str:
        arg = op.args[place]
        if isinstance(arg, Query):
            return f"({self.query(arg)})"
        text = self.expr(arg, within)
        if not isinstance(arg, Op) or Level.ATOM in (op.level, arg.level):
            return text
        chains = place == 0 and op.level in LEFT_ASSOCIATIVE
        binds = arg.level > op.level or (chains and arg.level == op.level)
        return text if op.bare and binds else f"({text})"

    def sort(self, sort: Sort, within: Select) -> str:
        return f"{self.expr(sort.key, within)} {sort.direction}"

    def aggregate(self, call: Aggregate, within: Select) -> str:
        args = ", ".join(self.expr(arg, within) for arg in call.args) or "*"
        if call.function == "string_agg":
            # Sorted by the text itself, so that ties cannot show.
            args += f", ',' ORDER BY {args} DESC NULLS LAST"
        elif call.order:
            args += f" ORDER BY {self.sort(call.order, within)}"
        text = f"{call.function}({'DISTINCT ' * call.distinct}{args})"
        if call.filter:
            text += f" FILTER (WHERE {self.expr(call.filter, within)})"
        return text

    def window(self, window: Window, within: Select) -> str:
        order = list(window.order)
        if window.total:
            identity = row_identity(within)
            if identity is None:
                raise AmbiguousError("a window's ties cannot be broken")
            order += [Sort(key, "ASC NULLS LAST") for key in identity]
        partition = ", ".join(self.expr(key, within) for key in window.partition)
        sorts = ", ".join(self.sort(sort, within) for sort in order)
        clauses = (
            partition and f"PARTITION BY {partition}",
            sorts and f"ORDER BY {sorts}",
            window.frame,
        )
        call = window.call.format(*(self.expr(arg, within) for arg in window.args))
        return f"{call} OVER ({' '.join(filter(None, clauses))})"
