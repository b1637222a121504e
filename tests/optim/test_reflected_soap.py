"""What ReflectedSOAP adds to the contract: its eigenbases."""

import functools
import itertools
import math

import pytest
import pytorch_optimizer
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fastrfb as lib
from tests.games import close
from torch_fastrfb.optim.eigenbases import matrices
from torch_fastrfb.optim.whitening import FirstSoap
from torch_fastrfb.prox import _batched
from torch_fastrfb.solvers import Inclusion, solve


def bases_of(opt, param):
    by_side = enumerate(matrices(param.shape, opt.state[param]["bases"]))
    return {side: basis for side, basis in by_side if basis is not None}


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


@pytest.mark.parametrize("shape", [(4, 3), (3, 4, 2), (3, 2, 2, 2), (30, 2)])
@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_steps_follow_the_formula_written_with_kronecker_products(shape, beta):
    param = (0.05 * gradients(shape, 1)[0].sign()).requires_grad_()
    opt = lib.ReflectedSOAP([param], lr=0.03, betas=(beta, 0.9), eps=0)
    lengths = [n for n in (*shape[:2], math.prod(shape[2:])) if n > 1]
    Q, (m, v, u) = torch.eye(param.numel()).double(), torch.zeros(3, param.numel()).double()
    for k, grad in enumerate(gradients(shape, 45), 1):
        g, before, size = (
            grad.flatten(),
            opt.iterates()[param].clone(),
            param.square().mean().sqrt(),
        )
        m, v, u = beta * m + (1 - beta) * g, 0.9 * v + 0.1 * g**2, 0.9 * u + 0.1 * (Q.T @ g) ** 2
        step = 0.03 * Q @ (Q.T @ m / (u + 0.1 * u.mean()).sqrt())
        step += 0.03 * min(1, 5 * size.item() / (0.03 * k)) ** 2 * m / v.sqrt()
        feed(opt, param, [grad])
        close(
            before - opt.iterates()[param],
            step.view(shape) * (1 - 0.9**k) ** 0.5 / (1 - beta**k),
            1e-9,
        )
        bases = bases_of(opt, param)
        factors = [bases.get(side, torch.eye(n).double()) for side, n in enumerate(lengths)]
        Q, old = functools.reduce(torch.kron, factors), Q
        u = (Q.T @ old) ** 2 @ u


@pytest.mark.parametrize(("lr", "adams_share"), [(1.0, (5 / 200) ** 2), (0.01, 1.0)])
def test_a_deep_cut_of_lr_brings_adams_step_back(lr, adams_share):
    param = torch.ones(3, dtype=torch.float64, requires_grad=True)
    opt, grads = lib.ReflectedSOAP([param], lr=1.0, eps=0), torch.ones(200, 3)
    feed(opt, param, grads[:-1])
    opt.param_groups[0]["lr"] = lr
    param.data.fill_(1.0)
    before = opt.iterates()[param].clone()
    feed(opt, param, grads[-1:])
    step = before - opt.iterates()[param]
    close(step, torch.full_like(step, lr * (1.1**-0.5 + adams_share)), 1e-9)


def test_the_bases_reach_the_eigenvectors_of_the_covariances():
    param = torch.ones(3, 4, 2, dtype=torch.float64, requires_grad=True)
    opt, grads = lib.ReflectedSOAP([param]), gradients((3, 4, 2), 20).repeat(20, 1, 1, 1)
    feed(opt, param, grads)
    weighted = grads * (0.95 ** torch.arange(400.0).double().flip(0)).sqrt().view(-1, 1, 1, 1)
    for side, basis in bases_of(opt, param).items():
        rows = weighted.movedim(side + 1, 0).flatten(1)
        vectors = torch.linalg.eigh(rows @ rows.T)[1].flip(1)
        close((vectors.T @ basis).abs(), torch.eye(len(rows)).double(), 1e-4)


def test_undamped_and_in_the_same_bases_it_is_pytorch_optimizers_soap(monkeypatch):
    monkeypatch.setattr(FirstSoap, "damping", 0.0)
    monkeypatch.setattr(FirstSoap, "patience", 0.0)
    ours, theirs = (torch.zeros(4, 3, requires_grad=True) for _ in range(2))
    options = {"lr": 0.01, "betas": (0.5, 0.9), "eps": 1e-12, "weight_decay": 0.0}
    opt = lib.ReflectedSOAP([ours], **options)
    peer = pytorch_optimizer.SOAP([theirs], precondition_frequency=100, **options)
    grads = gradients((4, 3), 19)
    feed(opt, ours, grads[:8])
    feed(peer, theirs, grads[:9])  # its first gradient is no step; neither refreshes from here
    peer.state[theirs]["Q"] = [basis.clone() for basis in bases_of(opt, ours).values()]
    peer.state[theirs]["exp_avg"].copy_(opt.state[ours]["exp_avg"])
    peer.state[theirs]["exp_avg_sq"].copy_(opt.state[ours]["rotated_sq"].view(4, 3))
    theirs.data.copy_(opt.iterates()[ours])
    feed(opt, ours, grads[8:])
    feed(peer, theirs, grads[8:])
    close(opt.iterates()[ours], theirs.detach(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e-20, 1.0, 1e15])
def test_zero_and_rank_one_gradients_keep_the_bases_orthonormal(scale, dtype):
    param = torch.ones(6, 5, dtype=dtype, requires_grad=True)
    opt, rank_one = lib.ReflectedSOAP([param]), torch.arange(6.0)[:, None] * torch.ones(5)
    with torch.autocast("cpu"):
        feed(opt, param, [scale * rank_one] * 21 + [0 * rank_one] * 20)
    assert (opt.iterates()[param] - 1).abs().max() <= 41 * 2e-3 * 1.5 * bool(scale)
    for basis in bases_of(opt, param).values():
        assert basis.dtype == torch.float32
        close(basis.T @ basis, torch.eye(len(basis)), 1e-5)


@pytest.mark.parametrize(
    ("shape", "entries"),
    [
        ((50_000, 64), 64**2),
        ((4096, 4096), 0),
        ((512, 256, 3, 3), 512**2 + 256**2 + 9**2),
        ((1, 512), 0),
        ((7,), 0),
        ((), 0),
        ((0, 3), 0),
    ],
)
def test_large_layers_and_embeddings_keep_small_bases(shape, entries):
    param = torch.empty(shape, device="meta", requires_grad=True)
    opt = lib.ReflectedSOAP([param])
    feed(opt, param, [torch.empty_like(param)])
    stored = sum(v.numel() for v in opt.state[param].values() if torch.is_tensor(v))
    assert stored == 7 * param.numel() + 2 * entries + 1


def test_solve_refuses_it():
    with pytest.raises(ValueError, match="layers of a network"):
        solve(Inclusion(lambda x: x, torch.ones(2)), "reflected_soap", lr=0.1)


@pytest.mark.parametrize("beta", [0.0, 0.9])
def test_adams_checkpoint_continues_from_its_moments(beta):
    grads, weight = gradients((4, 3), 11), torch.zeros(4, 3, dtype=torch.float64)
    feed(adam := torch.optim.Adam([weight], 0.01, (beta, 0.99), eps=0), weight, grads[:10])
    opt = lib.ReflectedSOAP([ours := weight.clone()])
    opt.load_state_dict(adam.state_dict())
    before, size = weight.clone(), weight.square().mean().sqrt().item()
    feed(adam, weight, grads[10:])
    feed(opt, ours, grads[10:])
    v = adam.state[weight]["exp_avg_sq"]
    factor = (v / (v + 0.1 * v.mean())).sqrt() + min(1, 5 * size / 0.11) ** 2
    close(opt.iterates()[ours] - before, factor * (weight - before))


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
