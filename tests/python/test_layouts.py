"""Layouts under crashes and lost executors, and what analysts learn of them."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import Scheduler, error, fetch, rows, tpch_statements, wait_until
from mishaps import processor_seconds

pytestmark = pytest.mark.usefixtures("servers_capped")

PEOPLE = (
    "CREATE PU TABLE people (id BIGINT, PAC_KEY (id))",
    "CREATE TABLE visits (person BIGINT, n BIGINT, PAC_LINK (person) REFERENCES people (id))",
    "INSERT INTO people SELECT * FROM generate_series(1, 1000)",
)
MORE_VISITS = "INSERT INTO visits SELECT n % 1000, n FROM generate_series(1, {}) t(n)"
COUNT = ("SET pac_output = 'exact'", "SELECT count(n) + sum(0 * n) AS n FROM visits")


def parts(folder: Path) -> set[str]:
    return {part.name for part in (folder / "data/warehouse/layouts").glob("*")}


@pytest.mark.parametrize("verb", ["CREATE", "REFRESH"])
def test_kill_9_leaves_the_old_layout_or_none_and_no_stray_file(tmp_path, verb):
    with ThreadPoolExecutor(1) as pool, Scheduler(tmp_path) as server:
        server.rows(*PEOPLE, MORE_VISITS.format(10))
        if verb == "REFRESH":
            server.rows("CREATE LAYOUT ON people")
        server.rows("INSERT INTO people VALUES (0)", MORE_VISITS.format(2_000_000))
        shown, before = server.rows("SHOW LAYOUTS"), parts(tmp_path)
        writing = pool.submit(server.sql, f"{verb} LAYOUT ON people")
        wait_until(lambda: parts(tmp_path) - before, "the first table's new part")
        server.kill()
        error(writing.result(30))
    with Scheduler(tmp_path) as server:
        assert parts(tmp_path) == before
        assert server.rows("SHOW LAYOUTS") == shown
        assert server.rows(*COUNT) == [{"n": 2_000_010}]


def test_a_cancelled_layout_shows_its_progress_and_leaves_no_file(tmp_path):
    with ThreadPoolExecutor(1) as pool, Scheduler(tmp_path) as server:
        server.rows(*PEOPLE, MORE_VISITS.format(2_000_000))
        writing = pool.submit(server.sql, "CREATE LAYOUT ON people")
        wait_until(lambda: parts(tmp_path), "the first table's part")
        with server.connect() as admin:
            (running,) = fetch(admin, "SHOW QUERIES")
            fetch(admin, f"KILL '{running['id']}'")
        assert 0 < running["progress"] < 1
        assert "cancelled" in error(writing.result(30))
        wait_until(lambda: not parts(tmp_path), "the parts to go")
        assert server.rows("SHOW LAYOUTS") == []


def test_analysts_are_told_of_a_stale_layout_and_of_nothing_else(tmp_path):
    with Scheduler(tmp_path) as server:
        server.rows(*PEOPLE, MORE_VISITS.format(3000), "CREATE LAYOUT ON people")
        analyst = server.add_analyst()
        query = "SELECT count(*) FROM visits"
        assert "layout" not in server.sql(query, user=analyst).stderr
        assert "hunk" not in str(server.rows(f"EXPLAIN {query}", user=analyst))
        for verb in ("CREATE", "REFRESH", "DROP"):
            assert (
                "admin-only"
                in server.sql(f"{verb} LAYOUT ON people", user=analyst).stderr
            )
        assert "admin-only" in server.sql("SHOW LAYOUTS", user=analyst).stderr
        server.rows(MORE_VISITS.format(1))
        assert "layout is out of date" in server.sql(query, user=analyst).stderr


def test_a_killed_executor_costs_only_its_share(tmp_path, tpch):
    slow = """SELECT l_returnflag, count(*) AS n FROM lineitem, part
        WHERE p_partkey <= {} AND (l_suppkey * p_size + l_linenumber) % 97 = 0
        GROUP BY 1 ORDER BY 1"""

    def tasks() -> dict[str, int]:
        return {row["id"]: row["tasks"] for row in cluster.rows("SHOW EXECUTORS")}

    with ThreadPoolExecutor(1) as pool, Scheduler(tmp_path, executors=2) as cluster:
        cluster.rows(tpch_statements(tpch), "CREATE LAYOUT ON customer")
        # As slow as it must be for a kill to land in it, in whichever build.
        for width in (30, 120, 500, 2000):
            script = ("SET pac_seed = 7", slow.format(width))
            started = time.monotonic()
            expected = cluster.rows(*script)
            if time.monotonic() > started + 2:
                break
        # Executors report with their next poll.
        time.sleep(1)
        before = tasks()
        victim = cluster.executors[0]
        used = processor_seconds(victim)
        answer = pool.submit(cluster.sql, *script)
        wait_until(lambda: processor_seconds(victim) > used + 0.1, "its share to start")
        victim.kill()
        assert rows(answer.result(120)) == expected
        cluster.wait_for_executors(1)
        (survivor,) = tasks()
        wait_until(lambda: tasks()[survivor] >= before[survivor] + 2, "its report")
        assert tasks()[survivor] == before[survivor] + 2
        assert cluster.log.read_text().count("a job has lost an executor") == 1
