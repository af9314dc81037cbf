"""Who may do what, what it costs, and how the command line reports mistakes."""

import re
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from adbc_driver_flightsql import dbapi
from harness import (
    ENDLESS,
    PASSWORD,
    Scheduler,
    error,
    failure,
    fetch,
    run,
    sql,
    wait_until,
)

TOTAL = "SELECT sum(o_totalprice) AS total FROM orders"


@pytest.fixture(scope="module")
def user(server: Scheduler) -> str:
    return server.add_analyst(tables="nation, customer, orders")


@pytest.fixture(scope="module")
def analyst(server: Scheduler, user: str) -> Iterator[dbapi.Connection]:
    with server.connect(user) as connection:
        yield connection


@pytest.fixture(scope="module")
def admin(server: Scheduler) -> Iterator[dbapi.Connection]:
    with server.connect() as connection:
        yield connection


def spent(connection: dbapi.Connection) -> int:
    return fetch(connection, "SHOW BUDGET")[0]["spent"]


@pytest.mark.parametrize(
    "statement",
    [
        "SET pac_mi = 1",
        "SET pac_level = 'paper'",
        "SET pac_min_units = 2",
        "SET pac_replay = false",
        "SET pac_max_cells = 2000000",
        "SET pac_seed = 1",
        "SET pac_output = 'exact'",
        "SET PAC_OUTPUT TO 'worlds'",
        "SET pac_diffcols = 1",
        "SET datafusion.execution.batch_size = 1",
        "SELECT pac_hash(1)",
        "SELECT pac_count(pac_hash(c_custkey)) FROM customer",
        "SELECT pac_noised_sum(pac_hash(c_custkey), c_acctbal) FROM customer",
        "EXPLAIN ANALYZE SELECT count(*) FROM customer",
        "CREATE TABLE mine (id INT)",
        "CREATE TABLE mine AS SELECT * FROM customer",
        "CREATE VIEW mine AS SELECT * FROM customer",
        "INSERT INTO nation SELECT * FROM nation",
        "DROP TABLE orders",
        "ALTER TABLE customer UNSET PU",
        "ALTER TABLE customer DROP PROTECTED (c_name)",
        "ALTER TABLE orders DROP PAC_LINK",
        "CACHE TABLE customer",
        "CREATE USER eve PASSWORD 'secret' ADMIN",
        "ALTER USER admin PASSWORD 'secret'",
        "ALTER USER {user} BUDGET UNLIMITED",
        "ALTER USER {user} SET pac_mi = 1",
        "ALTER SYSTEM SET pac_mi = 1",
        "GRANT SELECT ON lineitem TO PUBLIC",
        "CHECK PRIVACY",
        "SHOW USERS",
        "SHOW AUDIT",
        "SHOW EXECUTORS",
        "SHOW UTILITY",
    ],
)
def test_an_analyst_is_refused(analyst, user, statement):
    message = failure(analyst, statement.format(user=user))
    assert re.search(r"(?s)refused \[(admin-only|setting|function)\].*hint: ", message)


def test_an_analyst_may_tighten_settings(server, user):
    tighter = [
        "SET pac_mi = 0.001",
        "SET pac_level = 'strict'",
        "SET pac_min_units = 20",
    ]
    shown = {
        row["name"]: row["value"]
        for row in server.rows(*tighter, "SHOW ALL", user=user)
    }
    assert (shown["pac_mi"], shown["pac_level"], shown["pac_min_units"]) == (
        "0.001",
        "strict",
        "20",
    )


def test_a_users_own_setting_is_their_floor(server):
    user = server.add_analyst()
    server.rows(f"ALTER USER {user} SET pac_level = 'strict'")
    assert "refused [" in error(server.sql("SET pac_level = 'guarded'", user=user), 3)


def test_an_analyst_cannot_name_a_file_or_url(analyst, tpch, tmp_path):
    file = next((tpch / "customer").glob("*.parquet"))
    for source in (
        f"'{file}'",
        f'"{file}"',
        f"'file://{file}'",
        f"read_parquet('{file}')",
    ):
        assert "Customer#" not in failure(analyst, f"SELECT c_name FROM {source}")
    for statement in (
        f"CREATE EXTERNAL TABLE mine STORED AS PARQUET LOCATION '{file}'",
        f"COPY customer TO '{tmp_path}/out.csv'",
        f"COPY (SELECT 1) TO '{tmp_path}/out.csv'",
    ):
        assert "refused [admin-only]" in failure(analyst, statement)
    failure(analyst, f"EXPLAIN COPY customer TO '{tmp_path}/out.csv'")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT sum(CAST(c_name AS INT)) FROM customer",
        "SELECT count(*) FROM customer WHERE CAST(c_name AS DATE) > DATE '2000-01-01'",
        "SELECT count(*) FROM customer WHERE c_custkey = 7 AND CAST(c_name AS INT) = 1",
        "SELECT count(*) FROM customer WHERE to_timestamp(c_name) IS NULL",
    ],
)
def test_errors_quote_no_private_value(server, statement):
    # At any other level these expressions give NULL, and there is no error.
    user = server.add_analyst(tables="customer")
    server.rows(f"ALTER USER {user} SET pac_level = 'paper'")
    assert "Customer#" in error(server.sql("SET pac_level = 'paper'", statement))
    message = error(server.sql(statement, user=user))
    assert "only an admin" in message
    assert "Customer#" not in message


def test_failing_does_not_tell_whether_a_row_exists(server, user):
    query = "SELECT count(*) AS n FROM customer WHERE c_custkey = {0} AND 1 / (c_custkey - {0}) = 1"
    exact = server.sql("SET pac_output = 'exact'", query.format(7))
    assert "zero" in error(exact)
    for key in (7, 7_000_000):
        assert server.rows(query.format(key), user=user) == [{"n": 0}]


@pytest.mark.parametrize("explain", ["EXPLAIN", "EXPLAIN PRIVACY"])
def test_explain_is_free_and_shows_no_count_or_file(analyst, tpch, explain):
    before = spent(analyst)
    plan = str(
        fetch(analyst, f"{explain} SELECT count(*), max(c_custkey) FROM customer")
    )
    assert not re.search(r"\b1500\b|\.parquet", plan)
    assert tpch.name not in plan
    assert spent(analyst) == before


def test_metadata_gives_no_row_count(analyst):
    with analyst.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM customer")
        assert cursor.rowcount == -1
        cursor.fetchall()
    for source in ("SHOW PRIVACY", "SELECT * FROM information_schema.tables"):
        assert "1500" not in str(fetch(analyst, source))


def test_grants_take_effect_in_open_sessions(server, admin):
    user = server.add_analyst(tables="nation")
    with server.connect(user) as analyst:
        hidden = failure(analyst, "SELECT * FROM region")
        assert hidden == failure(analyst, "SELECT * FROM absent").replace(
            "absent", "region"
        )
        fetch(admin, f"GRANT SELECT ON region TO {user}")
        assert len(fetch(analyst, "SELECT * FROM region")) == 5
        fetch(admin, f"REVOKE SELECT ON region FROM {user}")
        assert failure(analyst, "SELECT * FROM region") == hidden
        fetch(admin, f"DROP USER {user}")
        assert "UNAUTHENTICATED" in failure(analyst, "SELECT * FROM nation")


def test_a_new_table_is_granted_to_nobody(server, admin):
    user = server.add_analyst(tables="ALL TABLES")
    fetch(admin, "CREATE PUBLIC TABLE later AS SELECT 1 AS one")
    assert "not-granted" in error(server.sql("SELECT * FROM later", user=user), 3)
    fetch(admin, "GRANT SELECT ON later TO PUBLIC")
    assert server.rows("SELECT * FROM later", user=user) == [{"one": 1}]
    fetch(admin, "DROP TABLE later")


def test_a_grant_on_a_view_is_enough_and_the_policy_still_applies(server, admin):
    fetch(
        admin,
        "CREATE VIEW sales AS SELECT o_custkey AS buyer, o_totalprice AS price FROM orders",
    )
    with server.connect(server.add_analyst(tables="sales")) as analyst:
        assert len(fetch(analyst, "SELECT sum(price) FROM sales")) == 1
        assert spent(analyst) == 1
        assert "owned-root" in failure(analyst, "SELECT * FROM sales")
        assert "refused [" in failure(
            analyst, "SELECT buyer, count(*) FROM sales GROUP BY 1"
        )
        assert "not-granted" in failure(analyst, TOTAL)


def test_information_schema_shows_granted_tables_only(analyst):
    tables = fetch(analyst, "SELECT * FROM information_schema.tables")
    units = {row["table_name"]: row["privacy_unit"] for row in tables}
    assert units == {"customer": "customer", "orders": "customer", "nation": None}
    columns = fetch(analyst, "SELECT * FROM information_schema.columns")
    assert {row["table_name"] for row in columns} == set(units)
    protected = {row["column_name"] for row in columns if row["is_protected"]}
    assert {"c_name", "o_custkey"} <= protected
    assert "c_mktsegment" not in protected


def test_a_budget_runs_out_but_replays_and_probes_are_free(server):
    user = server.add_analyst("BUDGET 1")
    server.rows(
        f"{TOTAL} LIMIT 0", "SELECT * FROM orders WHERE 1 <> 1 LIMIT 0", user=user
    )
    answer = server.rows(TOTAL, user=user)
    assert "refused [budget]" in error(
        server.sql("SELECT count(*) FROM orders", user=user), 3
    )
    assert server.rows(TOTAL, user=user) == answer
    assert len(server.rows("SELECT * FROM region", user=user)) == 5


def test_a_series_that_goes_by_the_clock_is_not_replayed(server):
    moment = "CAST(extract(epoch FROM now()) * 1000000 AS BIGINT)"
    query = (
        "SELECT g.value, count(*) FROM orders,"
        f" generate_series({moment}, {moment}) g GROUP BY 1"
    )
    with server.connect(server.add_analyst()) as analyst:
        (first,), (second,) = fetch(analyst, query), fetch(analyst, query)
    assert first["value"] < second["value"]


def test_a_new_file_ends_a_replay(server, admin, tmp_path):
    def add_file(start: int) -> None:
        ids = range(start, start + 500)
        table = pa.table({"id": ids, "pay": [id * 1.5 for id in ids]})
        pq.write_table(table, tmp_path / f"{start}.parquet")

    add_file(0)
    server.rows(
        f"CREATE EXTERNAL TABLE staff STORED AS PARQUET LOCATION '{tmp_path}/'",
        "ALTER TABLE staff ADD PAC_KEY (id)",
        "ALTER TABLE staff SET PU",
    )
    query = "SELECT avg(pay) AS pay FROM staff"
    with server.connect(server.add_analyst(tables="staff")) as analyst:
        first = fetch(analyst, query)
        assert fetch(analyst, query) == first
        assert fetch(analyst, "select AVG(pay) as pay\nfrom staff -- again") == first
        assert spent(analyst) == 1
        add_file(500)
        assert fetch(analyst, query) != first
        assert spent(analyst) == 2
    assert fetch(admin, query) != fetch(admin, query)


def test_the_audit_log_has_verdicts_and_charges_but_no_password(server, admin):
    user, secret = server.add_analyst(), "correct-horse-battery"
    server.sql(TOTAL, "SELECT c_name FROM customer", user=user)
    fetch(admin, f"CREATE USER audited PASSWORD '{secret}'")
    fetch(admin, f"ALTER USER audited PASSWORD '{secret}2'")
    failure(admin, f"CREATE USER audited PASSWORD '{secret}3'")
    failure(admin, f"CREATE USR audited PASSWORD '{secret}4'")
    error(server.sql("SELECT 1", user="audited", password=f"{secret}5"))
    audit = fetch(admin, "SHOW AUDIT")
    own = {row["sql"]: row for row in audit if row["user_name"] == user}
    assert (own[TOTAL]["verdict"], own[TOTAL]["charge"]) == ("private", 1)
    refused = own["SELECT c_name FROM customer"]
    assert (refused["verdict"], refused["code"], refused["charge"]) == (
        "refused",
        "owned-root",
        0,
    )
    assert any("CREATE USER audited" in row["sql"] for row in audit)
    for text in (str(audit), str(fetch(admin, "SHOW USERS")), server.log.read_text()):
        assert secret not in text
        assert PASSWORD not in text


def test_select_into_makes_no_table(analyst):
    assert "not supported" in failure(analyst, "SELECT * INTO mine FROM nation")


def test_only_its_owner_or_an_admin_sees_and_kills_a_query(server, admin, analyst):
    owner = server.add_analyst()
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(server.sql, ENDLESS, user=owner)

        def has_ended() -> bool:
            # Its description is listed too, and may end before it is killed.
            for query in fetch(admin, "SHOW QUERIES"):
                kill = f"KILL QUERY '{query['id']}'"
                assert query["user_name"] == owner
                assert fetch(analyst, "SHOW QUERIES") == []
                assert "that you may end" in failure(analyst, kill)
                server.sql(kill)
            return answer.done()

        wait_until(has_ended, "the query to end")
        assert "cancelled" in error(answer.result(30))
    assert fetch(admin, "SHOW QUERIES") == []


def test_a_query_times_out(tmp_path):
    with Scheduler(tmp_path, "--query-timeout", "2s") as server:
        endless = "SELECT max(value % 7) FROM generate_series(1, 1000000000000)"
        assert "limit of 2 seconds" in error(server.sql(endless))
        assert server.rows("SHOW QUERIES") == []


def test_guessing_a_password_is_throttled(server):
    user = server.add_analyst()

    def guess(password: str = "wrong") -> str:
        with pytest.raises(dbapi.Error) as raised:
            server.connect(user, password)
        return str(raised.value)

    assert not any("too many" in guess() for _ in range(5))
    assert "too many failed sign-ins" in guess(PASSWORD)
    assert server.rows("SELECT 1 AS one") == [{"one": 1}]
    wait_until(
        lambda: server.sql("SELECT 1", user=user).returncode == 0, "the throttle to end"
    )


@pytest.mark.parametrize(
    "statement",
    [
        pytest.param("SELECT '" + "x" * (4 << 20) + "'", id="size"),
        pytest.param("SELECT " + "(" * 5000 + "1" + ")" * 5000, id="parentheses"),
        pytest.param("SELECT 1" + " + 1" * 20_000, id="operators"),
        pytest.param("SELECT " + "NOT " * 20_000 + "true", id="negations"),
        pytest.param("SELECT 1" + " UNION ALL SELECT 1" * 5000, id="unions"),
        pytest.param(
            "WITH t0 AS (SELECT 1)"
            + "".join(
                f", t{n + 1} AS (SELECT 1 FROM t{n} a, t{n} b)" for n in range(30)
            )
            + " SELECT * FROM t30",
            id="doubling",
        ),
    ],
)
def test_a_huge_statement_is_refused(analyst, statement):
    assert "refused [too-complex]" in failure(analyst, statement)
    assert fetch(analyst, "SELECT 1 AS one") == [{"one": 1}]


def test_a_large_statement_within_the_limits_runs(analyst):
    assert fetch(analyst, "SELECT " + "(" * 60 + "1" + ")" * 60 + " AS n") == [{"n": 1}]
    assert fetch(analyst, "SELECT 1" + " + 1" * 99 + " AS n") == [{"n": 100}]
    keys = ", ".join(map(str, range(1000)))
    assert (
        len(fetch(analyst, f"SELECT n_name FROM nation WHERE n_nationkey IN ({keys})"))
        == 25
    )


@pytest.fixture
def busy_port() -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


def test_plaintext_beyond_loopback_is_refused_before_listening(tmp_path, busy_port):
    # The port is taken, so not even a faulty scheduler could listen on it.
    result = run(
        "scheduler", "--data-dir", tmp_path, "--listen", f"0.0.0.0:{busy_port}"
    )
    assert "--allow-plaintext" in error(result)


def test_a_busy_port_is_named(tmp_path, busy_port):
    message = error(
        run("scheduler", "--data-dir", tmp_path, "--listen", f"127.0.0.1:{busy_port}")
    )
    assert f"127.0.0.1:{busy_port}" in message
    assert "in use" in message


def test_bad_sql_stops_the_script(server):
    for attempt in (sql, server.sql):
        assert "SELEC" in error(attempt("SELEC 1", "SELECT 2"))
        assert "nothing" in error(attempt("SELECT nothing"))


def test_a_missing_file_is_named(tmp_path):
    missing = tmp_path / "missing.parquet"
    create = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{missing}'"
    assert str(missing) in error(sql(create))
    assert "missing.sql" in error(run("sql", "-f", tmp_path / "missing.sql"))


def test_bad_usage_has_its_own_status():
    assert "--format" in error(run("sql", "--format", "xml"), 2)


def test_a_wrong_password_reads_like_an_unknown_user(server, user):
    message = error(server.sql("SELECT 1", user=user, password="wrong"))
    assert "password" in message
    assert message == error(server.sql("SELECT 1", user="nobody", password="wrong"))


def test_an_executor_with_the_wrong_cluster_key_exits(tmp_path):
    with Scheduler(tmp_path, "--cluster-listen", "127.0.0.1:0") as server:
        arguments = [
            "--scheduler",
            server.cluster_address,
            "--work-dir",
            tmp_path / "work",
        ]
        result = run(
            "executor", *arguments, env={"PACFLIGHT_CLUSTER_KEY": "x" * 64}, timeout=30
        )
        assert re.search("cluster key|PACFLIGHT_CLUSTER_KEY", error(result))
        assert server.rows("SHOW EXECUTORS") == []
