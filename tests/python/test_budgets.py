"""Budgets under concurrency and crashes, and what many sessions leave behind."""

import itertools
import re
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from adbc_driver_flightsql import dbapi
from etcd_server import Etcd
from harness import Scheduler, fetch, tpch_statements, wait_until


def one_cell(number: int) -> str:
    """A different query for each number, so that none is replayed."""
    return f"SELECT count(*) AS n FROM customer WHERE c_acctbal > {number} - 1000"


def spent(scheduler: Scheduler, user: str) -> int:
    [budget] = scheduler.rows("SHOW BUDGET", user=user)
    return budget["spent"]


def race_for_twenty_cells(schedulers: Sequence[Scheduler]) -> None:
    user = schedulers[0].add_analyst("BUDGET 20")
    start = threading.Barrier(40, timeout=120)

    def ask(number: int) -> int:
        with schedulers[number % len(schedulers)].connect(user) as connection:
            start.wait()
            try:
                return len(fetch(connection, one_cell(number)))
            except dbapi.Error as error:
                assert "refused [budget" in str(error).lower()
                return 0

    with ThreadPoolExecutor(40) as pool:
        assert sum(pool.map(ask, range(40))) == 20
    for scheduler in schedulers:
        assert spent(scheduler, user) == 20


def test_twenty_cells_give_twenty_answers(server: Scheduler) -> None:
    race_for_twenty_cells([server])


def test_twenty_cells_give_twenty_answers_on_two_schedulers(
    tmp_path: Path, tpch: Path
) -> None:
    with Etcd(tmp_path / "etcd") as etcd:
        flags = ("--etcd", etcd.url, "--warehouse", tmp_path / "warehouse")
        with (
            Scheduler(tmp_path / "a", *flags) as one,
            Scheduler(tmp_path / "b", *flags) as other,
        ):
            one.rows(tpch_statements(tpch))
            race_for_twenty_cells([one, other])


def test_after_kill_9_every_answer_is_charged_and_the_catalog_is_whole(
    tmp_path: Path, tpch: Path
) -> None:
    with Scheduler(tmp_path) as scheduler:
        scheduler.rows(tpch_statements(tpch))
        user = scheduler.add_analyst()
        policy = scheduler.rows("SHOW PRIVACY")
    numbers = itertools.count()
    answered: list[int] = []
    created: list[int] = []

    def repeat(scheduler: Scheduler, name: str) -> None:
        with pytest.raises(dbapi.Error), scheduler.connect(name) as connection:
            for number in numbers:
                if name == user:
                    fetch(connection, one_cell(number))
                    answered.append(number)
                else:
                    fetch(
                        connection, f"CREATE USER user_{number} PASSWORD 'a password'"
                    )
                    fetch(connection, f"GRANT SELECT ON nation TO user_{number}")
                    created.append(number)

    for crashes, delay in enumerate([0, 0.003, 0.02, 0.1, 0.3], start=1):
        with ThreadPoolExecutor() as pool, Scheduler(tmp_path) as scheduler:
            clients = [
                pool.submit(repeat, scheduler, name)
                for name in (user, user, user, "admin")
            ]
            before = len(answered)
            wait_until(
                lambda before=before: len(answered) > before and created, "some answers"
            )
            time.sleep(delay)
            scheduler.kill()
            for client in clients:
                client.result()

        with Scheduler(tmp_path) as scheduler:
            # Each client may have had one answer charged and lost on the way.
            assert (
                len(answered) <= spent(scheduler, user) <= len(answered) + 3 * crashes
            )
            assert scheduler.rows("SHOW PRIVACY") == policy
            names = {f"user_{number}" for number in created}
            assert names <= {row["user_name"] for row in scheduler.rows("SHOW USERS")}
            assert names <= {row["grantee"] for row in scheduler.rows("SHOW GRANTS")}


def resident_mib(scheduler: Scheduler) -> int:
    """Memory that is not the binary's own pages."""
    status = Path(f"/proc/{scheduler.child.pid}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+)", status)[0]) // 1024


def test_64_sessions_run_and_give_their_memory_back(server: Scheduler) -> None:
    user = server.add_analyst()
    start = threading.Barrier(64, timeout=120)

    def session(number: int) -> None:
        with server.connect(user) as connection:
            start.wait()
            assert len(fetch(connection, one_cell(number))) == 1
            assert (
                len(fetch(connection, "SELECT * FROM nation WHERE n_regionkey = ?", 1))
                == 5
            )
            fetch(connection, "SET pac_stddev = true")
            segments = "SELECT c_mktsegment, avg(c_acctbal) FROM customer GROUP BY 1"
            assert len(fetch(connection, segments)) == 5
            assert len(fetch(connection, "SHOW BUDGET")) == 1

    def wave(first: int) -> None:
        with ThreadPoolExecutor(64) as pool:
            list(pool.map(session, range(first, first + 64)))

    # The first wave fills the allocator's and the engine's caches.
    wave(0)
    level = resident_mib(server)
    wave(64)
    wave(128)
    wait_until(
        lambda: resident_mib(server) <= level + 64, f"memory to return to {level} MiB"
    )
    assert [
        row for row in server.rows("SHOW QUERIES") if row["user_name"] == user
    ] == []
