"""The level dp as users meet it: who gets it, what it costs, and that nothing forgives that."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from adbc_driver_flightsql import dbapi
from etcd_server import Etcd
from harness import PASSWORD, Scheduler, error, fetch, rows, run, sql, wait_until

PEOPLE = "CREATE PU TABLE people (id BIGINT, city TEXT, pay BIGINT, PAC_KEY (id), PROTECTED (pay))"
FILL = "INSERT INTO people SELECT n, CASE WHEN n <= 20 THEN 'small' ELSE 'large' END, n FROM generate_series(1, 2000) s(n)"
SETUP = (
    PEOPLE,
    FILL,
    "CREATE TABLE visits (person BIGINT, PAC_LINK (person) REFERENCES people (id))",
    "INSERT INTO visits SELECT * FROM generate_series(1, 2000)",
    "CREATE VIEW seen AS SELECT * FROM visits",
)
COUNT = "SELECT count(*) AS n FROM people"
# It pays for three queries at the default epsilon, and not for four.
SMALL_BUDGET = "ALTER TABLE people SET PRIVACY BUDGET 1"


def another(number: int) -> str:
    return f"{COUNT} WHERE pay > -{number}"


def account(scheduler: Scheduler, user: str = "admin") -> dict:
    [row] = scheduler.rows("SHOW PRIVACY BUDGET", user=user)
    return row


@pytest.fixture
def scheduler(tmp_path: Path) -> Iterator[Scheduler]:
    with Scheduler(tmp_path, "--http-listen", "127.0.0.1:0") as server:
        server.rows(*SETUP)
        yield server


def test_an_analyst_gets_dp_and_every_report_says_so(scheduler: Scheduler) -> None:
    user = scheduler.add_analyst(level=None)
    cities = "SELECT city, count(*) AS n FROM people GROUP BY city"
    result = scheduler.sql(cities, user=user)
    [row] = rows(result)
    assert row["city"] == "large" and abs(row["n"] - 1980) < 100
    assert (
        "Noised (dp, ε = 0.5): cost 1 cell, 99999 left; 253 such queries left."
        in result.stderr
    )
    assert "under about 150, are left out" in result.stderr

    # The notice is the same where nothing is left out, and for a replay.
    everyone = scheduler.sql(cities.replace("GROUP", "WHERE id > 20 GROUP"), user=user)
    replayed = scheduler.sql(cities, user=user)
    assert rows(replayed) == [row] and "replayed, free" in replayed.stderr
    assert (
        len(
            {own.stderr.partition(" left. ")[2] for own in (result, everyone, replayed)}
        )
        == 1
    )

    with scheduler.connect(user) as connection, connection.cursor() as cursor:
        (partition,), _ = cursor.adbc_execute_partitions(COUNT)
        cursor.adbc_read_partition(partition)
        receipt = cursor.fetch_arrow_table().schema.metadata
    assert (receipt[b"pacflight.level"], receipt[b"pacflight.epsilon"]) == (
        b"dp",
        b"0.5",
    )
    own = account(scheduler, user)
    assert own.pop("renews").endswith("-01")
    assert 0.88 < own.pop("epsilon_spent") < 0.9
    assert own.pop("share_spent") == pytest.approx(3 / 254.4, rel=0.01)
    assert own == {
        "table_name": "people",
        "enforced": False,
        "epsilon": 10,
        "delta": 1e-7,
        "share": 1,
        "queries_left": 251,
    }
    paid = [row for row in scheduler.rows("SHOW AUDIT") if row["charge"]]
    assert [(row["level"], row["epsilon"]) for row in paid] == [("dp", 0.5)] * 3
    metrics = scheduler.get("/metrics")[1]
    assert 'pacflight_charged_queries_total{level="dp"} 3' in metrics
    assert "pacflight_epsilon_charged_total 1.5" in metrics

    assert "Noised (guarded)" in scheduler.sql(COUNT).stderr
    *_, utility = scheduler.rows(
        "SET pac_level = 'dp'", "SET pac_diffcols = 0", COUNT, "SHOW UTILITY"
    )
    assert (utility["level"], utility["epsilon"]) == ("dp", 0.5)


def test_an_analyst_can_only_lower_epsilon_and_cannot_change_mechanism(
    scheduler: Scheduler,
) -> None:
    plain, trusted = scheduler.add_analyst(level=None), scheduler.add_analyst()
    for user, setting in [
        (plain, "pac_level = 'strict'"),
        (plain, "pac_level = 'paper'"),
        (plain, "pac_epsilon = 0.51"),
        (plain, "pac_seed = 1"),
        (plain, "pac_output = 'exact'"),
        (plain, "pac_diffcols = 1"),
        (trusted, "pac_level = 'dp'"),
    ]:
        assert "refused [setting]" in error(
            scheduler.sql(f"SET {setting}", user=user), 3
        )
    assert (
        "ε = 0.1)" in scheduler.sql("SET pac_epsilon = 0.1", COUNT, user=plain).stderr
    )
    scheduler.rows("ALTER SYSTEM SET pac_level = 'guarded'")
    assert "Noised (guarded)" in scheduler.sql(COUNT, user=plain).stderr


def test_under_a_budget_every_level_and_every_way_runs_at_dp(
    scheduler: Scheduler, tmp_path: Path
) -> None:
    user = scheduler.add_analyst()
    assert "(guarded)" in scheduler.sql(COUNT, user=user).stderr
    scheduler.rows("ALTER TABLE people SET PRIVACY BUDGET 10")
    # The PAC answer is not replayed.
    assert "(dp, ε = 0.5): cost" in scheduler.sql(COUNT, user=user).stderr
    for level in ("paper", "guarded", "strict"):
        result = scheduler.sql(
            f"SET pac_level = '{level}'", "SELECT count(*) FROM seen"
        )
        assert "Noised (dp" in result.stderr
    scheduler.rows(
        f"CREATE TABLE totals AS {COUNT}",
        f"INSERT INTO totals {COUNT}",
        f"COPY ({COUNT}) TO '{tmp_path}/totals.csv'",
    )
    own = account(scheduler)
    assert (own["enforced"], own["queries_left"], own.get("renews")) == (
        True,
        247,
        None,
    )
    scheduler.rows("ALTER TABLE people DROP PRIVACY BUDGET")
    assert "(guarded)" in scheduler.sql(COUNT, user=user).stderr


def test_nothing_forgives_what_an_account_has_spent(tmp_path: Path) -> None:
    folder = ("--data-dir", tmp_path / "db")

    def assert_spent(*statements: str, options: Sequence[object] = folder) -> None:
        rows(sql(*statements, options=options))
        message = error(sql(COUNT, options=options), 3)
        assert "refused [dp-budget]" in message and "SET PRIVACY BUDGET" in message

    assert_spent(PEOPLE, FILL, SMALL_BUDGET, COUNT, COUNT, COUNT)
    assert_spent("INSERT OVERWRITE people SELECT 1, 'a', 1")
    assert_spent(
        "CREATE OR REPLACE TABLE people AS SELECT 1 AS id, 'a' AS city, 1 AS pay"
    )
    assert_spent(PEOPLE.replace("CREATE", "CREATE OR REPLACE"))
    assert_spent("ALTER TABLE people DROP PRIVACY BUDGET", f"{SMALL_BUDGET} PER DAY")
    assert_spent("DROP TABLE people", PEOPLE, SMALL_BUDGET)
    backup, restored = tmp_path / "backup.jsonl", ("--data-dir", tmp_path / "restored")
    assert run("backup", *folder, backup).returncode == 0
    assert run("restore", *restored, backup).returncode == 0
    assert_spent("ALTER SYSTEM RESUME BUDGETS", options=restored)
    # What is left pays for a smaller query, and a larger budget for more.
    assert rows(sql("SET pac_epsilon = 0.1", COUNT, options=folder))
    assert rows(sql("ALTER TABLE people SET PRIVACY BUDGET 2", COUNT, options=folder))


def test_a_share_limits_one_user_and_refusals_are_free(scheduler: Scheduler) -> None:
    user, other = (
        scheduler.add_analyst(clauses, level=None)
        for clauses in ("SHARE 0.01", "BUDGET 1")
    )
    for share in ("0", "1.5", "-0.1", "half", ""):
        assert "SHARE must be" in error(
            scheduler.sql(f"ALTER USER {user} SHARE {share}")
        )
    assert account(scheduler, user)["queries_left"] == 2
    scheduler.rows(another(1), another(2), user=user)
    scheduler.rows(another(1), user=other)
    endless = f"{COUNT}, generate_series(1, 50000000) s(r) WHERE r > pay"
    for name, query, words in [
        (user, another(3), ("[dp-share]", "renews on", "SHARE")),
        (other, another(3), ("[budget]",)),
        (user, endless, ("[too-complex]",)),
    ]:
        message = error(scheduler.sql(query, user=name), 3)
        assert all(word in message for word in words), message
    assert account(scheduler)["queries_left"] == 251
    assert scheduler.rows("SHOW BUDGET", user=user)[0]["spent"] == 2
    assert scheduler.rows(another(1), user=user), "a replay needs no budget"


def test_two_schedulers_race_for_the_last_charges(tmp_path: Path) -> None:
    with Etcd(tmp_path / "etcd") as etcd:
        flags = ("--etcd", etcd.url, "--warehouse", tmp_path / "warehouse")
        with (
            Scheduler(tmp_path / "a", *flags) as one,
            Scheduler(tmp_path / "b", *flags) as other,
        ):
            one.rows(*SETUP, SMALL_BUDGET)
            users = [one.add_analyst(level=None) for _ in range(3)]
            start = threading.Barrier(12, timeout=120)

            def ask(number: int) -> int:
                with (one, other)[number % 2].connect(users[number % 3]) as connection:
                    start.wait()
                    try:
                        return len(fetch(connection, another(number)))
                    except dbapi.Error as refusal:
                        assert "refused [dp-budget]" in str(refusal)
                        return 0

            with ThreadPoolExecutor(12) as pool:
                assert sum(pool.map(ask, range(12))) == 3
            assert account(one)["queries_left"] == account(other)["queries_left"] == 0


def test_a_scheduler_that_is_killed_after_charging_has_charged(tmp_path: Path) -> None:
    slow = f"{COUNT} WHERE pay < (SELECT max(a * b % 7) FROM generate_series(1, 1000000) s(a), generate_series(1, 1000000) t(b))"
    with Scheduler(tmp_path) as scheduler, ThreadPoolExecutor() as pool:
        scheduler.rows(*SETUP, SMALL_BUDGET)
        user = scheduler.add_analyst(level=None)
        query = pool.submit(scheduler.sql, slow, user=user, password=PASSWORD)
        wait_until(lambda: account(scheduler)["queries_left"] == 2, "the charge")
        scheduler.kill()
        assert query.result().returncode != 0
    with Scheduler(tmp_path) as scheduler:
        assert account(scheduler)["queries_left"] == 2
        [record] = [row for row in scheduler.rows("SHOW AUDIT") if row["charge"]]
        assert (record["code"], record["epsilon"]) == ("unfinished", 0.5)


def test_a_seeded_answer_is_the_same_cached_and_on_executors(tmp_path: Path) -> None:
    settings = ("SET pac_level = 'dp'", "SET pac_seed = 5", "SET pac_epsilon = 2")
    query = """SELECT city, count(DISTINCT pay % 700) AS n, sum(pay / 3e0) AS total, median(pay) AS middle
        FROM people JOIN visits ON id = person GROUP BY city"""
    embedded = rows(sql(*SETUP, *settings, query))
    assert embedded[0]["total"] and embedded[0]["middle"]
    assert (
        rows(sql(*SETUP, "CACHE TABLE people", "CACHE TABLE visits", *settings, query))
        == embedded
    )
    with Scheduler(tmp_path, executors=2) as cluster:
        assert cluster.rows(*SETUP, *settings, query) == embedded
