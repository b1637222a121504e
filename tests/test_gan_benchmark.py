"""The adversarial benchmark treats its methods alike, and its scores and statistics are right."""

import json
import math
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_fastrfb.benchmarks.harness import results
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.tuned import contest, gans
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task
from torch_fastrfb.benchmarks.ours.tuned.methods import METHODS, RIVALS, Method
from torch_fastrfb.benchmarks.ours.tuned.runner import Average, Script
from torch_fastrfb.cli import main
from torch_fastrfb.vision import load_images

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    monkeypatch.setattr(Run, "figure", lambda *arguments: None)


@pytest.fixture
def digits_for_clothes(monkeypatch):
    images, labels = (tensor[:300] for tensor in load_images("digits", size=16))
    monkeypatch.setattr(gans, "load_images", lambda *arguments: (images, labels))
    monkeypatch.setattr(gans.Sampling.samples, "__defaults__", (300,))


class Product(Task):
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
    method = Method(torch.optim.SGD, simultaneous=simultaneous, lookahead=lookahead)
    script = Script(Product(), method, Recipe(0.05, None), 120, warm_up)
    average = Average(script, 0.95)
    x = y = slow_x = slow_y = 1.0
    total = 0.0
    for k in range(1, 121):
        lr = 0.05 * (min(1, k / warm_up) if warm_up else 1)
        x, y = x - lr * (y if simultaneous else y + lr * x), y + lr * x
        if lookahead and k % 5 == 0:
            x, y = slow_x, slow_y = (x + slow_x) / 2, (y + slow_y) / 2
        total = 0.95 * total + 0.05 * x
        script.iterate(), average.update()
        assert script.generator.weight.item() == pytest.approx(x)
        assert average.mean.parts[0].item() == pytest.approx(total / (1 - 0.95**k))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_gets_one_gradient_per_player_and_step(name):
    script = Script(Product(), METHODS[name], Recipe(0.01, (0.5, 0.99)), 10, 0)
    for _ in range(10):
        script.iterate()
    assert script.task.gradients == {"x": 10, "y": 10}


def test_a_simultaneous_method_leaves_a_task_its_own_loop():
    class TwoTurns(Product):
        def iterate(self, *arguments):
            super().iterate(*arguments), super().iterate(*arguments)

    script = Script(TwoTurns(), METHODS["ExtraAdam"], Recipe(0.01, None), 1, 0)
    script.iterate()
    assert script.task.gradients == {"x": 2, "y": 2}


def test_the_iterate_is_averaged_and_not_the_point_ahead():
    """While the sign of the gradient holds, Adam without memory moves by lr in each step."""
    script = Script(Product(), METHODS["ReflectedAdam"], Recipe(0.001, (0, 0)), 20, 0)
    for k in range(1, 21):
        script.iterate()
        assert script.iterates().parts[0].item() == pytest.approx(1 - 0.001 * k)


@pytest.mark.usefixtures("digits_for_clothes")
@pytest.mark.parametrize("name", [*gans.TASKS, "digits"])
def test_each_loss_reaches_its_player_and_the_score_is_finite(name):
    task = contest.TASKS[name](CPU, None)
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
    ring = gans.Ring(CPU, None)
    score = ring.score(lambda noise: ring.centres[torch.arange(len(noise)) % modes])
    assert score == pytest.approx({"error": 100 - 12.5 * modes, "modes": modes}, abs=0.5)


def test_the_ring_counts_samples_within_three_deviations():
    ring = gans.Ring(CPU, None)
    ring.samples = lambda _: torch.cat([ring.real() for _ in range(1000)])
    assert ring.score(None)["error"] == pytest.approx(100 * math.exp(-(3**2) / 2), abs=0.1)


def test_the_gaussians_error_and_its_critics_gradient_vanish_at_the_datas_moments():
    task = gans.Gaussian(CPU, None)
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
    task = gans.Constrained(CPU, None)
    right = torch.where(task.labels < 3, 0.5, 0.9)
    chances = ((1 - right) / 9)[:, None].repeat(1, 10)
    chances[torch.arange(len(right)), task.labels] = right
    loss, violation = -right.log().mean().item(), 3 * (0.75 - 0.5)
    expected = {"error": loss + 10 * violation, "loss": loss, "violation": violation}
    assert task.score(lambda _: chances.log()) == pytest.approx(expected, rel=1e-4)


@pytest.fixture
def parabolas(monkeypatch):
    """In place of training, an error that is least at a known lr and doubles on new seeds."""
    shapes = {"Adam": (0.002, 8.0), "ExtraAdam": (0.064, 1.0), "Lookahead-minmax": (0.00025, 4.0)}

    def play(method, recipe, seed, shares, **_):
        best, least = shapes[method]
        error = (least + 1.5 * math.log2(recipe.lr / best) ** 2) * (2 if seed >= 100 else 1)
        averages = {f"{share:g}": {"error": error / (1 + (share == 0.1))} for share in shares}
        return {"saved": {"error": error}} | averages

    monkeypatch.setattr(contest, "play", play)
    return ["bench", "tuned", "--task=gaussian", "--tuning_seeds=1", "--methods", *shapes]


def test_each_methods_best_rate_and_weights_are_reported_on_new_seeds(parabolas):
    assert main([*parabolas, "--out=out"]) == 0
    report = results.load(Path("out/results.json"))["report"]
    for method, lr, weights, error in (
        ("Adam", 0.002, "0.1", 8),
        ("ExtraAdam", 0.064, "saved", 2),
        ("Lookahead-minmax", 0.00025, "0.1", 4),
    ):
        row = report[method]
        assert (row["recipe"][0], row["weights"]) == (lr, weights)
        assert row["errors"][weights] == [error] * 5


def test_another_length_does_not_reuse_stored_runs(parabolas):
    counts = []
    for extra in ([], ["--resume", "--steps=2000"], ["--resume", "--steps=20"]):
        assert main([*parabolas[:-2], "--report_seeds=1", "--out=out", *extra]) == 0
        counts.append(len(results.load(Path("out/results.json"))["cells"]))
    assert counts == [counts[0], counts[0], 2 * counts[0]]


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("task", ["gaussian", "self-play", "transport", "perturbations"])
def test_each_rival_trains_in_each_kind_of_loop(name, task):
    game = contest._task(task, None, "cpu")
    script = Script(game, METHODS[name], game.usual, 5, 0)
    before = script.iterates().clone()
    for _ in range(5):
        script.iterate()
    for start, end in zip(before.parts, script.iterates().parts, strict=True):
        assert 0 < (end - start).norm() < math.inf


def finished(folder, task, errors, **settings):
    """Store a run in which each row has the same error on every seed."""
    rows = {name: {"weights": "saved", "errors": {"saved": [e] * 5}} for name, e in errors.items()}
    Path(folder).mkdir(parents=True)
    stored = results.new("tuned", {"task": task} | settings, "cpu") | {"report": rows}
    Path(folder, "results.json").write_text(json.dumps(stored))


def summary(capsys):
    capsys.readouterr()
    assert main(["bench", "tuned-summary"]) == 0
    return " ".join(capsys.readouterr().out.split())


def exactly(*shares):
    return " | ".join(f"{share:.2f} ({share:.2f}–{share:.2f})" for share in shares)


def test_the_summary_is_a_geometric_mean_against_each_tasks_better_rival(capsys):
    names = ("Minimax", "Adam", "Minimax-off", "Minimax-on")
    finished("runs/tuned-ring", "ring", dict(zip(names, (1, 8, 8, 2), strict=True)))
    finished("runs/tuned-r1", "r1", dict(zip(names, (1, 2, 2, 32), strict=True)))
    out = summary(capsys)
    assert f"| all of these | {exactly(0.25)} |" in out
    assert f"| all of these | {exactly(1, 2, 0.5)} |" in out


def test_the_summary_has_means_of_the_held_out_tasks_and_without_the_gaussian(capsys):
    errors = dict.fromkeys(contest.tasks.TASKS, 1) | {"ring": 2**11, "gaussian": 0.001}
    errors |= {"blotto": 2, "instruments": 32, "super-resolution": 1}
    errors |= {"inpainting": 1, "distillation": 9}
    for task, error in errors.items():
        finished(f"runs/tuned-{task}", task, {"Adam": 1, "ExtraAdam": error})
    out = summary(capsys)
    for group, share in {"core, but gaussian": 2, "once held out": 4, "held out": 3}.items():
        assert f"| {group} | {exactly(share)} |" in out


def test_the_summary_finds_a_run_in_the_default_folder(parabolas, capsys):
    assert main(parabolas) == 0
    for _ in range(2):
        out = summary(capsys)
        assert f"| gaussian | {exactly(0.25, 0.5)} |" in out
        assert "Leaving out" not in out


def test_the_summary_does_not_choose_between_two_runs_of_a_task(capsys):
    finished("runs/tuned-ring", "ring", {"Adam": 1})
    assert main(["bench", "tuned-summary"]) == 2
    assert "nothing to compare with Adam" in capsys.readouterr().err
    finished("runs/tuned-ring-2", "Ring", {"Adam": 3})
    assert main(["bench", "tuned-summary"]) == 2
    assert "both hold ring" in capsys.readouterr().err


def test_the_summary_names_what_it_cannot_compare(capsys):
    finished("runs/tuned-ring", "ring", {"Adam": 2, "FastRFBAdam": None, "ExtraAdam": 1})
    finished("runs/tuned-short", "r1", {"Adam": 2, "ExtraAdam": 1}, steps=10)
    finished("runs/tuned-cut", "plain", {})
    out = summary(capsys)
    assert f"| r1 | – | {exactly(0.5)} | | ring | a run diverged | {exactly(0.5)} |" in out
    assert "tuned-short ran with its own steps" in out
    assert f"Leaving out {Path('runs/tuned-cut')}" in out
    assert main(["bench", "tuned-summary", "--runs", "runs"]) == 2
    assert "runs holds no results.json" in capsys.readouterr().err
