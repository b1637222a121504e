"""The published figures of the adversarial benchmark are those of its stored runs."""

import json
import re
from pathlib import Path

import pytest

from torch_fastrfb.benchmarks.harness import ratios, results
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.benchmarks.ours import pictures
from torch_fastrfb.benchmarks.ours.convex.contest import convex
from torch_fastrfb.benchmarks.ours.tuned.contest import tuned
from torch_fastrfb.benchmarks.ours.tuned.fine_tuning import fine_tuning
from torch_fastrfb.cli import main

ROOT = Path(__file__).parents[1]
DATA, MANUAL = ROOT / "docs/benchmarks/data", ROOT / "docs/benchmarks/gans.md"
RUNS = {path.parent.name: results.load(path) for path in sorted(DATA.glob("*/results.json"))}
TUNED = {name: run for name, run in RUNS.items() if run["benchmark"] == "tuned" and run["complete"]}


def tables(page):
    """Return every table as its rows of cells, the header first."""
    found = re.findall(r"(?:^\|.*\n?)+", Path(page).read_text(), re.MULTILINE)
    lines = [[line for line in table.splitlines() if "---" not in line] for table in found]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in each] for each in lines]


def replayed(benchmark, stored, monkeypatch):
    """Return the record that today's code makes of a run's cells."""
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("a stored run is missing"))
    monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
    run = harness.Run(Path("out"), stored["benchmark"], {})
    run.record["cells"] = stored["cells"]
    benchmark(run, **stored["settings"])
    return run.record


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_shows_with_its_tables_and_without(name, capsys):
    Path("alone").mkdir()
    bare = {key: value for key, value in RUNS[name].items() if key != "tables"}
    Path("alone/results.json").write_text(json.dumps(bare))
    assert main(["bench", "show", str(DATA / name)]) == 0
    assert capsys.readouterr().out.split() == (DATA / name / "tables.md").read_text().split()
    assert main(["bench", "show", "alone"]) == 0
    Path("shown.md").write_text(capsys.readouterr().out)
    rows = sum(len(table) - 1 for table in tables("shown.md"))
    assert rows == 1 + len(RUNS[name].get("report", ())) + len(RUNS[name]["cells"])


@pytest.mark.parametrize("name", [name for name in RUNS if RUNS[name]["benchmark"] == "gan"])
def test_a_run_with_only_lr_tuned_reports_the_errors_of_its_cells(name):
    by_seed = {}
    for key, cell in RUNS[name]["cells"].items():
        job = results.split(key)[1]
        by_seed.setdefault((job["method"], job["lr"]), {})[job["seed"]] = cell
    for method, row in RUNS[name]["report"].items():
        for weights in ("last", "average"):
            tried = [cells for (each, _), cells in by_seed.items() if each == method]
            best = min(tried, key=lambda cells: sum(cells[s][weights]["error"] for s in (0, 1)))
            assert row[weights] == [best[seed][weights]["error"] for seed in range(100, 105)]


def test_the_table_with_only_lr_tuned():
    names = ("dcgan", "plain", "hinge", "r1", "ring", "gaussian", "constrained")
    reports = [RUNS[f"gan-{name}"]["report"] for name in names]
    adams = ("Adam (0.5, 0.999)", "Adam (0, 0.99)")

    def share(method, weights, rivals):
        best = [min((report[rival][weights] for rival in rivals), key=sum) for report in reports]
        ours = [report[method][weights] for report in reports]
        return ratios.shown(list(zip(ours, best, strict=True)))

    table = tables(DATA / "gan-summary/tables.md")[0]
    assert table in tables(MANUAL)
    columns = ("last", adams[:1]), ("last", adams), ("average", adams)
    for method, *cells in table[1:]:
        assert cells == [share(method, *column) for column in columns]


@pytest.mark.parametrize("name", TUNED)
def test_a_tuned_run_is_whole(name, monkeypatch):
    report = replayed(tuned, TUNED[name], monkeypatch)["report"]
    assert results.jsonable(report) == TUNED[name]["report"]
    assert tables("out/tables.md") == tables(DATA / name / "tables.md")


def test_the_summary_and_the_readme():
    folders = [str(DATA / name) for name in TUNED]
    assert main(["bench", "tuned-summary", "--runs", *folders, "--out=out"]) == 0
    assert Path("out/summary.png").stat().st_size > 1000
    published = tables("out/tables.md")
    for table in published:
        assert table in tables(MANUAL)
    times = [run["report"]["Minimax-equal-time"]["cost"] for run in TUNED.values()]
    assert f"{min(times):.1f} to {max(times):.1f} times" in MANUAL.read_text()
    shares = {(row[1].split()[0], row[-1].split()[0]) for row in published[0][1:]}
    quoted = {(row[1], row[2]) for row in tables(ROOT / "README.md")[1][1:]}
    assert quoted
    assert quoted <= shares


def test_the_pretrained_network(monkeypatch):
    replayed(fine_tuning, RUNS["fine-tuning"], monkeypatch)
    assert tables("out/tables.md")[-1] in tables(MANUAL)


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
