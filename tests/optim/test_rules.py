"""Every rule against its printed formula, and against what the theory promises."""

import pytest
import torch

import torch_fastrfb as lib
from tests import formulas
from tests.games import Game, close
from tests.table import METHODS
from torch_fastrfb import prox
from torch_fastrfb.optim.registry import optimizers


def resolvent(u, step):
    """0.4·‖x‖₁, and −0.25 ≤ y ≤ 0.35."""
    amount = (0.4 * step * torch.ones_like(u))[:3]
    return torch.cat([u[:3].sign() * (u[:3].abs() - amount).clamp(min=0), u[3:].clamp(-0.25, 0.35)])


def follow(game, opt, expected):
    previous = game.point
    for _, (query, iterate) in zip(range(40), expected, strict=False):
        close(game.play(opt, 1), query)
        if iterate is not None:
            close(game.iterate(opt), iterate)
            if any(state.get("rescale") for state in opt.state.values()):
                previous = iterate  # the step search has gone back, which counts as no velocity
            close(opt.velocity(), (iterate - previous).norm())
            close(opt.velocity("generator"), (iterate - previous)[:3].norm())
            previous = iterate
    return previous


def test_the_table_has_every_optimizer():
    assert {row.kind for row in METHODS} >= set(optimizers().values())


def test_follows_its_formula(method):
    game = Game()
    expected = method.formula(game.operator, formulas.identity, game.point, 0.05, **method.options)
    follow(game, method(game.groups()), expected)


def test_follows_its_formula_with_active_proxes(proximal):
    game, active = Game(), []

    def watched(u, step):
        z = resolvent(u, step)
        active.append([bool((z[:3] == 0).any()), bool((z[3:] != u[3:]).any())])
        return z

    expected = proximal.formula(game.operator, watched, game.point, 0.05, **proximal.options)
    groups = game.groups(prox.L1(0.4), prox.Box(-0.25, 0.35))
    follow(game, proximal(groups, feasible=proximal.kind is lib.Minimax), expected)
    assert torch.tensor(active).any(0).all()


def test_halpern_ogda_takes_a_lipschitz_constant():
    game = Game()
    expected = formulas.halpern_ogda(game.operator, None, game.point, 0.1, lipschitz=1.5)
    follow(game, lib.HalpernOGDA(game.groups(), lr=0.1, lipschitz=1.5), expected)


def test_without_a_prox_the_estimate_is_the_last_gradient(method):
    game = Game()
    options = {"betas": (0.0, 0.9), "weight_decay": 0} if method.scaled else {}
    opt = method(game.groups(), **options)
    assert opt.tangent_residual() == torch.inf
    assert opt.velocity() == 0
    for steps in (1, 1, 2, 6):
        game.play(opt, steps)
        close(opt.tangent_residual(), torch.cat([game.x.grad, game.y.grad]).norm(), 1e-9)
        with opt.at_iterate():
            close(opt.tangent_residual(group="discriminator"), game.y.grad.norm(), 1e-9)


def test_exact_residual_matches_the_subdifferential_written_out(proximal):
    game = Game()
    opt = proximal(game.groups(prox.L1(0.4), prox.Box(-0.25, 0.35)))
    game.play(opt, 30)
    z = game.iterate(opt)
    force = game.operator(z) + proximal.options.get("weight_decay", 0) * z
    expected = [
        f + 0.4 * v.sign() if v != 0 else (f.abs() - 0.4).clamp(min=0)
        for v, f in zip(z[:3], force[:3], strict=True)
    ] + [
        0 * f if (v == 0.35 and f < 0) or (v == -0.25 and f > 0) else f
        for v, f in zip(z[3:], force[3:], strict=True)
    ]
    close(opt.tangent_residual(game.backward), torch.stack(expected).norm())
    close(opt.tangent_residual(game.backward, "generator"), torch.stack(expected[:3]).norm())


@pytest.fixture(scope="module")
def solution_in_the_box():
    game, box = Game(), prox.Box(-0.25, 0.35)
    game.play(solver := lib.FastRFB(game.groups(box, box), lr=0.3), 300)
    return game.iterate(solver)


def test_a_custom_prox_gets_an_upper_bound_and_a_warning(proximal, solution_in_the_box):
    known, custom = Game(), Game()
    box = prox.Box(-0.25, 0.35)
    exact_opt = proximal(known.groups(box, box))
    clamp = type("Clamp", (prox.Prox,), {"separable": True, "__call__": lambda _, x, s: box(x)})()
    opt = proximal(custom.groups(clamp, clamp))
    for _ in range(10):
        close(custom.play(opt, 4), known.play(exact_opt, 4))
        with pytest.warns(UserWarning, match="upper bound"):
            bound = opt.tangent_residual(custom.backward)
        exact = exact_opt.tangent_residual(known.backward)
        assert exact - 1e-12 <= bound < torch.inf
    if not proximal.scaled:  # at a solution, where the box binds, the bound closes
        known.x.data.copy_(solution_in_the_box[:3]), known.y.data.copy_(solution_in_the_box[3:])
        known.play(opt := proximal(known.groups(clamp, clamp)), 4)
        with pytest.warns(UserWarning, match="upper bound"):
            assert opt.tangent_residual(known.backward) < 1e-5 * known.operator(known.point).norm()


@pytest.mark.parametrize(
    "penalty", [prox.L1(0.7), prox.GroupL2(0.7), prox.Simplex(), prox.L2Ball(0.5)], ids=repr
)
def test_adam_scaling_keeps_the_fixed_points(penalty):
    """With curvatures 1 to 30, a prox in the wrong metric would settle elsewhere."""
    curvature, target = torch.tensor([1.0, 5.0, 30.0]), torch.tensor([1.5, -0.6, 0.4])
    solution = torch.zeros(3)
    for _ in range(3000):
        solution = penalty(solution - curvature * (solution - target) / 30, 1 / 30)
    x = torch.zeros(3, requires_grad=True)
    opt = lib.FastRFBAdam([x], lr=0.01, betas=(0.0, 0.999), prox=penalty)
    for _ in range(1500):
        x.grad = curvature * (x.detach() - target)
        opt.step()
    opt.eval()
    close(x.detach(), solution, 5e-3)


def test_on_a_bilinear_game_only_gda_spirals_out(method):
    if method.scaled:
        pytest.skip("no theorem covers Adam scaling")
    x, y = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    bound = min(method.kind.bound(method([x]).defaults) or 0.1, 0.75)
    opt = method(lib.paired_groups(x, y, True), lr=0.9 * bound / method.options.get("lipschitz", 1))
    for _ in range(600 * opt.gradients_per_iteration):
        x.grad, y.grad = y.detach().clone(), x.detach().clone()
        opt.step()
    opt.eval()
    distance = torch.cat([x, y]).norm()
    assert distance > 10 if method.kind is lib.GDA else distance < 0.15


def test_gidel_style_loop_equals_two_steps(method):
    if method.kind.gradients_per_iteration == 1:
        assert not hasattr(method.kind, "extrapolation")
        pytest.skip("one gradient an iteration")
    plain, game = Game(), Game()
    opt = method(game.groups())
    for half in [opt.extrapolation, opt.step] * 3:
        game.backward()
        half()
    close(game.point, plain.play(method(plain.groups()), 6), 0)
    opt.extrapolation()
    with pytest.raises(RuntimeError, match="halfway"):
        opt.extrapolation()


def test_extra_adam_agrees_with_cooper():
    cooper = pytest.importorskip("cooper")
    ours, theirs = Game(), Game()
    opt = cooper.optim.ExtraAdam([theirs.x, theirs.y], lr=0.05, betas=(0.5, 0.9), eps=1e-14)
    for half in [opt.extrapolation, opt.step] * 10:
        theirs.backward()
        theirs.y.grad.neg_()
        half()
    close(ours.play(lib.ExtraAdam(ours.groups(), 0.05, (0.5, 0.9), 1e-14), 20), theirs.point, 1e-9)


@pytest.mark.parametrize(
    ("build", "buffers"),
    [
        (lambda p: lib.FastRFB(p, 0.1), 2),
        (lambda p: lib.FastRFB(p, 0.1, prox=prox.L1()), 3),
        (lambda p: lib.ReflectedAdam(p, reflection=1), 5),
        (lambda p: lib.FastOGDA(p, 0.1), 2),
        (lambda p: lib.FastRFBAdam(p, betas=(0.0, 0.99)), 4),
    ],
)
def test_number_of_buffers(build, buffers):
    game = Game()
    game.play(opt := build([game.x]), 3)
    assert sum(map(torch.is_tensor, opt.state[game.x].values())) == buffers


def test_a_function_may_work_in_place_and_a_weight_may_be_annealed():
    one, two, penalty = Game(), Game(), prox.L1(5.0)
    in_place = lib.FastRFB(one.groups(lambda x, t: x.sub_(x.clamp(-0.4 * t, 0.4 * t))), lr=0.05)
    annealed = lib.FastRFB(two.groups(penalty), lr=0.05)
    penalty.weight = 0.4
    close(one.play(in_place, 10), two.play(annealed, 10))
