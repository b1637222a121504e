import copy
import functools
import io
import pickle
import random
from pathlib import Path

import pytest
import torch
from accelerate import Accelerator
from lightning.fabric import Fabric
from torch import nn

from tests.games import Nets, batches, flat, same
from tests.monitor.helpers import Drifting, fed, feed, verdicts
from torch_fastrfb import GameMonitor, Minimax
from torch_fastrfb.benchmarks.harness.launches import Launches, Syncs
from torch_fastrfb.benchmarks.ours.speed.monitor import _bytes
from torch_fastrfb.monitor import track
from torch_fastrfb.monitor.sampling import Sample
from torch_fastrfb.vision import Generator

FIXTURES = Path(__file__).parents[1] / "fixtures"
ADAM = functools.partial(torch.optim.Adam, lr=0.01)


def train(nets, opt, data, parts=1, scaler=None):
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    for batch in data:
        opt.zero_grad(set_to_none=False)
        for part in batch.chunk(parts):
            scaler.scale(nets(part)["discriminator"] / parts).backward()
        scaler.step(opt)
        scaler.update()


def test_training_is_the_same_bit_for_bit(representative):
    def run(watched):
        torch.manual_seed(0)
        random.seed(0)
        nets = Nets()
        opt = representative(nets.groups())
        monitor = GameMonitor(opt) if watched else None
        for steps in (15, 2):
            train(nets, opt, torch.randn(steps, 4, 5, dtype=torch.float64))
            if monitor:
                monitor.metrics(), monitor.diagnosis(), monitor.paths(), monitor.state_dict()
        gradients = [param.grad for param in nets.parameters()]
        return flat(nets), gradients, torch.get_rng_state(), random.random()

    same(run(watched=True), run(watched=False))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_costs_few_launches_and_never_waits(dtype):
    with torch.device("meta"):
        network = Generator(64, 3, 64, 100).to(dtype).to(memory_format=torch.channels_last)
    opt = Drifting(network.requires_grad_(False).parameters())
    gradients = [torch.empty_like(param)[None] for param in network.parameters()]
    monitor, scores = GameMonitor(discriminator=opt), torch.empty(64, 1, 30, 30, device="meta")
    feed(opt, *gradients)
    for _ in range(track.SNAPSHOT):
        with Launches() as launches, Syncs() as waits:
            opt.step()
            monitor.record_scores(scores, scores)
        assert launches.count - len(gradients) <= 7
        assert waits.count == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tensors", [3, 1500])
def test_memory_does_not_grow_with_the_model(dtype, tensors):
    own = track.Track([torch.empty(10**7, dtype=dtype, device="meta")] * tensors, share=1)
    snapshots_in_a_billion_steps = 80 * own._gradients[: track.SNAPSHOT].nbytes
    assert _bytes(own._rings()) + snapshots_in_a_billion_steps < 16e6


def test_the_sample_reads_the_same_entries_in_any_layout():
    weight = torch.arange(64.0 * 32 * 9).view(64, 32, 3, 3)
    moved = weight.to(memory_format=torch.channels_last)
    sample = Sample([moved, weight[0, 0]], 300)
    views = [torch.cat(sample.views([w, None], torch.zeros(1))) for w in (weight, moved)]
    same(*views)
    assert len(views[0]) == 300
    assert len((views[0] % 9).unique()) == 9


def test_the_window_holds_the_last_steps_and_survives_a_checkpoint(monkeypatch):
    monkeypatch.setattr(track, "WINDOW", 32)
    series, x = torch.randn(90, 5), torch.ones(5)
    first = GameMonitor(discriminator=(opt := Drifting([x])))
    feed(opt, series[:75])
    first.record_scores(series[0], series[1])
    torch.save(first.state_dict(), stored := io.BytesIO())
    second = GameMonitor(discriminator=(twin := Drifting([x.clone()])))
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    feed(opt, series[75:]), feed(twin, series[75:])
    same(second._players()["discriminator"].history.gradients, series[-32:])
    assert (second.metrics(), second.diagnosis()) == (first.metrics(), first.diagnosis())
    for other in (GameMonitor(p=twin), GameMonitor(discriminator=Drifting([torch.ones(4)]))):
        with pytest.raises(ValueError, match="other players or parameters"):
            other.load_state_dict(first.state_dict())
        assert other.steps == 0


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"fused": True, "weight_decay": 0.1}])
def test_loss_scales_overflows_and_accumulation_leave_no_trace(options):
    def run(data, **how):
        nets = Nets(torch.float32)
        monitor = GameMonitor(opt := ADAM(nets.groups(), **options))
        train(nets, opt, data, **how)
        assert set(verdicts(monitor).values()) == {"unknown"}
        assert not monitor.diagnosis()["generator"].missing_zero_grad
        return monitor.metrics(window=False), monitor._players()["generator"].history.gradients[-9:]

    data = batches(18, torch.float32)
    overflow = torch.full_like(data[0], torch.inf)
    scaler = torch.amp.GradScaler("cpu", 1024.0, growth_interval=5)
    scaled, plain = (
        run([*data[:15], overflow, *data[15:], overflow], parts=2, scaler=scaler),
        run(data),
    )
    torch.testing.assert_close(scaled, plain, rtol=1e-3, atol=1e-6)


def test_a_closure_is_read_at_its_first_call_and_a_subclass_steps_once():
    class Quiet(torch.optim.LBFGS):
        def step(self, closure):
            return super().step(closure)

    def closure():
        x.grad = 2 * x.detach()
        return x.detach() @ x.detach()

    x = torch.tensor([3.0, 4.0], requires_grad=True)
    torch.optim.LBFGS([x])  # after which torch runs the hooks around both classes' steps
    monitor = GameMonitor(p=(opt := Quiet([x])))
    assert opt.step(closure) == 25
    assert (monitor.steps, monitor.metrics()["tangent_residual_estimate/p"]) == (1, 10)


@pytest.mark.parametrize("wrap", ["fabric", "accelerate"])
def test_wrapped_optimizers(wrap):
    nets = Nets(torch.float32)
    opt = Minimax(nets.groups())
    if wrap == "fabric":
        wrapped = Fabric(accelerator="cpu").setup_optimizers(opt)
    else:
        wrapped = Accelerator(cpu=True).prepare(opt)
    monitor = GameMonitor(wrapped)
    train(nets, wrapped, batches(2, torch.float32))
    assert monitor.steps == 2
    assert monitor.metrics()["velocity/total"] == pytest.approx(opt.velocity())


@pytest.mark.parametrize("clearing", ["none", "zero", "data", "never"])
def test_a_missing_zero_grad_is_noticed_and_nothing_else_is_taken_for_one(clearing):
    nets = Nets()
    opts = {name: Drifting(net.parameters()) for name, net in nets.named_children()}
    monitor = GameMonitor(**opts)
    for batch in batches(5):
        for name, opt in opts.items():  # each loss also leaves gradients on the other player
            if name == "generator" or clearing in ("none", "zero"):
                opt.zero_grad(set_to_none=clearing == "none")
            elif clearing == "data":
                [param.grad.data.zero_() for param in nets.discriminator.parameters()]
            nets(batch)[name].backward()
            nn.utils.clip_grad_norm_(opt.param_groups[0]["params"], 1.0)
            with torch.no_grad():
                opt.step()
    diagnosis = monitor.diagnosis()
    assert [f.missing_zero_grad for f in diagnosis.values()] == [False, clearing == "never"]
    assert ("Call zero_grad()" in str(diagnosis)) == (clearing == "never")


@pytest.mark.parametrize("named", [True, False])
def test_parameters_without_a_gradient_are_named(named):
    model = nn.ParameterDict({name: torch.ones(2) for name in ("cut", "dead", "frozen", "used")})
    model["frozen"].requires_grad_(False)
    monitor = GameMonitor(p=(opt := ADAM(model.parameters())), model=model if named else None)
    for _ in range(16):
        opt.zero_grad()
        (model["used"] * model["frozen"] + (-model["dead"]).relu()).sum().backward()
        opt.step()
    unnamed = tuple(f"parameter {index} of shape (2,)" for index in range(2))
    assert monitor.diagnosis()["p"].without_gradient == (("cut", "dead") if named else unnamed)


def test_odd_parameters_late_groups_and_a_player_under_two_optimizers():
    table, wave = nn.Embedding(9, 2, sparse=True), torch.ones(2, dtype=torch.cfloat)
    half, empty = torch.zeros(4, dtype=torch.float16), torch.ones(0)
    first = torch.optim.SGD([{"params": [wave, empty], "name": "p"}], 0.1)
    second = torch.optim.SGD([{"params": table.parameters(), "player": "p"}], 0.1)
    monitor = GameMonitor(first, second)
    first.add_param_group({"params": [half], "name": "p"})
    wave.grad, half.grad, empty.grad = 2j * wave, torch.full_like(half, 6e4), empty.clone()
    for _ in range(16):
        second.zero_grad()
        (8e4 * table(torch.tensor([1, 2])).sum()).backward()
        first.step(), second.step()
    assert monitor.metrics()["tangent_residual_denoised/p"] == pytest.approx(2e5)


def test_a_cast_starts_the_window_anew_and_close_ends_the_recording():
    net = nn.Linear(1, 1, bias=False).requires_grad_(False)
    monitor = GameMonitor(opt := Drifting(net.parameters()))
    feed(opt, torch.ones(20, 1, 1))
    net.double()
    feed(opt, torch.full((1, 1, 1), 2.0, dtype=torch.float64))
    copy.deepcopy(opt), pickle.dumps(opt)
    monitor.close()
    opt.step()
    assert monitor.steps == 21
    assert monitor.metrics()["tangent_residual_estimate/player_1"] == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda opt: GameMonitor(), "needs optimizers"),
        (lambda opt: GameMonitor([opt]), "got a list; pass each by itself"),
        (lambda opt: GameMonitor(a=opt, b=opt), "given twice"),
        (lambda opt: GameMonitor(total=opt), "rename"),
        (lambda opt: GameMonitor(opt, per_module=True), "pass model="),
        (lambda opt: GameMonitor(opt, model=opt), "must be a module"),
        (lambda opt: GameMonitor(critic=opt).record_scores(1, 1), "with player="),
        (lambda opt: GameMonitor(discriminator=opt).record_scores([], []), "must be a tensor"),
        (lambda opt: GameMonitor(critic=opt).game_loss(critik=1), "did you mean 'critic'"),
        (lambda opt: GameMonitor(opt).load_state_dict(opt.state_dict()), "no GameMonitor state"),
        (lambda opt: fed(torch.ones(1, 1)).exact_residuals(print, 0), "loss_scale"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(Drifting([torch.ones(1)]))


def test_a_model_of_many_tensors_has_its_exact_residual():
    model = nn.ParameterList([torch.ones(2) for _ in range(300)]).requires_grad_(False)
    monitor = GameMonitor(p=(opt := Drifting(model.parameters())), model=model, per_module=True)
    feed(opt, *torch.ones(300, 1, 2))
    metrics = monitor.metrics()
    assert metrics["tangent_residual_estimate/p"] == pytest.approx(600**0.5)
    assert metrics["velocity/p"] == pytest.approx(1e-3 * 600**0.5, rel=1e-3)
    assert ("velocity/p/0" in metrics, "velocity/p/1" in metrics) == (True, False)


def test_the_first_stored_format_loads():
    """It was recorded from 20 gradients of (3, 4)."""
    monitor = GameMonitor(p=Drifting([torch.zeros(2)]))
    monitor.load_state_dict(torch.load(FIXTURES / "monitor-format-1.pt", weights_only=True))
    assert monitor.steps == 20
    assert monitor.metrics()["tangent_residual_denoised/p"] == pytest.approx(5)


def test_a_player_that_no_gradient_ever_reaches_is_idle_and_its_parameters_are_named():
    model = nn.Linear(1, 1)
    monitor = GameMonitor(p=(opt := Drifting(model.parameters())), model=model)
    for _ in range(40):
        opt.step()
    finding = monitor.diagnosis()["p"]
    assert (finding.verdict, finding.without_gradient) == ("idle", ("weight", "bias"))
