"""SOAP's step, which Minimax and ReflectedSOAP share."""

import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fastrfb as lib
from tests.games import close, same
from torch_fastrfb.optim import Soap, directions
from torch_fastrfb.prox import _batched
from torch_fastrfb.solvers import Inclusion, solve


def shrinkers(opt, param):
    """Return I − LLᵀ and I − RRᵀ."""
    by_side = opt.state[param]["directions"].split([len(param), param[0].numel()])
    return [torch.eye(len(own), dtype=own.dtype) - own @ own.T for own in by_side]


def gradients(shape, n):
    """Draws whose covariance on each side has clearly separate eigenvalues."""
    stream = torch.Generator().manual_seed(0)
    draws = torch.randn(n, *shape, generator=stream, dtype=torch.float64)
    for dim, size in enumerate(shape, 1):
        rotation = torch.linalg.qr(torch.randn(size, size, generator=stream).double()).Q
        mixing = rotation * 0.5 ** torch.arange(size)
        draws = (draws.movedim(dim, -1) @ mixing.T).movedim(-1, dim)
    return draws


def feed(opt, param, grads):
    for grad in grads:
        param.grad = grad.to(param)
        opt.step()


@pytest.mark.parametrize("kind", [lib.Minimax, lib.ReflectedSOAP])
@pytest.mark.parametrize(("shape", "beta"), [((4, 3), 0.0), ((3, 2, 2, 2), 0.5), ((30, 2), 0.5)])
def test_steps_and_sketches_follow_the_formula_written_with_whole_matrices(kind, shape, beta):
    param = 0.05 * gradients(shape, 1)[0].sign()
    recipe = {"delay": 30, "observe_every": 3, "refresh_every": 10, "reflection": 0}
    opt = kind([param], lr=0.03, betas=(beta, 0.9), eps=0, **recipe)
    feed(opt, param, [gradients(shape, 1)[0]])
    state, lengths = opt.state[param], [len(param), param[0].numel()]
    m, v = (state[key].flatten(1).clone() for key in ("exp_avg", "exp_avg_sq"))
    for k, grad in enumerate(gradients(shape, 25)[1:], 2):
        (left, right), before = shrinkers(opt, param), param.clone()
        sketches, traces = state["sketches"].clone(), state["traces"].clone()
        sides = state["directions"].clone().split(lengths)
        m, v = beta * m + (1 - beta) * grad.flatten(1), 0.9 * v + 0.1 * grad.flatten(1) ** 2
        x = m / v.sqrt()
        y = left @ x @ right
        share = k / 30 * min(1, 5 * before.square().mean().sqrt() / (0.03 * k)) ** 2
        d = (y * x.norm() / y.norm() + share * x) * (1000 * x.abs()).clamp(max=1)
        feed(opt, param, [grad])
        close(before - param, 0.03 * d.view(shape) * (1 - 0.9**k) ** 0.5 / (1 - beta**k), 1e-9)

        weight = 1 - 0.95**3 if k <= 8 or k % 3 == 0 else 0
        covariances = x @ x.T, (left @ x).T @ (left @ x)
        close(state["traces"], traces.lerp(torch.stack([C.trace() for C in covariances]), weight))
        if k not in (2, 4, 8, 10, 20):
            seen = torch.cat([C @ V for C, V in zip(covariances, sides, strict=True)])
            close(state["sketches"], sketches.lerp(seen, weight))


@pytest.mark.parametrize("shape", [(5, 5), (5, 40), (50, 40)])
def test_renewals_reach_the_inverse_root_of_each_covariance(shape):
    """Beyond the rank, the eigenvalues give way to their mean. The faint ridges allow 3%."""
    rank, covariances, expected = min(*shape, 32), [], []
    for n in shape:
        vectors = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
        values = 0.7 ** torch.arange(n, dtype=torch.float64)
        covariances.append(7 * (vectors * values) @ vectors.T)
        values /= values.mean()
        rest = values[rank:].mean() if n > rank else 0.0
        values[rank:] = rest
        expected.append((vectors * ((rest + 0.5) / (values + 0.5)).sqrt()) @ vectors.T)
    own = directions.first_directions(torch.empty(shape, dtype=torch.float64))
    traces = torch.stack([C.trace() for C in covariances])
    for _ in range(30):
        sketches = torch.cat([C @ V for C, V in zip(covariances, own.split(shape), strict=True)])
        directions.renew(shape, own[None], sketches[None], traces[None], damping=0.25)
    for V, root in zip(own.split(shape), expected, strict=True):
        assert torch.linalg.matrix_norm(torch.eye(len(V)) - V @ V.T - root, 2) < 0.03


def test_it_gets_further_than_adams_step_where_inputs_are_correlated():
    def error(whiten):
        torch.manual_seed(0)
        weight, truth = torch.zeros(8, 64), torch.randn(8, 64) / 8
        opt = lib.Minimax([weight], lr=1e-2, reflection=0, whiten=whiten)
        for x in torch.randn(300, 64, 64).cumsum(1):
            feed(opt, weight, [(weight - truth) @ x @ x.T])
        return (weight - truth).norm()

    assert error(whiten=True) < error(whiten=False) / 2


@pytest.mark.parametrize("shape", [(4, 3), (5,)])
def test_a_group_that_does_not_whiten_takes_adams_steps_and_keeps_no_directions(shape):
    ours, adams, other = torch.zeros(3, *shape, dtype=torch.float64).unbind()
    opt = lib.Minimax([{"params": [ours], "whiten": False}, {"params": [other]}], lr=0.01)
    adam = torch.optim.Adam([adams], 0.01, (0.5, 0.99))
    for ours.grad in gradients(shape, 30):
        adams.grad = other.grad = ours.grad
        opt.step(), adam.step()
    close(opt.iterates()[ours], adams)
    assert not torch.equal(ours, opt.iterates()[ours])  # it still looks ahead
    assert "directions" not in opt.state[ours]
    assert torch.allclose(opt.iterates()[other], adams) == (len(shape) == 1)


def test_whitening_can_be_switched_in_a_run_that_then_resumes():
    param, grads = torch.zeros(4, 3, dtype=torch.float64), gradients((4, 3), 5)
    opt = lib.Minimax([param], whiten=False)
    for whiten in (False, True, False):
        opt.param_groups[0]["whiten"] = whiten
        feed(opt, param, grads)
    (resumed := lib.Minimax([twin := param.clone()])).load_state_dict(opt.state_dict())
    feed(opt, param, grads), feed(resumed, twin, grads)
    same(param, twin)


@pytest.mark.parametrize(("lr", "adams_share"), [(1.0, (5 / 200) ** 2), (0.01, 1.0)])
def test_a_deep_cut_of_lr_brings_adams_step_back(lr, adams_share):
    param = torch.ones(3, 3, dtype=torch.float64)
    opt, grads = lib.Minimax([param], 1.0, eps=0, reflection=0, delay=1), torch.ones(200, 3, 3)
    feed(opt, param, grads[:-1])
    opt.param_groups[0]["lr"] = lr
    param.fill_(1.0)
    feed(opt, param, grads[-1:])
    close(1 - param, torch.full_like(param, lr * (1 + adams_share)), 1e-3)


@pytest.mark.parametrize("rule", [lib.FastRFB, lib.ExtraGradient])
def test_any_rule_can_take_soaps_step(rule):
    class Whitened(rule):
        scaling = Soap(patience=0)

    target, param = gradients((4, 3), 1)[0], torch.zeros(4, 3).double()
    opt = Whitened([param], lr=0.03, damping=0.05)
    for k in range(400):
        opt.param_groups[0]["lr"] = 0.06 * (1 - k / 400)
        param.grad = param - target
        opt.step()
    assert (opt.iterates()[param] - target).norm() < 0.05 * target.norm()
    assert opt.state[param]["directions"].norm() > 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e-20, 1.0, 1e15])
def test_zero_and_rank_one_gradients_keep_the_directions_orthogonal(scale, dtype):
    param = torch.ones(6, 5, dtype=dtype, requires_grad=True)
    opt, rank_one = lib.ReflectedSOAP([param]), torch.arange(6.0)[:, None] * torch.ones(5)
    with torch.autocast("cpu"):
        feed(opt, param, [scale * rank_one] * 21 + [0 * rank_one] * 20)
    assert (opt.iterates()[param] - 1).abs().max() <= 41 * 2e-3 * 1.5 * bool(scale)
    for own in opt.state[param]["directions"].split([6, 5]):
        assert own.dtype == torch.float32
        assert own.norm(dim=0).max() <= 1
        unit = own / own.norm(dim=0)
        close(unit.T @ unit, torch.eye(5), 1e-5)


def test_directions_follow_a_gradient_that_moves_to_rows_which_had_none():
    param, grads = torch.zeros(40, 2), torch.zeros(400, 40, 2)
    grads[:300, :2], grads[300:, 20:] = torch.randn(300, 2, 2), torch.randn(100, 1, 2)
    feed(opt := lib.Minimax([param], betas=(0.0, 0.9), refresh_every=4), param, grads)
    along = (torch.arange(40) >= 20) / 20**0.5
    assert along @ shrinkers(opt, param)[0] @ along < 0.2


@pytest.mark.parametrize("spike", [1e9, 2e18, 1e30])
@pytest.mark.parametrize("when", [0, 30])
def test_one_huge_entry_of_a_gradient_stalls_no_other(spike, when):
    param = torch.randn(16, 16)
    opt, grads = lib.Minimax([param], betas=(0.0, 0.9)), torch.randn(60, 16, 16)
    grads[when, 3, 3] = spike
    feed(opt, param, grads)
    assert param.isfinite().all()
    assert opt.velocity() > 0.5 * 1e-3 * 16


@pytest.mark.parametrize(
    ("shape", "copies"),
    [
        ((50_000, 64), 6.01),
        ((4096, 4096), 5.04),
        ((1024, 65_536), 5.07),
        ((512, 256, 3, 3), 5.16),
        ((8, 4096), 7.01),
        ((16, 16), 9.02),
        ((1, 512), 5.01),
        ((700,), 5.01),
    ],
)
def test_the_state_is_a_few_copies_of_a_weight_of_any_shape(shape, copies):
    param = torch.empty(shape, device="meta", requires_grad=True)
    feed(opt := lib.Minimax([param]), param, [torch.empty_like(param)])
    stored = sum(v.numel() for v in opt.state[param].values() if torch.is_tensor(v))
    assert copies - 0.01 < stored / param.numel() < copies


@pytest.mark.parametrize("shape", [(), (0, 3), (3, 0), (3, 1, 1)])
def test_a_weight_that_is_no_matrix_has_no_directions(shape):
    param = torch.zeros(shape)
    feed(opt := lib.Minimax([param], lr=0.1, reflection=0), param, torch.ones(2, *shape))
    close(param, torch.full(shape, -0.2), 1e-6)
    assert not opt.state[param]["directions"].numel()


def test_solve_refuses_it():
    with pytest.raises(ValueError, match="layers of a network"):
        solve(Inclusion(lambda x: x, torch.ones(2)), "reflected_soap", lr=0.1)


@pytest.mark.parametrize("kind", [lib.Minimax, lib.ReflectedSOAP])
@pytest.mark.parametrize("beta", [0.0, 0.9])
def test_adams_checkpoint_continues_with_adams_step(kind, beta):
    grads, weight = gradients((4, 3), 11), torch.zeros(4, 3, dtype=torch.float64)
    feed(adam := torch.optim.Adam([weight], 0.01, (beta, 0.99), eps=0), weight, grads[:10])
    opt = kind([ours := weight.clone()], patience=0)
    opt.load_state_dict(adam.state_dict())
    feed(adam, weight, grads[10:])
    feed(opt, ours, grads[10:])
    close(opt.iterates()[ours], weight, 1e-5)  # the first directions shrink it by 0.01% at most


def test_an_entry_whose_gradient_is_masked_stays_where_it_is():
    param, mask = torch.ones(4, 3, requires_grad=True), torch.ones(4, 3).tril()
    feed(opt := lib.ReflectedSOAP([param]), param, mask * gradients((4, 3), 30))
    for point in (param, opt.iterates()[param]):
        assert torch.equal(point != 1, mask.bool())


@pytest.mark.parametrize("packed", [False, True])
def test_stacked_weights_get_what_each_would_get_alone(packed, monkeypatch):
    monkeypatch.setattr(_batched, "worthwhile", lambda parts: packed)
    shapes = [(4, 3, 2, 2)] * 4 + [(5, 3), (5, 3), (30, 2), (3,)]
    together = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    together[:2] = [weight.to(memory_format=torch.channels_last) for weight in together[:2]]
    alone = [weight.contiguous().clone() for weight in together]
    opts = [
        lib.ReflectedSOAP(params, 0.03, reflection=1)
        for params in (together, *([w] for w in alone))
    ]
    for _ in range(25):
        for ours, single in zip(together, alone, strict=True):
            single.grad = torch.randn_like(single)
            ours.grad = torch.empty_like(ours).copy_(single.grad)
        for opt in opts:
            opt.step()
    close(together, alone, 1e-8)


class Precisions(TorchDispatchMode):
    """Notes the precision that torch would use for each matrix product."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if "mm" in op.__name__:
            self.seen.add(torch.backends.cuda.matmul.allow_tf32)
        return op(*args, **kwargs or {})


@pytest.mark.parametrize("switch", ["overall", "allow_tf32", "fp32_precision"])
def test_tf32_is_off_for_its_products_and_on_again_afterwards(switch):
    matmul, param = torch.backends.cuda.matmul, torch.ones(4, 3)
    if switch != "overall" and not hasattr(matmul, switch):
        pytest.skip("this torch has no such switch")
    try:
        if switch == "overall":
            torch.set_float32_matmul_precision("high")
        else:
            setattr(matmul, switch, "tf32" if switch == "fp32_precision" else True)
        with Precisions() as precisions:
            feed(lib.ReflectedSOAP([param]), param, torch.randn(2, 4, 3))
        assert precisions.seen == {False}
        assert matmul.fp32_precision == "tf32" if switch == "fp32_precision" else matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="torch has no such switch"
)
def test_a_step_does_not_pin_a_switch_that_follows_a_broader_one():
    matmul, param = torch.backends.cuda.matmul, torch.ones(3, 3)
    try:
        matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
        feed(lib.Minimax([param]), param, [torch.ones(3, 3)])
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_a_device_without_qr_borrows_the_cpus(monkeypatch):
    def run():
        param = torch.zeros(4, 3).double()
        feed(lib.Minimax([param]), param, grads)
        return param

    def on_every_second_call(matrices):
        if next(calls) % 2 == 0:
            raise NotImplementedError
        return qr(matrices)

    grads = gradients((4, 3), 4)
    expected, qr, calls = run(), torch.linalg.qr, itertools.count()
    monkeypatch.setattr(torch.linalg, "qr", on_every_second_call)
    close(run(), expected)
