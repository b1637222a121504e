"""What Minimax adds to the contract: its strength, and writes that win."""

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests.games import Game, close, same
from tests.optim.test_soap import feed, gradients

FAMILY = [
    lib.Minimax,
    lib.ReflectedSOAP,
    lib.ReflectedAdam,
    lambda params, lr, betas, **own: lib.Reflected(torch.optim.Adam(params, lr, betas), **own),
]


@pytest.mark.parametrize("alternating", [False, True])
@pytest.mark.parametrize("kind", [FAMILY[0], FAMILY[3]])
def test_it_opens_where_a_game_cycles(kind, alternating):
    def distance(reflection):
        torch.manual_seed(0)
        x, y = torch.ones(2, 8).unbind()
        opts = [kind([z], 0.02, (0.0, 0.99), reflection=reflection) for z in (x, y)]
        for _ in range(600):
            x.grad, y.grad = y + 0.01 * torch.randn(8), -x
            opts[0].step()
            y.grad = -x if alternating else y.grad
            opts[1].step()
        return torch.cat([opt.iterates()[z] for opt, z in zip(opts, (x, y), strict=True)]).norm()

    assert distance("auto") < distance(0) / 5


def test_a_faint_steady_pull_opens_it_only_once_the_run_is_under_way():
    torch.manual_seed(0)
    z, strengths = torch.zeros(2000), []
    opt = lib.Minimax([z])
    for _ in range(2000):
        z.grad = 0.08 + torch.randn(2000)
        opt.step()
        strengths.append(float(opt.adapted()["reflection"]))
    assert max(strengths[:600]) < 0.01
    assert strengths[-1] > 0.3


def test_each_player_sets_its_own_strength():
    noisy, steady, late = torch.zeros(3, 50).unbind()
    groups = [{"params": [noisy], "name": "noisy"}, {"params": [steady, late], "name": "steady"}]
    opt = lib.Minimax(groups, lr=0.05)
    assert opt.adapted() == {}
    for step in range(200):
        noisy.grad, steady.grad = noisy + 0.1 * torch.randn(50), torch.ones(50)
        late.grad = torch.ones(50) if step == 199 else None
        opt.step()
    assert opt.adapted("noisy")["reflection"] < 0.2
    assert opt.adapted("steady")["reflection"] == opt.state[late]["strength"] == 2


TURNS = {
    "in turn": lambda k: [k % 2],
    "at random": lambda k: [i for i in (0, 1) if torch.rand(()) < 0.4],
    "together after long pauses": lambda k: {0: [0], 1: [1], 2: []}.get(k // 40, [0, 1]),
}


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("turns", TURNS.values(), ids=TURNS)
def test_a_parameter_that_sits_out_steps_keeps_its_own_trail(turns, capturable):
    trunk, *heads = params = [torch.zeros(3, dtype=torch.float64) for _ in range(3)]
    opt = lib.Minimax(params, 0.01, (0.0, 0.99), capturable=capturable)
    z, e = ({param: torch.zeros_like(param) for param in params} for _ in range(2))
    counts = dict.fromkeys(params, 0)
    for k in range(130):
        moving = [trunk, *(heads[i] for i in turns(k))]
        opt.zero_grad()
        for param in moving:
            param.grad = 1 + torch.randn_like(param)
        opt.step()
        strength, iterates = opt.adapted()["reflection"], opt.iterates()
        for param in moving:
            counts[param] += 1
            step, z[param] = iterates[param] - z[param], iterates[param].clone()
            e[param] = (1 - 1 / min(20, 1 + counts[param] / 4)) * (e[param] + step)
            close(param, z[param] + strength * (e[param] + step))
    assert strength > 0.3


@pytest.mark.parametrize("kind", FAMILY)
def test_a_fixed_strength_scales_the_look_ahead(kind):
    def look_ahead(reflection):
        param = torch.zeros(4, 3, dtype=torch.float64)
        opt = kind([param], 0.01, (0.5, 0.99), reflection=reflection)
        feed(opt, param, gradients((4, 3), 3))
        return param - opt.iterates()[param]

    assert not look_ahead(0).any()
    assert look_ahead(1).all()
    if kind is not lib.ReflectedSOAP and kind is not lib.Minimax:  # whose steps depend on w
        close(look_ahead(0.3), 0.3 * look_ahead(1))


@pytest.mark.parametrize("value", [-1, "on", True, None])
def test_a_bad_strength(value):
    with pytest.raises(ValueError, match='or "auto"'):
        lib.Minimax([torch.ones(1)], reflection=value)


def test_it_takes_no_flag_about_the_order_of_the_loop():
    with pytest.raises(ValueError, match="another method"):
        lib.Minimax([torch.ones(1)], simultaneous=True)


def test_a_resumed_run_keeps_its_recipe():
    game, other = Game(), Game()
    game.play(first := lib.Minimax(game.groups(), damping=0.3, max_reflection=1.0), 2)
    (later := lib.Minimax(other.groups(), reflection=0, feasible=False)).load_state_dict(
        first.state_dict()
    )
    recipe = {"damping": 0.3, "max_reflection": 1.0, "reflection": "auto", "feasible": True}
    assert recipe.items() <= later.param_groups[0].items()


def test_a_strength_that_is_set_anew_starts_without_the_old_look_ahead():
    param = torch.zeros(3, dtype=torch.float64)
    opt = lib.Minimax([param], lr=0.01)
    for reflection, steps in (("auto", 2), (1, 30), ("auto", 5)):
        opt.param_groups[0]["reflection"] = reflection
        feed(opt, param, torch.ones(steps, 3))
    assert 0 < (opt.iterates()[param] - param).max() < 0.01


def regression():
    model, teacher = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 4)), torch.randn(8, 4)
    opt = lib.Minimax(model.parameters(), lr=3e-3, reflection=1).attach(model)

    def train(steps, before_step=lambda: None, after_step=lambda: None):
        for _ in range(steps):
            x = torch.randn(32, 8)
            opt.zero_grad()
            (model(x) - (x @ teacher).tanh()).square().mean().backward()
            before_step(), opt.step(), after_step()

    return model, opt, train


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("packed", [False, True])
def test_a_written_entry_is_its_iterate_and_its_average(mode, packed, monkeypatch):
    monkeypatch.setattr(lib.optim.numbers, "on_host", lambda tensor: not packed)
    model, opt, train = regression()
    train(20)
    weight, written = model[0].weight, torch.rand(16, 8) < 0.5
    iterate, average = opt.iterates()[weight].clone(), model.state_dict()["0.weight"]
    opt.train(mode == "train")
    weight.data[written] = 1.5  # further than the average and the iterate lie
    same(model.state_dict()["0.weight"], average.masked_fill(written, 1.5))
    opt.train()
    same(opt.iterates()[weight], iterate.masked_fill(written, 1.5))
    train(1)
    step = opt.iterates()[weight] - iterate.masked_fill(written, 1.5)
    assert step.norm().item() == pytest.approx(
        opt.parameter_metrics()["velocity"][weight].item(), rel=1e-4
    )
    # Nothing of the old path is left: u = (1 − 1/H + b)·step, with H = 6.25 and b = 3.
    close((weight - opt.iterates()[weight])[written], 3.84 * step[written], 1e-5)


def test_a_write_that_is_undone_before_the_next_step_leaves_no_trace():
    def run(swap):
        torch.manual_seed(0)
        model, opt, train = regression()
        train(10)
        if swap:
            kept = model[0].weight.detach().clone()
            model[0].weight.data.zero_()
            opt.iterates(), model.state_dict(), opt.state_dict()
            model[0].weight.data.copy_(kept)
        train(5)
        return model.state_dict()

    same(run(swap=True), run(swap=False))


def test_pruned_weights_are_saved_and_left_as_zeros():
    model, opt, train = regression()
    train(30)
    keep = model[0].weight.abs() > 0.2
    train(30, after_step=lambda: model[0].weight.data.mul_(keep))
    same(model.state_dict()["0.weight"] != 0, keep)
    opt.detach(model)
    same(model[0].weight != 0, keep)


def test_entries_whose_gradient_is_masked_come_to_rest():
    model, opt, train = regression()
    weight, keep = model[0].weight, torch.rand(16, 8) < 0.5
    train(30)
    train(40, before_step=lambda: weight.grad.mul_(keep))
    rested = opt.iterates()[weight].clone()
    train(40, before_step=lambda: weight.grad.mul_(keep))
    moved = (opt.iterates()[weight] - rested).abs()
    assert moved[~keep].max() < 1e-6 < moved[keep].min()
