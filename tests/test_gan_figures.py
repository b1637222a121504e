"""The published figures of the adversarial benchmark are those of its stored runs."""

import json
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
DATA, MANUAL = ROOT / "docs/benchmarks/data", ROOT / "docs/benchmarks/gans.md"
STORED = {path.parent.name: results.load(path) for path in sorted(DATA.glob("*/results.json"))}
TASKS = ["hinge", "dcgan", "plain", "r1", "ring", "gaussian", "constrained"]
"""In the README's order."""


def rows(page):
    """Return the cells of every table's rows."""
    lines = re.findall(r"^\| (?!-)(.*) \|$", Path(page).read_text(), re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")] for line in lines]


def unpublished(tables):
    found, manual = rows(tables), rows(MANUAL)
    assert found
    return [row for row in found if row not in manual]


def error(name, method, which="last"):
    return interval(np.array(STORED[name]["report"][method][which]))


@pytest.mark.parametrize("name", STORED)
def test_a_run_is_whole_and_its_tables_are_shown(name, monkeypatch):
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("a stored run is missing"))
    monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
    run = harness.Run(Path("out"), "gan", {})
    run.record["cells"] = STORED[name]["cells"]
    contest.gan(run, **STORED[name]["settings"])
    assert run.record["report"] == STORED[name]["report"]
    if not name.startswith(("drop-in", "no-warm-up")):
        assert unpublished("out/tables.md") == []


@pytest.mark.parametrize("task", TASKS)
def test_the_rows_that_join_several_runs(task):
    name = f"drop-in-{task}"
    assert [task, *(error(name, method) for method in STORED[name]["report"])] in rows(MANUAL)
    name = f"no-warm-up-{task}"
    (lr,) = STORED[name]["settings"]["lrs"]
    assert [task, f"{lr:g}", error(name, OURS), error(name, OURS, "average")] in rows(MANUAL)


def test_the_summary():
    folders = json.dumps([str(DATA / f"gan-{task}") for task in TASKS])
    assert main(["bench", "gan-summary", f"--runs={folders}", "--out=out"]) == 0
    assert unpublished("out/tables.md") == []


def test_the_readme_is_right_to_its_last_digit():
    table = [row[1:] for row in rows(ROOT / "README.md") if "±" in row[1]]
    for task, row in zip(TASKS, table, strict=True):
        for method, cell in zip((OURS, *ADAMS), row, strict=True):
            errors = STORED[f"gan-{task}"]["report"][method]["last"]
            low, high = stats.ttest_1samp(errors, 0).confidence_interval(0.95)
            digits = len(cell.split()[0].partition(".")[2])
            assert cell == f"{np.mean(errors):.{digits}f} ± {(high - low) / 2:.{digits}f}"
