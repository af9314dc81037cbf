"""Fixtures that several test files share."""

from collections.abc import Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness")

from harness import Process, Scheduler, run, tpch_statements
from mishaps import watched


@pytest.fixture
def servers_capped() -> Iterator[None]:
    """Caps the memory of every scheduler and executor, and the time of the test."""
    with watched(Process.running, mebibytes=1024, seconds=300):
        yield


@pytest.fixture(scope="session")
def tpch(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """TPC-H at scale 0.01 (1,500 customers): a folder of Parquet files for each table."""
    folder = tmp_path_factory.mktemp("tpch")
    result = run("demo", "--scale", "0.01", "--dir", folder)
    assert result.returncode == 0, result.stderr
    return folder / "tpch-sf0.01"


@pytest.fixture(scope="module")
def server(tmp_path_factory: pytest.TempPathFactory, tpch: Path) -> Iterator[Scheduler]:
    """A scheduler without executors, with the TPC-H tables and their policy."""
    with Scheduler(tmp_path_factory.mktemp("server")) as scheduler:
        scheduler.rows(tpch_statements(tpch))
        yield scheduler


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--seed", type=int, default=1, help="of the fuzzers and the faults"
    )
    parser.addoption(
        "--faults", type=int, default=12, help="how many test_chaos.py causes"
    )
    parser.addoption(
        "--fuzz-seconds",
        type=int,
        default=0,
        help="how long each fuzzer runs; it then also checks time and memory",
    )
