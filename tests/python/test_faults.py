"""Executors die, freeze and leave; strangers knock; shuffle files come and go."""

import signal
import socket
import ssl
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from etcd_server import issue_certificates
from harness import (
    PASSWORD,
    Process,
    Result,
    Scheduler,
    fetch,
    rows,
    run,
    tpch_statements,
    wait_until,
)
from mishaps import Link, capped
from pyarrow import flight

pytestmark = pytest.mark.usefixtures("servers_capped")

# Two scans, the join, and the merge of its groups: at least four stages.
QUERY = """
SELECT c_mktsegment, count(*) AS n, sum(o_totalprice) AS price
FROM customer JOIN orders ON c_custkey = o_custkey
WHERE o_orderdate < DATE '1993-01-01' GROUP BY 1 ORDER BY 1
"""
SETTINGS = (
    "SET pac_seed = 7",
    "SET datafusion.optimizer.hash_join_single_partition_threshold = 0",
    "SET datafusion.optimizer.hash_join_single_partition_threshold_rows = 0",
)
CELLS = 10
RESTART = "a job has lost an executor"


class Cluster(Scheduler):
    def __init__(self, folder: Path, tpch: Path, executor_timeout: str) -> None:
        flags = ("--executor-timeout", executor_timeout, "--query-timeout", "90s")
        super().__init__(folder, *flags, executors=2)
        self.rows(
            tpch_statements(tpch),
            f"CREATE USER eve PASSWORD '{PASSWORD}' ADMIN BUDGET 9999",
        )
        self.expected = rows(self.query())
        assert len(self.expected) == 5

    def query(self) -> Result:
        return self.sql(*SETTINGS, QUERY, user="eve")

    def spent(self) -> int:
        return next(
            row["spent"]
            for row in self.rows("SHOW BUDGET")
            if row["user_name"] == "eve"
        )

    def living(self) -> list[Process]:
        return [
            executor for executor in self.executors if executor.child.poll() is None
        ]

    def heal(self) -> None:
        """Brings the cluster back to two executors, and no others in the scheduler's list."""
        for executor in self.living():
            executor.child.send_signal(signal.SIGCONT)
        self.wait_for_executors(len(self.living()))
        while len(self.living()) < 2:
            self.start_executor()
        self.wait_for_executors(2)

    def wait_for_no_jobs(self) -> None:
        wait_until(lambda: not any(map(jobs, self.living())), "shuffle files to go")

    def interrupt(self, stage: int = 1) -> tuple[Future[Result], Process, int]:
        """Starts the query. As `stage` begins, freezes an executor with the output of the stage
        before, or of the first. Returns the answer to come, that executor, and the cells spent.
        """
        for _ in range(20):
            living, spent = self.living(), self.spent()
            earlier = {job.name for executor in living for job in jobs(executor)}
            pool = ThreadPoolExecutor(1)
            answer = pool.submit(self.query)
            pool.shutdown(wait=False)
            while not answer.done():
                owners = {
                    int(folder.name): executor
                    for executor in living
                    for job in jobs(executor)
                    if job.name not in earlier
                    for folder in job.glob("[0-9]*")
                }
                if stage in owners and (victim := owners.get(max(stage - 1, 1))):
                    victim.child.send_signal(signal.SIGSTOP)
                    time.sleep(0.5)
                    if not answer.done():
                        return answer, victim, spent
                    victim.child.send_signal(signal.SIGCONT)
                time.sleep(0.001)
            assert rows(answer.result()) == self.expected
        raise AssertionError(f"the query was never caught at stage {stage}")


def work_dir(executor: Process) -> Path:
    return executor.log.with_suffix("")


def jobs(executor: Process) -> list[Path]:
    return list(work_dir(executor).glob("executor-*/jobs/*"))


@pytest.fixture(scope="module")
def shared_cluster(
    tmp_path_factory: pytest.TempPathFactory, tpch: Path
) -> Iterator[Cluster]:
    with Cluster(tmp_path_factory.mktemp("cluster"), tpch, "6s") as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster: Cluster) -> Cluster:
    shared_cluster.heal()
    return shared_cluster


@pytest.fixture
def patient_cluster(tmp_path: Path, tpch: Path) -> Iterator[Cluster]:
    """Here a frozen executor holds a job for as long as a test needs."""
    with Cluster(tmp_path, tpch, "5m") as cluster:
        yield cluster


@pytest.mark.parametrize("stage", [1, 2, 3, 4])
def test_a_killed_executor_changes_neither_answer_nor_charge(
    cluster: Cluster, stage: int
) -> None:
    answer, victim, spent = cluster.interrupt(stage)
    victim.kill()
    assert rows(answer.result()) == cluster.expected
    assert cluster.spent() == spent + CELLS
    cluster.wait_for_no_jobs()


def test_a_killed_executor_is_missed_without_waiting_for_its_timeout(
    patient_cluster: Cluster,
) -> None:
    answer, victim, _ = patient_cluster.interrupt(2)
    victim.kill()
    assert rows(answer.result(60)) == patient_cluster.expected


def test_a_query_that_loses_executors_twice_fails(patient_cluster: Cluster) -> None:
    patient_cluster.rows("CREATE TABLE many AS SELECT value AS x FROM range(300)")
    endless = "SELECT max(a.x + b.x + c.x + d.x + e.x) FROM many a, many b, many c, many d, many e"
    patient_cluster.start_executor()
    patient_cluster.wait_for_executors(3)

    def is_computing(executor: Process) -> bool:
        time.sleep(0.1)
        threads = Path(f"/proc/{executor.child.pid}/task").glob("*/stat")
        with suppress(OSError):
            return any("(task_runner) R" in thread.read_text() for thread in threads)
        return False

    def busy() -> list[Process]:
        return [
            each
            for each in patient_cluster.living()
            if all(is_computing(each) for _ in range(10))
        ]

    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(patient_cluster.sql, endless)
        for _ in range(2):
            wait_until(busy, "an executor to compute")[0].kill()
        assert "lost twice" in answer.result(60).stderr
    assert rows(patient_cluster.query()) == patient_cluster.expected


def test_a_link_that_breaks_for_a_moment_hangs_no_query(
    tmp_path: Path, tpch: Path
) -> None:
    flags = ("--cluster-listen", "127.0.0.1:0", "--executor-timeout", "5m")
    with (
        Scheduler(tmp_path, *flags) as server,
        Link(int(server.cluster_address.split(":")[1])) as link,
    ):
        server.cluster_address = link.address
        executor = server.start_executor()
        server.rows(tpch_statements(tpch))
        expected = server.rows(*SETTINGS, QUERY)
        with ThreadPoolExecutor(1) as pool, capped(server, executor, seconds=60):
            # A reply that is this long hands out a task.
            link.filter = lambda request, reply: reply if len(reply) < 1000 else None
            answer = pool.submit(server.rows, *SETTINGS, QUERY)
            wait_until(
                lambda: RESTART in server.log.read_text(), "the job to start again"
            )
            link.filter = lambda request, reply: reply
            assert answer.result() == expected


def test_a_frozen_executor_is_survived_and_may_return(cluster: Cluster) -> None:
    restarts = cluster.log.read_text().count(RESTART)
    answer, victim, spent = cluster.interrupt()
    assert rows(answer.result()) == cluster.expected
    assert cluster.spent() == spent + CELLS
    assert cluster.log.read_text().count(RESTART) > restarts

    victim.child.send_signal(signal.SIGCONT)
    cluster.wait_for_executors(2)
    assert rows(cluster.query()) == cluster.expected
    cluster.wait_for_no_jobs()


def test_without_executors_a_query_fails_clearly_and_costs_one_cell(
    cluster: Cluster,
) -> None:
    answer, _, spent = cluster.interrupt()
    for executor in cluster.living():
        executor.kill()
    result = answer.result()
    assert (result.returncode, result.stdout) == (1, "")
    assert "no executor is available" in result.stderr
    assert cluster.spent() == spent + 1


def test_an_executor_drains_on_sigterm(cluster: Cluster) -> None:
    answer, victim, spent = cluster.interrupt()
    victim.child.terminate()
    victim.child.send_signal(signal.SIGCONT)
    assert rows(answer.result()) == cluster.expected
    assert cluster.spent() == spent + CELLS
    assert victim.child.wait(60) == 0
    assert not list(work_dir(victim).iterdir())


def test_a_scheduler_drains_on_sigterm(patient_cluster: Cluster) -> None:
    answer, victim, _ = patient_cluster.interrupt()
    patient_cluster.child.terminate()
    wait_until(
        lambda: "draining" in patient_cluster.log.read_text(), "the scheduler to drain"
    )
    victim.child.send_signal(signal.SIGCONT)
    assert rows(answer.result()) == patient_cluster.expected
    assert patient_cluster.child.wait(60) == 0


def test_shuffle_files_go_after_success_and_failure(cluster: Cluster) -> None:
    assert rows(cluster.query()) == cluster.expected
    cluster.wait_for_no_jobs()
    fails_late = (
        "SELECT 1 / (count(*) - count(o_clerk)) FROM orders GROUP BY o_orderdate"
    )
    assert "zero" in cluster.sql("SET pac_output = 'exact'", fails_late).stderr.lower()
    cluster.wait_for_no_jobs()


def test_shuffle_files_are_private_and_go_after_a_cancel(
    patient_cluster: Cluster,
) -> None:
    answer, victim, spent = patient_cluster.interrupt(3)
    paths = [work_dir(victim), *work_dir(victim).rglob("*")]
    assert any(path.is_file() for path in paths)
    assert [path for path in paths if path.stat().st_mode & 0o077] == []

    [query] = [
        row for row in patient_cluster.rows("SHOW QUERIES") if row["user_name"] == "eve"
    ]
    patient_cluster.rows(f"KILL QUERY '{query['id']}'")
    assert "cancelled" in answer.result().stderr
    victim.child.send_signal(signal.SIGCONT)
    patient_cluster.wait_for_no_jobs()
    assert patient_cluster.spent() == spent + 1


def test_shuffle_files_go_after_an_executor_or_a_scheduler_crashes(
    patient_cluster: Cluster,
) -> None:
    answer, victim, _ = patient_cluster.interrupt(3)
    patient_cluster.kill()
    victim.kill()
    assert answer.result().returncode == 1
    patient_cluster.wait_for_no_jobs()

    assert jobs(victim)
    flags = [
        "--scheduler",
        patient_cluster.cluster_address,
        "--work-dir",
        work_dir(victim),
    ]
    with Process(["executor", *flags], victim.log):
        wait_until(lambda: not jobs(victim), "the next executor to clean up")


def test_an_executor_with_another_key_cannot_register(
    cluster: Cluster, tmp_path: Path
) -> None:
    flags = ["--scheduler", cluster.cluster_address, "--work-dir", tmp_path]
    result = run("executor", *flags, env={"PACFLIGHT_CLUSTER_KEY": "another key" * 3})
    assert result.returncode == 1
    assert "another cluster key" in result.stderr
    assert len(cluster.rows("SHOW EXECUTORS")) == 2


def cluster_ports(cluster: Cluster) -> list[str]:
    with cluster.connect() as admin:
        executors = [row["address"] for row in fetch(admin, "SHOW EXECUTORS")]
    return [str(cluster.cluster_address), *executors]


def test_cluster_ports_serve_no_plain_client(cluster: Cluster) -> None:
    for address in cluster_ports(cluster):
        with (
            flight.connect(f"grpc://{address}") as client,
            pytest.raises(flight.FlightUnavailableError),
        ):
            client.do_get(flight.Ticket(b""), flight.FlightCallOptions(timeout=30))


@pytest.mark.parametrize("own_certificate", [False, True])
def test_cluster_ports_serve_no_tls_client_without_the_key(
    cluster: Cluster, tmp_path: Path, own_certificate: bool
) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    if own_certificate:
        issue_certificates(tmp_path)
        context.load_cert_chain(tmp_path / "client.crt", tmp_path / "client.key")
    for address in cluster_ports(cluster):
        host, port = address.split(":")
        # An HTTP/2 server speaks first, so an admitted client would receive its settings.
        with (
            socket.create_connection((host, int(port)), timeout=30) as plain,
            pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED|UNKNOWN_CA"),
            context.wrap_socket(plain) as connection,
        ):
            connection.recv(1)
