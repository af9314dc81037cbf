"""Seeded fuzzers over our own parsers, and over deep or wide SQL. Payloads have theirs in `pac/core`.

With --fuzz-seconds, on a release build, no case may take over a second or 256 MiB.
"""

import itertools
import json
import random
import re
import shutil
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
import sql_shapes
from adbc_driver_flightsql import dbapi
from harness import REPOSITORY, Scheduler, fetch, run, sql
from mishaps import MIB, capped, memory, processor_seconds

ODD_WORDS = [
    "(",
    ")",
    ",",
    "'",
    '"',
    "''",
    "-1",
    "0",
    "9" * 40,
    "1e999",
    "NULL",
    "?",
    "$0",
    "$99999999999",
    ".",
    "*",
    "é",
    "\ufeff",
    "/*",
    "--",
    "[",
    "::",
]
ODD_BYTES = [
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b" ",
    b"-",
    b"9" * 50,
    b"1e999",
    b"sep=",
    b"\\",
    b"31/12/99",
    b"\xe2\x82",
]
ODD_VALUES = [
    None,
    "",
    "..",
    "x",
    -1,
    0,
    2**63,
    2**64 - 1,
    1e308,
    [],
    {},
    True,
    ["x"],
    [[-(2**31), 2**64 - 1]],
]
CSV_FILES = [
    b'id,name,pay,day\n1,Ann,10.5,2024-01-31\n2,"Bo, jr.",,2024-02-01\n3,"a ""b""\nc",7,\n',
    b"Report\r\n\r\nId;Betrag;Tag\r\n1;1.234,50;31.01.2024\r\n2;3,00;01.02.2024\r\nTotal;1.237,50;\r\n",
    b"a\tb\tc\ntrue\t$1,200.00\t1/2/2024 10:00 PM\nfalse\t(5%)\t13/2/2024 01:00 AM\n",
    "x|y\nZürich|2024-01-01T10:00:00+02:00\n".encode("utf-16"),
]


def mutated(rng, parts, odd):
    parts = list(parts)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(parts) + 1)
        end = start + rng.choice([0, 1, 1, 3, 20])
        parts[start:end] = rng.choice(
            [
                [],
                [rng.choice(odd)],
                [rng.choice(odd)],
                parts[start:end] * int(1000 ** rng.random()),
            ]
        )[:20_000]
    return parts


class Fuzzer:
    def __init__(self, request):
        self.name = request.node.name
        self.rng = random.Random(request.config.option.seed)
        self.seconds = request.config.option.fuzz_seconds
        self.slowest = self.largest = self.count = 0

    def cases(self, in_ci):
        end = time.monotonic() + self.seconds
        for self.count in itertools.count():
            if self.count >= in_ci and time.monotonic() > end:
                break
            yield self.rng
        print(
            f"{self.name}: {self.count} cases, at most {self.slowest:.2f} s and {self.largest // MIB} MiB"
        )

    def check(self, case, action, server=None):
        """Returns the error's text, if any. A server's time is the processor's, which other load does not stretch."""
        clock = partial(processor_seconds, server) if server else time.monotonic
        if server:
            Path(f"/proc/{server.child.pid}/clear_refs").write_text("5")
        before, started, message = memory(server) if server else 0, clock(), ""
        try:
            action()
        except (dbapi.Error, OSError) as error:
            message = str(error)
        seconds = clock() - started
        grown = memory(server, "VmHWM") - before if server else 0
        self.slowest, self.largest = (
            max(self.slowest, seconds),
            max(self.largest, grown),
        )
        assert "panicked" not in message and not (server and server.child.poll()), case[
            :2000
        ]
        assert not self.seconds or (seconds <= 1 and grown <= 256 * MIB), (
            seconds,
            grown // MIB,
            message[:200],
            len(case),
            case[:2000],
        )
        return message


@pytest.fixture
def fuzzer(request):
    return Fuzzer(request)


@pytest.fixture
def server(tmp_path, fuzzer):
    with (
        Scheduler(tmp_path, "--memory-limit", "512MiB") as scheduler,
        capped(scheduler, mebibytes=1500, seconds=fuzzer.seconds + 200),
    ):
        scheduler.rows(sql_shapes.TABLES)
        yield scheduler
    assert "panicked" not in scheduler.log.read_text()


def test_statements(fuzzer, server):
    scripts = "\n".join(
        file.read_text() for file in sorted((REPOSITORY / "tests/sql").glob("*.slt"))
    )
    pages = "\n".join(
        file.read_text() for file in sorted((REPOSITORY / "docs").glob("*.md"))
    )
    texts = re.findall(
        r"^(?:statement|query).*\n(.{1,400})", scripts, re.MULTILINE
    ) + re.findall(r"^([A-Z]{3,} .*);", pages, re.MULTILINE)
    by_verb = {}
    for text in texts:
        by_verb.setdefault(
            tuple(text.split()[:2]) if text[:6] != "SELECT" else (), []
        ).append(re.findall(r"'[^']*'|\w+|\S", text))
    kinds = list(by_verb.values())
    words = ODD_WORDS * 20 + sorted(
        {word for kind in kinds for text in kind for word in text if word.isupper()}
    )
    with server.connect() as admin, admin.cursor() as cursor:
        for rng in fuzzer.cases(500):
            statement = " ".join(mutated(rng, rng.choice(rng.choice(kinds)), words))
            # Preparing parses and plans. It runs nothing, so no file or address in a statement is used.
            fuzzer.check(
                statement, lambda text=statement: cursor.adbc_prepare(text), server
            )


def test_deep_and_wide_queries(fuzzer, server):
    with (
        server.connect(server.add_analyst()) as guarded,
        server.connect(server.add_analyst(level=None)) as dp,
    ):
        for rng in fuzzer.cases(8):
            statement, analyst = (
                "EXPLAIN " + sql_shapes.generate(rng),
                rng.choice([guarded, dp]),
            )
            with analyst.cursor() as cursor:
                cursor.adbc_statement.set_sql_query(statement)
                fuzzer.check(statement, cursor.adbc_statement.execute_update, server)


def test_csv_files(fuzzer, server, tmp_path):
    file = tmp_path / "fuzzed.csv"
    with server.connect() as admin:

        def read():
            fetch(
                admin,
                f"CREATE OR REPLACE EXTERNAL TABLE fuzzed STORED AS CSV LOCATION '{file}'",
            )
            with admin.cursor() as cursor:
                cursor.execute("SELECT * FROM fuzzed")
                cursor.fetch_arrow_table().validate(full=True)

        for rng in fuzzer.cases(100):
            content = b"".join(
                mutated(
                    rng, (bytes([byte]) for byte in rng.choice(CSV_FILES)), ODD_BYTES
                )
            )
            file.write_bytes(content)
            assert "internal error" not in fuzzer.check(content, read, server), content


def with_odd_value(rng, value):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = with_odd_value(rng, value[key])
    return value


def test_backups(fuzzer, tmp_path):
    sound = (REPOSITORY / "tests/formats/2/backup").read_bytes()
    entries = json.loads(sound.split(b"\n")[0])["entries"]
    file, folder = tmp_path / "backup", ("--data-dir", tmp_path / "data")

    def restore_and_use():
        results = [run("restore", file, *folder)]
        if results[0].returncode == 0:
            results.append(
                sql(
                    "SHOW PRIVACY",
                    "SHOW BUDGET",
                    "SHOW PRIVACY BUDGET",
                    "SHOW AUDIT",
                    "SELECT count(*) FROM people",
                    options=folder,
                )
            )
        for result in results:
            assert result.returncode in (0, 1, 3) and "panicked" not in result.stderr, (
                result.stderr,
                content[:9000],
            )

    for rng in fuzzer.cases(20):
        if rng.random() < 0.2:
            content = b"".join(
                mutated(rng, (bytes([byte]) for byte in sound), ODD_BYTES)
            )
        else:
            # Version 1 has no hash, so its damage reaches the store.
            lines = [json.loads(line) for line in sound.split(b"\n")[: entries + 1]]
            lines[0] |= {"pacflight_backup": 1, "files": 0}
            index = rng.randrange(len(lines))
            lines[index] = with_odd_value(rng, lines[index])
            content = "".join(json.dumps(line) + "\n" for line in lines).encode()
        file.write_bytes(content)
        with suppress(FileNotFoundError):
            shutil.rmtree(folder[1])
        fuzzer.check(content, restore_and_use)
