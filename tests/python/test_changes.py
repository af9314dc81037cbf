"""Statements that change a table's rows, files or columns."""

import json
import random
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from adbc_driver_flightsql import dbapi
from etcd_server import Etcd
from harness import Scheduler, error, failure, fetch, rows, sql, wait_until

EXACT = "SET pac_output = 'exact'"
PEOPLE = """
CREATE PU TABLE people (id BIGINT, city TEXT, pay DOUBLE, PAC_KEY (id), PROTECTED (pay));
CREATE TABLE visits (vid BIGINT, person BIGINT, ward TEXT, PAC_LINK (person) REFERENCES people (id));
CREATE TABLE bills (visit BIGINT, cost BIGINT, PAC_LINK (visit) REFERENCES visits (vid));
CREATE PUBLIC TABLE cities (name TEXT NOT NULL, size BIGINT);
INSERT INTO people SELECT value, 'c' || value % 2, value FROM generate_series(1, 200);
INSERT INTO visits SELECT value, 1 + value % 200, 'w' || value % 2 FROM generate_series(1, 400);
INSERT INTO bills SELECT value, 2 FROM generate_series(1, 400);
INSERT INTO cities VALUES ('c0', 1), ('c1', 2);
"""
VALUES = {
    "BIGINT": ["NULL", "3", "{} + 1", "{} % 7", "-{}"],
    "TEXT": ["NULL", "'it''s'", "left({} || 'x', 3)", "upper({})"],
    "DATE": ["NULL", "'2024-02-29'", "{} + 1"],
    "DECIMAL(9, 2)": ["NULL", "2", "1.25", "{} + 0.5"],
}


@pytest.fixture
def server(tmp_path) -> Iterator[Scheduler]:
    with Scheduler(tmp_path) as scheduler:
        scheduler.rows(PEOPLE)
        yield scheduler


def affected(connection, statement, *parameters):
    with connection.cursor() as cursor:
        cursor.executemany(statement, [parameters] if parameters else None)
        return cursor.rowcount


def stored_files(folder):
    return set(folder.glob("warehouse/*/**/*.parquet"))


class Statements:
    """Draws statements on a table t, of which k is the first column, and on a source s."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.columns = {"a": "BIGINT", "b": "TEXT"}

    def value(self, column, table=""):
        values = VALUES[self.columns[column]]
        usable = [own for own in values if table is not None or "{}" not in own]
        return self.random.choice(usable).format(f"{table}{column}")

    def settings(self, table=""):
        count = self.random.randint(1, len(self.columns))
        chosen = self.random.sample(list(self.columns), count)
        return ", ".join(f"{own} = {self.value(own, table)}" for own in chosen)

    def condition(self):
        n = self.random.randrange(60)
        column = self.random.choice(list(self.columns))
        return self.random.choice(
            [
                f"t.k = {n}",
                f"t.k BETWEEN {n} AND {n + 9}",
                f"t.k % 5 = {n % 5} AND t.{column} IS NULL",
                f"t.{column} <> {self.value(column, None)} AND t.k < {n}",
                f"t.k NOT IN (SELECT v FROM s WHERE k < {n}) AND t.k % 3 = 0",
                f"EXISTS (SELECT 1 FROM s x WHERE x.v = t.k AND x.k > {n}) AND t.k % 2 = 0",
                "t.k = (SELECT max(k) FROM t)",
            ]
        )

    def merge(self):
        n = self.random.randrange(60)
        clauses = [
            f"MATCHED AND s.v > {n} THEN DELETE",
            f"MATCHED AND t.k % 2 = 0 THEN UPDATE SET {self.settings('t.')}",
            f"MATCHED THEN UPDATE SET k = s.v, {self.settings('t.')}",
            "NOT MATCHED AND v % 3 = 0 THEN INSERT (k) VALUES (v)",
            f"NOT MATCHED THEN INSERT VALUES (s.k, {self.row()})",
            f"NOT MATCHED BY SOURCE AND t.k % 9 = {n % 9} THEN DELETE",
            f"NOT MATCHED BY SOURCE AND t.k < 20 THEN UPDATE SET {self.settings('t.')}",
        ]
        chosen = sorted(self.random.sample(range(len(clauses)), 3))
        source = f"(SELECT * FROM s WHERE k BETWEEN {n} AND {n + 15}) s"
        whens = " ".join(f"WHEN {clauses[index]}" for index in chosen)
        return f"MERGE INTO t USING {source} ON t.k = s.k {whens}"

    def row(self):
        return ", ".join(self.value(column, None) for column in self.columns)

    def alter(self):
        old = self.random.choice(list(self.columns))
        free = [name for name in "abcde" if name not in self.columns]
        kind = self.random.randrange(3)
        if not free or (kind == 0 and len(self.columns) > 1):
            del self.columns[old]
            return f"ALTER TABLE t DROP COLUMN {old}"
        new = self.random.choice(free)
        if kind == 1:
            self.columns = {
                new if name == old else name: own for name, own in self.columns.items()
            }
            return f"ALTER TABLE t RENAME COLUMN {old} TO {new}"
        self.columns[new] = self.random.choice(list(VALUES))
        return f"ALTER TABLE t ADD COLUMN {new} {self.columns[new]}"

    def draw(self):
        n = self.random.randrange(60)
        series = f"generate_series({n}, {n + 12}) g(n)"
        kinds = [
            (6, lambda: f"INSERT INTO t SELECT n, {self.row()} FROM {series}"),
            (2, lambda: f"DELETE FROM t WHERE {self.condition()}"),
            (1, lambda: f"DELETE FROM t USING s WHERE t.k = s.v AND s.k > {n + 20}"),
            (3, lambda: f"UPDATE t SET {self.settings()} WHERE {self.condition()}"),
            (1, lambda: f"UPDATE t SET k = v FROM s WHERE t.k = s.k AND v < {n}"),
            (3, self.merge),
            (2, self.alter),
            (1, lambda: "OPTIMIZE t"),
        ]
        weights, makers = zip(*kinds, strict=True)
        return self.random.choices(makers, weights)[0]()


@pytest.mark.parametrize(("executors", "steps"), [(0, 200), (1, 25)])
def test_random_statements_leave_the_rows_that_duckdb_has(
    tmp_path, request, executors, steps
):
    statements = Statements(request.config.getoption("--seed") + executors)
    model = duckdb.connect()
    with Scheduler(tmp_path, executors=executors) as server, server.connect() as admin:
        for statement in (
            "CREATE TABLE t (k BIGINT, a BIGINT, b TEXT)",
            "CREATE TABLE s AS SELECT n AS k, nullif(n * n % 61, 3) AS v FROM generate_series(0, 70) g(n)",
        ):
            model.execute(statement)
            fetch(admin, statement)
        for _ in range(steps):
            statement = statements.draw()
            count = affected(admin, statement)
            if not statement.startswith("OPTIMIZE"):
                expected = model.execute(statement).fetchone()
                assert count == (expected or [0])[0], statement
            everything = "SELECT * FROM t ORDER BY ALL"
            found = [tuple(row.values()) for row in fetch(admin, everything)]
            assert found == model.execute(everything).fetchall(), statement


def test_only_touched_files_go_and_a_reader_keeps_them(tmp_path):
    with Scheduler(tmp_path) as server, server.connect() as admin:
        server.rows("CREATE TABLE t AS SELECT 0 AS n")
        untouched = stored_files(tmp_path / "data")
        server.rows("INSERT INTO t SELECT * FROM generate_series(1, 200000)")
        before = stored_files(tmp_path / "data")
        with admin.cursor() as cursor:
            cursor.execute("SELECT n, repeat('x', 200) FROM t")
            reader = cursor.fetch_record_batch()
            first = reader.read_next_batch().num_rows
            server.rows("DELETE FROM t WHERE n > 0 AND n % 1000 > 0")
            assert before < stored_files(tmp_path / "data")
            assert first + reader.read_all().num_rows == 200_001
        assert server.rows("SELECT count(*) AS n, sum(n) AS s FROM t") == [
            {"n": 201, "s": 20_100_000}
        ]
        wait_until(
            lambda: (
                server.rows("VACUUM") == []
                and stored_files(tmp_path / "data") & before == untouched
            ),
            "the old file to go",
        )


def test_inserts_pile_up_few_files_and_optimize_leaves_one(tmp_path):
    options = ["--data-dir", tmp_path]
    inserts = [f"INSERT INTO t VALUES ({n})" for n in range(40)]
    rows(sql("CREATE TABLE t (n BIGINT)", *inserts, options=options))
    assert 1 < len(stored_files(tmp_path)) < 8
    found = rows(sql("OPTIMIZE t", "SELECT n FROM t", options=options))
    assert found == [{"n": n} for n in range(40)]
    assert len(stored_files(tmp_path)) == 1


def test_racing_schedulers_and_kill_9_lose_no_change_and_split_none(tmp_path):
    """Each statement adds 1 to the counter in all files, or adds a row."""

    def repeat(server, statement, done):
        with server.connect() as admin:
            try:
                while True:
                    done.append(affected(admin, statement))
            except dbapi.Error as failed:
                assert server.child.poll() is not None or "nvalid" not in str(failed)

    update = "UPDATE t SET n = n + 1 WHERE k > 0"
    merge = "MERGE INTO t USING (SELECT 0 AS z) s ON k > z WHEN MATCHED THEN UPDATE SET n = n + 1"
    updates, inserts = [], []
    rounds = 3
    with Etcd(tmp_path / "etcd") as etcd, ThreadPoolExecutor(4) as pool:
        flags = ("--etcd", etcd.url, "--warehouse", tmp_path / "warehouse")
        for number in range(rounds):
            with (
                Scheduler(tmp_path / "a", *flags) as one,
                Scheduler(tmp_path / "b", *flags) as other,
            ):
                if number == 0:
                    first = [f"INSERT INTO t VALUES ({k}, 0)" for k in (1, 2, 3)]
                    one.rows("CREATE TABLE t (k BIGINT, n BIGINT)", *first)
                goal = len(updates) + 8
                writers = [
                    pool.submit(repeat, one, update, updates),
                    pool.submit(repeat, other, merge, updates),
                    pool.submit(repeat, other, "INSERT INTO t VALUES (0, 0)", inserts),
                ]
                wait_until(lambda goal=goal: len(updates) >= goal, "some updates")
                for victim in (one, other):
                    time.sleep(random.Random(number).random() / 10)
                    victim.kill()
                for writer in writers:
                    writer.result(60)
        with Scheduler(tmp_path / "a", *flags) as one:
            counters = one.rows("SELECT n FROM t WHERE k > 0")
            [added] = one.rows("SELECT count(*) AS n FROM t WHERE k = 0")
    assert set(updates) == {3}
    assert counters == [counters[0]] * 3
    # A statement that was killed may have committed.
    assert 0 <= counters[0]["n"] - len(updates) <= 2 * rounds
    assert 0 <= added["n"] - len(inserts) <= rounds


def test_a_change_that_is_refused_names_its_cause_and_changes_nothing(server):
    server.rows(
        f"CREATE EXTERNAL TABLE far (n BIGINT) STORED AS CSV LOCATION '{server.folder}/data/warehouse/tables/'",
        "CREATE VIEW big AS SELECT name FROM cities WHERE size > 1",
        "CREATE VIEW rich AS SELECT id FROM people WHERE pay > 100",
        "CREATE VIEW both_ AS SELECT size FROM cities, bills",
    )
    refused = {
        "DELETE FROM far": "external table",
        "DELETE FROM big": "is a view",
        "DELETE FROM cities LIMIT 1": "LIMIT",
        "DELETE FROM cities RETURNING name": "RETURNING",
        "UPDATE cities SET sise = 1": "no column sise",
        "UPDATE cities SET size = 1, size = 2": "two values",
        "UPDATE cities SET name = NULL WHERE size = 2": "name",
        "UPDATE cities SET size = 1 / (size - 2)": "zero",
        "UPDATE cities SET size = n FROM (VALUES (1), (2)) v(n)": "several rows",
        "MERGE INTO cities USING (VALUES (1), (1)) v(n) ON size = n WHEN MATCHED THEN DELETE": "several rows",
        "DELETE FROM visits WHERE person IN (SELECT id FROM people)": "pac_output = 'exact'",
        "DELETE FROM visits USING rich WHERE person = id": "pac_output = 'exact'",
        "ALTER TABLE people DROP COLUMN id": "PAC_KEY",
        "ALTER TABLE visits DROP COLUMN vid": "PAC_LINK of bills",
        "ALTER TABLE visits DROP COLUMN person": "PAC_LINK of visits",
        "ALTER TABLE people RENAME TO persons": "privacy budget",
        "ALTER TABLE people RENAME COLUMN city TO pay": "already",
        "ALTER TABLE people RENAME COLUMN pay TO wage": "view rich",
        "ALTER TABLE cities DROP COLUMN name": "view big",
        "ALTER TABLE cities RENAME TO towns": "view big",
        "ALTER TABLE bills ADD COLUMN size INT": "view both_",
        "ALTER TABLE cities ADD COLUMN n INT DEFAULT 1": "UPDATE",
        "ALTER TABLE cities ADD COLUMN n INTERVAL": "cannot store",
        "ALTER TABLE far ADD COLUMN m INT": "REFRESH TABLE",
        "REFRESH TABLE cities": "not an external table",
    }
    files = stored_files(server.folder / "data")
    with server.connect() as admin:
        for statement, cause in refused.items():
            assert cause in failure(admin, statement), statement
        fetch(admin, EXACT)
        leak = "UPDATE cities SET size = (SELECT max(pay) FROM people)"
        assert "cities is public" in failure(admin, leak)
        assert stored_files(server.folder / "data") == files
        assert affected(admin, "DELETE FROM visits USING rich WHERE person = id") == 200
        resize = "UPDATE cities SET size = ? WHERE name = ?"
        assert affected(admin, resize, 7, "c0") == 1
        assert fetch(admin, "SELECT sum(size) AS n FROM cities") == [{"n": 9}]
    with server.connect(server.add_analyst(tables="cities")) as analyst:
        for statement in (
            "DELETE FROM cities",
            "OPTIMIZE cities",
            "DELETE FROM nowhere",
        ):
            assert "admin-only" in failure(analyst, statement)


def test_altered_tables_keep_their_policy_grants_and_answers(server):
    user = server.add_analyst()
    server.rows("CREATE LAYOUT ON people", "CACHE TABLE people")
    query = "SELECT city, sum(cost) AS s FROM people JOIN {} ON {} JOIN bills ON visit = {} GROUP BY 1 ORDER BY 1"
    before = server.rows(
        "SET pac_seed = 1", query.format("visits", "id = person", "vid")
    )
    server.rows(
        "ALTER TABLE people RENAME COLUMN id TO key",
        "ALTER TABLE people RENAME COLUMN pay TO wage",
        "ALTER TABLE people ADD COLUMN pay TEXT",
        "ALTER TABLE visits RENAME COLUMN vid TO sid",
        "ALTER TABLE visits RENAME person TO patient",
        "ALTER TABLE visits DROP COLUMN ward",
        "ALTER TABLE visits RENAME TO stays",
        "ALTER TABLE cities ADD COLUMN land TEXT",
    )
    after = query.format("stays", "key = patient", "sid")
    assert server.rows("SET pac_seed = 1", after) == before
    assert server.rows("REFRESH LAYOUT ON people", "SET pac_seed = 1", after) == before
    assert len(server.rows(after, user=user)) == 2
    assert len(server.rows("SELECT land FROM cities", user=user)) == 2
    for column in ("key", "wage", "pay"):
        grouped = f"SELECT {column}, count(*) FROM people GROUP BY 1"
        assert "protected" in error(server.sql(grouped, user=user), 3)

    server.rows("UPDATE people SET city = 'c0'", "DELETE FROM bills WHERE visit > 100")
    assert server.rows(EXACT, after) == [{"city": "c0", "s": 200}]
    for file in stored_files(server.folder / "data"):
        stored = pq.read_table(file)
        if "size" not in stored.column_names:
            assert not re.search("'(w1|c1)'", str(stored.to_pydict())), file


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            "ALTER TABLE cities RENAME TO towns; REVOKE SELECT ON towns FROM {}",
            "revoked",
        ),
        (
            "ALTER TABLE cities RENAME TO towns; ALTER TABLE towns UNSET PUBLIC",
            "public",
        ),
        (
            "ALTER TABLE people RENAME city TO town; ALTER TABLE people ADD PROTECTED (town)",
            "protected",
        ),
    ],
)
def test_a_new_name_hides_no_loss_of_access_from_a_running_query(server, change, cause):
    user = server.add_analyst()
    server.rows("INSERT INTO cities SELECT 'c', value FROM generate_series(1, 10000)")
    endless = "SELECT max(a.size + b.size + c.size) FROM cities a, cities b, cities c"
    query = f"SELECT count(*) FROM people WHERE pay < ({endless})"

    def has_begun():
        return server.rows("SHOW BUDGET", user=user)[0]["spent"]

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(server.sql, query, user=user)
        wait_until(lambda: running.done() or has_begun(), "the query to begin")
        server.rows(change.format(user))
        assert cause in error(running.result(60), 3)


def test_a_view_with_a_star_gains_a_column_but_never_another_meaning():
    tables = (
        "CREATE TABLE t AS SELECT 1 AS a, 2 AS b",
        "CREATE TABLE u AS SELECT 1 AS a",
        "CREATE VIEW every AS SELECT * FROM t",
    )
    listed = "SELECT count(*) AS n FROM information_schema.columns WHERE table_name = 'every'"
    assert rows(sql(*tables, "ALTER TABLE t ADD COLUMN c INT", listed)) == [{"n": 3}]
    assert "view every" in error(sql(*tables, "ALTER TABLE t DROP COLUMN b"))
    for view in (
        "SELECT a FROM t NATURAL JOIN u",
        "SELECT count(*) FROM (SELECT DISTINCT * FROM u)",
        "SELECT a FROM t WHERE EXISTS (SELECT 1 FROM u WHERE b = 2)",
    ):
        create = f"CREATE VIEW v AS {view}"
        assert "view v" in error(sql(*tables, create, "ALTER TABLE u ADD COLUMN b INT"))


@pytest.mark.parametrize("kind", ["parquet", "csv", "json"])
def test_refresh_takes_up_new_columns_protected(tmp_path, kind):
    def write(day, row):
        file = tmp_path / f"events/day={day}/rows.{kind}"
        file.parent.mkdir(parents=True)
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist([row]), file)
        elif kind == "json":
            file.write_text(json.dumps(row))
        else:
            file.write_text(f"{';'.join(row)}\n{';'.join(map(str, row.values()))}\n")

    options = ["--data-dir", tmp_path / "data"]
    write(1, {"id": 1, "page": "a"})
    create = f"CREATE EXTERNAL TABLE e STORED AS {kind} LOCATION '{tmp_path}/events/'"
    policy = ("ADD PAC_KEY (id)", "SET PU", "ADD PROTECTED (id)")
    rows(sql(create, *(f"ALTER TABLE e {own}" for own in policy), options=options))
    write(2, {"id": 2, "ms": 5, "page": "b"})
    assert "New columns of e: ms." in sql("REFRESH TABLE e", options=options).stderr
    assert rows(sql(EXACT, "SELECT * FROM e ORDER BY id", options=options)) == [
        {"id": 1, "page": "a", "ms": None, "day": 1},
        {"id": 2, "page": "b", "ms": 5, "day": 2},
    ]
    grouped = sql("SELECT ms, count(*) FROM e GROUP BY 1", options=options)
    assert "protected" in error(grouped, 3)
    assert "no new column" in sql("REFRESH TABLE e", options=options).stderr
