"""What a user learns beside the numbers: their errors, their cost, and what may be missing."""

import re
from collections.abc import Iterator
from statistics import fmean

import pytest
from harness import Scheduler, error, fetch

BY_DAY = "SELECT day, count(*) AS n FROM people GROUP BY day ORDER BY n DESC"
ROLLUP = "SELECT city, kind, count(*) AS n, sum(pay) AS pay FROM people GROUP BY ROLLUP (city, kind)"
BOTH_UNITS = "SELECT (SELECT count(*) FROM people) AS people, (SELECT count(*) FROM shops) AS shops"


@pytest.fixture(scope="module")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Scheduler]:
    with Scheduler(tmp_path_factory.mktemp("sureness")) as scheduler:
        scheduler.rows(
            "CREATE PUBLIC TABLE cities AS SELECT * FROM (VALUES ('c0'), ('c1')) t(city)",
            """CREATE PU TABLE people (id BIGINT, city TEXT, kind BIGINT, day BIGINT, pay DECIMAL(9, 2),
            PAC_KEY (id), PROTECTED (pay), PAC_LINK (city) REFERENCES cities (city))""",
            """INSERT INTO people SELECT n, 'c' || (n % 2), n % 3, n % 40, 5 + n % 97 / 100.0
            FROM generate_series(1, 12000) t(n)""",
            "CREATE PU TABLE shops (id BIGINT NOT NULL, PAC_KEY (id))",
            "INSERT INTO shops SELECT * FROM generate_series(1, 3000)",
        )
        yield scheduler


def bars(server: Scheduler, level: str, items: str, *settings: str) -> list[bool]:
    """For each item, whether the table shows it with an error bar."""
    query = f"SELECT {items} FROM people"
    result = server.sql(f"SET pac_level = '{level}'", *settings, query, output="table")
    assert result.returncode == 0, result.stderr
    assert not re.search(r"± 0 ", result.stdout)
    return ["±" in cell for cell in result.stdout.splitlines()[3].strip("|").split("|")]


def test_tables_show_the_safe_error_bars(server: Scheduler) -> None:
    items = "count(*), round(100.0 * count(nullif(kind, 0)) / count(*), 1), sum(pay), avg(pay), max(day)"
    assert bars(server, "dp", items) == [True, True, True, True, False]
    for level in ("guarded", "strict"):
        assert bars(server, level, items) == [True, True, True, False, False]
    assert bars(server, "paper", items) == [False] * 5
    assert bars(server, "guarded", items, "SET pac_stddev = true") == [True] * 4 + [
        False
    ]
    assert bars(server, "dp", items, "SET pac_stddev = false") == [False] * 5
    assert bars(server, "guarded", "count(*) AS a, max(day) AS a_stddev") == [
        True,
        False,
    ]
    assert bars(server, "guarded", "count(*) - count(*)") == [False]
    assert list(server.rows("SELECT count(*) AS n FROM people")[0]) == ["n"]


@pytest.mark.parametrize("level", ["guarded", "dp"])
def test_pages_come_from_one_release(server: Scheduler, level: str) -> None:
    name = server.add_analyst(level=level)
    with server.connect(name) as analyst:
        first = fetch(analyst, f"{BY_DAY} LIMIT 15")
        (paid,) = fetch(analyst, "SHOW BUDGET")
        second = fetch(analyst, f"{BY_DAY} OFFSET 15 ROWS FETCH NEXT 15 ROWS ONLY")
        third = fetch(analyst, f"{BY_DAY} LIMIT ? OFFSET ?", 15, 30)
        assert first + second + third == fetch(analyst, BY_DAY)
        assert len({row["day"] for row in first + second + third}) == 40
        assert fetch(analyst, "SHOW BUDGET") == [paid]
        inner = [
            fetch(analyst, f"SELECT * FROM ({BY_DAY} LIMIT {n}) LIMIT 5")
            for n in (2, 3)
        ]
        assert [len(rows) for rows in inner] == [2, 3]
        piped = [
            fetch(analyst, f"{BY_DAY} {page} |> WHERE day >= 0")
            for page in ("LIMIT 2", "OFFSET 2")
        ]
        assert [len(rows) for rows in piped] == [2, 38]


@pytest.mark.parametrize("level", ["guarded", "strict", "dp"])
def test_a_rollup_adds_up(server: Scheduler, level: str) -> None:
    with server.connect() as admin:
        fetch(admin, f"SET pac_level = '{level}'")
        fetch(admin, "SET pac_seed = 1")
        rows = {(row["city"], row["kind"]): row for row in fetch(admin, ROLLUP)}
    assert len(rows) == 9
    for column in ("n", "pay"):
        assert rows[None, None][column] == sum(
            rows[city, None][column] for city in ("c0", "c1")
        )
        for city in ("c0", "c1"):
            assert rows[city, None][column] == sum(
                rows[city, kind][column] for kind in range(3)
            )


def test_a_rollups_total_is_more_precise_than_a_total_alone(server: Scheduler) -> None:
    def mean_square_error(query: str) -> float:
        runs = [(f"SET pac_seed = {seed}", query) for seed in range(30)]
        rows = server.rows(*[statement for run in runs for statement in run])
        return fmean((row["n"] - 12000) ** 2 for row in rows if row["city"] is None)

    adjusted = mean_square_error(
        "SELECT city, count(*) AS n FROM people GROUP BY ROLLUP (city)"
    )
    assert adjusted < 0.8 * 65 * 12000


def test_a_rollup_does_not_hand_missing_groups_to_the_others(server: Scheduler) -> None:
    half_alone = (
        "SELECT CASE WHEN day < 20 THEN day ELSE 100 + id / 2 END AS k FROM people"
    )
    query = f"SELECT k, count(*) AS n FROM ({half_alone}) GROUP BY ROLLUP (k)"
    counts = {
        row["k"]: row["n"]
        for row in server.rows("SET pac_level = 'dp'; SET pac_seed = 1", query)
    }
    assert counts[None] == pytest.approx(12000, rel=0.02)
    assert counts[7] == pytest.approx(300, rel=0.3)


def test_costs_are_explained(server: Scheduler) -> None:
    name = server.add_analyst("BUDGET 30")
    (verdict,) = server.rows(f"EXPLAIN PRIVACY {BY_DAY} LIMIT 3", user=name)
    assert "row: 1; you have 30 left. LIMIT does not lower" in verdict["detail"]
    assert "HAVING count(*) > 100" in verdict["detail"]
    refusal = error(server.sql(f"{BY_DAY} LIMIT 3", user=name), 3)
    assert "costs 1 of the 30 that are left" in refusal
    assert "40" not in refusal
    cheaper = (
        "SELECT least(day, 30), count(*) FROM people GROUP BY 1 HAVING count(*) > 1000"
    )
    assert len(server.rows(cheaper, user=name)) == 1


def test_a_receipt_speaks_of_rows_without_a_unit_only_where_they_can_be(
    server: Scheduler,
) -> None:
    assert "belong to no unit" in server.sql("SELECT count(*) FROM people").stderr
    assert "belong to no unit" not in server.sql("SELECT count(*) FROM shops").stderr


@pytest.mark.parametrize("level", ["guarded", "strict", "dp"])
def test_two_kinds_of_unit_are_released_apart(server: Scheduler, level: str) -> None:
    def queries_left() -> list[int]:
        return [row["queries_left"] for row in server.rows("SHOW PRIVACY BUDGET")]

    before = queries_left()
    setting = f"SET pac_level = '{level}'; SET pac_seed = 1"
    (row,) = server.rows(setting, BOTH_UNITS)
    assert row == {
        "people": pytest.approx(12000, rel=0.3),
        "shops": pytest.approx(3000, rel=0.5),
    }
    assert queries_left() == [left - (level == "dp") for left in before]
    joined = "SELECT count(*) FROM people JOIN shops USING (id)"
    assert "[mixed-units]" in error(server.sql(setting, joined), 3)


def test_neither_account_pays_unless_both_can(server: Scheduler) -> None:
    server.rows("ALTER TABLE shops SET PRIVACY BUDGET 0.3")
    before = server.rows("SHOW PRIVACY BUDGET")
    assert "[dp-budget]" in error(server.sql(BOTH_UNITS), 3)
    assert server.rows("SHOW PRIVACY BUDGET") == before
    server.rows("ALTER TABLE shops DROP PRIVACY BUDGET")


def test_a_unit_table_links_only_to_a_public_one(server: Scheduler) -> None:
    (people,) = [
        row for row in server.rows("SHOW PRIVACY") if row["table_name"] == "people"
    ]
    assert (people["link"], people["protected"]) == (
        "(city) REFERENCES cities (city)",
        "id, pay",
    )
    link = "ALTER TABLE people ADD PAC_LINK (kind) REFERENCES shops (id)"
    assert "a row has one unit" in error(server.sql(link))
