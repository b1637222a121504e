"""``capturable=True``: a recorded iteration, replayed, follows the eager run.

It is a CUDA graph on a GPU. On a CPU it is a trace, which runs no Python either.
"""

import copy
import io
import warnings
from unittest import mock

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torch_fastrfb as lib
from tests.devices import Graph
from tests.games import Game, close, same
from tests.table import METHODS, ROWS
from torch_fastrfb import cones, prox

RATES = [0.05, 0.05, 0.02, 0.0, 0.0, 0.06, 0.001, 0.05, *[0.04] * 15]
"""With a cut, a pause and a steep rise, and long enough for restarts and SOAP's new bases."""


def set_lr(opt, lr):
    for group in opt.param_groups:
        if torch.is_tensor(group["lr"]):
            group["lr"].fill_(lr)
        else:
            group["lr"] = lr


class Match:
    """A game with a layer for SOAP to whiten, and an attached model."""

    def __init__(self, method, device="cpu", constrained=False, **options):
        self.game, stream = Game(device=device), torch.Generator().manual_seed(0)
        weight = torch.randn(3, 3, generator=stream, dtype=torch.float64)
        self.weight = nn.Parameter(weight.to(device))
        self.game.x = nn.Parameter(self.game.x.detach())
        self.model = nn.ParameterList([self.game.x, self.weight])
        proxes = (prox.L1(0.4), prox.L2Ball(0.4)) if constrained else ()
        groups = self.game.groups(*proxes)
        groups[0]["params"].append(self.weight)
        self.opt = method(groups, **options).attach(self.model)

    def iteration(self):
        for _ in range(self.opt.gradients_per_iteration):
            self.opt.zero_grad()
            (self.game.loss() + (self.weight - self.game.x).cosh().sum() / 9).backward()
            self.opt.step()

    def seen(self):
        """All that a user can ask for, on the CPU."""
        found = [self.game.point, self.weight, self.opt.velocity(), self.opt.tangent_residual()]
        found += [*self.opt.iterates().values(), *self.model.state_dict().values()]
        return [each.detach().cpu().clone() for each in found]


def capturable(method, device, lr=0.05, **options):
    lr = torch.tensor(lr, dtype=torch.float64, device=device)
    return Match(method, device, capturable=True, lr=lr, **options)


@pytest.mark.parametrize(
    ("method", "constrained"),
    [(row, row.kind.takes_prox) for row in METHODS]
    + [(ROWS[name], False) for name in ("ReflectedSOAP", "Minimax")],
    ids=str,
)
def test_replays_follow_the_eager_run_through_a_schedule(method, constrained, device):
    eager = Match(method, constrained=constrained)
    graphed = capturable(method, device, constrained=constrained)
    replay = Graph(graphed.iteration, device)
    for lr in RATES:
        set_lr(eager.opt, lr), set_lr(graphed.opt, lr)
        eager.iteration(), replay(), graphed.opt.refresh()
    close(graphed.seen(), eager.seen(), 1e-9)
    counts = [
        [(state.get("reflection", state)["step"]) for state in m.opt.state_dict()["state"].values()]
        for m in (eager, graphed)
    ]
    assert counts[0] == counts[1] == [21 * eager.opt.gradients_per_iteration] * 3


@pytest.mark.parametrize("name", ["FastRFB-restart", "ExtraAdam", "Minimax"])
def test_it_works_with_fused(name, device, traced_only):
    method = ROWS[name]
    eager, graphed = Match(method), capturable(method, device, fused=True)
    replay = Graph(graphed.iteration, device, warm_up=3)
    for lr in RATES:
        set_lr(eager.opt, lr), set_lr(graphed.opt, lr)
        eager.iteration(), replay(), graphed.opt.refresh()
    close(graphed.seen(), eager.seen(), 1e-9)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_checkpoints_move_between_the_modes(representative, device):
    method = representative
    whole, first, last = Match(method), Match(method), Match(method)
    graphed = capturable(method, device, lr=0.01)
    rate = graphed.opt.param_groups[0]["lr"]
    for _ in range(12):
        whole.iteration()

    def hand_over(source, target):
        target.model.load_state_dict(through_a_file(source.model.state_dict()))
        target.game.y.data.copy_(source.game.y)
        target.opt.load_state_dict(through_a_file(source.opt.state_dict()))

    for _ in range(3):
        first.iteration()
    hand_over(first, graphed)
    assert graphed.opt.param_groups[0]["lr"] is rate
    replay = Graph(graphed.iteration, device, warm_up=int(device == "cuda"))
    for _ in range(6):
        replay(), graphed.opt.refresh()
    hand_over(graphed, last)
    for _ in range(3):
        last.iteration()
    close(last.seen(), whole.seen(), 1e-9)
    stored, usual = (match.opt.state_dict()["state"][0] for match in (graphed, first))
    assert stored.keys() == usual.keys()


def test_uncaptured_steps_and_copies_go_on_from_the_replays(representative):
    eager, graphed = Match(representative), capturable(representative, "cpu")
    replay = Graph(graphed.iteration, "cpu")
    for run in [replay] * 4 + [graphed.iteration] * 2 + [replay] * 2:
        eager.iteration(), run(), graphed.opt.refresh()
    close(graphed.seen(), eager.seen(), 1e-9)
    twin = copy.deepcopy(graphed)
    twin.opt.attach(twin.model)
    for group in twin.opt.param_groups:
        group["capturable"] = False
    eager.iteration(), twin.iteration()
    close(twin.seen(), eager.seen(), 1e-9)


def test_parameters_that_two_graphs_step_keep_their_own_counts():
    def run(capturable):
        a, b = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        opt = lib.FastRFB([a, b], lr=0.1, capturable=capturable)

        def step(*params):
            opt.zero_grad()
            sum(param.square().sum() for param in params).backward()
            opt.step()

        steps = [lambda: step(a), lambda: step(b)]
        first, second = [Graph(each, "cpu") for each in steps] if capturable else steps
        for each in (first, second, first, second, first, first, first):
            each()
        step(a, b)
        return a, b

    close(run(True), run(False))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_lower_precisions(dtype, device):
    def run(**options):
        param = torch.linspace(-1, 1, 12, device=device).view(3, 4).to(dtype).requires_grad_()
        opt = lib.ReflectedAdam([param], prox=prox.Box(-0.5, 1.0), **options)

        def step():
            opt.zero_grad()
            (param - 0.25).square().sum().backward()
            opt.step()

        step = Graph(step, device) if options else step
        for _ in range(20):
            step()
        return opt.iterates()[param]

    close(run(capturable=True, lr=torch.tensor(1e-3, device=device)), run(), 1e-5)


@pytest.mark.parametrize("kind", [lib.Minimax, lib.ReflectedAdam])
def test_the_groups_of_one_player_follow_its_strength_alike(kind, device):
    def run(graphed):
        x, y = (torch.ones(3, dtype=torch.float64, device=device) for _ in range(2))
        x.grad, y.grad = torch.zeros_like(x), torch.zeros_like(y)
        opt = kind([{"params": [x]}, {"params": [y]}], 1e-2, capturable=graphed)

        def step():
            x.grad.copy_(x), y.grad.copy_(y), opt.step()

        step = Graph(step, device) if graphed else step
        for _ in range(8):
            step()
        return x, y

    close(run(graphed=True), run(graphed=False))


def normalised(device):
    torch.manual_seed(0)
    spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(8, 1))
    layers = nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), spectral
    return nn.Sequential(*layers).to(device, torch.float64)


@pytest.mark.parametrize("step_inside", [False, True])
def test_an_attached_model_saves_the_statistics_of_the_eager_run(step_inside, device):
    data = torch.randn(260, 16, 4, dtype=torch.float64).to(device)

    def run(graphed):
        net, x = normalised(device), data[0].clone()
        opt = lib.ReflectedAdam(net.parameters(), 1e-2, capturable=graphed and step_inside)
        opt.attach(net)
        params = list(net.parameters())
        for param in params:
            param.grad = torch.zeros_like(param)

        def passes():
            loss = (net(x)[:, 0] - x[:, 0] * x[:, 1]).square().mean()
            for param, grad in zip(params, torch.autograd.grad(loss, params), strict=True):
                param.grad.copy_(grad)
            if step_inside:
                opt.step()

        passes = Graph(passes, device) if graphed else passes
        for batch in data:  # from step 250 on, only every other one measures
            x.copy_(batch), passes()
            if not step_inside:
                opt.step()
        return net.state_dict()

    with warnings.catch_warnings(action="error"):
        close(run(graphed=True), run(graphed=False), 1e-8)


def test_a_model_attached_after_the_capture_says_that_its_statistics_are_stale():
    net, x = normalised("cpu"), torch.randn(16, 4, dtype=torch.float64)
    net(x).sum().backward()
    opt = lib.ReflectedAdam(net.parameters()).attach(net)
    for _ in range(49):
        opt.step()
    with pytest.warns(UserWarning, match="statistics may not fit.*before you capture"):
        opt.step()


def test_statistics_are_measured_around_a_graphed_callable():
    def run(graphed):
        net, x = normalised("cpu"), torch.randn(16, 4, dtype=torch.float64)

        def forward(x):
            assert torch.is_grad_enabled(), "the graph would overwrite the live buffers"
            return nn.Sequential.forward(net, x)

        if graphed:
            forward.__module__, net.forward = "torch.cuda.graphs", forward
        opt = lib.ReflectedAdam(net.parameters()).attach(net)
        for _ in range(3):
            opt.zero_grad(), net(x).square().sum().backward(), opt.step()
        return net.state_dict()

    with warnings.catch_warnings(action="error"):
        same(run(graphed=True), run(graphed=False))


def test_a_step_that_is_not_capturable_is_refused(method):
    game = Game()
    opt, before = method(game.groups()), game.point
    with (
        mock.patch("torch.accelerator.current_accelerator", return_value=torch.device("cuda")),
        mock.patch("torch.cuda.is_current_stream_capturing", return_value=True),
        pytest.raises(RuntimeError, match="pass capturable=True"),
    ):
        game.play(opt, 1)
    same(game.point, before)


def test_what_else_cannot_be_captured():
    def refused(message, warm_up=1, attach=False, **options):
        param = nn.Parameter(torch.eye(2))
        param.grad = torch.eye(2)
        opt = lib.FastRFB([param], **{"lr": 0.1, "capturable": True} | options)
        for _ in range(warm_up):
            opt.step()
        if attach:
            opt.attach(nn.ParameterList([param]))
        before = param.detach().clone()
        with pytest.raises(RuntimeError, match=message):
            make_fx(lambda: opt.step())()
        same(param.detach(), before)

    refused("one iteration outside the capture", warm_up=0)
    refused("attached model is not ready", attach=True)
    refused("eigendecomposition", prox=cones.PositiveSemidefinite())
    refused("lr that is on meta", warm_up=0, lr=torch.ones((), device="meta"))


def test_half_an_iteration_fails_when_it_is_replayed():
    game = Game()
    opt = lib.ExtraGradient(game.groups(), 0.1, capturable=True)
    replay = Graph(lambda: game.play(opt, 1), "cpu", warm_up=2)
    replay(), replay(), replay()
    with pytest.raises(RuntimeError, match="capture both in one graph"):
        replay()


def test_a_forgotten_refresh_is_pointed_out():
    param = torch.ones(3, 3)
    param.grad = torch.randn(3, 3)
    opt = lib.ReflectedSOAP([param], capturable=True)
    replay = Graph(lambda: opt.step(), "cpu")
    for _ in range(210):
        replay()
    with pytest.warns(UserWarning, match=r"209 steps old.*opt\.refresh\(\)"):
        opt.state_dict()


def test_an_lr_on_the_device_and_a_wrapped_optimizer_need_the_flag():
    param = torch.ones(2, device="meta")
    with pytest.raises(ValueError, match="pass capturable=True"):
        lib.FastRFB([param], lr=torch.ones((), device="meta"))
    with pytest.raises(ValueError, match="capturable=True too"):
        lib.Reflected(torch.optim.Adam([param]), capturable=True)
