"""Analysts and writers work while members are killed, frozen and cut off, and disks fill.

The faults and their times follow from --seed. `deploy/check.sh faults` causes 500.
"""

import itertools
import json
import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from adbc_driver_flightsql import dbapi
from etcd_server import three_members
from harness import PASSWORD, Process, Scheduler, fetch, free_port, wait_until
from mishaps import Disk, Link
from sql_shapes import TABLES

QUERY = "SELECT p.s, count(*) AS n, sum(p.x) AS x FROM people p JOIN places q ON p.x = q.id GROUP BY 1 ORDER BY 1"
CELLS = 6
QUERY_TIMEOUT = 20
# A commit may outlast the timeout, and its scheduler may be frozen meanwhile.
HANG_SECONDS = 90
TIMEOUTS = {
    f"adbc.flight.sql.rpc.timeout_seconds.{call}": str(HANG_SECONDS + 5)
    for call in ("query", "fetch", "update")
}


class Member:
    """A process, the links through which it talks, and its disk."""

    def __init__(self, kind, start, links, disk):
        self.kind, self.start, self.links, self.disk = kind, start, links, disk
        self.process = None
        self.busy = threading.Lock()

    def revive(self):
        if self.process is None or self.process.child.poll() is not None:
            self.process = self.start()

    def suffer(self, fault, seconds):
        if fault == "kill":
            self.process.kill()
        elif fault == "freeze":
            self.process.child.send_signal(signal.SIGSTOP)
        elif fault == "fill":
            self.disk.fill()
        for link in self.links if fault in ("silent", "reset") else ():
            link.state = fault
        time.sleep(seconds)
        for link in self.links:
            link.state = "open"
        self.disk.free()
        self.process.child.send_signal(signal.SIGCONT)
        # A scheduler does not start while etcd has no quorum.
        with suppress(AssertionError):
            self.revive()


class Cluster:
    """Three etcd members, two schedulers and three executors."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        self.warehouse = self.disk("warehouse")
        disks = [self.disk(f"etcd{index}", 400) for index in range(3)]
        ports = [free_port() for _ in disks]
        peers = [self.link(port) for port in ports]
        self.etcd = three_members(
            stack, [disk.path for disk in disks], ports, [link.port for link in peers]
        )
        self.members = []
        for etcd, peer, disk in zip(self.etcd, peers, disks, strict=True):
            self.members.append(
                Member("etcd", lambda etcd=etcd: etcd.launch() or etcd, [peer], disk)
            )
            self.members[-1].process = etcd
        self.urls, self.cluster_ports = [], []
        self.schedulers = [self.scheduler(f"scheduler{index}") for index in range(2)]
        self.executors = [self.executor(f"executor{index}") for index in range(3)]
        self.members += self.schedulers + self.executors
        self.heal()

    def disk(self, name, mebibytes=64):
        return self.stack.enter_context(Disk(self.folder / name, mebibytes))

    def link(self, port):
        return self.stack.enter_context(Link(port))

    def scheduler(self, name):
        links = [self.link(etcd.port) for etcd in self.etcd]
        for member, link in zip(self.members, links, strict=True):
            member.links.append(link)
        port, cluster_port = free_port(), free_port()
        self.urls.append(f"grpc://127.0.0.1:{port}")
        self.cluster_ports.append(cluster_port)
        flags = [
            "--etcd",
            ",".join(f"http://{link.address}" for link in links),
            "--warehouse",
            self.warehouse.path,
            "--cluster-listen",
            f"127.0.0.1:{cluster_port}",
        ]
        flags += ["--executor-timeout", "6s", "--query-timeout", f"{QUERY_TIMEOUT}s"]
        return Member(
            "scheduler",
            lambda: self.stack.enter_context(
                Scheduler(self.folder / name, *flags, port=port)
            ),
            links,
            self.warehouse,
        )

    def executor(self, name):
        links = [self.link(port) for port in self.cluster_ports]
        for member, link in zip(self.schedulers, links, strict=True):
            member.links.append(link)
        disk, inbound = self.disk(name), self.link(free_port())
        flags = [
            "--scheduler",
            ",".join(link.address for link in links),
            "--work-dir",
            disk.path,
            "--cores",
            1,
        ]
        flags += [
            "--listen",
            f"127.0.0.1:{inbound.target}",
            "--advertise",
            inbound.address,
        ]
        return Member(
            "executor",
            lambda: self.stack.enter_context(
                Process(["executor", *flags], self.folder / f"{name}.log")
            ),
            [*links, inbound],
            disk,
        )

    def heal(self):
        for member in self.members[:3]:
            member.revive()
        wait_until(lambda: all(etcd.is_healthy() for etcd in self.etcd), "etcd")
        for member in self.members:
            member.revive()
        for member in self.schedulers:
            member.process.wait_for_executors(3)

    def entries(self, prefix):
        lines = (
            self.etcd[0].control("get", "--prefix", f"/pacflight/{prefix}").splitlines()
        )
        return dict(zip(lines[::2], map(json.loads, lines[1::2]), strict=True))

    def let_days_pass(self):
        """What a dead process leaves is kept for a time, in case it is only slow."""
        for key, promise in self.entries("reader/").items():
            self.etcd[0].control("put", key, json.dumps(promise | {"expires": 1}))
        for key in self.entries("drafts/"):
            self.etcd[0].control("put", key, "1")
        for file in self.warehouse.path.rglob("*"):
            with suppress(FileNotFoundError):
                os.utime(file, (1, 1))


class Clients:
    """Each thread repeats one action, on either scheduler, and notes how it has ended."""

    def __init__(self, urls, expected):
        self.urls, self.expected = urls, expected
        self.done = threading.Event()
        self.batches = itertools.count()
        self.endings = {}
        self.counts = Counter()

    def repeat(self, action, user, first):
        urls, connection = itertools.cycle(self.urls[first:] + self.urls[:first]), None
        while not self.done.wait(0.1):
            started = time.monotonic()
            try:
                connection = connection or self.connect(next(urls), user)
                action(connection)
                self.counts[action.__name__] += 1
            except (dbapi.Error, OSError) as error:
                self.counts["failed"] += 1
                assert "internal error" not in str(error)
                with suppress(Exception):
                    connection.close()
                connection = None
            assert time.monotonic() - started < HANG_SECONDS, "a statement has hung"
        with suppress(Exception):
            connection.close()

    def connect(self, url, user):
        connection = dbapi.connect(
            url,
            db_kwargs={"username": user, "password": PASSWORD, **TIMEOUTS},
            autocommit=True,
        )
        try:
            fetch(connection, "SET pac_seed = 7")
            fetch(connection, "SET pac_replay = false")
        except BaseException:
            with suppress(Exception):
                connection.close()
            raise
        return connection

    def ask(self, connection):
        assert fetch(connection, QUERY) == self.expected

    def insert(self, connection):
        batch = next(self.batches)
        self.endings[batch] = "unknown"
        try:
            fetch(connection, f"INSERT INTO log SELECT {batch} FROM range(10)")
        except dbapi.Error as error:
            if "is full" in str(error) or "longer than its limit" in str(error):
                self.endings[batch] = "failed"
            raise
        self.endings[batch] = "acknowledged"

    def overwrite(self, connection):
        fetch(
            connection,
            f"INSERT OVERWRITE state SELECT {next(self.batches)} FROM range(10)",
        )
        assert fetch(
            connection,
            "SELECT count(*) AS n, count(DISTINCT batch) AS batches FROM state",
        ) == [{"n": 10, "batches": 1}]


def cause_faults(cluster, rng, count):
    """They overlap. Most are brief, and some outlast every timeout."""
    caused = Counter()

    def cause(member, fault, seconds):
        with member.busy:
            with suppress(AssertionError):
                member.revive()
            member.suffer(fault, seconds)

    with ThreadPoolExecutor(len(cluster.members)) as pool:
        faults = []
        for _ in range(count):
            member = rng.choice(cluster.members)
            fault = rng.choice(["kill", "freeze", "silent", "reset", "fill"])
            faults.append(
                pool.submit(cause, member, fault, rng.choice([0.2, 0.5, 1, 1, 2, 3, 8]))
            )
            caused[fault] += 1
            time.sleep(rng.uniform(0.2, 2))
        for fault in faults:
            fault.result()
    return caused


# ADBC cannot close a statement whose server has gone.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_no_fault_loses_a_row_or_a_charge(tmp_path, request):
    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path)
        server = cluster.schedulers[0].process
        server.rows(
            TABLES,
            "CREATE PUBLIC TABLE log (batch BIGINT)",
            "CREATE PUBLIC TABLE state (batch BIGINT)",
        )
        # Only an admin can fix the seed.
        server.rows(f"CREATE USER eve PASSWORD '{PASSWORD}' ADMIN BUDGET 1000000000")
        with server.connect() as admin:
            fetch(admin, "SET pac_seed = 7")
            clients = Clients(cluster.urls, fetch(admin, QUERY))
        work = [
            (clients.ask, "eve"),
            (clients.ask, "eve"),
            (clients.insert, "admin"),
            (clients.insert, "admin"),
            (clients.overwrite, "admin"),
        ]
        with ThreadPoolExecutor(len(work)) as pool:
            threads = [
                pool.submit(clients.repeat, *each, index % 2)
                for index, each in enumerate(work)
            ]
            try:
                caused = cause_faults(
                    cluster,
                    random.Random(request.config.option.seed),
                    request.config.option.faults,
                )
                cluster.heal()
                before = clients.counts.copy()
                wait_until(
                    lambda: (
                        any(each.done() for each in threads)
                        or all(
                            clients.counts[action.__name__] > before[action.__name__]
                            for action, _ in work
                        )
                    ),
                    "service to resume",
                    120,
                )
            finally:
                clients.done.set()
            for thread in threads:
                thread.result()
        print(f"faults: {dict(caused)}; statements: {dict(clients.counts)}")

        server = cluster.schedulers[1].process
        stored = {
            row["batch"]: row["n"]
            for row in server.rows("SELECT batch, count(*) AS n FROM log GROUP BY 1")
        }
        allowed = {"acknowledged": [10], "failed": [0], "unknown": [0, 10]}
        assert [
            batch
            for batch, ending in clients.endings.items()
            if stored.get(batch, 0) not in allowed[ending]
        ] == []
        [spent] = [
            row["spent"]
            for row in server.rows("SHOW BUDGET")
            if row["user_name"] == "eve"
        ]
        assert spent >= CELLS * clients.counts["ask"]

        cluster.let_days_pass()
        for member in cluster.schedulers * 2:
            member.process.rows("VACUUM")
        listed = {file["name"] for file in cluster.entries("files/").values()}
        listed |= {key.split("/")[-1] for key in cluster.entries("reader/")}
        wait_until(
            lambda: (
                {
                    file.name
                    for file in cluster.warehouse.path.rglob("*")
                    if file.is_file()
                }
                == listed
            ),
            "stray files to go",
            5,
        )
        assert cluster.entries("drafts/") == cluster.entries("retired/") == {}
        assert len(cluster.entries("reader/")) == 2
        wait_until(
            lambda: not list(tmp_path.glob("executor?/*/jobs/*")), "shuffle files to go"
        )
        for log in [*tmp_path.glob("executor?.log"), *tmp_path.glob("*/scheduler.log")]:
            assert "panicked" not in log.read_text(), log
