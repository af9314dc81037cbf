"""Tables on a real S3 server (SeaweedFS, on loopback), and lake layouts."""

import json
import os
import re
import secrets
import shutil
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import (
    Scheduler,
    error,
    fetch,
    free_port,
    need,
    rows,
    sql,
    tpch_statements,
    wait_until,
)
from mishaps import Link
from pyarrow import fs

pytestmark = pytest.mark.usefixtures("servers_capped")

KEY, SECRET = "pacflight", secrets.token_hex(20)

QUERIES = {
    "q1": """SELECT l_returnflag, l_linestatus, sum(l_quantity) AS quantity,
        sum(l_extendedprice * (1 - l_discount)) AS price, avg(l_discount) AS discount, count(*) AS n
        FROM lineitem WHERE l_shipdate <= DATE '1998-09-02' GROUP BY 1, 2 ORDER BY 1, 2""",
    "q6": """SELECT sum(l_extendedprice * l_discount) AS revenue FROM lineitem
        WHERE l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'
        AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24""",
    "q12": """SELECT l_shipmode,
        sum(CASE WHEN o_orderpriority IN ('1-URGENT', '2-HIGH') THEN 1 ELSE 0 END) AS high
        FROM orders JOIN lineitem ON o_orderkey = l_orderkey
        WHERE l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate
        AND l_shipdate < l_commitdate AND l_receiptdate >= DATE '1994-01-01'
        AND l_receiptdate < DATE '1995-01-01' GROUP BY 1 ORDER BY 1""",
}


def options(port: int, secret: str = SECRET) -> str:
    return (
        f"OPTIONS ('aws.endpoint' 'http://127.0.0.1:{port}', 'aws.region' 'us-east-1',"
        f" 'aws.access_key_id' '{KEY}', 'aws.secret_access_key' '{secret}')"
    )


@dataclass
class S3:
    port: int
    files: fs.S3FileSystem

    @property
    def variables(self) -> dict[str, str]:
        return {
            "AWS_ENDPOINT": f"http://127.0.0.1:{self.port}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
        }

    def put(self, path: str, content: bytes) -> None:
        with self.files.open_output_stream(path, compression=None) as stream:
            stream.write(content)


@pytest.fixture(scope="module")
def s3(tmp_path_factory: pytest.TempPathFactory, tpch: Path) -> Iterator[S3]:
    """A server with the bucket `lake`, and TPC-H in its folder `tpch`."""
    weed, folder = (
        need(shutil.which("weed"), "SeaweedFS's weed"),
        tmp_path_factory.mktemp("s3"),
    )
    identity = {
        "name": KEY,
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))
    services = ("master", "volume", "filer", "s3")
    ports = {
        f"{name}.{kind}": free_port()
        for name in services
        for kind in ("port", "port.grpc")
    }
    flags = {
        **ports,
        "dir": folder,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 32,
        "volume.minFreeSpace": 0,
        "s3": "true",
        "s3.port.iceberg": 0,
        "s3.config": folder / "keys.json",
    }
    with (folder / "weed.log").open("w") as log:
        command = [
            weed,
            "server",
            *(f"-{name}={value}" for name, value in flags.items()),
        ]
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    # Otherwise pyarrow's AWS library may ask a cloud's metadata address for defaults.
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    try:
        files = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=f"http://127.0.0.1:{ports['s3.port']}",
            allow_bucket_creation=True,
        )
        store = S3(ports["s3.port"], files)

        def is_writable() -> bool:
            assert process.poll() is None, (folder / "weed.log").read_text()
            with suppress(OSError):
                files.create_dir("lake")
                store.put("lake/probe", b"probe")
                return True
            return False

        wait_until(is_writable, "SeaweedFS")
        for file in tpch.glob("*/*.parquet"):
            store.put(f"lake/tpch/{file.relative_to(tpch)}", file.read_bytes())
        yield store
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory: pytest.TempPathFactory, s3: S3) -> Iterator[Scheduler]:
    """Two executors, which learn of the store only through the tables' options."""
    folder = tmp_path_factory.mktemp("cluster")
    with Scheduler(folder, "--log-level", "debug", executors=2) as scheduler:
        scheduler.rows(tpch_statements("s3://lake/tpch", options(s3.port)))
        yield scheduler


def parquet(table: pa.Table, compression: str = "snappy") -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression=compression)
    return sink.getvalue().to_pybytes()


def people(start: int = 0) -> bytes:
    ids = range(start, start + 1000)
    return parquet(pa.table({"id": ids, "pay": [id % 97 for id in ids]}))


def declare_people(cluster: Scheduler, table: str, port: int) -> str:
    """Returns an analyst who may read the table."""
    cluster.rows(
        f"CREATE EXTERNAL TABLE {table} STORED AS PARQUET"
        f" LOCATION 's3://lake/{table}/' {options(port)}",
        f"ALTER TABLE {table} ADD PAC_KEY (id)",
        f"ALTER TABLE {table} SET PU",
    )
    return cluster.add_analyst(tables=table)


def assert_fails_for(cells: int, cluster: Scheduler, user: str, query: str) -> None:
    message = error(cluster.sql(query, user=user))
    assert "failed while reading" in message
    assert ".parquet" not in message
    assert cluster.rows("SHOW BUDGET", user=user)[0]["spent"] == cells


def test_two_executors_on_s3_equal_the_local_run(cluster, tpch):
    script = ["SET pac_seed = 42", *QUERIES.values()]
    local = sql(tpch_statements(tpch), *script)
    assert len(rows(local)) == 4 + 1 + 2
    assert cluster.rows(*script) == rows(local)
    assert cluster.rows("SET pac_output = 'exact'", QUERIES["q6"])[0] not in rows(local)
    assert [row["tasks"] > 0 for row in cluster.rows("SHOW EXECUTORS")] == [True, True]


def test_a_layout_in_the_store_serves_executors_that_share_no_disk(s3, tpch, tmp_path):
    def stored() -> list[fs.FileInfo]:
        selector = fs.FileSelector("lake/laid_out/layouts", True, True)
        return [file for file in s3.files.get_file_info(selector) if file.is_file]

    script = ["SET pac_seed = 42", *QUERIES.values()]
    flags = ("--warehouse", "s3://lake/laid_out")
    with Scheduler(tmp_path, *flags, executors=2, env=s3.variables) as cluster:
        cluster.rows(tpch_statements("s3://lake/tpch"), "CREATE LAYOUT ON customer")
        (layout,) = cluster.rows("SHOW LAYOUTS")
        assert (layout["fresh"], layout["location"]) == (
            True,
            "s3://lake/laid_out/layouts",
        )
        assert layout["bytes"] == sum(
            file.size for file in stored() if file.extension == "parquet"
        )
        assert cluster.rows(*script) == rows(sql(tpch_statements(tpch), *script))
        plan = cluster.rows("SET pac_output = 'exact'", f"EXPLAIN {QUERIES['q12']}")
        assert "Shares: jobs=2" in str(plan)
        assert not list(tmp_path.rglob("*.parquet"))
        cluster.rows("DROP LAYOUT ON customer")
        wait_until(lambda: not stored(), "the layout's files to go")


def test_wrong_keys_are_reported_but_not_shown(cluster, s3):
    wrong = secrets.token_hex(20)
    create = (
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://lake/tpch/nation/'"
    )
    message = error(cluster.sql(f"{create} {options(s3.port, wrong)}"))
    assert "403" in message
    assert (
        wrong not in message + str(cluster.rows("SHOW AUDIT")) + cluster.log.read_text()
    )


def test_keys_that_have_gone_bad_cost_nothing(s3, tmp_path):
    s3.put("lake/rotated/0.parquet", people())
    with Scheduler(tmp_path, env=s3.variables) as server:
        server.rows(
            "CREATE EXTERNAL TABLE rotated STORED AS PARQUET LOCATION 's3://lake/rotated/'",
            "ALTER TABLE rotated ADD PAC_KEY (id)",
            "ALTER TABLE rotated SET PU",
        )
        user = server.add_analyst()
    with Scheduler(
        tmp_path, env={**s3.variables, "AWS_SECRET_ACCESS_KEY": "wrong"}
    ) as server:
        assert_fails_for(0, server, user, "SELECT sum(pay) FROM rotated")
        assert "403" in error(server.sql("SELECT sum(pay) FROM rotated"))


def test_a_missing_bucket_is_named(cluster, s3):
    create = "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://no-such-lake/t/'"
    assert "no-such-lake" in error(cluster.sql(f"{create} {options(s3.port)}"))


def test_a_truncated_file_is_named_to_the_admin_and_costs_one_cell(cluster, s3):
    s3.put("lake/cut/0.parquet", people())
    user = declare_people(cluster, "cut", s3.port)
    s3.put("lake/cut/half.parquet", people(1000)[:2000])
    assert_fails_for(1, cluster, user, "SELECT sum(pay) FROM cut")
    assert "half.parquet" in error(cluster.sql("SELECT sum(pay) FROM cut"))


def test_a_server_that_stops_mid_query_costs_one_cell(cluster, s3):
    s3.put("lake/lost/0.parquet", people())
    query = "SELECT sum(pay) FROM lost"
    with Link(s3.port) as link:

        def stop_in_a_body(request, reply):
            if not reply.startswith(b"HTTP/1.1 206"):
                return reply
            link.state = "reset"
            return reply[: reply.index(b"\r\n\r\n") + 20]

        user = declare_people(cluster, "lost", link.port)
        # The scheduler now has the footer, so the next read is an executor's.
        cluster.rows(query)
        link.filter = stop_in_a_body
        assert_fails_for(1, cluster, user, query)
        assert link.state == "reset"
        assert "127.0.0.1" in error(cluster.sql(query))
    assert len(cluster.rows(QUERIES["q6"])) == 1


def declare_numbers(name: str, port: int) -> str:
    return f"CREATE EXTERNAL TABLE {name} STORED AS CSV LOCATION 's3://lake/{name}/' {options(port)}"


def numbers(count: int) -> bytes:
    return b"n\n" + b"".join(b"%d\n" % number for number in range(count))


def test_slow_and_busy_stores_are_waited_for(s3, tmp_path):
    s3.put("lake/slow/0.csv", numbers(200_000))
    s3.put("lake/busy/0.csv", numbers(10))
    busy = b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
    with (
        Scheduler(tmp_path) as server,
        Link(s3.port) as slow,
        Link(s3.port) as refusing,
        ThreadPoolExecutor(1) as pool,
    ):
        server.rows(
            declare_numbers("slow", slow.port), declare_numbers("busy", refusing.port)
        )
        pauses = iter([0] * 5 + [11] * 3)
        slow.filter = lambda request, reply: (
            time.sleep(next(pauses, 0) if len(reply) > 9999 else 0) or reply
        )
        download = pool.submit(server.rows, "SELECT count(n) AS n FROM slow")
        until = time.monotonic() + 5
        refusing.filter = lambda request, reply: (
            busy if time.monotonic() < until else reply
        )
        assert server.rows("SELECT count(n) AS n FROM busy") == [{"n": 10}]
        assert download.result() == [{"n": 200_000}] and next(pauses, None) is None


def test_a_key_with_two_slashes_does_not_hide_the_table(s3, tmp_path):
    s3.put("lake/slashes/0.csv", numbers(10))
    entry = b"<Contents><Key>slashes//odd/</Key><LastModified>2020-01-01T00:00:00Z</LastModified><Size>0</Size></Contents>"

    def with_odd_key(request, reply):
        head, _, body = reply.partition(b"\r\n\r\n")
        body = body.replace(b"<Contents>", entry + b"<Contents>", 1)
        return (
            re.sub(rb"Content-Length: \d+", b"Content-Length: %d" % len(body), head)
            + b"\r\n\r\n"
            + body
            if entry in body
            else reply
        )

    with Link(s3.port) as link:
        link.filter = with_odd_key
        assert rows(
            sql(
                declare_numbers("slashes", link.port),
                "SELECT count(*) AS n FROM slashes",
            )
        ) == [{"n": 10}]


def test_a_file_that_is_replaced_while_it_is_read_gives_no_answer(s3, tmp_path):
    s3.put("lake/moving/0.csv", numbers(10))
    with Scheduler(tmp_path) as server, Link(s3.port) as link:
        server.rows(declare_numbers("moving", link.port))
        replacements = [numbers(10).replace(b"9", b"0")]

        def replace_after_listing(request, reply):
            if b"<Contents>" in reply and replacements:
                s3.put("lake/moving/0.csv", replacements.pop())
            return reply

        link.filter = replace_after_listing
        assert "was replaced" in server.sql("SELECT sum(n) FROM moving").stderr
        assert server.rows("SELECT sum(n) AS n FROM moving") == [{"n": 36}]


def test_a_copy_that_is_stopped_leaves_no_upload_open(s3, tmp_path):
    seen = set()

    def note(request, reply):
        seen.update(re.findall(rb"(POST|DELETE) /lake/copied\S*upload", request))
        return reply

    with (
        Scheduler(tmp_path) as server,
        Link(s3.port) as link,
        ThreadPoolExecutor(1) as pool,
    ):
        link.filter = note
        endless = "SELECT repeat('x', 999) FROM range(1000000000)"
        copy = pool.submit(
            server.sql,
            f"COPY ({endless}) TO 's3://lake/copied.csv' {options(link.port)}",
        )
        wait_until(lambda: b"POST" in seen or copy.done(), "the upload to begin")
        server.rows(f"KILL QUERY '{server.rows('SHOW QUERIES')[0]['id']}'")
        assert "cancelled" in error(copy.result())
        wait_until(lambda: b"DELETE" in seen, "the upload to be aborted")


def test_secrets_are_never_shown(cluster, s3):
    create = (
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://lake/tpch/nation/'"
    )
    statements = [
        f"{create} {options(s3.port)} oops",
        f"{create} OPTIONS ('aws.endpoint' 'http://127.0.0.1:{s3.port}', 'key' = '{SECRET}')",
        f"{create} {options(s3.port).replace('region', 'regoin')}",
        "SHOW CREATE TABLE orders",
        "SHOW TABLES",
        "SHOW ALL",
        "EXPLAIN SELECT count(*) FROM orders",
        "EXPLAIN SELECT n_name FROM nation",
        "EXPLAIN ANALYZE SELECT n_name FROM nation",
        "SHOW AUDIT",
    ]
    results = [cluster.sql(statement) for statement in statements]
    assert "CREATE EXTERNAL TABLE" in results[-1].stdout
    logs = [process.log.read_text() for process in (cluster, *cluster.executors)]
    for text in [result.stdout + result.stderr for result in results] + logs:
        assert SECRET not in text
        assert SECRET.encode().hex() not in text


def test_a_warehouse_on_s3_serves_a_cluster_and_survives_a_restart(s3, tmp_path):
    flags = ("--warehouse", "s3://lake/warehouse")
    with Scheduler(tmp_path, *flags, executors=1, env=s3.variables) as server:
        server.rows(
            "CREATE PU TABLE staff (id BIGINT, pay BIGINT, PAC_KEY (id))",
            "INSERT INTO staff SELECT value, value % 10 FROM generate_series(1, 1000)",
        )
        script = ("SET pac_seed = 1", "SELECT sum(pay) AS pay FROM staff")
        before = server.rows(*script)
    stored = s3.files.get_file_info(fs.FileSelector("lake/warehouse", recursive=True))
    assert any(file.path.endswith(".parquet") for file in stored)
    assert not list((tmp_path / "data").rglob("*.parquet"))
    with Scheduler(tmp_path, *flags, env=s3.variables) as server:
        assert server.rows(*script) == before
        assert server.rows("SET pac_output = 'exact'", script[1]) == [{"pay": 4500}]


def test_hive_partitions_globs_and_new_files(cluster, s3):
    def put(year: int, name: str, content: bytes) -> None:
        s3.put(f"lake/sales/year={year}/{name}", content)

    for year, compression in [(2021, "gzip"), (2022, "zstd"), (2023, "brotli")]:
        put(year, "a.parquet", parquet(pa.table({"n": [year - 2020]}), compression))
    put(2022, "b.parquet", parquet(pa.table({"n": [10]}), "lz4"))
    put(2022, "_SUCCESS", b"")
    with cluster.connect() as admin:
        for table, path in [("sales", "sales/"), ("firsts", "sales/*/a.parquet")]:
            fetch(
                admin,
                f"CREATE EXTERNAL TABLE {table} STORED AS PARQUET"
                f" LOCATION 's3://lake/{path}' {options(s3.port)}",
            )
        totals = fetch(
            admin, "SELECT year, sum(n) AS n FROM sales GROUP BY 1 ORDER BY 1"
        )
        assert [(row["year"], row["n"]) for row in totals] == [
            (2021, 1),
            (2022, 12),
            (2023, 3),
        ]
        assert fetch(admin, "SELECT sum(n) AS n FROM firsts") == [{"n": 6}]

        put(2024, "a.parquet", parquet(pa.table({"n": [4], "extra": ["new"]})))
        assert fetch(admin, "SELECT * FROM sales WHERE year = 2024") == [
            {"n": 4, "year": 2024}
        ]

    # A query that is pruned to other folders never opens a file that no longer fits.
    put(2025, "odd.parquet", parquet(pa.table({"n": ["five"]})))
    assert cluster.rows("SELECT sum(n) AS n FROM sales WHERE year < 2023") == [
        {"n": 13}
    ]
    assert "odd.parquet" in error(cluster.sql("SELECT sum(n) FROM sales"))


def test_executors_read_compressed_text_from_s3(cluster, s3):
    s3.put(
        "lake/text/a.csv.gz",
        pa.compress(b"id;pay\n1;1,5\n2;2,25\n", "gzip", asbytes=True),
    )
    s3.put(
        "lake/text/b.csv.zst", pa.compress(b"id;pay\n3;4,25\n", "zstd", asbytes=True)
    )
    create = f"CREATE EXTERNAL TABLE pay STORED AS CSV LOCATION 's3://lake/text/' {options(s3.port)}"
    assert cluster.rows(create, "SELECT sum(pay) AS pay FROM pay") == [{"pay": 8}]
