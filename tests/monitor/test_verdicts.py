import functools

import pytest
import torch
from torch.nn.functional import softplus

from tests.monitor.helpers import Drifting, bilinear, fed, feed, verdicts, waves
from torch_fastrfb import FRB, ExtraGradient, FastRFB, GameMonitor, Minimax, prox
from torch_fastrfb.monitor import verdicts as judging

SERIES = {
    "noise": lambda noise: noise,
    "progressing": lambda noise: noise + 0.3,
    "cycling": lambda noise: noise + waves(*noise.shape, 40),
    "bouncing": lambda noise: noise + 2 * waves(*noise.shape, 2),
}
CHANGES = dict(zip(SERIES, ["lower lr", "raise lr", "use Minimax", "lower lr"], strict=True))


@pytest.mark.parametrize("verdict", SERIES)
def test_each_pattern_is_named_in_any_units(verdict):
    series = SERIES[verdict](torch.randn(520, 20))
    small, large = (fed(series, units=units).diagnosis() for units in (2.0**-50, 2.0**50))
    assert (small["p"].verdict, small.change) == (verdict, CHANGES[verdict])
    assert small["p"].remedy == judging.REMEDIES[CHANGES[verdict]]
    assert large["p"].verdict == verdict
    assert large["p"].evidence == pytest.approx(small["p"].evidence)


@pytest.mark.parametrize("steps", [0, 5, 60])
def test_a_young_run_is_unknown(steps):
    diagnosis = fed(torch.ones(steps, 3)).diagnosis()
    assert (diagnosis["p"].verdict, diagnosis.change) == ("unknown", None)


def test_a_small_tensor_that_cycles_is_not_drowned():
    finding = fed(torch.randn(300, 2000), waves(300, 1, 25)).diagnosis()["p"]
    assert (finding.verdict, finding.evidence["period"]) == ("cycling", 25)


def test_the_verdict_follows_a_change_of_lr_at_once():
    opt = Drifting([torch.randn(9)])
    monitor = GameMonitor(p=opt)
    feed(opt, torch.randn(200, 9) + 1)
    assert verdicts(monitor) == {"p": "progressing"}
    opt.param_groups[0]["lr"] *= 3
    feed(opt, torch.randn(20, 9))
    assert verdicts(monitor) == {"p": "unknown"}


@pytest.mark.parametrize(
    ("build", "steps", "curvature", "verdict"),
    [
        (functools.partial(Drifting, lr=0.5), 100, 0, "diverging"),
        (functools.partial(Drifting, lr=1e30), 3, 0, "diverging"),
        (functools.partial(Drifting, lr=0.099), 160, 20, "bouncing"),
        (functools.partial(Drifting, lr=0.5), 300, 1, "converged"),
        (functools.partial(Drifting, lr=0.0), 3, 0, "idle"),
        (functools.partial(Drifting, lr=1e-12), 30, 0, "idle"),
        (functools.partial(ExtraGradient, lr=0.8), 200, 0, "converged"),
        (FastRFB, 150, 0, "converged"),
    ],
)
def test_games_with_exact_gradients(build, steps, curvature, verdict):
    assert verdicts(bilinear(build, steps, curvature)) == {"x": verdict, "y": verdict}


def test_a_cycle_under_minimax_is_not_told_to_use_minimax():
    opt = Minimax([torch.zeros(3)])
    monitor = GameMonitor(p=opt)
    feed(opt, waves(130, 3, 12))
    assert (verdicts(monitor), monitor.diagnosis().change) == ({"p": "cycling"}, "lower lr")


@pytest.mark.parametrize("scores", [True, False])
def test_a_discriminator_that_has_won_is_not_convergence(scores):
    shift, weight = torch.tensor([-1.0, -2.0]), torch.tensor([0.1, 0.2])
    g_opt = Drifting([shift], 1e-4)
    d_opt = torch.optim.Adam([weight], 0.3, (0.0, 0.8))
    monitor = GameMonitor(generator=g_opt, discriminator=d_opt)
    for noise in 0.2 * torch.randn(60, 2, 8, 2):
        real, fake = 2 + noise[0], shift + noise[1]
        if scores:
            monitor.record_scores(real @ weight, fake @ weight)
        fooled, doubted = (fake @ weight).sigmoid(), (-real @ weight).sigmoid()
        shift.grad, weight.grad = -fooled.mean() * weight, (fooled @ fake - doubted @ real) / 8
        d_opt.step(), g_opt.step()
    diagnosis = monitor.diagnosis()
    assert softplus(fake @ weight).mean() < 1e-3
    assert verdicts(monitor) == {"generator": "starved", "discriminator": "unknown"}
    assert "It has won" in diagnosis["discriminator"].reason
    assert diagnosis["generator"].evidence.get("separation") == (1 if scores else None)


@pytest.mark.parametrize(("gap", "verdict"), [(0, "converged"), (9, "starved")])
def test_the_scores_decide_why_an_exact_gradient_has_vanished(gap, verdict):
    monitor = bilinear(functools.partial(Drifting, lr=0.5), 40, curvature=1)
    monitor.record_scores(torch.randn(99) + gap, torch.randn(99), player="y")
    assert verdicts(monitor)["x"] == verdict


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(("noise", "verdict"), [(0.0, "converged"), (1.0, "noise")])
def test_a_multiplier_that_rests_on_its_bound_feels_no_pull(declared, noise, verdict):
    multipliers = torch.zeros(8)
    opt = Drifting([{"params": [multipliers], "prox": prox.NonNegative() if declared else None}])
    opt.register_step_post_hook(lambda *_: multipliers.clamp_(min=0))
    monitor = GameMonitor(p=opt)
    feed(opt, 1 + noise * torch.randn(520 if noise else 30, 8))
    assert verdicts(monitor) == {"p": verdict}


def test_a_constant_across_a_simplex_is_no_pull():
    weights, target = torch.tensor([0.1, 0.1, 0.8]), torch.tensor([0.7, 0.6, -1.0])
    opt = FRB([weights], 0.3, prox=prox.Simplex())
    monitor = GameMonitor(p=opt)
    for _ in range(80):
        weights.grad = 5 + weights - target
        opt.step()
    assert verdicts(monitor) == {"p": "converged"}
    assert monitor.metrics()["tangent_residual_estimate/p"] < 1e-5


def test_lr_is_not_raised_after_a_jolt_or_past_a_theorems_bound():
    series = torch.randn(140, 9) + 1
    opt = FRB([torch.zeros(9)], 0.1)
    bounded = GameMonitor(p=opt)
    feed(opt, series)
    assert fed(series).diagnosis().change == "raise lr"
    series[0] /= 30
    for diagnosis in (bounded.diagnosis(), fed(series).diagnosis()):
        assert (diagnosis["p"].verdict, diagnosis.change) == ("progressing", None)


def test_players_who_disagree_keep_their_lr_and_a_fault_comes_first():
    pulled, noisy = (
        fed(SERIES[name](torch.randn(520, 9)))._observations()["p"]
        for name in ("progressing", "noise")
    )
    assert judging.judge({"a": pulled, "b": noisy}, None, "b").change == "use Minimax"
    diagnosis = judging.judge({"a": pulled, "b": noisy._replace(finite=False)}, None, "b")
    assert (diagnosis.change, diagnosis["a"].remedy) == (None, "First follow the remedy for b.")
    assert str(diagnosis).splitlines()[0] == "a: progressing. Its gradients keep pointing one way."
