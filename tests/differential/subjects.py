"""pacflight, in one process or on executors, asked for exact rows or for its worlds."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa  # type: ignore[import-untyped]
from adbc_driver_manager import AdbcStatement, Error
from adbc_driver_manager.dbapi import Connection

from tests.python.harness import Scheduler, fetch

from .answers import Cell, Failed, Row, arrow_rows, cells
from .tables import KEY_FIELDS, MAX_UNITS, PARENT, Contents, Dataset

WORLDS = 64
SETTINGS = ("SET pac_level = 'paper'", "SET pac_seed = 1")
_INTERNAL = re.compile(r"internal error|panicked|inconsistent schema", re.IGNORECASE)
_DEBUG_DUMP = re.compile(r"\b[A-Z]\w+ \{ \w+: |\bSome\(|\w\(<subquery>\)")
_DRIVER_WORDS = re.compile(
    r"^.*?\[FlightSQL\] (rpc error: .*? desc = )?| \(\w+; [^;]*$|^rpc error: .*? desc = "
)
_UNTUNED_JOBS = re.compile(r"^pacflight_untuned_jobs_total (\d+)$", re.MULTILINE)
_LOST = re.compile(r"^(IO|TIMEOUT|CANCELLED): ")


@dataclass(frozen=True)
class Lanes:
    """The rows of a private result in each world."""

    worlds: list[list[Row]]
    # False if the plan turned out to read no private row.
    is_private: bool = True


def form_of(data: Dataset) -> int:
    """0 for files, 1 for a cache and 2 for a layout."""
    return sum(len(table.records) for table in data.values()) // 3 % 3


class Subject:
    """A scheduler with its executors, which is started afresh if one of them breaks down."""

    def __init__(self, folder: Path, executors: int) -> None:
        self.folders = (folder / str(number) for number in count())
        self.executors = executors
        self.start()

    def start(self) -> None:
        flags = ("--query-timeout", "60s", "--http-listen", "127.0.0.1:0")
        self.scheduler = Scheduler(next(self.folders), *flags, executors=self.executors)
        self.processes = [self.scheduler, *self.scheduler.executors]
        self.logs = [process.log.open(errors="replace") for process in self.processes]
        self.for_exact = self.session("exact")
        self.for_lanes = self.session("worlds")
        self.data: dict[str, Contents] = {}

    def session(self, output: str) -> Connection:
        connection = self.scheduler.connect()
        for setting in (*SETTINGS, f"SET pac_output = '{output}'"):
            fetch(connection, setting)
        return connection

    def close(self) -> None:
        for connection in (self.for_exact, self.for_lanes):
            # Signing out fails if the scheduler has died.
            with suppress(Error):
                connection.close()
        self.scheduler.stop()
        for log in self.logs:
            log.close()

    def load(self, data: Dataset) -> None:
        # Not CREATE OR REPLACE, which would protect the columns that shrinking had dropped.
        stale = {name for name, table in data.items() if self.data.get(name) != table}
        for child, parent in PARENT.items():
            stale |= {child} if parent in stale else set()
        for name in reversed(KEY_FIELDS):
            if name in stale and name in self.data:
                del self.data[name]
                fetch(self.for_exact, f"DROP TABLE {name}")
        for name, table in data.items():
            if name in stale:
                for statement in table.statements():
                    fetch(self.for_exact, statement)
                self.data[name] = table
        if stale:
            self.arrange(data)

    def arrange(self, data: Dataset) -> None:
        """Leaves the tables as files, caches them or lays them out, as their rows decide."""
        form = form_of(data)
        if fetch(self.for_exact, "SHOW LAYOUTS"):
            fetch(self.for_exact, "DROP LAYOUT ON u")
        is_cached = form == 1
        for name in data:
            fetch(self.for_exact, f"{'CACHE' if is_cached else 'UNCACHE'} TABLE {name}")
        # Executors cache nothing but a layout.
        if form == 2 or (is_cached and self.executors):
            fetch(self.for_exact, "CREATE LAYOUT ON u BUCKETS 4")

    def masks(self) -> dict[int, int]:
        """The worlds of each unit that a dataset can have."""
        keys = ", ".join(f"({unit})" for unit in range(1, MAX_UNITS + 1))
        sql = f"SELECT uid, pac_hash(uid) AS mask FROM (VALUES {keys}) units (uid)"
        return {row["uid"]: row["mask"] for row in fetch(self.for_exact, sql)}

    def exact(self, sql: str) -> list[Row] | Failed:
        table = self.attempt(self.for_exact, sql)
        return table if isinstance(table, Failed) else arrow_rows(table)

    def lanes(self, sql: str) -> Lanes | Failed:
        table = self.attempt(self.for_lanes, sql)
        return table if isinstance(table, Failed) else _lanes(table)

    def plan_of_lanes(self, sql: str) -> str:
        """What EXPLAIN shows for its worlds; nothing if it fails."""
        plan = self.attempt(self.for_lanes, f"EXPLAIN {sql}")
        return "" if isinstance(plan, Failed) else str(plan.to_pylist())

    def untuned_jobs(self) -> int:
        """How often the verifier has rejected a tuned plan, which no answer shows."""
        _, metrics = self.scheduler.get("/metrics")
        (jobs,) = _UNTUNED_JOBS.findall(metrics)
        return int(jobs)

    def attempt(self, connection: Connection, sql: str) -> Any:
        """An Arrow table, or what went wrong."""
        try:
            result = _fetch_as_announced(connection, sql)
        except (Error, pa.ArrowException, OSError) as error:
            result = _failure(str(error))
        # A panic that is caught shows only here, and only the log names its place.
        lines = [line for log in self.logs for line in log if "panicked" in line]
        if places := re.findall(r"[\w.-]+/src/[\w/]+\.rs:\d+", "".join(lines)):
            result = Failed(f"a panic at {places[0]}", broken=True)
        if any(process.child.poll() is not None for process in self.processes):
            self.close()
            self.start()
            return Failed("a server process ended", broken=True)
        return result


def _fetch_as_announced(connection: Connection, sql: str) -> Any:
    # A cursor would prepare the statement, and so plan it once more.
    with AdbcStatement(connection.adbc_connection) as statement:
        statement.set_sql_query(sql)
        (partition,), schema, _ = statement.execute_partitions()
    announced = pa.schema(schema)
    stream = connection.adbc_connection.read_partition(partition)
    table = pa.RecordBatchReader.from_stream(stream).read_all()
    if table.schema != announced:
        message = f"announced {list(announced)} but sent {list(table.schema)}"
        return Failed(message, broken=True)
    for field, column in zip(table.schema, table.columns, strict=True):
        if column.null_count and not field.nullable:
            return Failed("a NULL in a column announced as NOT NULL", broken=True)
    return table


def _failure(text: str) -> Failed:
    message = _DRIVER_WORDS.sub("", text)
    broken = _INTERNAL.search(text) or _DEBUG_DUMP.search(text) or _LOST.search(text)
    return Failed(message, broken=bool(broken))


def _lanes(table: Any) -> Lanes:
    if table.column_names[-1] != "pac_mask":
        return Lanes([arrow_rows(table)] * WORLDS, is_private=False)
    *columns, masks = table.columns
    by_row = list(zip(*map(_cells_by_world, columns), strict=True))
    rows = list(zip(by_row, masks.to_pylist(), strict=True))
    return Lanes(
        [
            [
                tuple(cell[world] for cell in row)
                for row, mask in rows
                if mask >> world & 1
            ]
            for world in range(WORLDS)
        ]
    )


def _cells_by_world(column: Any) -> list[list[Cell]]:
    if not pa.types.is_nested(column.type):
        return [[cell] * WORLDS for cell in cells(column)]
    return [
        cells(lanes.values) if lanes.is_valid else [None] * WORLDS for lanes in column
    ]
