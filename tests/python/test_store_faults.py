"""The store loses a member, a reply or its room, and heals."""

import json
import secrets
import signal
import time
from contextlib import ExitStack

import pytest
from etcd_server import Etcd, three_members
from harness import (
    PASSWORD,
    Scheduler,
    error,
    failure,
    fetch,
    free_port,
    rows,
    run,
    wait_until,
)
from mishaps import Disk, Link, capped
from sql_shapes import TABLES, each

pytestmark = pytest.mark.usefixtures("servers_capped")

HTTP = ("--http-listen", "127.0.0.1:0")
COUNT = "SELECT count(*) FROM people WHERE x <> {}"


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd")) as server:
        yield server


def store(url):
    return ("--etcd", url, "--etcd-prefix", f"/{secrets.token_hex(4)}")


def wait_for_probe(server, answer):
    wait_until(lambda: server.get("/readyz")[1] == answer + "\n", answer)


def test_statements_succeed_with_any_one_member_down(tmp_path):
    with ExitStack() as stack:
        ports = [free_port() for _ in range(3)]
        members = three_members(
            stack, [tmp_path / name for name in "abc"], ports, ports
        )
        server = stack.enter_context(
            Scheduler(tmp_path, "--etcd", ",".join(member.url for member in members))
        )
        admin = stack.enter_context(server.connect())
        fetch(admin, "CREATE TABLE t (n INT)")
        # The scheduler moves on to the next member each time, so each fault hits the one in use.
        for member, fault in zip(
            [*members, members[0]],
            [signal.SIGKILL, signal.SIGSTOP, signal.SIGKILL],
            strict=False,
        ):
            member.child.send_signal(fault)
            time.sleep(5)
            for _ in range(34):
                fetch(admin, "INSERT INTO t VALUES (1)")
            member.kill()
            member.start()
        assert fetch(admin, "SELECT count(*) AS n FROM t") == [{"n": 102}]


def test_a_commit_whose_reply_is_lost_is_made_once(etcd, tmp_path):
    with (
        Link(etcd.port) as link,
        Scheduler(tmp_path, *store(f"http://{link.address}")) as server,
    ):
        server.rows("CREATE TABLE t (n INT)")
        losses = []

        def lose(most):
            def drop(request, reply):
                if b"/newest/" not in request or len(losses) >= most or len(reply) < 60:
                    return reply
                return losses.append(reply)

            return drop

        link.filter = lose(1)
        server.rows("INSERT INTO t VALUES (1)")
        assert losses and server.rows("SELECT n FROM t") == [{"n": 1}]
        link.filter = lose(1000)
        assert "may have been made" in error(server.sql("INSERT INTO t VALUES (2)"))
        link.filter = lose(0)
        assert server.rows("SELECT n FROM t ORDER BY n") == [{"n": 1}, {"n": 2}]


def test_inserts_take_the_same_room_however_many_came_before(etcd, tmp_path):
    flags = store(etcd.url)
    with (
        Scheduler(tmp_path, *flags) as server,
        server.connect() as admin,
        capped(server),
    ):
        fetch(admin, "CREATE TABLE t (n BIGINT)")
        with admin.cursor() as cursor:
            cursor.executemany("INSERT INTO t VALUES (?)", [(n,) for n in range(1000)])
        assert fetch(admin, "SELECT count(*) AS n FROM t") == [{"n": 1000}]
    assert (
        len(
            etcd.control(
                "get", "--prefix", "--keys-only", f"{flags[-1]}/files/"
            ).split()
        )
        == 1
    )


def test_at_etcds_quota_an_admin_signs_in_backs_up_and_makes_room(tmp_path):
    with Etcd(tmp_path / "etcd") as etcd:
        flags = (*HTTP, "--etcd", etcd.url)
        with Scheduler(tmp_path, *flags) as server:
            server.rows(TABLES)
            user = server.add_analyst()
            server.rows(*[f"SELECT '{'x' * 8000}' AS n"] * 100, user=user)
        etcd.kill()
        etcd.start("--quota-backend-bytes=600000")
        with Scheduler(tmp_path, *flags) as server:
            wait_for_probe(server, "the store is full")
            assert server.get("/healthz") == (200, "alive, but the store is full\n")
            assert "quota" in error(server.sql("SELECT 1", user=user))
            assert server.rows("SHOW USERS")
            assert rows(run("backup", tmp_path / "backup", "--url", server.url)) == []
            server.rows("VACUUM")
            wait_for_probe(server, "ready")
            assert server.rows(COUNT.format(1), user=user)
            audit = server.rows("SHOW AUDIT")
            assert any(row["sql"] == "/* backup */" for row in audit)
            assert any(
                "stands for" in (row["note"] or "") and row["user_name"] == user
                for row in audit
            )


def test_an_etcd_that_is_full_of_history_heals_by_itself(tmp_path):
    with (
        Etcd(tmp_path / "etcd", "--quota-backend-bytes=3000000") as etcd,
        Scheduler(tmp_path, *HTTP, "--etcd", etcd.url) as server,
    ):
        with pytest.raises(AssertionError, match="space exceeded"):
            for _ in range(500):
                etcd.control("put", "other", "x" * 100_000)
        wait_until(lambda: not etcd.control("alarm", "list"), "the alarm to be lifted")
        server.rows(TABLES)


def test_a_login_that_may_not_compact_is_told_so(tmp_path):
    with Etcd(tmp_path / "etcd") as etcd:
        etcd.control("role", "add", "own")
        etcd.control(
            "role", "grant-permission", "--prefix", "own", "readwrite", "/pacflight/"
        )
        for user in ("root", "own"):
            etcd.control("user", "add", f"{user}:{PASSWORD}")
        etcd.control("user", "grant-role", "own", "own")
        etcd.control("auth", "enable")
        may_compact = etcd.ask(f"--user=own:{PASSWORD}", "compact", "1").returncode == 0
        with Scheduler(
            tmp_path,
            "--etcd",
            etcd.url,
            "--etcd-user",
            "own",
            env={"PACFLIGHT_ETCD_PASSWORD": PASSWORD},
        ) as server:
            result = server.sql("VACUUM", "VACUUM")
            assert ("--auto-compaction-retention" in result.stderr) != may_compact, (
                result.stderr
            )


def test_large_changes_go_in_batches(etcd, tmp_path):
    columns = each("a_column_with_a_name_of_some_length_# BIGINT", 400)
    with Scheduler(tmp_path / "old") as server, server.connect() as admin:
        for number in range(50):
            fetch(admin, f"CREATE PUBLIC TABLE t{number} ({columns})")
        user = server.add_analyst()
        assert rows(run("backup", tmp_path / "backup", "--url", server.url)) == []
    flags = store(etcd.url)
    assert rows(run("restore", tmp_path / "backup", *flags)) == []
    with Scheduler(tmp_path / "new", *flags) as server:
        assert len(server.rows("SHOW GRANTS")) == 50
        assert server.rows(f"DROP USER {user}", "SHOW GRANTS") == []


def test_a_user_with_grants_on_2000_tables_is_dropped(etcd, tmp_path):
    with Scheduler(tmp_path / "old") as server, server.connect() as admin:
        for number in range(2000):
            fetch(admin, f"CREATE PUBLIC TABLE t{number} (n BIGINT)")
        user = server.add_analyst()
        assert rows(run("backup", tmp_path / "backup", "--url", server.url)) == []
    flags = store(etcd.url)
    assert rows(run("restore", tmp_path / "backup", *flags)) == []
    with Scheduler(tmp_path / "new", *flags) as server:
        assert len(server.rows("SHOW GRANTS")) == 2000
        assert server.rows(f"DROP USER {user}", "SHOW GRANTS") == []


def test_the_newest_audit_record_is_read_without_the_others(etcd, tmp_path):
    now = time.time_ns() // 1000
    lines = [{"pacflight_backup": 1, "store_format": 4, "entries": 10_000}]
    for at in range(now - 10_000_000_000, now, 1_000_000):
        record = {"time": at, "id": str(at), "user": "admin", "sql": "SELECT 1"}
        record |= {"verdict": "public", "charge": 0}
        lines.append({"key": f"audit-free/{at:020}-{at}", "value": record})
    (tmp_path / "backup").write_text("".join(json.dumps(own) + "\n" for own in lines))
    replies = []
    with Link(etcd.port) as link:
        flags = store(f"http://{link.address}")
        assert rows(run("restore", tmp_path / "backup", *flags)) == []
        with Scheduler(tmp_path, *flags) as server, server.connect() as admin:
            link.filter = lambda _, reply: replies.append(len(reply)) or reply
            assert len(fetch(admin, "SHOW AUDIT LIMIT 1")) == 1
            assert sum(replies) < 50_000
            assert len(fetch(admin, "SHOW AUDIT LIMIT 10000")) == 10_000
            assert sum(replies) > 1_000_000


def test_a_damaged_session_stops_no_maintenance(etcd, tmp_path):
    flags = store(etcd.url)
    with Scheduler(tmp_path, *flags, "--audit-max-records", 1) as server:
        etcd.control("put", f"{flags[-1]}/token/damaged", "{")
        server.rows("SELECT 1", "SELECT 2", "SELECT 3", "VACUUM")
        assert any(
            "stands for" in (row["note"] or "") for row in server.rows("SHOW AUDIT")
        )
    assert etcd.control("get", f"{flags[-1]}/token/damaged") == ""


def test_schedulers_with_warehouses_of_their_own_write_no_table(etcd, tmp_path):
    flags = store(etcd.url)
    with (
        Scheduler(tmp_path / "a", *flags) as one,
        Scheduler(tmp_path / "b", *flags) as other,
    ):
        one.rows("CREATE TABLE t (n INT)")
        assert "same --warehouse" in error(one.sql("INSERT INTO t VALUES (1)"))
        assert other.rows("SELECT * FROM t") == []


def test_a_full_disk_shows_and_heals(tmp_path):
    with Disk(tmp_path / "disk", 24) as disk:
        log = tmp_path / "scheduler.log"
        (disk.path / "scheduler.log").symlink_to(log)
        with Scheduler(disk.path, *HTTP) as server, capped(server):
            server.rows(
                TABLES,
                "CREATE PUBLIC TABLE big AS SELECT md5(value::TEXT) AS x FROM range(200000)",
            )
            user = server.add_analyst()
            for way_out in (disk.free, lambda: server.rows("DROP TABLE big")):
                wait_until((disk.path / "data/store.reserve").exists, "the reserve")
                disk.fill()
                assert "is full" in error(
                    server.sql("INSERT INTO places VALUES (1, 1, 's')")
                )
                wait_until(lambda: "is full" in server.get("/readyz")[1], "the probe")
                assert (
                    rows(run("backup", tmp_path / "backup", "--url", server.url)) == []
                )
                way_out()
                wait_for_probe(server, "ready")
                assert server.rows(COUNT.format(1), user=user)
            assert server.rows("SELECT count(*) AS n FROM places") == [{"n": 9}]


def test_with_a_full_warehouse_a_paid_answer_is_given(tmp_path):
    with (
        Disk(tmp_path / "disk", 1) as disk,
        Scheduler(tmp_path, *HTTP, "--warehouse", disk.path) as server,
    ):
        server.rows(TABLES)
        with server.connect(server.add_analyst()) as analyst:
            disk.fill()
            assert fetch(analyst, COUNT.format(1))
            assert fetch(analyst, "SHOW BUDGET")[0]["spent"] == 1
            wait_for_probe(server, "the warehouse is full")
            assert "admin" in failure(analyst, "VACUUM")
