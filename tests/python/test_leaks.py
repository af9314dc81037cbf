"""Ways in which an analyst once saw a person, or kept a query off the books. Each is closed."""

import http.server
import json
import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from harness import PASSWORD, Scheduler, error, fetch, rows, run, sql, wait_until

# Person 42 has the flag and person 43 has not; all else about them is alike.
PEOPLE = """SELECT value AS id, 'c' || (value % 4) AS city, value % 2 = 0 AS flag,
    1000 + value * 7 AS pay, 'phone ' || value AS phone FROM range({}, {})"""


@pytest.fixture(scope="module")
def alone(tmp_path_factory) -> Iterator[Scheduler]:
    with Scheduler(tmp_path_factory.mktemp("alone")) as scheduler:
        yield scheduler


@pytest.fixture
def admin(alone) -> Iterator[dbapi.Connection]:
    with alone.connect() as connection:
        yield connection


@pytest.fixture(scope="module", params=[0, 2], ids=["one process", "executors"])
def guarded(request, tmp_path_factory) -> Iterator[Scheduler]:
    folder = tmp_path_factory.mktemp("guarded")
    with Scheduler(folder, executors=request.param) as scheduler:
        scheduler.rows(
            """CREATE PU TABLE people (id BIGINT, city TEXT, flag BOOLEAN, pay BIGINT, phone TEXT,
                PAC_KEY (id), PROTECTED (flag, pay))""",
            f"INSERT INTO people {PEOPLE.format(0, 1000)}",
            f"INSERT INTO people {PEOPLE.format(1000, 2000)}",
        )
        yield scheduler


@pytest.fixture(params=["guarded", "strict"])
def analyst(request, guarded) -> Iterator[dbapi.Connection]:
    settings = f"SET pac_level = '{request.param}' SET pac_replay = false"
    with guarded.connect(guarded.add_analyst(settings, "people")) as connection:
        fetch(connection, "SET pac_stddev = true")
        yield connection


def new_name() -> str:
    return f"t_{secrets.token_hex(4)}"


def new_people(server: Scheduler, policy: str = ", PROTECTED (flag, pay)") -> str:
    name = new_name()
    server.rows(
        f"""CREATE PU TABLE {name} (id BIGINT, city TEXT, flag BOOLEAN, pay BIGINT, phone TEXT,
            PAC_KEY (id){policy})""",
        f"INSERT INTO {name} {PEOPLE.format(0, 200)}",
    )
    return name


def refusal(server: Scheduler, user: str, query: str) -> str:
    message = error(server.sql(query, user=user), 3)
    return message.partition("[")[2].partition("]")[0]


def records(admin: dbapi.Connection, user: str) -> list[dict]:
    return [row for row in fetch(admin, "SHOW AUDIT") if row["user_name"] == user]


@pytest.mark.parametrize("way", ["replace", "drop", "ingest"])
def test_a_reloaded_table_does_not_open_its_view(alone, admin, way):
    people, view = new_people(alone), new_name()
    fetch(admin, f"CREATE VIEW {view} AS SELECT * FROM {people}")
    user = alone.add_analyst(tables=view)
    fresh = f"SELECT *, 'ill' AS health FROM ({PEOPLE.format(0, 300)})"
    if way == "ingest":
        table = pa.Table.from_pylist(fetch(admin, fresh))
        with admin.cursor() as cursor:
            cursor.adbc_ingest(people, table, mode="replace")
    elif way == "drop":
        alone.rows(f"DROP TABLE {people}", f"CREATE TABLE {people} AS {fresh}")
    else:
        alone.rows(f"CREATE OR REPLACE TABLE {people} AS {fresh}")
    rows_code = refusal(alone, user, f"SELECT * FROM {view}")
    assert rows_code == ("policy" if way == "drop" else "owned-root")
    if way != "drop":
        by = f"SELECT {{}}, count(*) FROM {view} GROUP BY 1"
        assert len(alone.rows(by.format("city"), user=user)) == 4
        for column in ("flag", "health"):
            assert refusal(alone, user, by.format(column)) == "protected-key"


def test_a_replacement_keeps_grants_and_links_or_is_refused(alone):
    people, visits = new_people(alone), new_name()
    link = f"PAC_LINK (who) REFERENCES {people} (phone)"
    alone.rows(f"CREATE TABLE {visits} (who TEXT, {link})")
    user = alone.add_analyst(tables=f"{people}, {visits}")
    replace = (
        f"CREATE OR REPLACE TABLE {people} AS SELECT {{}} FROM ({PEOPLE.format(0, 9)})"
    )
    for columns in ("* EXCEPT (pay)", "* EXCEPT (phone)", "* REPLACE (1 AS phone)"):
        assert refusal(alone, "admin", replace.format(columns)) == "policy"
    alone.rows(replace.format("* EXCEPT (city)"))
    for table in (people, visits):
        assert refusal(alone, user, f"SELECT * FROM {table}") == "owned-root"


def test_dropping_a_link_closes_the_table(alone):
    people, visits = new_people(alone), new_name()
    link = f"PAC_LINK (who) REFERENCES {people} (id)"
    alone.rows(f"CREATE TABLE {visits} (who BIGINT, {link})")
    user = alone.add_analyst(tables=visits)
    alone.rows(f"ALTER TABLE {visits} DROP PAC_LINK")
    assert refusal(alone, user, f"SELECT * FROM {visits}") == "policy"
    alone.rows(f"ALTER TABLE {visits} SET PUBLIC")
    assert alone.rows(f"SELECT count(*) AS n FROM {visits}", user=user) == [{"n": 0}]


@pytest.mark.parametrize("clause", ["", ", PAC_KEY (id)", ", PROTECTED (id)"])
def test_an_undeclared_table_cannot_be_granted(alone, clause):
    table = new_name()
    alone.rows(f"CREATE TABLE {table} (id BIGINT{clause})")
    for target in (table, "ALL TABLES"):
        assert (
            refusal(alone, "admin", f"GRANT SELECT ON {target} TO PUBLIC") == "policy"
        )
    kinds = {row["table_name"]: row["kind"] for row in alone.rows("SHOW PRIVACY")}
    assert kinds[table] == "undeclared"


def test_an_exact_copy_does_not_inherit_a_public_tables_readers(alone):
    people, table = new_people(alone), new_name()
    alone.rows(f"CREATE PUBLIC TABLE {table} (id BIGINT)")
    copy = f"CREATE OR REPLACE TABLE {table} AS SELECT * FROM {people}"
    for statement in (copy, f"INSERT INTO {table} SELECT id FROM {people}"):
        result = alone.sql("SET pac_output = 'exact'", statement)
        assert "refused [policy]" in error(result, 3)
    alone.rows(f"ALTER TABLE {people} UNSET PU")
    assert refusal(alone, "admin", copy) == "policy"


def test_a_column_stays_protected_when_its_link_goes(alone):
    people, child = new_people(alone), new_name()
    user = alone.add_analyst(tables=people)
    alone.rows(
        f"CREATE TABLE {child} (p TEXT, PAC_LINK (p) REFERENCES {people} (phone))",
        f"DROP TABLE {child}",
    )
    query = f"SELECT phone FROM {people} GROUP BY 1"
    assert refusal(alone, user, query) == "protected-key"
    alone.rows(f"ALTER TABLE {people} DROP PROTECTED (phone)")
    assert alone.rows(query, user=user) == []


def test_protecting_one_column_opens_no_other_to_anyone(alone):
    people = new_people(alone, policy="")
    user = alone.add_analyst(tables=people)
    alone.rows(f"ALTER TABLE {people} ADD PROTECTED (pay)")
    assert (
        refusal(alone, user, f"SELECT DISTINCT flag FROM {people}") == "protected-key"
    )


def test_a_first_list_names_what_it_leaves_open(alone):
    result = alone.sql(
        f"ALTER TABLE {new_people(alone, policy='')} ADD PROTECTED (pay)"
    )
    assert "city, flag, phone" in result.stderr


@pytest.mark.parametrize(
    "change",
    ["DROP USER {user}", "REVOKE SELECT ON {view} FROM {user}"],
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_losing_access_ends_an_open_result(alone, admin, change):
    view, total = new_name(), 20_000_000
    fetch(admin, f"CREATE VIEW {view} AS SELECT * FROM range({total})")
    user, read = alone.add_analyst(tables=view), 0
    # The driver cannot close the statement of a user who is gone, and warns of that.
    with (
        suppress(dbapi.Error),
        alone.connect(user) as analyst,
        analyst.cursor() as cursor,
    ):
        cursor.execute(f"SELECT * FROM {view}")
        batches = cursor.fetch_record_batch()
        batches.read_next_batch()
        fetch(admin, change.format(user=user, view=view))
        with suppress(dbapi.Error, OSError, pa.ArrowException):
            for batch in batches:
                read += batch.num_rows
    # What the driver and the network had buffered is still read.
    assert read < total / 4
    assert records(admin, user)[0]["verdict"] in ("failed", "refused")


def test_a_tables_own_keys_and_endpoint_shut_out_the_servers():
    seen = {"own": [], "server": []}

    def listen(name: str) -> http.server.HTTPServer:
        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                seen[name].append(str(self.headers))
                self.send_error(403)

            do_HEAD = do_PUT = do_GET

            def log_message(self, *_):
                pass

        server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server

    with listen("own") as own, listen("server") as other:
        elsewhere = f"http://127.0.0.1:{other.server_port}"
        endpoint = f"'aws.endpoint' 'http://127.0.0.1:{own.server_port}'"
        create = (
            "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://b/t/' OPTIONS"
        )
        keys = "'aws.access_key_id' 'a', 'aws.secret_access_key' 'b'"
        variables = {
            "AWS_SESSION_TOKEN": "of-the-server",
            "AWS_ENDPOINT_URL_S3": elsewhere,
        }
        error(sql(f"{create} ({endpoint}, {keys})", env=variables))
        unsigned = f"{create} ({endpoint}, 'skip_signature' '0', 'metadata_endpoint' '{elsewhere}')"
        assert "credentials for s3://b" in error(sql(unsigned))
        own.shutdown()
        other.shutdown()
    assert seen["own"]
    assert not seen["server"]
    assert "of-the-server" not in str(seen)


def test_a_row_that_the_engine_repeats_is_one_unit(guarded, analyst):
    table = new_name()
    guarded.rows(
        f"CREATE TABLE {table} (g BIGINT)",
        *[f"INSERT INTO {table} SELECT -1 - value FROM range(3000)"] * 2,
        f"CREATE VIEW {table}_view AS SELECT * FROM {table}",
        f"GRANT SELECT ON {table}_view TO PUBLIC",
    )
    guarded.sql(f"ALTER TABLE {table} SET PUBLIC")
    # The union gives the subquery more partitions than any threshold has units.
    others = " UNION ALL ".join([f"SELECT g FROM {table}_view"] * 24)
    query = f"""SELECT DISTINCT phone, f FROM (SELECT id, max(phone) AS phone, sum(length(city)) AS f
        FROM people GROUP BY id) WHERE f NOT IN ({others})"""
    assert fetch(analyst, query) == []


def test_a_cast_key_is_the_same_unit(analyst):
    branches = [
        f"""SELECT max(phone) AS phone FROM people JOIN (SELECT
        arrow_cast(value, 'Decimal128(10, -{scale})') AS k FROM range(1)) ON id = k GROUP BY k"""
        for scale in range(1, 13)
    ]
    query = f"SELECT DISTINCT phone FROM ({' UNION ALL '.join(branches)})"
    with pytest.raises(dbapi.Error, match=r"refused \[function\]"):
        fetch(analyst, query)


@pytest.mark.parametrize("width", ["1e308", "1e9"])
@pytest.mark.parametrize(
    "call", ["median({})", "percentile_cont(0.5) WITHIN GROUP (ORDER BY {})"]
)
def test_a_median_is_not_one_persons_value(analyst, call, width):
    value = f"CASE WHEN id = 42 THEN pay ELSE s * {width} END"
    query = f"SELECT {call.format(value)} AS m FROM people, (VALUES (-1), (1)) v(s)"
    (row,) = fetch(analyst, query)
    assert row["m_stddev"] > 1e8


@pytest.mark.parametrize(
    "key",
    [
        "array_sort([0, 1], CASE WHEN flag THEN 'DESC' ELSE 'ASC' END)[1]",
        "to_char(DATE '2024-01-02', CASE WHEN flag THEN '%d' ELSE '%m' END)",
    ],
)
def test_a_function_reads_its_own_row(analyst, key):
    for first in (42, 43):
        query = f"SELECT DISTINCT {key} FROM people WHERE id >= {first} AND id < 500"
        assert len(fetch(analyst, query)) == 2


def test_a_result_holds_no_suppressed_key(analyst):
    key = "CASE WHEN phone LIKE 'phone 1_' THEN phone || ' is suppressed' ELSE city || repeat('x', 1000) END"
    with analyst.cursor() as cursor:
        cursor.execute(
            f"SELECT map([k], [1]) FROM (SELECT DISTINCT {key} AS k FROM people)"
        )
        table = cursor.fetch_arrow_table()
    sent = pa.BufferOutputStream()
    with pa.ipc.new_stream(sent, table.schema) as writer:
        writer.write_table(table)
    assert len(table) == 4
    assert b"suppressed" not in sent.getvalue().to_pybytes()


@pytest.mark.parametrize("term", ["439208192231179800", "CAST(1.7e307 AS DOUBLE)"])
def test_an_overflow_does_not_test_a_total(analyst, term):
    for person in (42, 43) * 3:
        query = f"SELECT sum({term}) AS s FROM people WHERE id > 1978 OR (id = {person} AND flag)"
        assert fetch(analyst, query)[0]["s"] is not None


def test_an_average_bounds_weight_times_deviation(analyst):
    # Fifty light units widen the values, and fifty heavy ones the weights.
    query = """SELECT avg(CASE WHEN id >= 1950 THEN 2000 * (id % 2) - 1000
            WHEN id = {0} AND flag THEN 1000 ELSE 0 END) AS a
        FROM people, generate_series(1, 200) s(r)
        WHERE (id >= 1950 AND r = 1) OR id = {0} OR id BETWEEN 100 AND 149"""
    with_flag, without = (fetch(analyst, query.format(id))[0] for id in (42, 43))
    assert with_flag["a_stddev"] <= 2 * without["a_stddev"]


CONSTANT_BUT_FOR_ONE = {
    "a total that looks like NULL": """SELECT sum(CAST(CASE WHEN {} THEN
        '-85070591730234615865843651857942052864' ELSE '0' END AS DECIMAL(38, 0))) AS a
        FROM people, (VALUES (1), (2)) v(s)""",
    "a maximum that rounds to the others": """SELECT max(CASE WHEN {} THEN 1.00000000000005e0 ELSE 1e0 END)
        AS a FROM people""",
    "a mirrored value in a variance": """SELECT var_pop(CASE WHEN {} THEN -1000000 ELSE 1000000 END)
        AS a FROM people""",
    "ties in a window": """SELECT avg(CASE WHEN n = m THEN 0 ELSE 1 END) AS a FROM (
        SELECT n, row_number() OVER (PARTITION BY id ORDER BY CASE WHEN {} THEN 9 - n ELSE 0 END) m
        FROM (SELECT id, flag, row_number() OVER (PARTITION BY id ORDER BY s) n
        FROM people, generate_series(1, 3) v(s)))""",
    "infinite totals": """SELECT avg(CASE WHEN {} THEN -1e308 ELSE 1e308 END) AS a
        FROM people, (VALUES (1), (2)) v(s)""",
}


@pytest.mark.parametrize("kind", CONSTANT_BUT_FOR_ONE)
def test_one_person_does_not_move_a_constant_group(analyst, kind):
    query = CONSTANT_BUT_FOR_ONE[kind]
    with_flag, without = (
        fetch(analyst, query.format(f"id = {id} AND flag")) for id in (42, 43)
    )
    assert with_flag == without
    # Without noise there is no bar.
    assert with_flag[0]["a"] is not None and with_flag[0]["a_stddev"] is None


def test_one_person_cannot_take_the_credit_for_every_distinct_value(guarded):
    query = """SELECT count(DISTINCT v) AS n FROM (SELECT id AS v FROM people
        UNION ALL SELECT value FROM people, range(2000) WHERE id = 42)"""
    for seed in range(3):
        worlds = guarded.rows(
            f"SET pac_seed = {seed}", "SET pac_output = 'worlds'", query
        )
        assert abs(sum(worlds[0]["n"]) / 64 - 2000) < 2


def test_a_failure_needs_no_row(analyst):
    query = """SELECT count(a) FROM (SELECT avg(arrow_cast(pay * 100000, 'Decimal128(10, -5)')) AS a
        FROM people WHERE id = {} AND flag GROUP BY id)"""
    for person in (42, 43):
        with pytest.raises(dbapi.Error, match=r"refused \[function\]"):
            fetch(analyst, query.format(person))


@pytest.mark.parametrize("ending", ["timeout", "kill", "crash"])
def test_a_query_pays_however_it_ends(tmp_path, ending):
    limit = "3s" if ending == "timeout" else "10m"
    with Scheduler(tmp_path, "--query-timeout", limit) as server:
        people = new_people(server)
        user = server.add_analyst("SET pac_level = 'strict'", people)
        slow = f"""SELECT count(*) FROM {people}, generate_series(1, 1000000000000) s(r)
            WHERE (id + r) % 7 > (SELECT count(*) + sum(pay) FROM {people})"""
        with server.connect() as admin, ThreadPoolExecutor(1) as pool:

            def spent() -> int:
                return fetch(admin, "SHOW BUDGET")[1]["spent"]

            answer = pool.submit(server.sql, slow, user=user)
            try:
                wait_until(lambda: spent() == 2, "the first release to be paid", 10)
                if ending == "kill":
                    fetch(
                        admin, f"KILL QUERY '{fetch(admin, 'SHOW QUERIES')[0]['id']}'"
                    )
                if ending != "crash":
                    error(answer.result(30))
            finally:
                admin.close()
                server.kill()
    audit = rows(sql("SHOW AUDIT", options=["--data-dir", tmp_path / "data"]))
    (record,) = [row for row in audit if row["user_name"] == user]
    code = {"timeout": "timeout", "kill": "cancelled", "crash": "unfinished"}[ending]
    assert (record["verdict"], record["code"], record["charge"]) == ("failed", code, 2)


@pytest.mark.parametrize(
    "padding",
    [f"/* {'x' * 9000} */", " " * 9000, f"WITH w AS (SELECT '{'x' * 9000}')"],
    ids=["comment", "spaces", "literal"],
)
def test_the_log_has_the_whole_query_and_its_parameters(alone, admin, padding):
    people = new_people(alone)
    user = alone.add_analyst(tables=people)
    query = f"SELECT count(*) FROM {people} WHERE phone <> ?"
    with alone.connect(user) as analyst:
        fetch(analyst, f"{padding} {query}", "phone 42")
        with pytest.raises(dbapi.Error, match="too-complex"):
            fetch(analyst, query, "x" * 600_000)
    assert records(admin, user)[1]["sql"].endswith(f"{query}\n-- $1 = 'phone 42'")


@pytest.mark.parametrize("lead", ["SELECT 1; ", "EXPLAIN ", "-- "])
def test_the_log_has_no_password(admin, lead):
    secret = secrets.token_hex(8)
    with suppress(dbapi.Error):
        fetch(admin, f"{lead}CREATE USER x PASSWORD '{secret}'\nSELECT 1")
    assert secret not in str(fetch(admin, "SHOW AUDIT"))


def test_free_statements_push_no_private_record_out(tmp_path):
    with Scheduler(tmp_path) as server:
        people = new_people(server)
        user = server.add_analyst(tables=people)
        server.rows(f"SELECT count(*) FROM {people}", *["SELECT 1"] * 30, user=user)
    # A scheduler trims the log when it starts.
    with (
        Scheduler(tmp_path, "--audit-max-records", 5) as server,
        server.connect() as admin,
    ):
        wait_until(lambda: len(records(admin, user)) < 10, "the log to be trimmed")
        audit = fetch(admin, "SHOW AUDIT")
    assert any(row["verdict"] == "private" for row in audit)
    assert any(row["sql"].startswith("GRANT") for row in audit)
    own = [
        row for row in audit if (row["user_name"], row["verdict"]) == (user, "public")
    ]
    assert sum(int(row["note"].split()[2]) if row["note"] else 1 for row in own) == 30


def test_a_late_failure_is_recorded_as_one(alone, admin):
    user = alone.add_analyst(tables=new_people(alone))
    late = "SELECT 1 / (value - 50000) FROM generate_series(1, 60000)"
    assert alone.sql(late, user=user).returncode == 1
    assert [row["verdict"] for row in records(admin, user)] == ["failed"]


def test_failed_sign_ins_and_restores_are_recorded(tmp_path):
    with Scheduler(tmp_path) as server:
        for user in ("admin", PASSWORD):
            error(server.sql("SELECT 1", user=user, password="wrong"))
    backup, copy = tmp_path / "backup.jsonl", tmp_path / "copy"
    assert run("backup", backup, "--data-dir", tmp_path / "data").returncode == 0
    assert run("restore", backup, "--data-dir", copy).returncode == 0
    audit = rows(sql("SHOW AUDIT", options=["--data-dir", copy]))
    assert "restore" in audit[0]["sql"]
    failed = [row["user_name"] for row in audit if row["code"] == "unauthenticated"]
    assert failed == ["", "admin"]
    assert PASSWORD not in json.dumps(audit)
