"""The adversarial benchmark treats its methods alike, and its scores and statistics are right."""

import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.ours.gan import contest, report, rivals, tasks
from torch_fastrfb.benchmarks.ours.gan.rivals import ADAMS, OURS, RIVALS
from torch_fastrfb.benchmarks.ours.gan.training import train
from torch_fastrfb.cli import main
from torch_fastrfb.vision import load_images

CPU = torch.device("cpu")


@pytest.fixture
def digits_for_clothes(monkeypatch):
    images, labels = (tensor[:300] for tensor in load_images("digits", size=16))
    monkeypatch.setattr(tasks, "load_images", lambda *arguments: (images, labels))


class Product(tasks.Task):
    """The game xy from (1, 1), whose error is x."""

    def __init__(self):
        super().__init__(CPU, None)
        self.gradients = Counter()

    def players(self):
        players = [nn.Linear(1, 1, bias=False).double() for _ in range(2)]
        for name, player in zip("xy", players, strict=True):
            nn.init.ones_(player.weight)
            player.weight.register_hook(lambda _, name=name: self.gradients.update(name))
        return players

    def move(self, generator):
        return generator.weight.clone()

    def generator_loss(self, discriminator, move):
        return discriminator(move).sum()

    def discriminator_loss(self, discriminator, move):
        return -discriminator(move).sum()

    def score(self, generator):
        return {"error": generator.weight.item()}


@pytest.mark.parametrize("warm_up", [0, 100])
@pytest.mark.parametrize(("simultaneous", "lookahead"), [(False, 0), (True, 0), (False, 5)])
def test_a_run_is_the_loop_that_the_manual_describes(simultaneous, lookahead, warm_up):
    x = y = slow_x = slow_y = mean = 1.0
    last, average = {}, {}
    for k in range(1, 201):
        lr = 0.05 * (min(1, k / warm_up) if warm_up else 1)
        x, y = x - lr * (y if simultaneous else y + lr * x), y + lr * x
        if lookahead and k % 5 == 0:
            x, y = slow_x, slow_y = (x + slow_x) / 2, (y + slow_y) / 2
        if k % 10 == 0:
            mean = 0.95 * mean + 0.05 * x
        last[k], average[k] = x, mean

    rival = rivals.Method(torch.optim.SGD, simultaneous=simultaneous, lookahead=lookahead)
    scores, _ = train(Product(), rival, 0.05, 0, 200, {}, True, warm_up)
    assert scores["curve"] == pytest.approx([last[k] for k in range(20, 201, 20)])
    for name, path in (("last", last), ("average", average)):
        assert scores[name]["error"] == pytest.approx(
            np.mean([path[k] for k in (140, 160, 180, 200)])
        )


@pytest.mark.parametrize("name", [name for name in RIVALS if name not in rivals.CONTROLLERS])
def test_every_method_gets_one_gradient_per_player_and_step(name):
    game = Product()
    train(game, RIVALS[name], 0.01, 0, 20, {}, False)
    assert game.gradients == {"x": 20, "y": 20}


def test_the_iterate_is_scored_and_not_the_point_ahead():
    """While the sign of the gradient holds, Adam without memory moves by lr in each step."""
    scores, _ = train(Product(), RIVALS[OURS], 0.001, 0, 50, {"betas": (0, 0)}, True, 0)
    assert scores["curve"] == pytest.approx([1 - 0.001 * k for k in range(5, 51, 5)])


@pytest.mark.usefixtures("digits_for_clothes")
@pytest.mark.parametrize(
    "name", ["dcgan", "plain", "hinge", "r1", "ring", "gaussian", "constrained"]
)
def test_each_loss_reaches_its_player_and_the_score_is_finite(name):
    task = tasks.TASKS[name](CPU, None)
    generator, discriminator = task.players()
    for player, loss in (
        (generator, task.generator_loss),
        (discriminator, task.discriminator_loss),
    ):
        gradients = torch.autograd.grad(
            loss(discriminator, task.move(generator)), player.parameters()
        )
        assert 0 < nn.utils.get_total_norm(gradients) < math.inf
    with torch.no_grad():
        assert 0 < task.score(generator)["error"] < math.inf


@pytest.mark.parametrize("modes", [1, 5, 8])
def test_the_ring_charges_an_eighth_for_each_lost_mode(modes):
    ring = tasks.Ring(CPU, None)
    score = ring.score(lambda noise: ring.centres[torch.arange(len(noise)) % modes])
    assert score == pytest.approx({"error": 100 - 12.5 * modes, "modes": modes}, abs=0.5)


def test_the_ring_counts_samples_within_three_deviations():
    ring = tasks.Ring(CPU, None)
    ring.samples = lambda _: torch.cat([ring.real() for _ in range(1000)])
    assert ring.score(None)["error"] == pytest.approx(100 * math.exp(-(3**2) / 2), abs=0.1)


def test_the_gaussians_error_and_its_critics_gradient_vanish_at_the_datas_moments():
    task = tasks.Gaussian(CPU, None)
    task.batch_size = 200_000
    generator, critic = task.players()
    rotation = torch.linalg.qr(torch.randn(8, 8)).Q
    for shift in (0.0, 0.5):
        generator.load_state_dict({"weight": task.factor @ rotation, "bias": task.mean + shift})
        task.discriminator_loss(critic, task.move(generator)).backward()
        with torch.no_grad():
            assert task.score(generator)["error"] == pytest.approx(shift * 8**0.5, abs=1e-4)
        assert critic.weight.grad.norm().item() == pytest.approx(shift * 8**0.5, abs=0.05)
        critic.zero_grad()


@pytest.mark.usefixtures("digits_for_clothes")
def test_the_classifier_is_scored_on_loss_and_missing_recall():
    task = tasks.Constrained(CPU, None)
    right = torch.where(task.labels < 3, 0.5, 0.9)
    chances = ((1 - right) / 9)[:, None].repeat(1, 10)
    chances[torch.arange(len(right)), task.labels] = right
    loss, violation = -right.log().mean().item(), 3 * (0.75 - 0.5)
    expected = {"error": loss + 10 * violation, "loss": loss, "violation": violation}
    assert task.score(lambda _: chances.log()) == pytest.approx(expected, rel=1e-4)


@pytest.fixture
def parabolas(monkeypatch):
    """In place of training, an error that is least at a known lr and doubles on new seeds."""
    shapes = {OURS: (0.064, 1.0), ADAMS[0]: (0.002, 8.0), ADAMS[1]: (0.000125, 4.0)}

    def play(method, lr, seed, **_):
        best, least = shapes[method]
        error = (least + 1.5 * math.log2(lr / best) ** 2) * (2 if seed >= 100 else 1)
        scores = {"last": {"error": error}, "average": {"error": error / 2}}
        return scores | {"seconds": 1, "curve": [error] * 10}

    monkeypatch.setattr(contest, "play", play)
    return ["bench", "gan", "--task=gaussian", f"--methods={json.dumps(list(shapes))}"]


def test_the_grid_grows_around_the_best_rate_which_is_reported_on_new_seeds(parabolas):
    assert main([*parabolas, "--out=out"]) == 0
    stored = results.load(Path("out/results.json"))
    for method, least, good in ((OURS, 1, 3), (ADAMS[0], 8, 0), (ADAMS[1], 4, 1)):
        expected = {"rates": good, "last": [2 * least] * 5, "average": [least] * 5}
        assert stored["report"][method] == expected
    jobs = [json.loads(key.removeprefix("play ")) for key in stored["cells"]]
    assert max(job["lr"] for job in jobs if job["method"] == OURS) == 0.256
    assert min(job["lr"] for job in jobs if job["method"] == ADAMS[1]) == 0.000125 / 2


def test_the_average_gets_its_own_rate(monkeypatch):
    def play(lr, **_):
        last, average = (1 + abs(math.log2(lr / best)) for best in (0.002, 0.064))
        scores = {"last": {"error": last}, "average": {"error": average / 2}}
        return scores | {"seconds": 1, "curve": [last] * 10}

    monkeypatch.setattr(contest, "play", play)
    assert main(["bench", "gan", "--task=gaussian", "--methods=ExtraAdam", "--out=out"]) == 0
    tables = " ".join(Path("out/tables.md").read_text().split())
    assert "| ExtraAdam | 0.002 | 1 ± 0 | 0.064 | 0.5 ± 0 |" in tables
    assert "| 0.064 | 0.128 | |" in tables  # the grid's end


def test_another_warm_up_does_not_reuse_stored_runs(parabolas):
    counts = []
    for extra in ([], ["--resume", "--warm_up=100"], ["--resume", "--warm_up=0"]):
        assert main([*parabolas, "--lrs=[0.01]", "--out=out", *extra]) == 0
        counts.append(len(results.load(Path("out/results.json"))["cells"]))
    assert counts == [21, 21, 42]


def test_the_interval_is_students():
    values = np.array([3.0, 4.5, 5.0, 7.0, 8.0])
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert report.interval(values) == f"5.5 ± {(high - low) / 2:.2g}"


def finished(folder, task, last, average, **settings):
    entries = zip((OURS, *ADAMS), last, average, strict=True)
    methods = {name: {"rates": 1, "last": [a] * 5, "average": [b] * 5} for name, a, b in entries}
    Path(folder).mkdir(parents=True)
    stored = results.new("gan", {"task": task} | settings, "cpu") | {"report": methods}
    Path(folder, "results.json").write_text(json.dumps(stored))


def test_the_summary_is_a_geometric_mean_against_each_tasks_better_adam():
    finished("runs/gan-ring", "ring", last=(1, 8, 2), average=(1, 1, 2))
    finished("runs/gan-r1", "r1", last=(1, 2, 3), average=(4, 3, 1))
    assert main(["bench", "gan-summary", "--out=out"]) == 0
    rows = [line.split("|")[1:-1] for line in Path("out/tables.md").read_text().splitlines()]
    (ours,) = [row[1:] for row in rows if row and row[0].strip() == OURS]
    assert [cell.strip() for cell in ours] == [f"{r:.2f} ({r:.2f}–{r:.2f})" for r in (0.25, 0.5, 2)]


def test_the_summary_also_leaves_out_the_tuning_tasks_and_the_gaussian():
    for task, error in (("ring", 8), ("hinge", 2), ("r1", 32), ("gaussian", 0.5)):
        finished(f"runs/gan-{task}", task, last=(error, 1, 1), average=(error, 1, 1))
    finished("runs/gan-constrained", "constrained", last=(1, 1, 1), average=(1, 1, 1))
    assert main(["bench", "gan-summary", "--out=out"]) == 0
    tables = " ".join(Path("out/tables.md").read_text().split())
    assert f"| held out: hinge, r1, constrained | {(2 * 32 * 1) ** (1 / 3):.2f} (" in tables
    assert f"| all but gaussian | {(8 * 2 * 32 * 1) ** (1 / 4):.2f} (" in tables


def test_the_summary_finds_a_run_in_the_default_folder(parabolas, capsys):
    assert main(parabolas) == 0
    for _ in range(2):
        capsys.readouterr()
        assert main(["bench", "gan-summary"]) == 0
        out = capsys.readouterr().out
        assert "ratio over gaussian" in out
        assert "Leaving out" not in out


def test_the_summary_does_not_choose_between_two_runs_of_a_task(capsys):
    finished("runs/gan-ring", "ring", (1, 2, 3), (1, 2, 3))
    finished("runs/gan-ring-2", "Ring", (3, 2, 1), (3, 2, 1))
    assert main(["bench", "gan-summary"]) == 2
    assert "both hold ring" in capsys.readouterr().err


def test_the_summary_names_what_it_cannot_compare(capsys):
    finished("runs/gan-ring", "ring", last=(1, None, 2), average=(None, 1, 1))
    finished("runs/gan-short", "r1", (1, 2, 2), (1, 2, 2), steps=10)
    finished("runs/gan-cut", "plain", (1, 1, 1), (1, 1, 1))
    Path("runs/gan-cut/results.json").write_text(json.dumps(results.new("gan", {}, "cpu")))
    assert main(["bench", "gan-summary", "--out=out"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "| ring | a run diverged | 0.50 (0.50–0.50) | a run diverged |" in out
    assert "gan-short ran with its own steps" in out
    assert f"Leaving out {Path('runs/gan-cut')}" in out
    assert main(["bench", "gan-summary", "--runs", "runs"]) == 2
    assert "runs holds no results.json" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "lrs"),
    [
        (["--lrs=1e-2"], [0.01]),
        (["--lrs", "0.01", "2e-2"], [0.01, 0.02]),
        (["--lrs", "[0.01, 2e-2]"], [0.01, 0.02]),
        (["--lrs", "0.01", "--lrs+=0.02"], [0.01, 0.02]),
        (["--lrs", "null"], None),
    ],
)
def test_a_list_may_be_given_item_by_item(parabolas, flags, lrs):
    assert main([*parabolas, *flags, "--methods", *ADAMS, "--out=out"]) == 0
    settings = results.load(Path("out/results.json"))["settings"]
    assert (settings["lrs"], settings["methods"]) == (lrs, list(ADAMS))
