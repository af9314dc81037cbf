"""Runs the manual's examples straight from its pages."""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness import REPOSITORY, Scheduler, command, environment


def page(name: str) -> str:
    return (REPOSITORY / "docs" / name).read_text(encoding="utf-8")


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


REPORTS = {
    section.partition("\n")[0]: blocks(section, "sql")[0]
    for section in page("cookbook.md").split("\n## ")[1:]
}


def test_tutorial(tmp_path: Path) -> None:
    """Runs each block as printed, except that the server takes a free port."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/pacflight").symlink_to(command()[0])
    path = os.pathsep.join([str(tmp_path / "bin"), os.environ["PATH"]])
    variables = environment({"PATH": path})
    tutorial, exports, output, url = page("tutorial.md"), "", "", None
    with ExitStack() as servers:
        for block in blocks(tutorial, "sh"):
            if block.startswith("pacflight scheduler"):
                assert block == "pacflight scheduler --data-dir db\n"
                (tmp_path / "data").symlink_to("db")
                url = servers.enter_context(Scheduler(tmp_path)).url
                continue
            if "grpc://" in block:
                assert url, "the tutorial connects before it starts a server"
                block = re.sub(r"grpc://\S+", url, block)
            result = subprocess.run(
                ["sh", "-ec", exports + block],
                cwd=tmp_path,
                env=variables,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                timeout=120,
                check=False,
            )
            exports += "".join(re.findall(r"^export .*\n", block, re.MULTILINE))
            is_refused = "SELECT email" in block
            assert result.returncode == (3 if is_refused else 0), block + result.stderr
            if is_refused:
                assert result.stderr.strip() in tutorial
            output += result.stdout + result.stderr
    for expected in ("north", "cost 8 cells, 992 left; 253 such", "(guarded)", "±"):
        assert expected in output


def test_cookbook_has_twelve_reports() -> None:
    assert len(REPORTS) == 12


@pytest.mark.parametrize("level", ["guarded", "strict", "dp"])
@pytest.mark.parametrize("title", REPORTS)
def test_cookbook(server: Scheduler, title: str, level: str) -> None:
    query, setting = REPORTS[title], f"SET pac_level = '{level}'"
    if "ntile(10)" in query and level == "dp":
        assert "too few units are ranked" in server.sql(setting, query).stderr
        query = query.replace("ntile(10)", "ntile(2)")
        setting += "; SET pac_epsilon = 2"
    verdict, *result = server.rows(setting, f"EXPLAIN PRIVACY {query}", query)
    assert verdict["verdict"] == "private"
    # At this scale some reports have no group of enough units for dp.
    assert result or level == "dp"


def test_every_refusal_code_is_listed() -> None:
    source = (REPOSITORY / "pac/common/src/refusal.rs").read_text(encoding="utf-8")
    variants = source.partition("pub enum Code {")[2].partition("\n}")[0]
    codes = [
        re.sub(r"\B(?=[A-Z])", "-", name).lower()
        for name in re.findall(r"^ +(\w+),$", variants, re.MULTILINE)
    ]
    table = page("sql.md").partition("\n## Refusal codes\n")[2].partition("\n## ")[0]
    listed = re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE)
    assert codes
    assert sorted(listed) == sorted(codes)


def help_of(*words: str) -> str:
    program, *arguments = command(*words, "--help")
    # The usage line shows the name that the binary is called by.
    text = subprocess.check_output(
        ["pacflight", *arguments],
        executable=program,
        env=environment(),
        encoding="utf-8",
    )
    return re.sub(r" +$", "", text, flags=re.MULTILINE)


def test_command_line_reference_is_the_binarys_help() -> None:
    """Writes the page again if PACFLIGHT_UPDATE_DOCS is set."""
    overview = help_of()
    listing = overview.partition("Commands:\n")[2].partition("\n\n")[0]
    names = re.findall(r"^  (\S+)", listing, re.MULTILINE)
    names.remove("help")
    expected = (
        "# Command line\n\n"
        "This page is [generated](../CONTRIBUTING.md#generated-files) from `--help`.\n"
        "[Operations](operations.md#a-cluster) covers secrets, which have no flag,"
        " and how to write times and sizes.\n\n"
        f"```text\n{overview}```\n"
    )
    for name in names:
        expected += f"\n## pacflight {name}\n\n```text\n{help_of(name)}```\n"
    if os.environ.get("PACFLIGHT_UPDATE_DOCS"):
        (REPOSITORY / "docs/command-line.md").write_text(expected, encoding="utf-8")
    assert page("command-line.md") == expected, "run with PACFLIGHT_UPDATE_DOCS=1"


def test_every_path_that_the_manual_names_exists() -> None:
    folders = r"(?:pac|src|client|executor|scheduler|benchmarks|deploy|tests)"
    missing = [
        f"{file.name}: {path}"
        for file in [*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/*.md")]
        for path in re.findall(rf"`({folders}/[\w./-]*)`", file.read_text("utf-8"))
        if not (REPOSITORY / path).exists()
    ]
    assert not missing
