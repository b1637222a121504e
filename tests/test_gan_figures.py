"""The published figures of the adversarial benchmark are those of its stored runs."""

import re
from pathlib import Path

import pytest

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.benchmarks.ours.convex.contest import convex
from torch_fastrfb.benchmarks.ours.gan import contest
from torch_fastrfb.benchmarks.ours.tuned.contest import tuned
from torch_fastrfb.cli import main
from torch_fastrfb.cli.gan import bench_pictures as pictures

ROOT = Path(__file__).parents[1]
DATA, MANUAL = ROOT / "docs/benchmarks/data", ROOT / "docs/benchmarks/gans.md"
RUNS = {path.parent.name: results.load(path) for path in sorted(DATA.glob("*/results.json"))}
STORED = {name: run for name, run in RUNS.items() if run["benchmark"] == "gan"}
TUNED = {name: run for name, run in RUNS.items() if run["benchmark"] == "tuned" and run["complete"]}


def tables(page):
    """Return every table as its rows of cells, the header first."""
    found = re.findall(r"(?:^\|.*\n?)+", Path(page).read_text(), re.MULTILINE)
    lines = [[line for line in table.splitlines() if "---" not in line] for table in found]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in each] for each in lines]


def printed(command, *patterns):
    """Return the tables of a summary over the stored runs."""
    folders = [str(path) for pattern in patterns for path in sorted(DATA.glob(pattern))]
    assert main(["bench", command, "--runs", *folders, f"--out={command}"]) == 0
    return tables(f"{command}/tables.md")


def replayed(benchmark, stored, monkeypatch):
    """Return the record that today's code makes of a run's cells."""
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("a stored run is missing"))
    monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
    run = harness.Run(Path("out"), stored["benchmark"], {})
    run.record["cells"] = stored["cells"]
    benchmark(run, **stored["settings"])
    return run.record


@pytest.mark.parametrize("name", STORED)
def test_a_run_is_whole(name, monkeypatch):
    assert replayed(contest.gan, STORED[name], monkeypatch)["report"] == STORED[name]["report"]


def test_the_summary_of_other_optimizers():
    assert printed("gan-summary", "gan-*")[0] in tables(MANUAL)


@pytest.mark.parametrize("name", TUNED)
def test_a_tuned_run_is_whole(name, monkeypatch):
    report = replayed(tuned, TUNED[name], monkeypatch)["report"]
    assert results.jsonable(report) == TUNED[name]["report"]


def test_the_summary_of_reflected_soap():
    shares, parts, weights = printed("tuned-summary", "tuned-*")
    assert weights[:-1] in tables(MANUAL)
    for figure in (*shares[-2][1:3], parts[-2][2]):
        assert figure in MANUAL.read_text()


def test_the_summary_of_minimax_and_the_readme():
    found = printed("minimax-summary", "tuned-*", "minimax-*")
    assert found == tables(MANUAL)[: len(found)]
    shares = {row[1].split()[0] for row in found[0][1:]}
    quoted = re.findall(r"\d\.\d\d", str(tables(ROOT / "README.md")[1]))
    assert quoted
    assert set(quoted) <= shares


def test_the_convex_benchmark(monkeypatch):
    made = []
    monkeypatch.setattr(harness.Run, "table", lambda _, title, *table: made.append(table))
    replayed(convex, RUNS["convex"], monkeypatch)
    published = tables(MANUAL.with_name("convex.md"))
    assert len(made) == 4
    for header, rows in made:
        assert [list(row) for row in (header, *rows)] in published


@pytest.mark.parametrize("name", [name for name in RUNS if RUNS[name]["benchmark"] == "pictures"])
def test_the_pictures_table(name, monkeypatch):
    made = []
    monkeypatch.setattr(harness.Run, "table", lambda _, title, *table: made.append(table))
    replayed(pictures.pictures, RUNS[name], monkeypatch)
    header, rows = made[0]
    assert [list(row) for row in (header, *rows)] in tables(MANUAL.with_name("pictures.md"))
