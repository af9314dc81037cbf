"""Tables that pacflight stores itself."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from adbc_driver_flightsql import dbapi
from harness import Scheduler, error, fetch, rows, sql, wait_until

EXAMPLE = """
CREATE PU TABLE people (id BIGINT, city TEXT, pay DOUBLE, PAC_KEY (id), PROTECTED (pay));
CREATE TABLE visits (person BIGINT, cost DOUBLE, PAC_LINK (person) REFERENCES people (id));
INSERT INTO people VALUES (1, 'Oslo', 100), (2, 'Rome', 200);
INSERT INTO people SELECT value, CASE WHEN value % 2 = 1 THEN 'Oslo' ELSE 'Rome' END, value % 50
    FROM generate_series(3, 2000);
INSERT INTO visits SELECT value % 2000 + 1, 2.5 FROM generate_series(1, 6000);
"""
EXACT = "SET pac_output = 'exact'"
BY_CITY = """SELECT city, count(*) AS n FROM people JOIN visits ON person = id
GROUP BY city ORDER BY city"""


@pytest.fixture(scope="module")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Scheduler]:
    with Scheduler(tmp_path_factory.mktemp("managed")) as scheduler:
        scheduler.rows(EXAMPLE)
        yield scheduler


def test_the_papers_example_on_a_cluster_and_across_a_restart(tmp_path):
    seeded, exact = (
        ("SET pac_seed = 3", BY_CITY),
        [{"city": c, "n": 3000} for c in ("Oslo", "Rome")],
    )
    with Scheduler(tmp_path, executors=2) as cluster:
        cluster.rows(EXAMPLE)
        user = cluster.add_analyst()
        assert cluster.rows(EXACT, BY_CITY) == exact
        noised, answer = cluster.rows(*seeded), cluster.rows(BY_CITY, user=user)
        assert noised != exact
        assert noised == [
            {"city": row["city"], "n": pytest.approx(3000, rel=0.9)} for row in exact
        ]
    assert rows(sql(*seeded, options=["--data-dir", tmp_path / "data"])) == noised
    with Scheduler(tmp_path, executors=1) as cluster:
        assert cluster.rows(*seeded) == noised
        assert cluster.rows(BY_CITY, user=user) == answer
        assert cluster.rows("SHOW BUDGET", user=user)[0]["spent"] == 2
        assert "owned-root" in error(cluster.sql("SELECT * FROM visits", user=user), 3)
        cluster.rows("INSERT INTO visits VALUES (1, 1.0)")
        assert cluster.rows(EXACT, BY_CITY)[0]["n"] == 3001
        cluster.rows(BY_CITY, user=user)
        assert cluster.rows("SHOW BUDGET", user=user)[0]["spent"] == 4


def test_create_table_as_copies_private_rows_only_when_exact(server):
    create = "CREATE TABLE copied AS SELECT id, pay FROM people"
    assert "refused [" in error(server.sql(create), 3)
    assert server.rows(EXACT, create, "SELECT count(*) AS n FROM copied") == [
        {"n": 2000}
    ]


def test_copy_writes_files(server, tmp_path):
    server.rows(EXACT, f"COPY ({BY_CITY}) TO '{tmp_path}/out.parquet'")
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == server.rows(
        EXACT, BY_CITY
    )
    server.rows(EXACT, f"COPY ({BY_CITY}) TO '{tmp_path}/out.csv'")
    assert (tmp_path / "out.csv").read_text() == "city,n\nOslo,3000\nRome,3000\n"


def test_copy_runs_its_query_as_it_was_written(server, tmp_path):
    server.rows(f"COPY (SELECT 'a''''b' AS a, - -1 AS b) TO '{tmp_path}/out.csv'")
    assert (tmp_path / "out.csv").read_text() == "a,b\na''b,1\n"


def test_a_linked_table_cannot_turn_public_by_accident(server):
    for statement in ("DROP TABLE people", "ALTER TABLE people UNSET PU"):
        assert "refused [policy]" in error(server.sql(statement), 3)


def test_a_write_that_fails_midway_leaves_nothing(server):
    server.rows("CREATE TABLE whole (n BIGINT)", "INSERT INTO whole VALUES (1)")
    failing = "SELECT 1 / (value - 50000) AS n FROM generate_series(1, 60000)"
    error(server.sql(f"INSERT INTO whole {failing}"))
    error(server.sql(f"CREATE TABLE half AS {failing}"))
    assert "no table half" in error(server.sql("SELECT * FROM half"))

    def batches() -> Iterator[pa.RecordBatch]:
        yield pa.record_batch({"n": range(10_000)})
        raise OSError("the client's source broke")

    source = pa.RecordBatchReader.from_batches(pa.schema({"n": pa.int64()}), batches())
    with (
        server.connect() as admin,
        admin.cursor() as cursor,
        pytest.raises((dbapi.Error, OSError)),
    ):
        cursor.adbc_ingest("whole", source, mode="append")
    wait_until(lambda: not server.rows("SHOW QUERIES"), "the ingest to end")
    assert server.rows("SELECT count(*) AS n FROM whole") == [{"n": 1}]


def test_kill_9_during_a_write_leaves_the_table_as_it_was(tmp_path):
    def stored_bytes() -> int:
        files = (tmp_path / "data/warehouse/tables").rglob("*")
        return sum(file.stat().st_size for file in files if file.is_file())

    with ThreadPoolExecutor(1) as pool, Scheduler(tmp_path) as server:
        server.rows("CREATE TABLE t (n BIGINT)", "INSERT INTO t VALUES (1), (2)")
        before = stored_bytes()
        endless = "INSERT INTO t SELECT value * 2654435761 FROM generate_series(1, 1000000000)"
        write = pool.submit(server.sql, endless)
        wait_until(
            lambda: stored_bytes() > before, "part of the write to reach the disk"
        )
        server.kill()
        error(write.result(30))
    with Scheduler(tmp_path) as server:
        assert stored_bytes() == before
        server.rows("INSERT INTO t VALUES (3)")
        assert server.rows("SELECT n FROM t ORDER BY n") == [
            {"n": 1},
            {"n": 2},
            {"n": 3},
        ]


def test_kill_9_keeps_every_confirmed_write_and_no_partial_one(tmp_path):
    confirmed = []

    def write(admin: dbapi.Connection) -> None:
        while True:
            fetch(
                admin,
                f"INSERT INTO t SELECT {len(confirmed)} FROM generate_series(1, 100)",
            )
            confirmed.append(len(confirmed))

    with (
        ThreadPoolExecutor(1) as pool,
        Scheduler(tmp_path) as server,
        server.connect() as admin,
    ):
        fetch(admin, "CREATE TABLE t (batch BIGINT)")
        writer = pool.submit(write, admin)
        wait_until(lambda: len(confirmed) >= 5 or writer.done(), "five writes")
        server.kill()
        assert isinstance(writer.exception(30), dbapi.Error)
    with Scheduler(tmp_path) as server:
        found = server.rows("SELECT batch, count(*) AS n FROM t GROUP BY 1 ORDER BY 1")
    assert {row["n"] for row in found} == {100}
    assert [row["batch"] for row in found] in (confirmed, [*confirmed, len(confirmed)])
