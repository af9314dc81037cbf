"""Runs the pacflight binary as a user would: its shell, its servers, and the stock ADBC driver."""

from __future__ import annotations

import json
import os
import secrets
import socket
import subprocess
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import pytest
from adbc_driver_flightsql import dbapi

REPOSITORY = Path(__file__).resolve().parents[2]
BINARY = Path(
    os.environ.get("PACFLIGHT_BIN", REPOSITORY / "target/debug/pacflight")
).resolve()
SHARED = Path(
    os.environ.get("PACFLIGHT_SHARED", REPOSITORY.parent / "shared")
).resolve()
DATA = SHARED / "data"

PASSWORD = secrets.token_hex(12)
CLUSTER_KEY = secrets.token_hex(32)

TPCH_TABLES = (
    "region",
    "nation",
    "supplier",
    "part",
    "partsupp",
    "customer",
    "orders",
    "lineitem",
)
TPCH_POLICY = """
ALTER TABLE customer ADD PAC_KEY (c_custkey);
ALTER TABLE customer SET PU;
ALTER PU TABLE customer ADD PROTECTED (c_custkey, c_name, c_address, c_acctbal, c_comment);
ALTER TABLE orders ADD PAC_LINK (o_custkey) REFERENCES customer (c_custkey);
ALTER TABLE orders ADD PROTECTED (o_comment);
ALTER TABLE lineitem ADD PAC_LINK (l_orderkey) REFERENCES orders (o_orderkey);
ALTER TABLE lineitem ADD PROTECTED (l_comment);
ALTER TABLE region SET PUBLIC;
ALTER TABLE nation SET PUBLIC;
ALTER TABLE supplier SET PUBLIC;
ALTER TABLE part SET PUBLIC;
ALTER TABLE partsupp SET PUBLIC;
"""

# A public query that runs for hours in little memory, and that an analyst may run.
ENDLESS = """SELECT max(a.n_nationkey + b.n_nationkey + c.n_nationkey + d.n_nationkey
+ e.n_nationkey + f.n_nationkey + g.n_nationkey + h.n_nationkey + i.n_nationkey) FROM
nation a, nation b, nation c, nation d, nation e, nation f, nation g, nation h, nation i"""

T = TypeVar("T")
Row = dict[str, Any]
Variables = Mapping[str, str] | None
Result = subprocess.CompletedProcess[str]


def need(thing: T | None, reason: str) -> T:
    """Returns `thing`. If it is false, or a path that does not exist, skips; in CI, fails."""
    if thing and (not isinstance(thing, Path) or thing.exists()):
        return thing
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI needs {reason}")
    pytest.skip(f"needs {reason}")


def shared_data(name: str) -> Path:
    """A file or folder of the data that is kept outside the repository."""
    return need(DATA / name, f"data/{name} under PACFLIGHT_SHARED")


def environment(extra: Variables = None) -> dict[str, str]:
    """This process's variables, less any that would set up pacflight or an object store."""
    ours = ("PACFLIGHT_", "AWS_", "AZURE_", "GOOGLE_")
    return {
        **{
            name: value
            for name, value in os.environ.items()
            if not name.startswith(ours)
        },
        "PACFLIGHT_ADMIN_PASSWORD": PASSWORD,
        "PACFLIGHT_PASSWORD": PASSWORD,
        "PACFLIGHT_CLUSTER_KEY": CLUSTER_KEY,
        **(extra or {}),
    }


def command(*arguments: object) -> list[str]:
    return [str(need(BINARY, "the binary in PACFLIGHT_BIN")), *map(str, arguments)]


def run(
    *arguments: object, env: Variables = None, stdin: str = "", timeout: float = 120
) -> Result:
    """Runs the binary to its end, whatever its exit status."""
    return subprocess.run(
        command(*arguments),
        env=environment(env),
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        check=False,
    )


def sql(
    *statements: str,
    options: Sequence[object] = (),
    env: Variables = None,
    output: str = "json",
) -> Result:
    """Runs `pacflight sql`, embedded unless `options` name a scheduler."""
    commands = [part for statement in statements for part in ("-c", statement)]
    return run("sql", "--format", output, *options, *commands, env=env)


def rows(result: Result) -> list[Row]:
    """The rows of a `sql` call, which must have succeeded."""
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.split("\n") if line]


def error(result: Result, status: int = 1) -> str:
    """The message of a call that must have ended with `status`, and without rows."""
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    assert "panicked" not in result.stderr
    return result.stderr


def fetch(
    connection: dbapi.Connection, statement: str, *parameters: object
) -> list[Row]:
    """Runs one statement through ADBC and returns its rows."""
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters or None)
        return list(cursor.fetch_arrow_table().to_pylist())


def failure(connection: dbapi.Connection, statement: str) -> str:
    """The message of a statement that must fail."""
    with pytest.raises((dbapi.Error, OSError)) as caught:
        fetch(connection, statement)
    return str(caught.value)


def wait_until(condition: Callable[[], T], what: str, seconds: float = 60) -> T:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return value


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def tpch_statements(location: object, options: str = "") -> str:
    """Declares the eight tables under `location`, a folder or URL, and their policy."""
    tables = (
        f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{location}/{name}/' {options};\n"
        for name in TPCH_TABLES
    )
    return "".join(tables) + TPCH_POLICY


class Process:
    """A scheduler or executor. It stops with its `with` block, or when this process dies."""

    running: ClassVar[set[Process]] = set()

    def __init__(
        self, arguments: Sequence[object], log: Path, env: Variables = None
    ) -> None:
        self.log = log
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a") as stderr:
            self.child = subprocess.Popen(
                command(*arguments, "--exit-with-stdin"),
                env=environment(env),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                text=True,
            )
        Process.running.add(self)

    def kill(self) -> None:
        """As `kill -9` does."""
        self.child.kill()
        self.child.wait()

    def stop(self) -> None:
        assert self.child.stdin and self.child.stdout
        Process.running.discard(self)
        self.child.stdin.close()
        try:
            self.child.wait(5)
        except subprocess.TimeoutExpired:
            self.kill()
        self.child.stdout.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class Scheduler(Process):
    """A scheduler on a free loopback port, with its data, its log and its executors in `folder`.

    It is ready once constructed. Every user's password is `PASSWORD` unless a test sets another.
    `tls` is a self-signed certificate and its key.
    """

    def __init__(
        self,
        folder: Path,
        *arguments: object,
        executors: int = 0,
        port: int = 0,
        env: Variables = None,
        tls: tuple[Path, Path] | None = None,
    ) -> None:
        self.folder, self.env, self.ca = folder, env, tls[0] if tls else None
        self.executors: list[Process] = []
        flags = [
            "--data-dir",
            folder / "data",
            "--listen",
            f"127.0.0.1:{port}",
            *arguments,
        ]
        flags += ["--cluster-listen", "127.0.0.1:0"] if executors else []
        flags += ["--tls-cert", tls[0], "--tls-key", tls[1]] if tls else []
        super().__init__(["scheduler", *flags], folder / "scheduler.log", env)
        with ExitStack() as on_failure:
            on_failure.callback(self.stop)
            addresses = self._read_addresses()
            self.url = addresses["Flight SQL"]
            self.cluster_address = addresses.get("The cluster port")
            self.http_address = addresses.get("HTTP")
            for _ in range(executors):
                self.start_executor()
            if executors:
                self.wait_for_executors(executors)
            on_failure.pop_all()

    def _read_addresses(self) -> dict[str, str]:
        addresses = {}
        for line in self.child.stdout or ():
            what, _, address = line.strip().partition(" listens on ")
            addresses[what] = address
            if what == "Flight SQL":
                return addresses
        raise AssertionError(f"the scheduler did not start: {self.log.read_text()}")

    def start_executor(self, *arguments: object) -> Process:
        work = self.folder / f"executor{len(self.executors) + 1}"
        flags = [
            "--scheduler",
            self.cluster_address,
            "--work-dir",
            work,
            "--cores",
            1,
            *arguments,
        ]
        self.executors.append(
            Process(["executor", *flags], work.with_suffix(".log"), self.env)
        )
        return self.executors[-1]

    def wait_for_executors(self, count: int) -> None:
        with self.connect() as admin:
            wait_until(
                lambda: len(fetch(admin, "SHOW EXECUTORS")) == count,
                f"{count} executors",
            )

    def get(self, path: str) -> tuple[int, str]:
        """The status and body of a page of `--http-listen`."""
        with closing(HTTPConnection(str(self.http_address), timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def sql(
        self,
        *statements: str,
        user: str = "admin",
        password: str = PASSWORD,
        output: str = "json",
    ) -> Result:
        """Runs `pacflight sql --url`, all statements in one connection."""
        options = [
            "--url",
            self.url,
            "--user",
            user,
            *(["--ca", self.ca] if self.ca else []),
        ]
        env = {"PACFLIGHT_PASSWORD": password}
        return sql(*statements, options=options, env=env, output=output)

    def rows(self, *statements: str, user: str = "admin") -> list[Row]:
        return rows(self.sql(*statements, user=user))

    def connect(
        self, user: str = "admin", password: str = PASSWORD
    ) -> dbapi.Connection:
        """Signs in with the stock ADBC driver."""
        options = {"username": user, "password": password}
        if self.ca:
            options["adbc.flight.sql.client_option.tls_root_certs"] = (
                self.ca.read_text()
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot disable autocommit")
            return dbapi.connect(self.url, db_kwargs=options, autocommit=True)

    def add_analyst(
        self,
        clauses: str = "",
        tables: str = "ALL TABLES",
        level: str | None = "guarded",
    ) -> str:
        """Creates a user with a new name, which is returned. A `level` of None sets none."""
        setting = f"SET pac_level = '{level}'" if level else ""
        name = f"analyst_{secrets.token_hex(4)}"
        self.rows(
            f"CREATE USER {name} PASSWORD '{PASSWORD}' {setting} {clauses}",
            f"GRANT SELECT ON {tables} TO {name}",
        )
        return name

    def stop(self) -> None:
        for executor in self.executors:
            executor.stop()
        super().stop()
