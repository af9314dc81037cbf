"""The SQL of PostgreSQL's and DuckDB's users: its answers, and what is said where it has none."""

import re
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from decimal import Decimal

import duckdb
import pytest
from harness import Scheduler, failure, fetch

ROWS = """SELECT n AS id, 'c' || (n % 3) AS city, 20 + n * 7 % 40 AS age,
    CAST(nullif(n * n % 997, 4) AS DOUBLE) AS pay, CASE WHEN n % 10 > 2 THEN n % 4 END AS kids,
    CASE WHEN n % 7 > 0 THEN [n % 2, 2 + n % 3] END AS tags,
    concat('{"page": "p', n % 2, '", "ms": [', n % 5, ']}') AS visit
    FROM generate_series(1, 1200) t(n)"""
ORDERS = """SELECT n AS oid, 1 + n * n % 1200 AS person, 'k' || (n % 2) AS kind, n * 13 % 100 AS amount,
    DATE '2024-01-01' + CAST(n AS INT) AS day FROM generate_series(1, 3000) t(n)"""

CONSTANTS = """
date_diff('month', DATE '2024-01-31', DATE '2024-02-01'), datediff('week', DATE '2024-01-07', DATE '2024-01-21')
date_diff('hour', TIMESTAMP '1969-12-31 23:59:00', TIMESTAMP '1970-01-01 00:01'), year(DATE '2024-12-30')
strftime(DATE '2024-03-05', '%-d %b %Y %H:%M'), strftime(TIMESTAMP '2024-03-05 01:02:03.25', '%c %g %f')
strptime('05/03/2024', '%d/%m/%Y'), strptime('2024-03-05 10:11', '%Y-%m-%d %H:%M')
last_day(DATE '2024-02-10'), dayname(DATE '2024-03-05'), monthname(TIMESTAMP '2024-03-05 10:00')
time_bucket(INTERVAL '14 days', TIMESTAMP '2024-03-05 10:00'), time_bucket(INTERVAL '5 months', TIMESTAMP '2024-03-05 10:00')
DATE '2024-03-01' + -2 * INTERVAL '1 month', DATE '2024-03-01' + INTERVAL (1 + 2) DAY, DATE '2024-03-01' + to_hours(5)
CAST(INTERVAL '1 month 1 day' * 1.5 AS TEXT) LIKE '1 mon% 16 days 12:00:00', epoch((TIMESTAMP '2024-01-02' - TIMESTAMP '2024-01-01') / 3)
epoch(age(TIMESTAMP '2024-03-01', TIMESTAMP '2023-01-31 12:00')), make_timestamp(2024, 2, 3, 4, 5, 6.5)
coalesce(CAST(NULL AS DATE), '9999-12-31'), if(1 > 2, 'a', 'b'), 2 ** 3, sign(-2), ceiling(1.5), mod(-7, 3)
regexp_extract('ab', '(x)?(a)(b)', 3), regexp_extract('ab', 'x'), regexp_extract(NULL, 'x'), regexp_full_match('ab', 'a|b')
format('{} and {}', 1, 'b'), format('{}', NULL), len('añb'), len([1, 2]), strlen('añb'), string_split('a,b', ',')
'{"a": [1, {"b": "x\\ty"}]}'::json -> 'a' -> 1 ->> 'b', json_extract_string('{"a": {"b c": [1, 2]}}', '$.a."b c"[#-1]')
'{"a": null}'::json ->> 'a', '[1]'::json ->> 3, json_array_length('[1, [2]]'), json_valid('{')
'[1, 2]'::json ->> '0', json_extract_string('{"a": [7]}', '/a/0'), string_split('ab', ''), strptime('2024-07-01 12', '%Y-%m-%d %H')
DATE '2024-03-01' + INTERVAL (2) DAY, (SELECT percentile_cont(ARRAY[0.5]) WITHIN GROUP (ORDER BY x) FROM (VALUES (1.5)) t(x) WHERE false)
(1, 2) IN (SELECT 1, NULL), (1, 2) NOT IN (SELECT 3, NULL), (1, 2) IN (SELECT 1, 2)
""".strip().split("\n")

PUBLIC = [
    "SELECT * FROM (VALUES ('a', 'x', 1), ('a', 'y', 2), ('b', 'x', 3)) t(g, k, v) PIVOT (sum(v) AS s, count(*) AS n FOR k IN ('x' AS ex, 'y'))",
    "SELECT * FROM (SELECT 1 AS a, 2 AS g, CAST(NULL AS INT) AS b) UNPIVOT (v FOR k IN (a, b))",
    "SELECT arg_min(a, b), arg_max(a, b) FILTER (b < 3), count_if(a > 1), regr_slope(a, b), regr_intercept(a, b) FROM (VALUES (NULL, 1), (2, 2), (3, NULL), (7, 4)) t(a, b)",
    "SELECT count_if(a > 1) OVER (ORDER BY a) FROM (VALUES (1), (2), (3)) t(a)",
    "SELECT a, b FROM (VALUES (2, 1), (1, 2), (1, 1)) t(a, b) ORDER BY ALL DESC OFFSET 1 ROWS FETCH NEXT 1 ROWS ONLY",
    "SELECT DISTINCT ON (a) a, b AS x, b AS y FROM (VALUES (1, 2), (1, 1)) t(a, b) ORDER BY a, x, y",
    "SELECT x FROM (VALUES (1, 2)) t(a, b), LATERAL (SELECT unnest(ARRAY[a, b]) AS x) u",
    "SELECT a, x, y FROM (VALUES (1, [1, 2]), (2, [])) t(a, l) LEFT JOIN LATERAL (SELECT unnest(l) AS x, 7 AS y) u ON true",
    "SELECT * FROM (VALUES ('a', 1), ('b', 2)) t(k, x) PIVOT (round(sum(x)) FOR k IN ('a', 'b'))",
    "SELECT s.x + 1 FROM (SELECT x::text, x FROM (VALUES (1)) t(x)) s",
    "SELECT a, n FROM (VALUES (0), (2)) t(a), generate_series(1, a) s(n)",
    "SELECT a, x FROM (VALUES (1, [5, 6]), (2, NULL), (3, [])) t(a, l) LEFT JOIN LATERAL UNNEST(l) u(x) ON true",
]

# Each row's first value is a key, and the others are so large that noise is a small part.
PRIVATE = [
    "SELECT tag, count(*) FROM people CROSS JOIN UNNEST(tags) t(tag) GROUP BY 1",
    "SELECT tag, avg(age) FROM people LEFT JOIN LATERAL UNNEST(tags) t(tag) ON true GROUP BY 1",
    "SELECT visit::json ->> 'page', avg((visit::json -> 'ms' ->> 0)::int) FROM people GROUP BY 1",
    "SELECT kind, avg(age) FROM (SELECT DISTINCT ON (person) person, kind FROM orders ORDER BY person, oid) JOIN people ON id = person GROUP BY 1",
    "SELECT city, avg(n + 9) FROM people, LATERAL (SELECT count(*) AS n FROM orders WHERE person = id AND amount > age) GROUP BY 1",
    "SELECT city, avg((SELECT count(*) FROM generate_series(1, 99) t(n) WHERE n < age)) FROM people GROUP BY 1",
    "SELECT 1, avg((SELECT amount FROM orders a WHERE person = id AND amount > age AND EXISTS (SELECT 1 FROM orders b WHERE b.person = a.person AND b.amount < a.amount + age) ORDER BY day LIMIT 1)) FROM people",
    "SELECT floor(pay / 500) * 500, avg(age) FROM people WHERE pay IS NOT NULL GROUP BY 1",
    "SELECT pay > 300, avg(age) FROM people WHERE pay IS NOT NULL GROUP BY 1",
    "SELECT tile, avg(pay) + 500, count(*) + 1000 FROM (SELECT pay, ntile(4) OVER (ORDER BY pay DESC NULLS LAST) AS tile FROM people) GROUP BY 1",
    "SELECT tile, count(*) + 1000 FROM (SELECT ntile(3) OVER (PARTITION BY city ORDER BY kids NULLS FIRST, id) AS tile FROM people) GROUP BY 1",
    "SELECT tile, avg(id) + 600 FROM (SELECT id, ntile(3) OVER (ORDER BY TIMESTAMP '2024-01-01' + id * INTERVAL '1 minute') AS tile FROM people) GROUP BY 1",
    "SELECT low, avg(age) FROM (SELECT age, cume_dist() OVER (ORDER BY age) <= 0.3 AS low FROM people) GROUP BY 1",
    "SELECT city, avg(age / mean) FROM (SELECT city, age, avg(age) OVER (PARTITION BY city) AS mean FROM people) GROUP BY 1",
    "SELECT * FROM (SELECT city, age % 2 AS odd, age FROM people) PIVOT (avg(age) FOR odd IN (0, 1))",
]

# A statement, what its message must name, and the form that the message recommends.
HINTS = [
    ("SELECT mode(city) FROM people", "ORDER BY count(*) DESC LIMIT 1", "SELECT city FROM people GROUP BY city ORDER BY count(*) DESC LIMIT 1"),
    ("SELECT quantile_disc(age, 0.5) FROM people", "percentile_cont(0.5) WITHIN GROUP", "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY age) FROM people"),
    ("SELECT histogram(pay) FROM people", "width_bucket(x, 0, 100, 10)", "SELECT width_bucket(pay, 0, 100, 10), count(*) FROM people GROUP BY 1"),
    ("SELECT to_char(1.5, '9.99')", "CAST(round(x, 2) AS TEXT)", "SELECT CAST(round(1.5, 2) AS TEXT)"),
    ("PIVOT people ON city USING count(*)", "PIVOT (count(*) FOR b IN ('x', 'y'))", "SELECT * FROM (SELECT kids, city FROM people) PIVOT (count(*) FOR city IN ('c0', 'c1'))"),
    ("SELECT count(*) FROM people USING SAMPLE 10%", "md5(CAST(id AS TEXT)) < '2'", "SELECT count(*) FROM people WHERE md5(CAST(id AS TEXT)) < '2'"),
    ("SUMMARIZE people", "count(x), avg(x) and median(x)", "SELECT count(age), avg(age), median(age) FROM people"),
    ("SHOW CREATE TABLE people", "DESCRIBE t", "DESCRIBE people"),
    ("CREATE TEMP VIEW v AS SELECT 1", "WITH", "WITH v AS (SELECT 1) SELECT * FROM v"),
    ("SELECT nothing(1)", "SHOW FUNCTIONS", "SHOW FUNCTIONS"),
    ("SELECT upper(1, 2)", "upper() does not take (BIGINT, BIGINT)", "SELECT upper('a')"),
    ("SELECT floor(pay / 0.5), count(*) FROM people GROUP BY 1", "floor(x / 10)", "SELECT floor(pay / 10), count(*) FROM people GROUP BY 1"),
    ("SELECT floor(x / 10), count(*) FROM (SELECT pay * 100 AS x FROM people) GROUP BY 1", "x IS NULL", "SELECT pay IS NULL, count(*) FROM people GROUP BY 1"),
    ("SELECT arg_max(city, age) FROM people", "aggregate across units and pick among those rows", "SELECT arg_max(city, n) FROM (SELECT city, avg(age) AS n FROM people GROUP BY 1)"),
    ("SELECT avg(r) FROM (SELECT rank() OVER (ORDER BY pay) AS r FROM people)", "percent_rank()", "SELECT avg(r) FROM (SELECT percent_rank() OVER (ORDER BY pay) AS r FROM people)"),
    ("SELECT avg(r) FROM (SELECT ntile(2) OVER (ORDER BY age, pay) AS r FROM people)", "only by keys and links", "SELECT avg(r) FROM (SELECT ntile(2) OVER (ORDER BY age, id) AS r FROM people)"),
    ("SELECT avg((SELECT count(*) FROM range(9) t(n) WHERE n < age)) FROM (SELECT age FROM people)", "select the unit's key", "SELECT avg((SELECT count(*) FROM range(9) t(n) WHERE n < age)) FROM (SELECT id, age FROM people)"),
]  # fmt: skip


@pytest.fixture(scope="module")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Scheduler]:
    with Scheduler(tmp_path_factory.mktemp("everyday"), executors=1) as scheduler:
        scheduler.rows(
            f"CREATE TABLE people AS {ROWS}",
            "ALTER TABLE people ADD PAC_KEY (id); ALTER TABLE people SET PU",
            "ALTER TABLE people ADD PROTECTED (pay)",
            f"CREATE TABLE orders AS {ORDERS}",
            "ALTER TABLE orders ADD PAC_LINK (person) REFERENCES people (id)",
            "ALTER TABLE orders ADD PROTECTED (oid)",
            "CREATE VIEW adults AS SELECT id FROM people WHERE age > 17",
        )
        yield scheduler


@pytest.fixture(scope="module")
def reference() -> Iterator[duckdb.DuckDBPyConnection]:
    with duckdb.connect() as connection:
        connection.execute(
            f"CREATE TABLE people AS {ROWS}; CREATE TABLE orders AS {ORDERS}"
        )
        yield connection


def plain(value: object) -> object:
    if isinstance(value, Decimal | float | int) and not isinstance(value, bool):
        return float(f"{value:.9g}")
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.fromordinal(value.toordinal())
    return value.total_seconds() if isinstance(value, timedelta) else value


def comparable(rows) -> list[list[object]]:
    return sorted(
        ([plain(value) for value in row] for row in rows), key=lambda row: str(row)
    )


def answer(connection, query: str) -> list[list[object]]:
    return comparable(row.values() for row in fetch(connection, query))


def test_public_answers_are_duckdbs(server: Scheduler, reference) -> None:
    with server.connect() as admin:
        for query in [*(f"SELECT {line}" for line in CONSTANTS), *PUBLIC]:
            assert answer(admin, query) == comparable(
                reference.sql(query).fetchall()
            ), query


def test_what_only_postgresql_has(server: Scheduler) -> None:
    (row,) = server.rows(
        """SELECT format('%s%%%s', 1, NULL) AS a, substring('ab12' FROM '[a-z]([0-9])') AS b,
        '{"a": [5]}'::jsonb #>> '{a,0}' AS c, width_bucket(0.6, 0, 1, 5) AS d,
        CAST(make_interval(days => 3, hours => 1) AS TEXT) AS e, 'ab' ILIKE ANY (ARRAY['x', 'A%']) AS f,
        (DATE '2024-01-05', DATE '2024-01-01') OVERLAPS (DATE '2024-01-05', DATE '2024-02-01') AS g"""
    )
    assert list(row.values()) == ["1%", "1", "5", 4, "3 days 01:00:00", True, False]


@pytest.mark.parametrize("level", ["guarded", "strict", "dp"])
def test_private_answers_are_near_duckdbs(
    server: Scheduler, reference, level: str
) -> None:
    with server.connect() as admin:
        for setting in (
            f"pac_level = '{level}'",
            "pac_seed = 1",
            "pac_mi = 1e6",
            "pac_epsilon = 1e4",
        ):
            fetch(admin, f"SET {setting}")
        if level == "dp":
            fetch(admin, "ALTER TABLE people SET PRIVACY BUDGET 1e9")
        for query in PRIVATE:
            found = {row[0]: row[1:] for row in answer(admin, query)}
            for key, *expected in comparable(reference.sql(query).fetchall()):
                assert found.get(key) == pytest.approx(expected, rel=0.1), query
        if level == "dp":
            fetch(admin, "ALTER TABLE people DROP PRIVACY BUDGET")


def test_each_hint_leads_to_a_form_that_runs(server: Scheduler) -> None:
    with server.connect(server.add_analyst()) as analyst:
        for statement, hint, working in HINTS:
            message = failure(analyst, statement)
            assert hint in message, message
            assert not re.search(r"Utf8|Int64|\w \{ |Some\(", message), message
            fetch(analyst, working)


def test_an_analyst_can_ask_about_the_session(server: Scheduler) -> None:
    name = server.add_analyst()
    assert server.rows(
        "BEGIN; SET search_path = public; USE public; SET TIME ZONE 'Asia/Kolkata'",
        "SELECT current_user, current_schema(), pg_catalog.current_database() AS db",
        "SELECT CAST(TIMESTAMPTZ '2024-01-01 00:00:00+00' AS TEXT) AS there",
        "SELECT table_name, view_definition FROM information_schema.views; COMMIT",
        user=name,
    ) == [
        {"current_user": name, "current_schema": "public", "db": "pacflight"},
        {"there": "2024-01-01 05:30:00+05:30"},
        {"table_name": "adults", "view_definition": None},
    ]
    assert "no transactions" in server.sql("BEGIN").stderr
    assert "no time zone" in server.sql("SET TIME ZONE 'Mars'", user=name).stderr


def test_a_time_zone_counts_as_in_duckdb(server: Scheduler) -> None:
    zone = "SET TIME ZONE 'Europe/Berlin'"
    query = """SELECT epoch(to_timestamp(n)), CAST(t AS TIMESTAMP), CAST(t AS DATE), hour(t), CAST(t AS TEXT),
        epoch(date_trunc('day', t)), strptime('2024-07-01 12:00', '%Y-%m-%d %H:%M'),
        date_diff('hour', DATE '2024-03-31', DATE '2024-04-01'), CAST(TIMESTAMPTZ '2024-07-01 00:30:00' AS TIMESTAMP)
        FROM (SELECT n, TIMESTAMP '2024-06-30 22:30:00' AT TIME ZONE 'UTC' AS t FROM generate_series(0, 0) s(n))"""
    with duckdb.connect() as reference, server.connect() as admin:
        reference.execute(zone)
        fetch(admin, zone)
        assert answer(admin, query) == comparable(reference.sql(query).fetchall())


def test_a_long_list_cannot_make_one_unit_dear_at_dp(server: Scheduler) -> None:
    nulls = "array_repeat(NULL, 1000000)"
    for items in (nulls, f"arrow_cast({nulls}, 'LargeList(Null)')", f"[{nulls}]"):
        chosen = f"CASE WHEN id = 7 THEN {items} END"
        chosen = f"flatten({chosen})" if items[0] == "[" else chosen
        query = f"SELECT count(*) FROM (SELECT unnest({chosen}) FROM people)"
        assert "[too-complex]" in server.sql("SET pac_level = 'dp'", query).stderr
