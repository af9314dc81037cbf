"""Memory limits, probes, metrics and logs, and what none of them may show."""

import json
import re
from pathlib import Path

import pytest
from harness import CLUSTER_KEY, PASSWORD, Scheduler, tpch_statements, wait_until
from pyarrow import flight

pytestmark = pytest.mark.usefixtures("servers_capped")

HTTP = ("--http-listen", "127.0.0.1:0")
CLUSTER = ("--cluster-listen", "127.0.0.1:0")


@pytest.mark.parametrize("on_executor", [False, True])
def test_a_query_that_cannot_fit_fails_alone(
    tmp_path: Path, tpch: Path, on_executor: bool
) -> None:
    limit = ("--memory-limit", "32MiB")
    with Scheduler(tmp_path, *(CLUSTER if on_executor else limit)) as scheduler:
        if on_executor:
            scheduler.start_executor(*limit)
            scheduler.wait_for_executors(1)
        scheduler.rows(tpch_statements(tpch))
        # One group cannot spill, and this one takes about 160 MB.
        too_large = (
            "SELECT length(string_agg(repeat(l_comment, 100), '')) FROM lineitem"
        )
        result = scheduler.sql("SET pac_output = 'exact'", too_large)
        assert (result.returncode, result.stdout) == (1, "")
        assert "--memory-limit" in result.stderr
        assert scheduler.rows("SELECT count(*) FROM customer")
        assert all(
            process.child.poll() is None
            for process in [scheduler, *scheduler.executors]
        )


def test_private_groups_spill_and_give_the_same_answer(tmp_path: Path) -> None:
    query = (
        "SET pac_level = 'paper'",
        "SET pac_seed = 1",
        "SET datafusion.execution.target_partitions = 2",
        "SELECT place, sum(pay) AS pay FROM people GROUP BY 1 HAVING count(*) > 500 ORDER BY 1",
    )
    # The first spill makes a folder here, which stays until the process ends.
    spills = tmp_path / "spills"
    spills.mkdir()
    env = {"TMPDIR": str(spills)}
    with Scheduler(tmp_path, env=env) as scheduler:
        scheduler.rows(
            "CREATE PU TABLE people (id INT, place INT, pay INT, PAC_KEY (id), PROTECTED (pay))",
            "INSERT INTO people SELECT value,"
            " CASE WHEN value < 300000 THEN value ELSE value % 3 END, value % 100"
            " FROM range(303000)",
        )
        expected = scheduler.rows(*query)
        assert not any(spills.iterdir())
    assert [row["place"] for row in expected] == [0, 1, 2]
    with Scheduler(tmp_path, "--memory-limit", "32MiB", env=env) as scheduler:
        assert not any(spills.iterdir())
        assert scheduler.rows(*query) == expected
        assert any(spills.iterdir())


def test_probes_follow_the_executors(tmp_path: Path) -> None:
    with Scheduler(tmp_path, *HTTP, *CLUSTER) as scheduler:
        assert scheduler.get("/healthz") == (200, "ok\n")
        assert scheduler.get("/readyz") == (503, "no executor is available\n")
        executor = scheduler.start_executor()
        wait_until(lambda: scheduler.get("/readyz")[0] == 200, "readiness")
        assert "\npacflight_executors 1\n" in scheduler.get("/metrics")[1]
        executor.child.terminate()
        wait_until(lambda: scheduler.get("/readyz")[0] == 503, "the executor to leave")


def test_metrics_logs_and_audit_agree(tmp_path: Path, tpch: Path) -> None:
    with Scheduler(tmp_path, *HTTP, "--log-format", "json") as scheduler:
        scheduler.rows(tpch_statements(tpch))
        user = scheduler.add_analyst()
        scheduler.rows("SELECT count(*), sum(c_acctbal) FROM customer", user=user)
        assert scheduler.sql("SELECT c_name FROM customer", user=user).returncode == 3
        status, metrics = scheduler.get("/metrics")
        audit = [
            row for row in scheduler.rows("SHOW AUDIT") if row["user_name"] == user
        ]

    assert status == 200
    for line in metrics.splitlines():
        assert re.fullmatch(
            r"# (HELP|TYPE) pacflight_\w+ .+|pacflight_\w+(\{.+\})? [\d.]+", line
        )
    assert "\npacflight_cells_charged_total 2\n" in metrics
    assert re.search(r'statements_total\{code=".+",verdict="refused"\} 1\n', metrics)
    assert "\npacflight_untuned_jobs_total 0\n" in metrics

    lines = [json.loads(line) for line in scheduler.log.read_text().splitlines()]
    logged = {
        line["span"]["query_id"]: (line["verdict"], line["charge"])
        for line in lines
        if line["message"] == "statement ended" and line["span"]["user"] == user
    }
    assert logged == {row["id"]: (row["verdict"], row["charge"]) for row in audit}
    assert sorted(logged.values()) == [("private", 2), ("refused", 0)]


@pytest.mark.parametrize("executors", [0, 1])
def test_no_secret_or_row_value_is_logged_or_told_to_an_analyst(
    tmp_path: Path, executors: int
) -> None:
    value, mistyped, seed = "confidential", "mistyped-password", "918273645546372819"
    data = tmp_path / "people.csv"
    lines = ["id,city,name,pay", *(f"{id},Oslo,{value}{id},{id}" for id in range(500))]
    data.write_text("\n".join(lines) + "\n")
    env = {"PACFLIGHT_LOG_LEVEL": "trace", "RUST_LOG": "trace", "RUST_BACKTRACE": "1"}
    with Scheduler(tmp_path, *HTTP, executors=executors, env=env) as scheduler:
        scheduler.rows(
            "CREATE EXTERNAL TABLE people (id BIGINT, city TEXT, name TEXT, pay BIGINT)"
            f" STORED AS CSV LOCATION '{data}' OPTIONS ('has_header' 'true')",
            "ALTER TABLE people ADD PAC_KEY (id)",
            "ALTER TABLE people SET PU",
            "ALTER TABLE people ADD PROTECTED (name, pay)",
        )
        user = scheduler.add_analyst()
        total, cast = (
            "SELECT sum(pay) FROM people",
            "SELECT sum(CAST(name AS INT)) FROM people",
        )
        scheduler.rows(f"SET pac_seed = {seed}", total)
        assert value in scheduler.sql("SET pac_output = 'exact'", cast).stderr
        assert scheduler.sql("SELECT 1", password=mistyped).returncode != 0
        assert (
            scheduler.sql(f"CREATE USER bob PASSWORD '{mistyped}' NONSENSE").returncode
            == 1
        )
        with flight.connect(scheduler.url) as client:
            token = (
                client.authenticate_basic_token(user, PASSWORD)[1].decode().split()[1]
            )

        told = [
            scheduler.sql(query, user=user)
            for query in (
                cast,
                f"EXPLAIN {total}",
                "SELECT count(*) FROM people WHERE to_date(name) > DATE '2020-01-01'",
                "SELECT count(*) FROM people WHERE regexp_like(city, '(' || name)",
            )
        ]
        data.write_text("\n".join([*lines, f"{value},Oslo,{value},{value}"]) + "\n")
        told.append(scheduler.sql(total, user=user))
        shown = [
            scheduler.get("/metrics")[1],
            *(each.stdout + each.stderr for each in told),
        ]
        audit = str(scheduler.rows("SHOW AUDIT"))

    assert PASSWORD not in audit and mistyped not in audit
    logs = [process.log.read_text() for process in [scheduler, *scheduler.executors]]
    for text in shown + logs:
        for secret in (value, mistyped, seed, token, PASSWORD, CLUSTER_KEY):
            assert secret not in text
    # The hash key is unknown here. It travels in plans, so no plan may be logged, nor a long number.
    for text in logs:
        assert not re.search(r"Exec\b|Projection|pac_hash|\b\d{17,20}\b", text)
