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
from torch_fastrfb.cli import main

ROOT = Path(__file__).parents[1]
DATA, MANUAL = ROOT / "docs/benchmarks/data", ROOT / "docs/benchmarks/rivals.md"
STORED = {path.parent.name: results.load(path) for path in sorted(DATA.glob("*/results.json"))}
STORED = {name: stored for name, stored in STORED.items() if stored["benchmark"] == "gan"}
TASKS = {
    "dcgan": "with BatchNorm",
    "plain": "without normalisation",
    "hinge": "hinge",
    "r1": "R1",
    "ring": "ring",
    "gaussian": "matching",
    "constrained": "classifier",
}
"""Each task, with words from its row in the README."""


def tables(page):
    """Return every table as its rows of cells, the header first."""
    found = re.findall(r"(?:^\|.*\n?)+", Path(page).read_text(), re.MULTILINE)
    lines = [[line for line in table.splitlines() if "---" not in line] for table in found]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in each] for each in lines]


def unpublished(page):
    found, manual = tables(page), tables(MANUAL)
    assert found
    return [table for table in found if table not in manual]


def error(name, method):
    return interval(np.array(STORED[name]["report"][method]["last"]))


@pytest.mark.parametrize("name", STORED)
def test_a_run_is_whole(name, monkeypatch):
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("a stored run is missing"))
    monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
    run = harness.Run(Path("out"), "gan", {})
    run.record["cells"] = STORED[name]["cells"]
    contest.gan(run, **STORED[name]["settings"])
    assert run.record["report"] == STORED[name]["report"]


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


def test_the_readme_is_right_to_its_last_digit():
    header, *rows = tables(ROOT / "README.md")[0]
    ratios = {}
    for task, word in TASKS.items():
        (row,) = [row for row in rows if word in row[0]]
        last = {method: each["last"] for method, each in STORED[f"gan-{task}"]["report"].items()}
        for method, cell in zip(header[1:], row[1:], strict=True):
            errors = last[method.strip("`")]
            low, high = stats.ttest_1samp(errors, 0).confidence_interval(0.95)
            digits = len(cell.split()[0].partition(".")[2])
            assert cell == f"{np.mean(errors):.{digits}f} ± {(high - low) / 2:.{digits}f}"
        ratios[task] = np.mean(last[OURS]) / min(np.mean(last[method]) for method in ADAMS)
    for tasks in (TASKS, TASKS.keys() - {"gaussian"}):
        gain = 1 - stats.gmean([ratios[task] for task in tasks])
        assert f"is {gain:.0%} below" in (ROOT / "README.md").read_text()
