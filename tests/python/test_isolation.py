"""Whatever one analyst sends, the server stays within its memory and answers everyone else."""

import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pyarrow as pa
import pytest
from harness import PASSWORD, Scheduler, failure, fetch, wait_until
from mishaps import capped, processor_seconds
from pyarrow import flight
from sql_shapes import TABLES, each, layered, nested

FLAGS = (
    "--http-listen",
    "127.0.0.1:0",
    "--memory-limit",
    "512MiB",
    "--idle-timeout",
    "3s",
    "--audit-share",
    "1MB",
)
ENDLESS = "SELECT max(a.value + b.value) FROM range(1000000) a, range(1000000) b"
LONG_RESULT = "SELECT value FROM range(1000000000)"


@contextmanager
def started(folder, *flags, executors=0):
    with Scheduler(folder, *FLAGS, *flags, executors=executors) as server:
        server.rows(TABLES)
        server.bystander = server.add_analyst()
        yield server


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with started(tmp_path_factory.mktemp("isolation")) as server:
        yield server


@pytest.fixture
def server(shared):
    with capped(shared):
        yield shared


def assert_serves_others(server):
    assert server.get("/healthz") == (200, "ok\n")
    assert server.rows("SELECT count(*) FROM people", user=server.bystander)


def beside_others(server, action):
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(action)
        assert_serves_others(server)
        return outcome.result()


def running(admin, user):
    return [row for row in fetch(admin, "SHOW QUERIES") if row["user_name"] == user]


def blown_up(text):
    return nested(["replace({}, '0', repeat('0', 1000))"] * 3, text)


TOO_MUCH = {
    "range": ("SELECT cardinality(range(1, 2000000000))", "16 MiB"),
    "replace": (f"SELECT length({blown_up(repr('0' * 20))})", "16 MiB"),
    "replace on rows": (
        f"SELECT max(length({blown_up('s || x')})) FROM places",
        "16 MiB",
    ),
    "levenshtein": (
        "SELECT levenshtein(repeat('a', 300000), repeat('b', 300000))",
        "1e8 steps",
    ),
    "cube": (
        f"SELECT 1 FROM places GROUP BY CUBE ({each('x + #', 24)})",
        "4096 grouping sets",
    ),
    "doubled text": (
        layered(
            ["SELECT id, x, upper(s || s) AS s FROM {}"] * 32, "people", "count(s)"
        ),
        "512 MiB",
    ),
    "conditions": (
        f"SELECT {nested(['CASE WHEN {} > 1 THEN x END'] * 50)} FROM places",
        "too many CASEs",
    ),
    "conditions in layers": (
        layered(["SELECT id, CASE WHEN x > 1 THEN id END AS x FROM {}"] * 50, "places"),
        "too many CASEs",
    ),
    "betweens": (
        f"SELECT {nested(['CAST({} BETWEEN 1 AND 2 AS INT)'] * 30)} FROM places",
        "too many of BETWEEN",
    ),
    "parameter": ("INSERT INTO places VALUES ($99999999999, 1, 's')", "up to $65535"),
    "long": ("SELECT 1" + " " * (1 << 20), "longer than 1 MiB"),
    "doubling": (
        layered(["SELECT id, x + x AS x, s FROM {} WHERE x > 0"] * 40, "places"),
        "too-complex",
    ),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_past_a_limit_the_refusal_names_it(server, name):
    statement, limit = TOO_MUCH[name]
    with server.connect(server.add_analyst()) as analyst:
        assert limit in beside_others(server, lambda: failure(analyst, statement))


DEEP = {
    "coalesce": (
        f"SELECT sum({nested(['coalesce(nullif({}, 1), 1)'] * 20)}) AS n FROM places",
        16,
    ),
    "case": (
        f"SELECT sum({nested(['CASE WHEN x = 1 THEN 2 ELSE {} END'] * 30)}) AS n FROM people",
        None,
    ),
    "sums": (
        layered(["SELECT id, x + x AS x, s FROM {}"] * 20, "places", "sum(x) AS n"),
        16 << 20,
    ),
}


@pytest.mark.parametrize("name", DEEP)
def test_deep_nesting_is_answered(server, name):
    statement, expected = DEEP[name]
    [row] = beside_others(
        server, lambda: server.rows(statement, user=server.add_analyst())
    )
    assert row["n"] == expected or expected is None


def test_a_value_that_is_too_large_ends_no_executor(tmp_path):
    with started(tmp_path, executors=2) as cluster, capped(cluster, *cluster.executors):
        user = cluster.add_analyst()
        assert "16 MiB" in cluster.sql(TOO_MUCH["replace on rows"][0], user=user).stderr
        assert (
            "FetchFailed"
            in cluster.sql(
                "SELECT CAST('FetchFailed' || s AS INT) FROM places", user=user
            ).stderr
        )
        assert "starts again" not in cluster.log.read_text()
        with cluster.connect() as admin, ThreadPoolExecutor(3) as pool:
            long_tasks = "SELECT max(a.x + b.x + c.x + d.x + e.x + f.x) FROM many a, many b, many c, many d, many e, many f"
            fetch(
                admin, "CREATE PUBLIC TABLE many AS SELECT value AS x FROM range(200)"
            )
            fetch(admin, f"GRANT SELECT ON many TO {user}")
            queries = [
                pool.submit(cluster.sql, long_tasks, user=user) for _ in range(3)
            ]
            wait_until(lambda: len(running(admin, user)) == 3, "the queries")
            time.sleep(1)
            assert_serves_others(cluster)
            fetch(admin, f"DROP USER {user}")
            assert all(query.result().returncode for query in queries)


@pytest.mark.parametrize(
    "statement",
    [ENDLESS, TOO_MUCH["doubling"][0].replace("sum(x)", "max(x)")],
    ids=["running", "planning"],
)
def test_a_killed_statement_stops_computing(server, statement):
    user = server.add_analyst()
    with server.connect() as admin, ThreadPoolExecutor(1) as pool:
        query = pool.submit(server.sql, statement, user=user)

        def has_ended():
            for row in running(admin, user):
                server.sql(f"KILL QUERY '{row['id']}'")
            return query.done()

        wait_until(has_ended, "the statement to end")
        assert (
            "cancelled" in query.result().stderr
            or "too-complex" in query.result().stderr
        )
        wait_until(lambda: not running(admin, user), "its thread to end")
    before = processor_seconds(server)
    time.sleep(1)
    assert processor_seconds(server) - before < 0.5


def test_unread_results_take_only_a_share_and_expire(server):
    user = server.add_analyst()
    with ExitStack() as stack, server.connect() as admin:
        pool = stack.enter_context(ThreadPoolExecutor(12))
        cursors = [
            stack.enter_context(stack.enter_context(server.connect(user)).cursor())
            for _ in range(12)
        ]
        opened = [pool.submit(cursor.execute, LONG_RESULT) for cursor in cursors]
        wait_until(
            lambda: (
                sorted(row["state"] for row in running(admin, user))
                == ["queued"] * 4 + ["running"] * 8
            ),
            "a quarter of the turns",
        )
        assert_serves_others(server)
        wait_until(
            lambda: all(each.done() for each in opened) and not running(admin, user),
            "the results to expire",
        )
        with pytest.raises(Exception, match="--idle-timeout"):
            cursors[0].fetch_arrow_table()


def test_an_admin_gets_a_turn_when_analysts_have_all_theirs(tmp_path):
    with (
        started(tmp_path, "--max-queries", 2) as server,
        server.connect() as admin,
        ThreadPoolExecutor(2) as pool,
    ):
        users = [server.add_analyst() for _ in range(2)]
        queries = [pool.submit(server.sql, ENDLESS, user=user) for user in users]
        wait_until(
            lambda: (
                sorted(row["state"] for row in fetch(admin, "SHOW QUERIES"))
                == ["queued", "running"]
            ),
            "both queries",
        )
        assert fetch(admin, "SELECT count(*) AS n FROM places") == [{"n": 9}]
        for user in users:
            fetch(admin, f"DROP USER {user}")
        assert all(query.result().returncode for query in queries)


def test_idle_sockets_lock_nobody_out(tmp_path):
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
    )
    own = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, own[1]))
        try:
            server = stack.enter_context(started(tmp_path))
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, own)
        admin = stack.enter_context(server.connect())
        ports = [
            int(address.rsplit(":")[-1])
            for address in (server.url, server.http_address)
        ]
        sockets = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port), 30))
            for port in ports
            for _ in range(1140)
        ]
        assert_serves_others(server)
        for last in (sockets[1139], sockets[-1]):
            while last.recv(1000):
                pass
        assert fetch(admin, "SHOW USERS")


def test_an_analysts_calls_are_limited(server):
    user = server.add_analyst()
    with flight.connect(server.url) as client:
        options = flight.FlightCallOptions(
            headers=[client.authenticate_basic_token(user, PASSWORD)]
        )
        with pytest.raises(Exception, match="64 MiB|too large"):
            list(
                client.do_action(
                    flight.Action("CreatePreparedStatement", bytes(65 << 20)), options
                )
            )
    assert_serves_others(server)


def test_private_values_that_grow_too_much_are_null(server):
    grown = "SELECT count(repeat(lpad(s, 1000), 1000)) AS n FROM people"
    assert server.rows(grown, user=server.add_analyst()) in ([{"n": 0}], [{"n": None}])


def test_an_analysts_parameters_cannot_be_compressed(server):
    with (
        flight.connect(server.url) as client,
        server.connect(user := server.add_analyst()) as analyst,
    ):
        with pytest.raises(Exception, match="plain values"):
            fetch(analyst, "SELECT ?", [[1]])
        token = client.authenticate_basic_token(user, PASSWORD)
        options = flight.FlightCallOptions(
            headers=[token], write_options=pa.ipc.IpcWriteOptions(compression="zstd")
        )
        name = b"type.googleapis.com/arrow.flight.protocol.sql.CommandPreparedStatementQuery"
        zeros = pa.table({"text": ["0" * (50 << 20)]})
        with pytest.raises(Exception, match="uncompressed"):
            writer, _ = client.do_put(
                flight.FlightDescriptor.for_command(b"\n%c%s" % (len(name), name)),
                zeros.schema,
                options,
            )
            writer.write_table(zeros)
            writer.close()


def test_one_user_fills_only_a_share_of_the_audit_log(server):
    user = server.add_analyst()
    with server.connect(user) as analyst, server.connect() as admin:

        def own():
            return [
                row
                for row in fetch(admin, "SHOW AUDIT LIMIT 99999")
                if row["user_name"] == user
            ]

        for _ in range(150):
            fetch(analyst, f"SELECT 1 /* {chr(1) * 8000} */")
        wait_until(
            lambda: any("stands for" in (row["note"] or "") for row in own()), "a sum"
        )
        assert sum(len(row["sql"]) for row in own()) <= 1_000_000
        padded = "SELECT count(*) FROM people WHERE s <> '{}'"
        for letter in "abc":
            fetch(analyst, padded.format(letter * 400_000))
        assert "--audit-share" in failure(analyst, padded.format("d"))
    assert_serves_others(server)
