"""The parts of the benchmarks against tuned Adam and of pictures."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.games import close, flat
from torch_fastrfb.benchmarks.harness import ratios
from torch_fastrfb.benchmarks.ours import leduc, pictures
from torch_fastrfb.benchmarks.ours.tuned import contest, gans, tasks
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe
from torch_fastrfb.benchmarks.ours.tuned.runner import Script
from torch_fastrfb.benchmarks.ours.tuned.search import Search
from torch_fastrfb.benchmarks.ours.tuned.training import average_over, train
from torch_fastrfb.cli import main


def test_the_search_finds_the_bottom_of_a_bowl():
    def errors(recipe, seed):
        distances = math.log2(recipe.lr / 0.016), math.log2(recipe.discriminator_lr * 4)
        misses = (recipe.betas != (0.8, 0.9)) + (not recipe.decay)
        return {"long": 99.0, "short": 1 + misses + 0.1 * sum(d**2 for d in distances)}

    search = Search(errors, 2, Recipe(0.002, (0.5, 0.99)))
    search.everything(Recipe(1e-4, (0.8, 0.9)))
    assert search.best == Recipe(0.016, (0.8, 0.9), 0.25, True)
    assert search.score(search.best, [0, 1]) == (1.0, "short")


def test_the_search_leaves_its_valley_for_that_of_the_usual_recipe():
    def errors(recipe, seed):
        high, low = (abs(math.log2(recipe.lr / lr)) for lr in (0.008, 0.0004))
        return {"last": min(3 + high, 1 + low)}

    search = Search(errors, 1, Recipe(0.008, (0.5, 0.99)))
    search.everything(Recipe(0.0002, (0.5, 0.999)))
    assert search.best == Recipe(0.0004, (0.5, 0.999))


def test_a_search_from_too_high_a_rate_is_not_led_further_up_by_chance():
    by_rate = {0.002: 2.0, 0.004: 1.0, 0.008: 3.0, 0.016: 4.7, 0.032: 4.2}

    def errors(recipe, seed):
        return {"last": by_rate.get(recipe.lr, 20.0)}

    search = Search(errors, 1, Recipe(0.016, (0.5, 0.99)))
    search.nearby()
    assert search.best == Recipe(0.004, (0.5, 0.99))


def script(method, task="gaussian"):
    torch.manual_seed(0)
    game = tasks.TASKS[task](torch.device("cpu"), None)
    return Script(game, contest.METHODS[method], Recipe(0.01, (0.5, 0.99)), 10, 0)


def test_adams_average_is_the_weighted_mean_of_its_weights():
    adam, points = script("Adam"), []
    average = average_over(adam, share=0.5)
    for _ in range(10):
        adam.iterate(), average.update(), points.append(flat(adam.generator))
    weights = 0.8 ** torch.arange(9.0, -1, -1)
    close(
        torch.cat([p.flatten() for p in average.mean.parts]),
        weights @ torch.stack(points) / weights.sum(),
        1e-6,
    )


@pytest.mark.parametrize(("method", "reflects"), [("SOAP", False), ("ReflectedSOAP", True)])
def test_the_ablation_takes_its_gradients_at_the_iterate(method, reflects):
    run = script(method)
    for _ in range(5):
        run.iterate()
    assert any((p - z).abs().max() > 1e-6 for p, z in run.opts[0].iterates().items()) == reflects


class Colours(torch.nn.Module):
    num_features = 3

    def forward(self, images):
        return images.mean((2, 3))


@pytest.mark.parametrize(
    "name", ["translation", "wgan-gp", "autoencoder", "adaptation", "residual"]
)
def test_each_script_trains_both_players(name, monkeypatch):
    def stand_in(source, root, size):
        channels = 3 if source == "folder" else 1
        return torch.rand(400, channels, size, size) * 2 - 1, torch.arange(400) % 10

    for module in (tasks, gans):
        monkeypatch.setattr(module, "load_images", stand_in)
    samples = gans.Sampling.samples
    monkeypatch.setattr(gans.Sampling, "samples", lambda task, net, n=0: samples(task, net, 100))
    monkeypatch.setattr(tasks, "Pretrained", Colours)
    monkeypatch.setattr(tasks, "_UNSEEN", 100)
    task = tasks.TASKS[name](torch.device("cpu"), "anywhere")
    run = Script(task, contest.METHODS["ReflectedSOAP"], task.usual, 4, 0)
    before = flat(run.generator), flat(run.discriminator)
    assert 0 < train(run, ())["saved"]["error"] < math.inf
    assert not any(map(torch.equal, before, map(flat, (run.generator, run.discriminator))))


@pytest.mark.parametrize(
    ("method", "options", "reflects"),
    [
        ("ReflectedSOAP", {"betas": (0.9, 0.99), "reflection": 0, "simultaneous": True}, False),
        ("ReflectedSOAP", {"betas": (0.0, 0.99), "horizon": 1, "simultaneous": False}, False),
        ("ReflectedSOAP", {"betas": (0.5, 0.99), "horizon": 1, "simultaneous": False}, True),
        ("ReflectedSOAP", {"betas": (0.0, 0.99), "horizon": 1, "simultaneous": True}, True),
        ("ReflectedSOAP", {"betas": (0.0, 0.99)}, True),
    ],
)
def test_the_settings_that_leave_soap_alone(method, options, reflects):
    params = [torch.ones(4, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    opt = contest.METHODS[method].kind(params[:1], lr=0.01, **options)
    default = contest.METHODS["ReflectedSOAP"].kind(params[1:], lr=0.01, betas=options["betas"])
    for grad in torch.randn(30, 4, 3, generator=torch.Generator().manual_seed(0)).double():
        for param, each in zip(params, (opt, default), strict=True):
            param.grad = grad.clone()
            each.step()
    assert torch.allclose(params[0], default.iterates()[params[1]], rtol=1e-12) != reflects


@pytest.mark.parametrize("name", [name for name, task in contest.TASKS.items() if task.remedies])
def test_each_game_trains_with_and_without_its_remedies(name):
    task = contest.TASKS[name]
    job = {"task": name, "root": None, "recipe": task.usual, "steps": 10, "warm_up": 0, "seed": 0}
    arms = [
        ("Minimax", None),
        ("Adam", None),
        ("Adam", task.remedies[0]),
        ("Adam", task.remedies[-1]),
    ]
    errors = [
        contest.play("cpu", method=method, shares=(), remedy=remedy, **job)["saved"]["error"]
        for method, remedy in arms
    ]
    assert all(0 < error < math.inf for error in errors)
    assert len(set(errors)) > 2


def test_each_method_chooses_its_remedy_by_its_own_errors(monkeypatch):
    helps = {"Adam": {"entropy": 0.2}, "Minimax": {"magnet": 0.05}}

    def play(device, method, remedy=None, **job):
        return {"saved": {"error": 1.0 if remedy == helps[method] else 2.0}}

    monkeypatch.setattr(contest, "play", play)
    rows = ["--methods", "Adam-remedy", "Minimax-remedy"]
    assert main(["bench", "tuned", "--task=self-play", *rows, "--out=out"]) == 0
    report = json.loads(Path("out/results.json").read_text())["report"]
    for method, remedy in helps.items():
        assert report[f"{method}-remedy"]["remedy"] == remedy
        assert report[f"{method}-remedy"]["errors"] == {"saved": [1.0] * 5}


def test_the_true_transport_map_is_the_gradient_of_a_convex_function():
    task = contest.TASKS["transport"](torch.device("cpu"), None)
    for x in task.unseen[:5]:
        jacobian = torch.autograd.functional.jacobian(task.true_map, x)
        close(jacobian, jacobian.T, 1e-5)
        assert torch.linalg.eigvalsh(jacobian).min() > 0.49


def test_blottos_floor_is_the_exploitability_of_its_regularized_equilibrium():
    game = contest.TASKS["blotto"](torch.device("cpu"), None)
    payoffs = game.payoffs.double()

    def gains(log_p):
        return torch.einsum("cij,cj->ci", payoffs, log_p.exp())

    def mirror_step(start, at):
        return ((start + gains(at)) / (1 + game.entropy)).log_softmax(1)

    log_p = torch.zeros_like(payoffs[:, 0]).log_softmax(1)
    for _ in range(1500):
        log_p = mirror_step(log_p, mirror_step(log_p, log_p))
    assert torch.allclose(log_p.exp(), (gains(log_p) / game.entropy).softmax(1), atol=1e-6)
    assert gains(log_p).amax(1).mean() == pytest.approx(0.0147, abs=5e-5)


def test_leducs_exploitability_is_open_spiels():
    import pyspiel

    game, theirs = leduc.Leduc(torch.float64), pyspiel.load_game("leduc_poker")
    logits = [
        2 * torch.randn(legal.shape).double().masked_fill(~legal, -1e4) for legal in game.legal
    ]
    log_ps, table = [each.log_softmax(1) for each in logits], {}

    def visit(state, cards, rounds):
        if state.is_chance_node():
            for card in state.legal_actions():
                visit(
                    state.child(card),
                    [*cards, card // 2],
                    (*rounds, "") if len(cards) == 2 else rounds,
                )
        elif not state.is_terminal():
            player = state.current_player()
            decision = leduc.Decision(cards[player], cards[2] if cards[2:] else None, rounds)
            row = log_ps[player][game.decisions[player].index(decision)].exp()
            table[state.information_state_string()] = [
                (a, row[a].item()) for a in state.legal_actions()
            ]
            for action in state.legal_actions():
                visit(state.child(action), cards, (*rounds[:-1], rounds[-1] + "fcr"[action]))

    visit(theirs.new_initial_state(), [], ("",))
    ours = game.exploitability(game.plan(0, log_ps[0]), game.plan(1, log_ps[1]))
    assert len(table) == 936
    assert ours == pytest.approx(pyspiel.exploitability(theirs, table), rel=1e-9)


def test_a_ratio_is_a_geometric_mean_whose_interval_covers_the_truth():
    assert ratios.estimate([([1, 1], [4, 4]), ([3, 6], [3, 6])]) == pytest.approx((0.5, 0.5, 0.5))
    assert ratios.shown([([1, math.inf], [1, 1])]) == "a run diverged"
    draws = np.random.default_rng(0).normal([[[8]], [[10]]], 1, (2, 100, 5))
    intervals = [ratios.estimate([pair])[1:] for pair in zip(*draws, strict=True)]
    assert 75 <= sum(low < 0.8 < high for low, high in intervals) < 100


def test_copies_are_told_from_new_images():
    real, new = torch.rand(2, 100, 3, 8, 8, generator=torch.Generator().manual_seed(0))
    found = pictures._novelty(torch.cat([real[:25] + 0.01, new[:75]]), real.repeat(2, 1, 1, 1))
    assert (found["copies"], found["nearest"]) == (0.25, pytest.approx(1, abs=0.05))


@pytest.mark.parametrize("confidence", [1.0, 1e4])
def test_the_attack_finds_a_linear_classifiers_worst_case_however_confident_it_is(confidence):
    torch.manual_seed(0)
    task = contest.TASKS["perturbations"](torch.device("cpu"), None)
    inputs, classifier = task.inputs[:200], torch.nn.Linear(64, 2).requires_grad_(False)
    classifier.weight *= confidence
    labels = classifier(inputs).argmax(1)
    uphill = classifier.weight[1 - labels] - classifier.weight[labels]
    worst = (inputs + task.radius * uphill.sign()).clamp(0, 1)
    close(task.attack(classifier, inputs, labels, 50), worst, 1e-6)
