"""Several schedulers on one etcd, and moving a store by backup and restore."""

import itertools
import json
import secrets
import stat
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from adbc_driver_flightsql import dbapi
from etcd_server import Etcd
from harness import (
    PASSWORD,
    Process,
    Scheduler,
    fetch,
    rows,
    run,
    tpch_statements,
    wait_until,
)
from pyarrow import flight

pytestmark = pytest.mark.usefixtures("servers_capped")

COUNT = "SELECT count(*) AS n FROM customer"


@pytest.fixture(scope="module")
def etcd(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Etcd]:
    with Etcd(tmp_path_factory.mktemp("etcd")) as server:
        yield server


@pytest.fixture
def store(etcd: Etcd) -> tuple[str, ...]:
    """The flags for an empty store."""
    return ("--etcd", etcd.url, "--etcd-prefix", f"/{secrets.token_hex(4)}")


@pytest.fixture
def pair(
    store: tuple[str, ...], tmp_path: Path, tpch: Path
) -> Iterator[tuple[Scheduler, ...]]:
    flags = (*store, "--warehouse", tmp_path / "warehouse")
    with (
        Scheduler(tmp_path / "a", *flags) as one,
        Scheduler(tmp_path / "b", *flags) as other,
    ):
        one.rows(tpch_statements(tpch))
        yield one, other


def test_a_token_outlives_its_scheduler(pair: tuple[Scheduler, ...]) -> None:
    one, other = pair
    user = one.add_analyst()
    with flight.connect(one.url) as client:
        _, token = client.authenticate_basic_token(user, PASSWORD)
    options = {"adbc.flight.sql.authorization_header": token.decode()}
    with dbapi.connect(one.url, db_kwargs=options, autocommit=True) as connection:
        fetch(connection, "SET pac_min_units = 9")
        answer = fetch(connection, COUNT)
        one.kill()
    with dbapi.connect(other.url, db_kwargs=options, autocommit=True) as connection:
        assert fetch(connection, "SHOW pac_min_units")[0]["value"] == "9"
        assert fetch(connection, COUNT) == answer
        assert fetch(connection, "SHOW BUDGET")[0]["spent"] == 1


class RoundRobin(flight.FlightServerBase):
    """A proxy that sends each call to the next scheduler."""

    def __init__(
        self, schedulers: tuple[Scheduler, ...], token: tuple[bytes, bytes]
    ) -> None:
        super().__init__("grpc://127.0.0.1:0")
        self.clients = itertools.cycle(
            [flight.connect(each.url) for each in schedulers]
        )
        self.options = flight.FlightCallOptions(headers=[token])

    def do_action(self, context, action):
        return list(next(self.clients).do_action(action, self.options))

    def get_flight_info(self, context, descriptor):
        return next(self.clients).get_flight_info(descriptor, self.options)

    def do_get(self, context, ticket):
        return flight.RecordBatchStream(
            next(self.clients).do_get(ticket, self.options).read_all()
        )

    def do_put(self, context, descriptor, reader, writer):
        table = reader.read_all()
        sender, replies = next(self.clients).do_put(
            descriptor, table.schema, self.options
        )
        sender.write_table(table)
        sender.done_writing()
        writer.write(replies.read())


def test_any_scheduler_takes_a_ticket_or_a_prepared_statement(
    pair: tuple[Scheduler, ...],
) -> None:
    with flight.connect(pair[0].url) as client:
        token = client.authenticate_basic_token("admin", PASSWORD)
    with (
        RoundRobin(pair, token) as proxy,
        dbapi.connect(f"grpc://127.0.0.1:{proxy.port}", autocommit=True) as connection,
        connection.cursor() as cursor,
    ):
        fetch(connection, "CREATE TABLE t (n BIGINT)")
        fetch(connection, "INSERT INTO t VALUES (?)", 7)
        for number in range(5):
            cursor.execute("SELECT n + ? FROM t", (number,))
            assert cursor.fetchall() == [(7 + number,)]


def test_a_revoked_grant_and_a_tighter_policy_hold_everywhere(
    pair: tuple[Scheduler, ...],
) -> None:
    one, other = pair
    user = one.add_analyst(tables="customer, orders")
    priorities = "SELECT o_orderpriority, count(*) FROM orders GROUP BY 1"
    with one.connect(user) as first, other.connect(user) as second:
        for connection in (first, second):
            assert fetch(connection, COUNT) and fetch(connection, priorities)
        one.rows(f"REVOKE SELECT ON customer FROM {user}")
        other.rows("ALTER TABLE orders ADD PROTECTED (o_orderpriority)")
        for connection in (first, second):
            with pytest.raises(dbapi.Error, match="customer"):
                fetch(connection, COUNT)
            with pytest.raises(dbapi.Error, match="refused.*o_orderpriority"):
                fetch(connection, priorities)


def test_nothing_is_released_while_etcd_is_down(
    etcd: Etcd, store: tuple[str, ...], tmp_path: Path, tpch: Path
) -> None:
    with Scheduler(tmp_path, *store, "--http-listen", "127.0.0.1:0") as scheduler:
        scheduler.rows(tpch_statements(tpch))
        with scheduler.connect(scheduler.add_analyst()) as connection:
            answer = fetch(connection, COUNT)
            etcd.kill()
            try:
                for query in (COUNT, "SELECT count(*) FROM orders"):
                    with pytest.raises(dbapi.Error, match="etcd"):
                        fetch(connection, query)
                assert scheduler.get("/healthz")[0] == 200
                assert scheduler.get("/readyz") == (
                    503,
                    "the store cannot be reached\n",
                )
            finally:
                etcd.start()
            wait_until(lambda: scheduler.get("/readyz")[0] == 200, "service to resume")
            assert fetch(connection, COUNT) == answer
            assert fetch(connection, "SELECT count(*) FROM orders")
            assert fetch(connection, "SHOW BUDGET")[0]["spent"] == 2


def test_executors_find_every_scheduler_and_may_join_and_leave(
    etcd: Etcd, store: tuple[str, ...], tmp_path: Path, tpch: Path
) -> None:
    with ExitStack() as stack:

        def scheduler(name: str) -> Scheduler:
            flags = (
                *store,
                "--cluster-listen",
                "127.0.0.1:0",
                "--executor-timeout",
                "5m",
            )
            return stack.enter_context(Scheduler(tmp_path / name, *flags))

        def executor(name: str) -> Process:
            flags = (*store, "--work-dir", tmp_path / name, "--cores", 1)
            return stack.enter_context(
                Process(["executor", *flags], tmp_path / f"{name}.log")
            )

        def both_answer_with(executors: int) -> None:
            for server in (one, other):
                server.wait_for_executors(executors)
                assert server.rows("SET pac_output = 'exact'", COUNT) == [{"n": 1500}]

        early = executor("early")
        one, other = scheduler("one"), scheduler("other")
        one.rows(tpch_statements(tpch))
        both_answer_with(1)
        executor("late")
        both_answer_with(2)
        # The timeout is long, so only the executor's own farewell takes it off the lists.
        early.child.terminate()
        assert early.child.wait(60) == 0
        both_answer_with(1)

        one.kill()
        assert other.rows(COUNT)
        keys = ("get", "--prefix", "--keys-only", f"{store[-1]}/schedulers/")
        wait_until(lambda: len(etcd.control(*keys).split()) == 1, "the lease to expire")
        assert other.rows(COUNT)


def test_etcd_with_tls_and_login(tmp_path: Path, tpch: Path) -> None:
    password = secrets.token_hex(12)
    with Etcd(tmp_path / "etcd", tls=True) as etcd:
        etcd.control("role", "add", "pacflight")
        etcd.control(
            "role",
            "grant-permission",
            "--prefix",
            "pacflight",
            "readwrite",
            "/pacflight/",
        )
        for user in ("root", "pacflight"):
            etcd.control("user", "add", f"{user}:{password}")
        etcd.control("user", "grant-role", "pacflight", "pacflight")
        etcd.control("auth", "enable")

        files = etcd.folder
        login = ("--etcd", etcd.url, "--etcd-user", "pacflight")
        ca = ("--etcd-ca", files / "ca.crt")
        identity = (
            "--etcd-cert",
            files / "client.crt",
            "--etcd-key",
            files / "client.key",
        )
        store, env = (*login, *ca, *identity), {"PACFLIGHT_ETCD_PASSWORD": password}
        for flags, secret in (
            (store, "wrong"),
            ((*login, *ca), password),
            ((*login, *identity), password),
        ):
            result = run(
                "backup",
                tmp_path / "b",
                *flags,
                env={"PACFLIGHT_ETCD_PASSWORD": secret},
            )
            assert result.returncode == 1 and "etcd" in result.stderr

        trace = ("--log-level", "trace")
        executor = ["executor", *store, *trace, "--work-dir", tmp_path / "work"]
        with (
            Scheduler(
                tmp_path, *store, *trace, "--cluster-listen", "127.0.0.1:0", env=env
            ) as server,
            Process(executor, server.log, env),
        ):
            server.wait_for_executors(1)
            assert server.rows(tpch_statements(tpch), COUNT)
            # A restart ends etcd's own sign-ins.
            etcd.kill()
            etcd.start()
            wait_until(lambda: server.sql(COUNT).returncode == 0, "service to resume")
        assert password not in server.log.read_text()


@pytest.mark.parametrize("target", ["folder", "etcd"])
def test_backup_and_restore_move_an_embedded_store(
    target: str, store: tuple[str, ...], tmp_path: Path, tpch: Path
) -> None:
    warehouse, backup = (
        ("--warehouse", tmp_path / "warehouse"),
        tmp_path / "backup.jsonl",
    )
    state = ("SHOW PRIVACY", "SHOW USERS", "SHOW GRANTS", "SHOW BUDGET")
    with Scheduler(tmp_path / "old", *warehouse) as old:
        old.rows(
            tpch_statements(tpch), "CREATE PUBLIC TABLE notes AS SELECT 42 AS answer"
        )
        user = old.add_analyst("BUDGET 5")
        # Together, these audit records are more than etcd takes in one request.
        with old.connect() as admin:
            for letter in "abcde":
                fetch(admin, f"{COUNT} WHERE c_mktsegment <> '{letter * 400_000}'")
        answer, before = old.rows(COUNT, user=user), old.rows(*state)
    assert (
        "--warehouse"
        in run("backup", backup, "--data-dir", tmp_path / "old/data").stderr
    )
    assert (
        rows(run("backup", backup, "--data-dir", tmp_path / "old/data", *warehouse))
        == []
    )
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    assert PASSWORD.encode() not in backup.read_bytes()
    assert json.loads(backup.read_bytes().splitlines()[0])["pacflight_backup"] == 2

    flags = store if target == "etcd" else ()
    where = (*(flags or ("--data-dir", tmp_path / "new/data")), *warehouse)
    cut = tmp_path / "cut.jsonl"
    cut.write_bytes(backup.read_bytes()[:-20])
    assert "damaged" in run("restore", cut, *where).stderr
    assert rows(run("restore", backup, *where)) == []
    assert "holds a catalog already" in run("restore", backup, *where).stderr

    with Scheduler(tmp_path / "new", *warehouse, *flags) as new:
        assert new.rows(COUNT, user=user) == answer
        new.rows("ALTER SYSTEM RESUME BUDGETS")
        assert new.rows(*state) == before
        assert new.rows("SELECT * FROM notes", user=user) == [{"answer": 42}]


def test_a_lost_admin_password_is_reset_in_a_folder(tmp_path: Path) -> None:
    with Scheduler(tmp_path) as scheduler:
        scheduler.rows("ALTER USER admin PASSWORD 'forgotten'")
    where = ("--data-dir", tmp_path / "data")
    result = run("reset-admin-password", *where, env={"PACFLIGHT_ADMIN_PASSWORD": ""})
    password = result.stdout.split("has the password ")[1].split()[0]
    with Scheduler(tmp_path) as scheduler:
        assert scheduler.sql("SELECT 1", password="forgotten").returncode != 0
        assert rows(scheduler.sql("SELECT 1", password=password))


def test_a_reset_in_etcd_ends_the_admins_sessions(
    store: tuple[str, ...], tmp_path: Path
) -> None:
    with Scheduler(tmp_path, *store) as scheduler, scheduler.connect() as admin:
        fetch(admin, "CREATE TABLE t AS SELECT 1 AS n")
        env = {"PACFLIGHT_ADMIN_PASSWORD": "a new password"}
        assert rows(run("reset-admin-password", *store, env=env)) == []
        with pytest.raises(dbapi.Error, match="UNAUTHENTICATED"):
            fetch(admin, "SHOW USERS")
        assert rows(scheduler.sql("SELECT 1", password="a new password"))
