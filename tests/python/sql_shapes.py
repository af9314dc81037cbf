"""SQL that is deep or wide: each way to nest or repeat, at any size, alone or mixed."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator

TABLES = """
CREATE PU TABLE people (id BIGINT, x BIGINT, s TEXT, PAC_KEY (id), PROTECTED (id));
INSERT INTO people SELECT value, value % 5, 's' || value % 3 FROM range(400);
CREATE PUBLIC TABLE places AS SELECT value AS id, value % 5 AS x, 's' || value AS s FROM range(9);
"""

# Each makes a number of the number in its braces.
WRAPPERS = [
    "coalesce(nullif({}, 1), 1)",
    "coalesce({}, 1)",
    "coalesce(x, {})",
    "nvl({}, x)",
    "nvl2({}, x, 2)",
    "nullif({}, 2)",
    "CASE WHEN x = 1 THEN 2 ELSE {} END",
    "CASE WHEN x > 1 THEN {} ELSE 3 END",
    "CASE WHEN x > 1 THEN {} END",
    "CASE WHEN {} > 1 THEN x ELSE 3 END",
    "CASE {} WHEN 1 THEN x WHEN 2 THEN 5 ELSE 3 END",
    "CAST({} BETWEEN 1 AND 2 AS INT)",
    "CAST({} IN (1, 2, x) AS INT)",
    "CAST({} NOT IN (1, 2) AS INT)",
    "CAST({} IS DISTINCT FROM x AS INT)",
    "CAST(CASE WHEN {} > 1 THEN x > 2 WHEN x = 0 THEN false ELSE x < 4 END AS INT)",
    "CAST({} = ANY([1, x]) AS INT)",
    "CAST({} > ALL([1, x]) AS INT)",
    "CAST(({}, x) = (1, 2) AS INT)",
    "({} + x)",
    "(1 - {})",
    "({} * 1.5)",
    "({} / 2)",
    "({} % 7)",
    "(- {})",
    "abs({})",
    "round({}, 1)",
    "power({}, 1)",
    "log({})",
    "greatest({}, x)",
    "CAST({} AS DOUBLE)",
    "length(CAST({} AS TEXT) || s)",
    "length(concat({}, s))",
    "length(substr(s, CAST({} AS INT)))",
    "extract(day FROM DATE '2020-01-01' + CAST({} AS INT))",
    "[{}, x][1]",
    "struct({}, x)['c0']",
    "(SELECT {})",
    "(SELECT max(id) FROM places WHERE id > {})",
    "CAST({} IN (SELECT id FROM places) AS INT)",
]

# Each makes rows with the columns id, x and s of the table in its braces.
LAYERS = [
    "SELECT id, x + x AS x, s FROM {}",
    "SELECT id, x + 1 AS x, s FROM {}",
    "SELECT id, x + x AS x, s FROM {} WHERE x > 0",
    "SELECT id, x, s || s AS s FROM {}",
    "SELECT id, coalesce(x, 0) AS x, s FROM {} WHERE x <> 3",
    "SELECT id, CASE WHEN x > 1 THEN x ELSE -x END AS x, s FROM {}",
    "SELECT id, struct(x, x)['c1'] AS x, s FROM {}",
    "SELECT id, x, struct(s, s) AS s FROM {}",
    "SELECT id, x, [s, s] AS s FROM {}",
    "SELECT * FROM {}",
    "SELECT DISTINCT id, x, s FROM {}",
    "SELECT id, sum(x) AS x, max(s) AS s FROM {} GROUP BY id",
    "SELECT id, max(x) AS x, s FROM {} GROUP BY ROLLUP (id, s)",
    "SELECT id, sum(x) OVER (PARTITION BY id ORDER BY x) AS x, s FROM {}",
    "SELECT * FROM {} ORDER BY x LIMIT 50",
    "SELECT a.* FROM {} a JOIN places b ON a.x = b.id",
    "SELECT a.* FROM {} a LEFT JOIN people b ON a.id = b.id",
    "SELECT id, a.x, b.s FROM {} a FULL JOIN places b USING (id)",
    "SELECT * FROM {} a WHERE EXISTS (SELECT 1 FROM places b WHERE b.id > a.x)",
    "SELECT * FROM {} a WHERE x NOT IN (SELECT x FROM people b WHERE b.id = a.id)",
    "SELECT * FROM {} WHERE x > (SELECT avg(x) FROM people)",
    "SELECT * FROM places WHERE x IN (SELECT x FROM {})",
    "SELECT * FROM places WHERE x NOT IN (SELECT x FROM {})",
    "SELECT id, (SELECT max(x) FROM {} b WHERE b.id < a.id) AS x, s FROM places a",
    "SELECT * FROM {} UNION ALL SELECT * FROM people",
    "SELECT * FROM {} EXCEPT ALL SELECT * FROM places",
]


def each(pattern: str, count: int, separator: str = ", ") -> str:
    return separator.join(pattern.replace("#", str(index)) for index in range(count))


def wide_table(table: str, count: int) -> str:
    return f"(SELECT {each('x + # AS c#', count)} FROM {table}) w"


# Each makes a query of a table, with so many parts side by side.
ROWS: list[Callable[[str, int], str]] = [
    lambda t, n: f"SELECT {each('sum(x + #)', n)} FROM {t}",
    lambda t, n: f"SELECT {each('count(DISTINCT x % (# + 2))', n)} FROM {t}",
    lambda t, n: f"SELECT {each('median(x + #)', n)} FROM {t}",
    lambda t, n: f"SELECT {each('stddev(x + #)', n)} FROM {t} GROUP BY s",
    lambda t, n: f"SELECT {each('max(s || #)', n)} FROM {t} GROUP BY x",
    lambda t, n: f"SELECT {each('sum(x + #)', n, ' + ')} FROM {t}",
    lambda t, n: f"SELECT sum({each('x * #', n, ' + ')}) FROM {t}",
    lambda t, n: f"SELECT count({each('s', n, ' || ')}) FROM {t}",
    lambda t, n: f"SELECT count(x{each('::INT::TEXT', n, '')}) FROM {t}",
    lambda t, n: f"SELECT sum(coalesce({each('nullif(x, #)', n)})) FROM {t}",
    lambda t, n: f"SELECT sum(CASE {each('WHEN x = # THEN id', n, ' ')} END) FROM {t}",
    lambda t, n: (
        f"SELECT count(*) FROM {t} WHERE CASE {each('WHEN x = # THEN id > #', n, ' ')} END"
    ),
    lambda t, n: f"SELECT count(*) FROM {t} WHERE x IN ({each('#', n)})",
    lambda t, n: f"SELECT count(*) FROM {t} WHERE x IN ({each('id + #', n)})",
    lambda t, n: f"SELECT count(*) FROM {t} WHERE (x, id) IN ({each('(#, #)', n)})",
    lambda t, n: f"SELECT count(*) FROM {t} WHERE {each('x = #', n, ' OR ')}",
    lambda t, n: f"SELECT count(*) FROM {t} WHERE {each('x + id <> #', n, ' AND ')}",
    lambda t, n: (
        f"SELECT count(*) FROM {t} WHERE {each('(x = # AND id > #)', n, ' OR ')}"
    ),
    lambda t, n: f"SELECT count(*) FROM {t} WHERE " + each("s ~ '(a|#){9}'", n, " OR "),
    lambda t, n: f"SELECT count(*) FROM {t} GROUP BY {each('x + #', n)}",
    lambda t, n: f"SELECT count(*) FROM {t} GROUP BY CUBE ({each('x + #', n)})",
    lambda t, n: f"SELECT count(*) FROM {t} GROUP BY ROLLUP ({each('x + #', n)})",
    lambda t, n: f"SELECT count(*) FROM {t} GROUP BY {each('ROLLUP (x + #)', n)}",
    lambda t, n: (
        f"SELECT count(*) FROM {t} GROUP BY GROUPING SETS ({each('(x + #)', n)})"
    ),
    lambda t, n: f"SELECT count(*) FROM {t} GROUP BY x ORDER BY {each('x + #', n)}",
    lambda t, n: (
        f"SELECT count(*) FROM {t} GROUP BY x HAVING {each('sum(id + #) > 0', n, ' AND ')}"
    ),
    lambda t, n: (
        f"SELECT {each('rank() OVER (ORDER BY x + #)', n)} FROM {t} GROUP BY x"
    ),
    lambda t, n: (
        f"SELECT {each('sum(x + #) OVER (ORDER BY x)', n)} FROM {t} GROUP BY x"
    ),
    lambda t, n: "SELECT " + each(f"(SELECT sum(x + #) FROM {t}) AS c#", n),
    lambda t, n: each(f"SELECT count(*) FROM {t} WHERE x > #", n, " UNION ALL "),
    lambda t, n: each("SELECT #", n, " UNION "),
    lambda t, n: (
        f"SELECT count(*) FROM {t} a " + each(f"JOIN {t} b# ON a.id = b#.id", n, " ")
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} a "
        + each("LEFT JOIN places b# ON a.x = b#.id", n, " ")
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} a " + each(f"FULL JOIN {t} b# USING (id)", n, " ")
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} a, {each('places b#', n)} WHERE {each('a.x = b#.id', n, ' AND ')}"
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} a WHERE "
        + each("EXISTS (SELECT 1 FROM places WHERE id = a.x + #)", n, " OR ")
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} JOIN (VALUES {each('(#, 1)', n)}) v (a, b) ON x = a"
    ),
    lambda t, n: f"SELECT count(*) FROM {t} WHERE array_has([{each('#', n)}], x)",
    lambda t, n: f"SELECT count(*) FROM (SELECT DISTINCT * FROM {wide_table(t, n)})",
    lambda t, n: (
        f"SELECT count(*) FROM {'(SELECT * FROM ' * 20}{wide_table(t, n)}{')' * 20}"
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {wide_table(t, n)} NATURAL JOIN {wide_table('places', n)}2"
    ),
    lambda t, n: (
        f"WITH {each(f'c# AS (SELECT x FROM {t})', n)} SELECT count(*) FROM c0"
    ),
    lambda t, n: (
        f"SELECT count(*) FROM {t} WHERE s <> "
        + each("repeat('#', 999999)", n, " AND s <> ")
    ),
    lambda t, n: f"SELECT count(*) FROM {t} WHERE {'NOT ' * n} x > 1",
    lambda t, n: f"SELECT count(*) FROM {'(' * n}{t} CROSS JOIN places p{')' * n}",
    lambda t, n: f"SELECT count(CAST(NULL AS INT{'[]' * n})) FROM {t}",
]


def nested(wrappers: list[str], inner: str = "x") -> str:
    for wrapper in wrappers:
        inner = wrapper.format(inner)
    return inner


def layered(layers: list[str], table: str, select: str = "sum(x)") -> str:
    names = [table, *(f"t{index}" for index in range(len(layers)))]
    steps = (
        f"{new} AS ({layer.format(old)})"
        for layer, old, new in zip(layers, names, names[1:])
    )
    return f"WITH {', '.join(steps)} SELECT {select} FROM {names[-1]}"


def families(table: str) -> Iterator[Callable[[int], str]]:
    """Each shape by itself, as a function of its size."""

    def of_wrapper(wrapper: str) -> Iterator[Callable[[int], str]]:
        yield lambda size: f"SELECT sum({nested([wrapper] * size)}) FROM {table}"
        yield (
            lambda size: (
                f"SELECT count(*) FROM {table} WHERE {nested([wrapper] * size)} > 1"
            )
        )
        yield (
            lambda size: (
                f"SELECT {nested([wrapper] * size, 'sum(id)')} FROM {table} GROUP BY x, s"
            )
        )

    def of_layer(layer: str) -> Callable[[int], str]:
        return lambda size: layered([layer] * size, table, "sum(x), count(s)")

    def of_row(row: Callable[[str, int], str]) -> Callable[[int], str]:
        return lambda size: row(table, size)

    for wrapper in WRAPPERS:
        yield from of_wrapper(wrapper)
    yield from map(of_layer, LAYERS)
    yield from map(of_row, ROWS)


def generate(rng: random.Random) -> str:
    """One shape at a random size, or a mix of several."""
    table = rng.choice(["people", "places"])

    def size(largest: int) -> int:
        return int(largest ** rng.random())

    def some(parts: list[str], largest: int) -> list[str]:
        return rng.choices(rng.sample(parts, rng.randint(1, 4)), k=size(largest))

    match rng.randrange(4):
        case 0:
            return rng.choice(list(families(table)))(size(300))
        case 1:
            return rng.choice(ROWS)(table, size(20_000))
        case 2:
            return layered(
                some(LAYERS, 100), table, f"sum({nested(some(WRAPPERS, 60))})"
            )
        case _:
            rows = layered(
                some(LAYERS, 20), table, f"id, {nested(some(WRAPPERS, 10))} AS x, s"
            )
            query = rng.choice(ROWS)("mixed", size(300))
            return f"WITH mixed AS ({rows}) SELECT * FROM ({query})"
