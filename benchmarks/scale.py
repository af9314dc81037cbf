"""Times statements on a store of the usual size and on one ten times as large.

Both schedulers run at once and get each statement in turn. It fails if a median more than doubles.
"""

import argparse
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from adbc_driver_flightsql import dbapi

TABLES, USERS, INSERTS, RECORDS = 200, 30, 2_000, 10_000
ROUNDS = 61
PASSWORD = secrets.token_hex(12)
# In this order they leave the store as they found it. A # stands for the round.
STATEMENTS = [
    "SELECT 1",
    "SELECT count(*) FROM people WHERE x <> #",
    "INSERT INTO log VALUES (#)",
    "CREATE TABLE fresh (id BIGINT, x BIGINT)",
    "ALTER TABLE fresh ADD PAC_LINK (id) REFERENCES people (id)",
    "ALTER TABLE fresh ADD PROTECTED (x)",
    "CREATE VIEW seen AS SELECT * FROM fresh",
    "CREATE USER guest PASSWORD 'guest'",
    "ALTER USER guest BUDGET 5",
    "GRANT SELECT ON fresh TO guest",
    "REVOKE SELECT ON fresh FROM guest",
    "DROP USER guest",
    "DROP VIEW seen",
    "DROP TABLE fresh",
    "ALTER SYSTEM SET pac_max_cells = 100#",
    "SHOW AUDIT LIMIT 1",
    "SHOW AUDIT",
    "SHOW QUERIES",
    "SHOW USERS",
    "SHOW BUDGET",
    "SHOW PRIVACY BUDGET",
    "SHOW TABLES",
    "SHOW PRIVACY",
    "SHOW GRANTS",
]


def write_audit_log(file: Path, records: int) -> None:
    """A backup of nothing else, since so many statements would take long."""
    now = time.time_ns() // 1000
    lines: list[object] = [
        {"pacflight_backup": 1, "store_format": 4, "entries": records}
    ]
    for number in range(records):
        at = now - number * 1_000_000
        record = {
            "time": at,
            "id": f"{number:012}",
            "user": "admin",
            "sql": "SELECT 1",
            "verdict": "public",
            "charge": 0,
        }
        lines.append({"key": f"audit-free/{at:020}-{number:012}", "value": record})
    file.write_text("".join(json.dumps(line) + "\n" for line in lines))


def run(cursor: dbapi.Cursor, statement: str) -> float:
    started = time.perf_counter()
    cursor.execute(statement)
    cursor.fetch_arrow_table()
    return time.perf_counter() - started


@contextmanager
def filled(binary: Path, etcd: str | None, scale: int) -> Iterator[dbapi.Cursor]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store = ["--data-dir", str(folder / "data")]
        store += ["--etcd", etcd, "--etcd-prefix", f"/{folder.name}"] if etcd else []
        write_audit_log(folder / "backup", scale * RECORDS)
        subprocess.run(
            [binary, "restore", folder / "backup", *store],
            check=True,
            capture_output=True,
        )
        scheduler = subprocess.Popen(
            [
                binary,
                "scheduler",
                *store,
                "--listen=127.0.0.1:0",
                "--log-level=error",
                "--audit-max-records=1000000",
                "--exit-with-stdin",
            ],
            env=os.environ | {"PACFLIGHT_ADMIN_PASSWORD": PASSWORD},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        output = stack.enter_context(scheduler).stdout
        assert output
        login = {"username": "admin", "password": PASSWORD}
        connection = stack.enter_context(
            dbapi.connect(
                output.readline().split()[-1], db_kwargs=login, autocommit=True
            )
        )
        cursor = stack.enter_context(connection.cursor())
        for statement in [
            "CREATE PU TABLE people (id BIGINT, x BIGINT, PAC_KEY (id))",
            "INSERT INTO people SELECT value, value % 5 FROM range(1000)",
            "CREATE PUBLIC TABLE log (n BIGINT)",
            *(f"CREATE USER u{n} PASSWORD '{PASSWORD}'" for n in range(scale * USERS)),
            *(
                f"CREATE TABLE t{n} (id BIGINT, a TEXT, b DATE, c DOUBLE, PAC_LINK (id) REFERENCES people (id))"
                for n in range(scale * TABLES)
            ),
            "GRANT SELECT ON ALL TABLES TO u0",
            *(f"INSERT INTO log VALUES ({n})" for n in range(scale * INSERTS)),
        ]:
            run(cursor, statement)
        yield cursor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/pacflight"))
    parser.add_argument("--etcd", help="an etcd to use, and leave keys in")
    arguments = parser.parse_args()
    times: dict[str, list[list[float]]] = {text: [] for text in STATEMENTS}
    with (
        filled(arguments.binary, arguments.etcd, 1) as usual,
        filled(arguments.binary, arguments.etcd, 10) as large,
    ):
        for number in range(ROUNDS):
            for text, pairs in times.items():
                pairs.append(
                    [
                        run(cursor, text.replace("#", str(number)))
                        for cursor in (usual, large)
                    ]
                )
    print("| statement | usual, ms | ten times, ms | ratio |\n|---|--:|--:|--:|")
    ratios = {}
    for text, pairs in times.items():
        small, big = (median(own) for own in zip(*pairs, strict=True))
        ratios[text] = big / small
        print(
            f"| `{text}` | {small * 1000:.1f} | {big * 1000:.1f} | {ratios[text]:.2f} |"
        )
    sys.exit(any(ratios[text] > 2 for text in STATEMENTS))


if __name__ == "__main__":
    main()
