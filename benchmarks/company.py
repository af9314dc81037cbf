"""Measures the error of each level on a folder of analysts' queries.

The folder has `policy.sql`, `queries/*.sql`, and `verdicts.tsv` with each query's `key_columns`.
A query's error is the median over its exact cells and the runs. A missing or NULL cell counts as 1.
It also counts how many exact values lie within two error bars of the private ones.
"""

import argparse
import csv
import json
import math
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from statistics import median

Row = dict[str, object]
END: Row = {"end_of_run": 1}


class Database:
    """The binary on a data folder."""

    def __init__(self, binary: Path, folder: str) -> None:
        self.command = [str(binary), "sql", "--data-dir", folder, "--format", "json"]

    def run(self, *statements: str) -> list[Row]:
        arguments = [f"--command={statement}" for statement in statements]
        result = subprocess.run(
            self.command + arguments, capture_output=True, text=True, check=False
        )
        if result.returncode:
            raise RuntimeError(
                result.stderr.strip().rpartition("\nhint")[0] or result.stderr
            )
        return [json.loads(line) for line in result.stdout.splitlines()]

    def answers(self, setting: str, query: str, runs: int) -> list[list[Row]]:
        answers: list[list[Row]] = [[]]
        for row in self.run(setting, *[query, "SELECT 1 AS end_of_run"] * runs):
            if row == END:
                answers.append([])
            else:
                answers[-1].append(row)
        return answers[:-1]

    def declare(self, workload: Path, data: Path) -> None:
        for file in data.resolve().glob("*.parquet"):
            self.run(
                f"CREATE EXTERNAL TABLE {file.stem} STORED AS PARQUET LOCATION '{file}'"
            )
        self.run((workload / "policy.sql").read_text())
        for table in self.run("SHOW PRIVACY"):
            if table["kind"] == "undeclared":
                self.run(f"ALTER TABLE {table['table_name']} SET PUBLIC")


def errors_by_column(
    exact: list[Row], answers: list[list[Row]], keys: int
) -> dict[str, list[float]]:
    columns = [*max(exact, key=lambda row: len(row))]
    errors: dict[str, list[float]] = {}
    for answer in answers:
        noised = {tuple(row.get(key) for key in columns[:keys]): row for row in answer}
        for row in exact:
            found = noised.get(tuple(row.get(key) for key in columns[:keys]), {})
            for column in columns[keys:]:
                right, given = row.get(column), found.get(column)
                if isinstance(right, int | float) and right:
                    error = (
                        abs(given / right - 1)
                        if isinstance(given, int | float)
                        else 1.0
                    )
                    errors.setdefault(column, []).append(error)
    return errors


def within_two_bars(
    exact: list[Row], answers: list[list[Row]], keys: int
) -> list[bool]:
    """For each private value that has an error bar and an exact value."""
    columns = [*max(exact, key=len)]
    truth = {tuple(row.get(key) for key in columns[:keys]): row for row in exact}
    covered = []
    for row in (row for answer in answers for row in answer):
        right = truth.get(tuple(row.get(key) for key in columns[:keys]), {})
        for column in columns[keys:]:
            match right.get(column), row.get(column), row.get(f"{column}_stddev"):
                case int() | float() as true, int() | float() as given, float() as bar:
                    covered.append(abs(given - true) <= 2 * bar)
    return covered


def percent(errors: Iterable[float]) -> float:
    known = [error for error in errors if not math.isnan(error)]
    return 100 * median(known) if known else math.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", type=Path)
    parser.add_argument("data", type=Path, help="a Parquet file for each table")
    parser.add_argument("--binary", type=Path, default="target/release/pacflight")
    parser.add_argument("--levels", nargs="+", default=["guarded", "dp"])
    parser.add_argument(
        "--runs", type=int, default=3, help="the default budget lasts for 254 in all"
    )
    arguments = parser.parse_args()
    with (arguments.workload / "verdicts.tsv").open() as file:
        verdicts = list(csv.DictReader(file, delimiter="\t"))
    medians: dict[str, list[float]] = {level: [] for level in arguments.levels}
    covered: dict[str, list[bool]] = {level: [] for level in arguments.levels}
    with tempfile.TemporaryDirectory() as folder:
        database = Database(arguments.binary, folder)
        database.declare(arguments.workload, arguments.data)
        for verdict in verdicts:
            name = verdict["query"]
            query = (arguments.workload / f"queries/{name}.sql").read_text()
            exact = None
            for level in arguments.levels:
                try:
                    answers = database.answers(
                        f"SET pac_level = '{level}'; SET pac_stddev = true",
                        query,
                        arguments.runs,
                    )
                except RuntimeError as failure:
                    print(name, level, str(failure).strip()[:100], sep="\t")
                    continue
                exact = exact or database.run("SET pac_output = 'exact'", query)
                keys = int(verdict["key_columns"])
                errors = errors_by_column(exact, answers, keys)
                within = within_two_bars(exact, answers, keys)
                covered[level] += within
                overall = percent(error for own in errors.values() for error in own)
                medians[level].append(overall / 100)
                columns = (
                    f"{column} {percent(own):.2f}" for column, own in errors.items()
                )
                print(
                    name,
                    level,
                    f"{overall:.2f}",
                    f"{sum(within)} of {len(within)} within two bars",
                    ", ".join(columns),
                    sep="\t",
                    flush=True,
                )
    for level, all_queries in medians.items():
        print(
            f"{level}: {len(all_queries)} queries run, with a median error of {percent(all_queries):.2f}%;"
            f" {sum(covered[level])} of {len(covered[level])} values lie within two bars"
        )


if __name__ == "__main__":
    main()
