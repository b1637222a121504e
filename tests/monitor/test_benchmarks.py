import math
import re
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.games import flat, same
from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.ours.advice import branches, broken, contest
from torch_fastrfb.cli import main

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("method", ["Adam", "Minimax"])
def test_an_unchanged_branch_is_the_run_itself_and_a_changed_one_leaves_it_alone(method):
    play = branches.start("cpu", "gaussian", None, method, 1, 0)
    play.run(3)
    raised, unchanged = play.branch("Minimax", 3), play.branch(method, 1)
    for each in (raised, unchanged, play):
        torch.manual_seed(1)
        each.run(2)
    same(flat(unchanged.networks), flat(play.networks))
    rates = [[opt.param_groups[0]["lr"] for opt in each.optimizers] for each in (raised, play)]
    assert rates[0] == [3 * lr for lr in rates[1]]


def test_shares_are_capped_and_a_change_that_does_not_apply_is_none():
    cell = {"errors": {"nothing": 2.0, "raise lr": None, "lower lr": 1.0}}
    changes = ("raise lr", "lower lr", "use Minimax", None)
    assert [contest.share(cell, change) for change in changes] == [10, 0.5, 1, 1]


def test_the_advice_benchmark_runs(capsys):
    flags = ["--tasks=gaussian", "--rates=1", "--steps=3", "--branch_steps=2", "--out=out"]
    assert main(["bench", "advice", *flags]) == 0
    adam, minimax = results.load(Path("out/results.json"))["cells"].values()
    assert (len(adam["errors"]), len(minimax["errors"])) == (4, 3)
    assert all(map(math.isfinite, adam["errors"].values()))
    assert "always use Minimax" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["a layer is detached", "no zero_grad"])
def test_a_broken_loop_is_named_within_a_few_steps(fault):
    cell = broken.diagnosed("cpu", fault, 0, 16)
    assert cell["named"]
    assert cell["change"] is None


def test_the_three_methods_share_two_charts():
    assert main(["bench", "three-methods", "--n=3", "--iterations=20", "--out=out"]) == 0
    runs = {path.name: path for path in Path("out/tensorboard").iterdir()}
    assert set(runs) == {"Fast RFB", "Fast OGDA", "extragradient"}
    tags = {f"n_3_bilinear_quadratic/{name}" for name in ("tangent_residual", "velocity")}
    assert all(
        {*EventAccumulator(str(r)).Reload().Tags()["scalars"]} == tags for r in runs.values()
    )


@pytest.mark.parametrize("name", ["advice", "broken-gan"])
def test_the_manual_has_the_stored_figures(name):
    def rows(path):
        return {re.sub(" +", " ", line) for line in (ROOT / path).read_text().splitlines()}

    stored = rows(f"docs/benchmarks/data/{name}/tables.md")
    quoted = {row for row in stored if re.match(r"\| (the |always|Adam's|lr |no|a layer)", row)}
    assert len(quoted) >= 7
    assert quoted <= rows("docs/benchmarks/monitor.md")


@pytest.mark.parametrize("task", branches.TUNED)
def test_the_advice_starts_from_the_settings_that_the_tuned_benchmark_found(task):
    (path,) = ROOT.glob(f"docs/benchmarks/data/[tm]*-{task}/results.json")
    report = results.load(path)["report"]
    for method, setting in zip(("Adam", "Minimax"), branches.TUNED[task], strict=True):
        lr, betas, discriminator_lr, _decay = report[method]["recipe"]
        assert setting == (lr, tuple(betas), discriminator_lr)
