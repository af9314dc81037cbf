"""A short run of the differential tester, and proof that it notices a wrong answer."""

import os
from decimal import Decimal
from itertools import count, islice
from pathlib import Path

import pytest

from tests.python.harness import BINARY, need

if os.environ.get("CI") != "true":
    pytest.importorskip("psycopg")

from tests.differential.answers import Comparison, Failed, Row
from tests.differential.judge import Verdict, Way
from tests.differential.postgres import find_programs
from tests.differential.render import render
from tests.differential.runner import Options, generate, run
from tests.differential.subjects import Lanes, Subject, form_of

QUERIES = 200
LEAST_SHARE_COMPARED = {Way.EMBEDDED: 0.6, Way.CLUSTER: 0.6, Way.PRIVATE: 1 / 3}


@pytest.fixture(scope="module")
def postgres() -> Path:
    need(BINARY, "the binary in PACFLIGHT_BIN")
    return need(find_programs(), "PostgreSQL's initdb")


def test_generated_queries_get_the_answers_of_both_references(postgres: Path) -> None:
    report = run(Options(range(QUERIES), shrink=1, attempts=40), postgres)
    summary = report.summary(most_shapes=10)
    assert report.done == QUERIES
    assert {form_of(generate(1, n).data) for n in range(QUERIES)} == {0, 1, 2}
    assert not report.failed, "\n\n".join([*report.scripts(), summary])
    assert not report.untuned_jobs, summary
    for way, share in LEAST_SHARE_COMPARED.items():
        assert report.verdicts[way][Verdict.RIGHT] >= share * QUERIES, summary


class RepeatsARow(Subject):
    """Answers wrongly whenever a query has a left join and rows."""

    def exact(self, sql: str) -> list[Row] | Failed:
        rows = super().exact(sql)
        if isinstance(rows, Failed) or "LEFT JOIN" not in sql:
            return rows
        return rows + rows[:1]


class LosesTheLastWorld(Subject):
    """Answers wrongly in one world of the 64."""

    def lanes(self, sql: str) -> Lanes | Failed:
        lanes = super().lanes(sql)
        return lanes if isinstance(lanes, Failed) else Lanes([*lanes.worlds[:-1], []])


class RunsUntuned(Subject):
    """Answers rightly, but has had two tuned plans rejected."""

    def untuned_jobs(self) -> int:
        return super().untuned_jobs() + 2


def simple_queries(word: str) -> list[int]:
    """The numbers of the first few queries that have `word` and no subquery."""
    texts = ((number, render(generate(1, number).query)) for number in count())
    simple = (n for n, sql in texts if word in sql and sql.count("SELECT") == 1)
    return list(islice(simple, 10))


def test_a_corrupted_answer_is_caught_and_shrunk(postgres: Path) -> None:
    numbers = simple_queries("LEFT JOIN")
    options = Options(
        numbers, ways=[Way.EMBEDDED], workers=1, shrink=1, start_subject=RepeatsARow
    )
    (finding,) = run(options, postgres).shrunk
    assert finding.outcome.verdict is Verdict.WRONG
    sql = render(finding.case.query)
    assert "LEFT JOIN" in sql
    assert len(sql) < 70 < len(render(generate(1, finding.number).query))
    assert sum(len(table.records) for table in finding.case.data.values()) <= 3
    assert f"{sql};\n-- expected: " in finding.script()


def test_one_corrupted_world_is_caught(postgres: Path) -> None:
    numbers = simple_queries("count(*)")
    options = Options(
        numbers,
        ways=[Way.PRIVATE],
        workers=1,
        shrink=1,
        attempts=0,
        start_subject=LosesTheLastWorld,
    )
    (finding,) = run(options, postgres).shrunk
    assert finding.outcome.verdict is Verdict.WRONG
    assert finding.outcome.note.startswith("world 63,")


def test_untuned_jobs_are_reported(postgres: Path) -> None:
    options = Options([0], ways=[Way.PRIVATE], workers=1, start_subject=RunsUntuned)
    report = run(options, postgres)
    assert report.untuned_jobs == 2
    assert "rejected 2 tuned plans" in report.summary(most_shapes=0)


def test_only_floats_and_quotients_have_a_tolerance() -> None:
    plain = Comparison(ordered=False, has_quotient=False, has_statistic=False)
    assert plain.same([(1,), (0.1 + 0.2,)], [(Decimal("0.3"),), (1.0,)])
    assert not plain.same([(1,), (1,), (2,)], [(1,), (2,), (2,)])
    assert not plain.same([(2**53 + 1,)], [(Decimal(2**53),)])
    assert not plain.same([(True,)], [(1,)])
    assert not plain.same([(Decimal("0.3333"),)], [(1 / 3,)])

    sorted_quotients = Comparison(ordered=True, has_quotient=True, has_statistic=False)
    assert sorted_quotients.same([(Decimal("0.3333"),)], [(1 / 3,)])
    assert not sorted_quotients.same([(2**53 + 1,)], [(2**53,)])
    assert not sorted_quotients.same([(1,), (2,)], [(2,), (1,)])
