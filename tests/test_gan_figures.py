"""The published figures of the adversarial benchmark are those of its stored runs."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.benchmarks.ours.gan import contest
from torch_fastrfb.benchmarks.ours.gan.report import interval
from torch_fastrfb.benchmarks.ours.gan.rivals import ADAMS, OURS
from torch_fastrfb.benchmarks.ours.tuned.contest import tuned
from torch_fastrfb.cli import main
from torch_fastrfb.cli.gan import bench_pictures as pictures

ROOT = Path(__file__).parents[1]
DATA, MANUAL = ROOT / "docs/benchmarks/data", ROOT / "docs/benchmarks/rivals.md"
RUNS = {path.parent.name: results.load(path) for path in sorted(DATA.glob("*/results.json"))}
STORED = {name: run for name, run in RUNS.items() if run["benchmark"] == "gan"}
TUNED = {name: run for name, run in RUNS.items() if run["benchmark"] == "tuned" and run["complete"]}
TASKS = ("dcgan", "plain", "hinge", "r1", "ring", "gaussian", "constrained")


def tables(page):
    """Return every table as its rows of cells, the header first."""
    found = re.findall(r"(?:^\|.*\n?)+", Path(page).read_text(), re.MULTILINE)
    lines = [[line for line in table.splitlines() if "---" not in line] for table in found]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in each] for each in lines]


def unpublished(page, manual=MANUAL):
    found, published = tables(page), tables(manual)
    assert found
    return [table for table in found if table not in published]


def error(name, method):
    return interval(np.array(STORED[name]["report"][method]["last"]))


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


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("full-size", OURS),
        ("full-size", ADAMS[1]),
        ("gan-hinge", OURS),
        ("simultaneous-hinge", f"{OURS}, simultaneous"),
        ("simultaneous-hinge", "Adam, simultaneous"),
    ],
)
def test_the_further_runs(name, method):
    assert error(name, method) in MANUAL.read_text()


def test_a_warm_up_makes_no_clear_difference():
    for task in TASKS:
        runs = (STORED[f"{kind}-{task}"]["report"][OURS]["last"] for kind in ("gan", "no-warm-up"))
        lows, highs = zip(
            *(stats.ttest_1samp(r, 0).confidence_interval() for r in runs), strict=True
        )
        assert max(lows) < min(highs)


def test_the_summary():
    folders = [str(DATA / f"gan-{task}") for task in reversed(TASKS)]
    assert main(["bench", "gan-summary", "--runs", *folders, "--out=out"]) == 0
    assert unpublished("out/tables.md") == []


@pytest.mark.parametrize("name", TUNED)
def test_a_tuned_run_is_whole(name, monkeypatch):
    report = replayed(tuned, TUNED[name], monkeypatch)["report"]
    assert results.jsonable(report) == TUNED[name]["report"]


def test_the_tuned_summary_and_the_readme():
    folders = [str(DATA / name) for name in TUNED]
    assert main(["bench", "tuned-summary", "--runs", *folders, "--out=out"]) == 0
    assert unpublished("out/tables.md", MANUAL.with_name("gans.md")) == []
    means = {row[0]: row[1:4] for row in tables("out/tables.md")[0]}
    _, overall, held_out = zip(*tables(ROOT / "README.md")[0][1:], strict=True)
    assert [list(overall), list(held_out)] == [means["all but gaussian"], means["held out"]]


@pytest.mark.parametrize("name", [name for name in RUNS if RUNS[name]["benchmark"] == "pictures"])
def test_the_pictures_table(name, monkeypatch):
    made = []
    monkeypatch.setattr(harness.Run, "table", lambda _, title, *table: made.append(table))
    replayed(pictures.pictures, RUNS[name], monkeypatch)
    header, rows = made[0]
    assert [list(row) for row in (header, *rows)] in tables(MANUAL.with_name("pictures.md"))
