import json
import re
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_fastrfb import _run_files
from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.benchmarks.ours.convex import contest as convex
from torch_fastrfb.benchmarks.ours.tuned import gans, search
from torch_fastrfb.benchmarks.papers import fast_ogda, fast_rfb, lower_bound
from torch_fastrfb.cli import bench, earlier_runs, main
from torch_fastrfb.solvers import solve
from torch_fastrfb.solvers.methods import replay

ROOT = Path(__file__).parents[2]
TINY = ["--n=4", "--starts=2", "--max_iter=60", "--methods=[FastRFB-10, FBF]", "--compile=false"]
BRIEFLY = ["--steps=10", "--report_seeds=1", "--tuning_seeds=1"]
CLEAN = """benchmark: parameters
n: 6
iterations: 20
alphas: [3.5]
"""


@pytest.fixture(autouse=True)
def _without_pictures(request, monkeypatch):
    """Pictures and TensorBoard's files take most of a tiny run's time."""
    if "files" not in request.fixturenames and request.node.name != "test_demo":
        monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
        monkeypatch.setattr(harness.Run, "events", lambda *arguments: None)


def cells(folder):
    return results.load(Path(folder) / "results.json")["cells"]


def refused(capsys, *arguments):
    capsys.readouterr()
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.strip().splitlines()
    return line


def test_the_structured_matrix_is_the_papers():
    A = torch.zeros(7, 7).double()
    for i in range(6):
        A[i, 5 - i], A[i, 6 - i] = -0.25, 0.25
    A[6, 0] = 0.25
    eye = torch.eye(7).double()
    torch.testing.assert_close(
        [lower_bound.apply_a(eye), lower_bound.apply_h(eye)], [A, 2 * A.T @ A]
    )
    assert lower_bound.norm_a(7) == pytest.approx(torch.linalg.matrix_norm(A, 2).item())
    assert lower_bound.fast_rfb_problem(200).cautious_lipschitz == pytest.approx(1.117986)
    for problem in (
        lower_bound.fast_rfb_problem(30),
        lower_bound.fast_rfb_problem(30, equality=False),
        lower_bound.fast_ogda_problem(30),
    ):
        assert lower_bound.residuals(problem, lower_bound.solution(problem)) < 1e-12


def test_compiled_blocks_keep_the_exact_counts():
    stepped, compiled = (
        fast_rfb.iterations("cpu", "FastRFB-5", 8, 3, 5000, 0, c) for c in (False, True)
    )
    assert all(stepped["counts"][2])
    assert compiled["counts"] == stepped["counts"]


def test_the_verdict_can_be_no():
    assert fast_rfb.compare("FastRFB-10", 0, [21440], 10**6)[2] == "yes"
    assert fast_rfb.compare("FastRFB-10", 0, [21440, 21500], 10**6)[2] == "no: 1 of 2 starts do"
    assert fast_rfb.compare("OGDA", 1, [900_000], 10**6)[2] == "no"


def test_fast_ogda_ranks_first_as_in_its_figure():
    def end(name):
        problem = lower_bound.fast_ogda_problem(5)
        options = {"tol": 0, "max_iter": 1500, "check_every": 1500} | fast_ogda.METHODS[name]
        return solve(problem, **options).residual

    assert end("Fast OGDA") < end("Nesterov-EAG") < end("EAG-V") < end("Halpern-OGDA")


@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        (["tables", *TINY], ["tables.png"]),
        (["parameters", "--n=6", "--iterations=20", "--alphas=[3]"], ["figure-1.png"]),
        (["comparison", "--sizes=[4, 6]", "--iterations=20", "--compile=false"], ["figure-6.png"]),
        (
            ["fast-ogda", "--n=4", "--sweep_n=6", "--iterations=20", "--compile=false"],
            ["figure-2.png"],
        ),
        (["profile", "--pairs=1", "--max_iter=50"], ["figure-3.png"]),
        (["projected", "--unknowns=20", "--n=3", "--rows=[2]", "--instances=1"], []),
        (["rates", "--iterations=100", "--steps=90"], ["rates.png"]),
        (["layers", "--batch=3", "--unknowns=100", "--rounds=1"], []),
        (["programs", "--batch=3", "--looped=1", "--nonzeros=1000"], []),
        (["tuned", "--task=gaussian", *BRIEFLY], []),
        (["tuned", "--task=digits", *BRIEFLY, "--methods=ExtraAdam"], ["samples.png"]),
        (["convex", "--max_gradients=30", "--problems=[leduc, cvar, denoising]"], []),
        (["auto", "--max_iter=40"], ["auto.png"]),
    ],
    ids=lambda value: "".join(value[:1]),
)
def test_each_benchmark_runs_and_resumes_without_recomputing(arguments, files, monkeypatch):
    # Whole searches and grids of rates are checked on stored runs, which costs no training.
    monkeypatch.setattr(search.Search, "everything", lambda self, usual: self.attempt(usual))
    monkeypatch.setattr(search, "_MOST_RUNGS", 1)
    monkeypatch.setattr(convex, "_ADAMS_RATES", [1e-3, 1e-2])
    monkeypatch.setattr(convex, "_SHARES_OF_ONE_OVER_L", [0.5])
    monkeypatch.setattr(gans.Sampling.samples, "__defaults__", (300,))
    assert main(["bench", *arguments, "--out=out"]) == 0
    assert json.loads(Path("out/results.json").read_text())["complete"]
    assert all(Path("out", name).stat().st_size > 1000 for name in files)
    written = set(filter(Path.is_file, Path("out").rglob("[!.]*")))
    assert _run_files.listed(Path("out")) == earlier_runs.written_files(Path("out")) == written
    table = Path("out/tables.md").read_text()
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("recomputed"))
    monkeypatch.setattr(harness.Run, "figure", lambda *arguments: None)
    monkeypatch.setattr(harness.Run, "events", lambda *arguments: None)
    assert main(["bench", *arguments, "--out=out", "--resume"]) == 0
    assert Path("out/tables.md").read_text() == table


def test_the_peers_solve_the_same_problems():
    from torch_fastrfb.benchmarks.ours.speed import peers

    for game in (peers._paper(6), peers._denoising(8), peers._basis_pursuit(400)):
        assert peers._clarabel(game)["error"] < 1e-5
        seen = []
        peers._primal_dual(game, 5000, seen.append)
        assert game.error(seen[-1]) < 1e-3


def test_peak_memory_sees_a_temporary():
    from torch_fastrfb.benchmarks.harness.timing import peak_bytes

    assert peak_bytes(lambda: torch.ones(250_000).sum(), "cpu") == pytest.approx(1e6, rel=0.01)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_shipped_configs_are_accepted(path, monkeypatch):
    def interrupt(self, todo):
        raise KeyboardInterrupt

    if path.stem.startswith("dcgan"):
        shrunk = ["--trainer.max_steps=1", "--data.source=digits", "--frechet_every=0"]
        assert main(["gan", "--config", path.stem, *shrunk]) == 0
    else:
        monkeypatch.setattr(harness.Run, "_compute", interrupt)
        assert main(["bench", "--config", str(path)]) == 130


def test_a_run_folder_does_not_hide_the_shipped_config_of_its_name(capsys):
    command = ["bench", "--config=parameters", "--n=6", "--iterations=20", "--out=parameters"]
    assert main(command) == main([*command, "--resume"]) == 0
    Path("parameters").rename("mine")
    capsys.readouterr()
    assert "mine is not a regular file" in refused(capsys, "bench", "--config=mine")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"\ufeff{CLEAN}".encode("utf-16-be"),
        CLEAN.replace("[3.5]", "\n  - 3.5").encode(),
        CLEAN.replace("n: 6", "<<: {n: 6, iterations: 7}").encode(),
        CLEAN.replace("\n", "  # größe\r\n").encode(),
        CLEAN.replace("20", "2e1").replace("3.5", "35E-1").encode(),
        CLEAN.replace("parameters", "Parameters").encode(),
        CLEAN.replace("[3.5]", "3.5").encode(),
    ],
)
def test_configs_as_people_save_them(content):
    for name, data in (("clean", CLEAN.encode()), ("saved", content)):
        Path(f"{name}.yaml").write_bytes(data)
        assert main(["bench", "--config", f"{name}.yaml", "--out", name]) == 0
    assert cells("saved") == cells("clean")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("iterations", "iteratons"), "'iteratons'; did you mean 'iterations'"),
        (CLEAN.replace("benchmark", "benchmrk"), "did you mean 'benchmark'"),
        (CLEAN.replace("parameters", "paramters"), "did you mean 'parameters'"),
        (CLEAN.replace("n: 6", "n: six"), '"n"'),
        (CLEAN + "n: 7", "line 5 sets 'n' a second time"),
        (CLEAN + "# \xe9", "line 5, is not UTF-8"),
        ("n: !!python/object/apply:print [hello]", "not valid YAML"),
        ("\0".join(CLEAN), "line 1, is not UTF-8"),  # UTF-16 without its mark
        (CLEAN + "resume: maybe", "resume must be true or false"),
        (CLEAN + "out: '#1'", "would be read as a comment"),
        (CLEAN + "\tseed: 1", "line 5 has a tab"),
        (CLEAN.replace("n: 6", "n:\xc2\xa06"), "line 2 has a no-break space"),
        ("- 1", "key: value"),
        ("", "key: value"),
    ],
)
def test_bad_configs(content, message, capsys):
    Path("bad.yaml").write_bytes(content.encode("latin-1"))
    assert message in refused(capsys, "bench", "--config", "bad.yaml")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config=none.yaml"], "does not exist"),
        (["--max_itr=3"], "did you mean 'max_iter'"),
        (["--methods=[FastRBF-10]"], "did you mean 'FastRFB-10'"),
        (["--n=100000000000", "--methods=[eg]"], "GiB of memory"),
        (["--n=1", "--methods=[eg]"], "at least 2"),
        (["--device=cuda"], "no GPU"),
        (["tuned", "--task=fashion-mnist", "--root=nowhere"], "nowhere does not exist"),
    ],
)
def test_bad_flags(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert message in refused(capsys, "bench", *arguments)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("flags", "alphas"),
    [
        (["--alphas=3e0"], [3]),
        (["--alphas", "3", "0.4e1"], [3, 4]),
        (["--alphas", "[3, 0.4e1]"], [3, 4]),
        (["--alphas", "3", "--alphas+=4"], [3, 4]),
        (["--alphas", "null"], None),
    ],
)
def test_a_list_may_be_given_item_by_item(flags, alphas, monkeypatch):
    given = []
    monkeypatch.setattr(bench, "execute", lambda f, name, args, *_: given.append(args) or Path())
    assert main(["bench", "parameters", *flags]) == 0
    assert main(["bench", "tuned", "--methods", "Adam", "Lookahead-minmax"]) == 0
    assert (given[0].alphas, given[1].methods) == (alphas, ["Adam", "Lookahead-minmax"])


@pytest.mark.parametrize("module", ["scipy", "threadpoolctl"])
def test_a_missing_extra_is_named(module, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    line = refused(capsys, "bench", "layers", "--batch=1")
    assert f"needs {module}: install torch_fastrfb with its [peers] extra" in line
    assert not Path("runs").exists()


def test_earlier_runs_are_never_overwritten_unasked(capsys):
    assert main(["bench", *TINY]) == main(["bench", *TINY, "--seed=1"]) == 0
    first = cells("runs/tables")
    assert first.keys().isdisjoint(cells("runs/tables-2"))
    capsys.readouterr()
    assert "--resume or --overwrite" in refused(capsys, "bench", *TINY, "--out=runs/tables")
    assert "other files" in refused(capsys, "bench", *TINY, "--out=runs", "--overwrite")
    refused(capsys, "bench", *TINY, "--n=1", "--out=runs/tables", "--overwrite")
    assert cells("runs/tables") == first
    assert main(["bench", *TINY, "--seed=1", "--out=runs/tables", "--overwrite"]) == 0
    assert cells("runs/tables").keys() == cells("runs/tables-2").keys()


def test_an_interrupted_benchmark_keeps_what_it_finished(monkeypatch, capsys):
    real = harness._call

    def interrupted(task):
        if "FBF" in task[0]:
            raise KeyboardInterrupt
        return real(task)

    with monkeypatch.context() as patch:
        patch.setattr(harness, "_call", interrupted)
        assert main(["bench", *TINY]) == 130
    kept = cells("runs/tables")
    assert len(kept) == 1
    assert main(["bench", "show", "runs/tables"]) == 0
    assert re.search("unfinished run.*FastRFB-10", capsys.readouterr().out, re.DOTALL)
    assert main(["bench", *TINY, "--resume"]) == 0
    assert len(cells("runs/tables")) == 2
    assert kept.items() <= cells("runs/tables").items()


def test_a_resume_keeps_its_settings_and_show_prints_its_tables(capsys, monkeypatch):
    assert main(["bench", *TINY, "--out=out"]) == 0
    stored, table = results.load(Path("out/results.json")), Path("out/tables.md").read_text()
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("recomputed"))
    assert main(["bench", "--out=out", "--resume"]) == 0
    assert results.load(Path("out/results.json"))["settings"] == stored["settings"]
    capsys.readouterr()
    Path("out/tables.md").unlink()
    monkeypatch.setattr(bench, "_load", lambda name: pytest.fail("ran the benchmark"))
    assert main(["bench", "show", "out"]) == 0
    assert capsys.readouterr().out.split() == table.split()
    assert "hold a results.json" in refused(capsys, "bench", "show", "nowhere")


def test_the_quick_tables_are_replayed_and_give_the_papers_counts(monkeypatch, capsys):
    monkeypatch.setattr(replay.Replayer, "length", 5)  # a short block is quicker to trace
    replayed, run = [], replay._Recording.run
    monkeypatch.setattr(
        replay._Recording, "run", lambda *given: replayed.append(len(given[2])) or run(*given)
    )
    assert main(["bench", "--config=tables-quick", "--methods=FastRFB-10"]) == 0
    assert re.search(r"2/2 +. 21,4[34].* 21,439.8 .* yes", capsys.readouterr().out)
    assert sum(replayed) == 22_000 - 5


def test_format_1_results_still_load_and_newer_ones_are_refused(monkeypatch, capsys):
    """Never regenerate the fixture: add a file for a new format."""
    stored = (ROOT / "tests/fixtures/results-format-1.json").read_text()
    Path("old").mkdir(), Path("old/.fastrfb").touch(), Path("old/results.json").write_text(stored)
    assert main(["bench", "show", "old"]) == 0
    assert re.search(r"FBF .*\[\[168, 176\], \[381, 389\], \[589, 597\]\]", capsys.readouterr().out)
    monkeypatch.setattr(harness, "_call", lambda task: pytest.fail("recomputed"))
    assert main(["bench", *TINY, "--max_iter=600", "--device=cpu", "--out=old", "--resume"]) == 0
    Path("new.json").write_text(stored.replace('"format": 1', '"format": 2'))
    with pytest.raises(ValueError, match="upgrade"):
        results.load(Path("new.json"))


def test_demo(capsys):
    assert main(["demo", "--iterations=200", "--gan_steps=5"]) == 0
    printed = capsys.readouterr().out
    assert "tensorboard --logdir runs/demo" in printed
    assert "generator: unknown. It is too early to tell." in printed
    assert {path.name for path in Path("runs/demo").glob("*.png")} == {
        "convergence.png",
        "digits.png",
        "three-methods.png",
    }
    runs = {run.name: EventAccumulator(str(run)) for run in Path("runs/demo/tensorboard").iterdir()}
    tags = {name: set(events.Reload().Tags()["scalars"]) for name, events in runs.items()}
    assert len(runs) == 10
    assert "paper-velocity/total" in tags["FastRFB under Lightning"]
    assert tags["Fast OGDA"].isdisjoint(tags["OGDA"])  # which solve different problems
    written = set(filter(Path.is_file, Path("runs/demo").rglob("[!.]*")))
    assert _run_files.listed(Path("runs/demo")) == written
    newer = {path for path in written if "three-methods" in path.name or "bilinear" in path.name}
    assert earlier_runs.written_files(Path("runs/demo")) == written - newer


@pytest.mark.parametrize("flags", ["comparison --sizes", "projected --rows"])
def test_a_late_size_that_cannot_fit_is_refused_before_any_work(flags, capsys):
    name, flag = flags.split()
    assert main(["bench", name, f"{flag}=[4,100000000000]", "--device=cpu", "--out=run"]) == 2
    assert "GiB of memory" in capsys.readouterr().err
    assert not Path("run/results.json").exists()
