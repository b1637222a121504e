import functools
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from tests.games import Nets, batches, flat, same
from tests.monitor.helpers import Drifting, fed, feed, waves
from torch_fastrfb import GameMonitor, Minimax
from torch_fastrfb.monitor import board, paths, sums


def test_the_growth_is_that_of_literal_sums():
    x = torch.randn(90, 4, dtype=torch.float64).cumsum(0)
    circular = torch.stack([(x * x.roll(lag, 0)).sum() for lag in range(30)])
    literal = [sum(x.roll(lag, 0) for lag in range(T)).square().sum() / T for T in range(1, 31)]
    growth = sums._growth(circular / circular[0], 30)
    torch.testing.assert_close(growth, torch.stack(literal) / literal[0])


@pytest.mark.parametrize("size", [400, 6000])
def test_signal_and_noise_are_told_apart(size):
    mean = torch.randn(size)
    metrics = fed(mean + 3 * torch.randn(180, size)).metrics()
    assert metrics["tangent_residual_denoised/p"] == pytest.approx(float(mean.norm()), rel=0.1)
    assert metrics["gradient_noise/p"] == pytest.approx(3 * size**0.5, rel=0.02)
    assert metrics["net_velocity/p"] == pytest.approx(1e-3 * float(mean.norm()), rel=0.1)
    assert metrics["velocity/p"] == pytest.approx(1e-3 * (10 * size) ** 0.5, rel=0.1)
    assert "cycle_period/p" not in metrics


@pytest.mark.parametrize("period", [5, 16, 64])
def test_an_exact_cycle_has_its_period_no_noise_and_a_circle_for_its_path(period):
    monitor = fed(waves(340, 1, period))
    metrics, radii = monitor.metrics(), monitor.paths()["p"].norm(dim=1)
    assert metrics["cycle_period/p"] == pytest.approx(period, rel=0.02)
    assert metrics["cycling/p"] > 0.8
    assert metrics["gradient_noise/p"] < 1e-3 * metrics["tangent_residual_denoised/p"]
    assert metrics["net_velocity/p"] < 0.02e-3
    assert radii.std() < (0.15 if period == 5 else 0.06) * radii.mean()


def test_the_picture_shows_the_path():
    image = paths.picture(waves(41, 4, 40)[:, :2])
    radii = ((image < 1).any(0).nonzero() - 128.0).norm(dim=1)
    assert image.shape == (3, 256, 256)
    assert len(radii) > 1000
    assert 117 < radii.min() < radii.max() < 123


@pytest.mark.parametrize(
    "kind",
    [torch.optim.Adam, functools.partial(torch.optim.SGD, momentum=0.9, nesterov=True), Minimax],
)
@pytest.mark.parametrize("decay", [0, 0.5])
def test_the_residual_is_the_gradients_norm_under_every_optimizer(kind, decay):
    x = torch.randn(40, 50)
    opt = kind([x], lr=0.01, weight_decay=decay, maximize=True)
    monitor = GameMonitor(p=opt)
    for gradient in torch.randn(3, 40, 50):
        expected = float((gradient - decay * x).norm())
        feed(opt, gradient[None])
    assert monitor.metrics()["tangent_residual_estimate/total"] == pytest.approx(expected, rel=1e-5)


def test_the_exact_residual_with_a_stock_optimizer_for_one_player():
    nets, (first, second) = Nets(), batches(2)
    g_opt = Minimax(nets.generator.parameters(), 0.1, reflection=1)
    d_opt = torch.optim.AdamW(nets.discriminator.parameters())
    monitor = GameMonitor(generator=g_opt, discriminator=d_opt)
    monitor.game_loss(**nets(first)).backward()
    g_opt.step(), d_opt.step()
    before = flat(nets), [param.grad.clone() for param in nets.parameters()]
    found = monitor.exact_residuals(lambda: (8 * monitor.game_loss(**nets(second))).backward(), 8)
    same((flat(nets), [param.grad for param in nets.parameters()]), before)
    for name, net in nets.named_children():
        with g_opt.at_iterate():
            gradients = torch.autograd.grad(nets(second)[name], list(net.parameters()))
        norm = nn.utils.parameters_to_vector(gradients).norm()
        assert found[f"tangent_residual/{name}"] == pytest.approx(norm)


def test_curves_for_each_child_module():
    model = nn.ModuleDict({"net": nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1, bias=False))})
    opt = Drifting(model.requires_grad_(False).parameters())
    monitor = GameMonitor(opt, model=model, per_module=True)
    feed(opt, torch.ones(140, 2, 2), torch.zeros(140, 2), waves(140, 2, 10)[:, None])
    metrics = monitor.metrics()
    assert metrics["tangent_residual_denoised/net/0"] == pytest.approx(2)
    assert metrics["velocity/net/0"] == pytest.approx(2e-3, rel=1e-3)
    assert (metrics["cycle_period/net/1"], metrics.get("cycle_period/net/0")) == (10, None)


def test_scores():
    monitor = fed(torch.ones(1, 1))
    monitor.record_scores(
        torch.tensor([[3.0], [1.0], [-1.0], [1.0]]), torch.tensor([0.0, 1.0]), "p"
    )
    scores = {tag: value for tag, value in monitor.metrics().items() if "score" in tag}
    expected = {"real": 1, "fake": 0.5, "real_positive": 0.75, "separation": 5 / 8}
    assert scores == {f"discriminator_score/{key}": value for key, value in expected.items()}


def test_a_player_who_rests_is_left_out_and_one_who_has_stopped_is_idle():
    g_opt, d_opt = (Drifting([torch.ones(1)]) for _ in range(2))
    monitor, ones = GameMonitor(g=g_opt, d=d_opt), torch.ones(5, 1)
    for _ in range(4):
        feed(d_opt, ones), feed(g_opt, ones[:1])
    assert monitor.metrics() == monitor.metrics()
    feed(d_opt, ones)
    resting = monitor.metrics()
    assert not [tag for tag in resting if tag.endswith("/g")]
    assert resting["tangent_residual_estimate/total"] == pytest.approx(2**0.5)
    assert monitor.diagnosis()["g"].verdict == "unknown"
    feed(d_opt, torch.ones(40, 1))
    stopped = monitor.metrics()
    assert {tag: value for tag, value in stopped.items() if tag.endswith("/g")} == {"velocity/g": 0}
    assert stopped["tangent_residual_estimate/total"] == 1
    assert monitor.diagnosis()["g"].verdict == "idle"


def test_tensorboard_gets_curves_a_layout_text_and_paths():
    opt = Drifting([torch.ones(2)])
    monitor = GameMonitor(**{"*p*": opt})
    with SummaryWriter("board") as writer:
        for step in (50, 100, 150, 200):
            feed(opt, waves(50, 2, 10))
            monitor.write(writer, step)
    events = EventAccumulator("board", {"images": 0}).Reload()
    assert [event.step for event in events.Scalars("velocity/*p*")] == [50, 100, 150, 200]
    assert events.Images("path/*p*")[-1].step == 200
    texts = {e.step: e.tensor_proto.string_val[0] for e in events.Tensors("diagnosis/text_summary")}
    assert list(texts) == [50, 150]
    assert texts[150].startswith(b"    *p*: cycling.")
    assert len(events.Tensors("custom_scalars__config__")) == 1
    sections = board.layout(monitor.players, {}).values()
    patterns = [chart[1][0] for charts in sections for chart in charts.values()]
    for tag in monitor.metrics():
        assert sum(bool(re.match(each, tag)) for each in patterns) == (not tag.endswith("/total"))
