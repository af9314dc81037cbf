"""A backup is whole, and a restore forgives nothing."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import REPOSITORY, Scheduler, error, fetch, rows, run, sql
from sql_shapes import TABLES

pytestmark = pytest.mark.usefixtures("servers_capped")

COUNT = "SELECT count(*) FROM people WHERE x <> {}"


def test_backups_taken_amid_overwrites_restore_whole(tmp_path):
    done = threading.Event()

    def overwrite(server):
        with server.connect() as admin:
            while not done.is_set():
                fetch(admin, "INSERT OVERWRITE t SELECT value FROM range(1000)")

    with Scheduler(tmp_path) as server, ThreadPoolExecutor(1) as pool:
        server.rows(
            "CREATE PUBLIC TABLE p (n INT)",
            "CREATE TABLE t AS SELECT value FROM range(1000)",
        )
        writer = pool.submit(overwrite, server)
        results = [
            run("backup", tmp_path / f"backup{number}", "--url", server.url)
            for number in range(5)
        ]
        done.set()
        writer.result()
        assert "--url" in error(
            run("backup", tmp_path / "b", "--data-dir", tmp_path / "data")
        )
        refused = run(
            "backup",
            tmp_path / "b",
            "--url",
            server.url,
            "--user",
            server.add_analyst(tables="p"),
        )
        assert "only an admin" in error(refused, 3) and not (tmp_path / "b").exists()
    for number, result in enumerate(results):
        folder = ("--data-dir", tmp_path / f"restored{number}")
        assert (
            rows(result)
            == rows(run("restore", tmp_path / f"backup{number}", *folder))
            == []
        )
        assert rows(sql("SELECT sum(value) AS n FROM t", options=folder)) == [
            {"n": 499500}
        ]


def test_after_a_restore_budgets_are_spent_until_an_admin_resumes_them(tmp_path):
    with Scheduler(tmp_path / "old") as server:
        server.rows(TABLES)
        user = server.add_analyst("BUDGET 2 PER DAY")
        assert rows(run("backup", tmp_path / "backup", "--url", server.url)) == []
        server.rows(COUNT.format(1), COUNT.format(2), user=user)
    restored = run("restore", tmp_path / "backup", "--data-dir", tmp_path / "new/data")
    assert user in restored.stderr and "RESUME BUDGETS" in restored.stderr
    with Scheduler(tmp_path / "new") as server:
        assert "restored from a backup" in error(
            server.sql(COUNT.format(3), user=user), 3
        )
        assert server.rows("SHOW BUDGET", user=user)[0]["remaining"] == 0
        server.rows("ALTER SYSTEM RESUME BUDGETS")
        assert server.rows(COUNT.format(3), user=user)
        audit = server.rows("SHOW AUDIT")
    assert any("restore" in row["sql"] and user in row["note"] for row in audit)
    assert any(row["sql"] == "ALTER SYSTEM RESUME BUDGETS" for row in audit)


def test_a_backup_of_format_2_opens_whole(tmp_path):
    folder = ("--data-dir", tmp_path)
    assert rows(run("restore", REPOSITORY / "tests/formats/2/backup", *folder)) == []
    totals = "SELECT count(*) AS n, sum(people.x) AS x FROM people JOIN places ON people.x = places.id"
    assert rows(sql("SET pac_output = 'exact'", totals, options=folder)) == [
        {"n": 400, "x": 800}
    ]
