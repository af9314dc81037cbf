"""A made-up company's 60 reports, and its analysts' habits, as they were written."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import duckdb
import pytest
from adbc_driver_flightsql import dbapi
from harness import Scheduler, fetch, shared_data
from test_everyday_sql import answer, comparable

SHOWS_INDIVIDUALS = re.compile(r"\[(owned-root|owned-limit|protected-key)\]")
RUST = re.compile(r"Utf8|Int64|Decimal128|\w \{ |Some\(|Internal error", re.IGNORECASE)


@pytest.fixture(scope="module")
def tables(tmp_path_factory: pytest.TempPathFactory) -> list[Path]:
    folder = tmp_path_factory.mktemp("company")
    script = shared_data("company/generate.py")
    subprocess.run([sys.executable, script, folder, "--customers", "300"], check=True)
    return list(folder.glob("*.parquet"))


@pytest.fixture(scope="module")
def server(
    tmp_path_factory: pytest.TempPathFactory, tables: list[Path]
) -> Iterator[Scheduler]:
    with Scheduler(tmp_path_factory.mktemp("server")) as scheduler:
        scheduler.rows(
            *(
                f"CREATE EXTERNAL TABLE {file.stem} STORED AS PARQUET LOCATION '{file}'"
                for file in tables
            ),
            shared_data("company/policy.sql").read_text(),
            *(
                f"ALTER TABLE {name} SET PUBLIC"
                for name in ("products", "plans", "calendar")
            ),
        )
        yield scheduler


def reports() -> list[str]:
    files = sorted(shared_data("company/queries").glob("*.sql"))
    assert len(files) == 60
    return [file.read_text() for file in files]


def test_exact_reports_are_duckdbs(server: Scheduler, tables: list[Path]) -> None:
    with duckdb.connect() as reference, server.connect() as admin:
        for file in tables:
            reference.execute(f"CREATE VIEW {file.stem} AS FROM '{file}'")
        fetch(admin, "SET pac_output = 'exact'")
        for query in reports():
            expected = comparable(reference.sql(query).fetchall())
            if re.search("percentile_cont|median", query):
                # DuckDB keeps a decimal's scale, and PostgreSQL does not.
                expected = [pytest.approx(row, abs=0.01) for row in expected]
            assert answer(admin, query) == expected, query


@pytest.mark.parametrize("level", ["guarded", "strict", "dp"])
def test_no_report_is_refused(server: Scheduler, level: str) -> None:
    """`benchmarks/company.py` runs them all, at a size at which they have rows."""
    with server.connect(server.add_analyst(level=level)) as analyst:
        for query in reports():
            (verdict,) = fetch(analyst, f"EXPLAIN PRIVACY {query}")
            assert verdict["verdict"] == "private", (query, verdict)


def test_nine_habits_in_ten_run_or_would_show_individuals(server: Scheduler) -> None:
    lines = shared_data("company/habits.sql").read_text().splitlines()
    habits = [line for line in lines if not line.startswith("--")]
    failed = {}
    with server.connect(server.add_analyst()) as analyst:
        for habit in habits:
            try:
                fetch(analyst, habit)
            except (dbapi.Error, OSError) as error:
                assert not RUST.search(str(error)), habit
                if not SHOWS_INDIVIDUALS.search(str(error)):
                    failed[habit] = str(error)
    assert len(failed) <= 0.1 * len(habits), failed
