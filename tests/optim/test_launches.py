"""How many kernels a GPU would launch, counted on meta tensors, and that packing is harmless."""

import pytest
import torch

import torch_fastrfb as lib
from tests.games import close
from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.harness.launches import Launches
from torch_fastrfb.benchmarks.ours.speed.shapes import stylegan2
from torch_fastrfb.prox import _batched


def tensors(n, same_shape=False, **kind):
    """Of many shapes, some of them channels-last."""
    if same_shape:
        return [torch.randn(4, 4, **kind) for _ in range(n)]
    shapes = [[(i + 2, 4), (2, i + 2, 3, 4), (4,)][i % 3] for i in range(n)]
    made = [torch.randn(shape, **kind) for shape in shapes]
    return [t.to(memory_format=torch.channels_last) if t.ndim == 4 else t for t in made]


def launches(build, n, act=lambda opt: (opt.step(), opt.step()), **kind):
    params = tensors(n, device="meta", **kind)
    for param in params:
        param.grad = torch.empty_like(param)
    opt = build(params)
    for _ in range(3):
        opt.step()
    with Launches() as counted:
        act(opt)
    return counted.count


def swap_and_measure(opt):
    with opt.at_iterate():
        opt.velocity(), opt.tangent_residual()


def test_the_counter_sees_a_loop():
    def build(params):
        return torch.optim.SGD(params, lr=0.1, foreach=False)

    assert [launches(build, n) for n in (3, 9)] == [6, 18]


@pytest.mark.parametrize("act", [lambda opt: (opt.step(), opt.step()), swap_and_measure])
@pytest.mark.usefixtures("quick_meta")
def test_bf16_steps_swaps_and_metrics_do_not_depend_on_the_number_of_tensors(method, act):
    box = {"prox": prox.Box(-1.0, 1.0)} if method.kind.takes_prox else {}
    few, many = (launches(lambda p: method(p, **box), n, act, dtype=torch.bfloat16) for n in (3, 9))
    assert few == many


@pytest.mark.usefixtures("quick_meta")
def test_nor_does_a_capturable_step(representative):
    def build(params):
        return representative(params, capturable=True, lr=torch.ones((), device="meta"))

    if representative.wraps:
        pytest.skip("torch's fused Adam takes no meta tensors")
    assert launches(build, 3, same_shape=True) == launches(build, 9, same_shape=True)


@pytest.mark.parametrize(
    ("kind", "layout", "dtype"),
    [
        (lib.Minimax, torch.contiguous_format, torch.bfloat16),
        (lib.Minimax, torch.channels_last, torch.float32),
        (lib.ReflectedSOAP, torch.contiguous_format, torch.float32),
        (lib.ReflectedSOAP, torch.channels_last, torch.bfloat16),
    ],
)
@pytest.mark.usefixtures("quick_meta")
def test_soap_takes_like_layers_together(kind, layout, dtype):
    def count(shapes):
        params = [torch.empty(shape, device="meta", dtype=dtype) for shape in shapes]
        params = [p.to(memory_format=layout) if p.ndim == 4 else p for p in params]
        for param in params:
            param.grad = torch.empty_like(param)
        opt = kind(params, **({} if kind is lib.Minimax else {"reflection": 1}))
        opt.step()
        for state in opt.state.values():
            state["step"] = 10  # past the first refreshes
        with Launches() as counted:
            opt.step()
        assert counted.slow == 0
        return counted.count

    assert count([(16, 8, 3, 3), (16,)] * 3) == count([(16, 8, 3, 3), (16,)] * 12)
    assert count(stylegan2()) <= 225


class AtMostOne(prox.Prox):
    separable = True

    def __call__(self, x, step=1.0):
        return (x - step).clamp(max=1.0)


class SparesVectors(AtMostOne):
    def __call__(self, x, step=1.0):
        return x.clamp(max=0.1) if x.ndim > 1 else x


ANY_SHAPES = [
    prox.L1(0.3),
    prox.ElasticNet(),
    prox.ElasticNet().conjugate(),
    prox.SquaredL2(2.0, torch.arange(4.0)),
    prox.Box(-torch.ones(4), 0.5),
    cones.Zero(),
    AtMostOne(),
    prox.L2Ball(),
    prox.L2Ball(0.5, dim=0),
    prox.GroupL2(0.3),
    prox.GroupL2(0.3, dim=(0,)),
    prox.L1Ball(),
    prox.Simplex(),
    prox.Simplex(dim=0).conjugate(),
]
ONE_SHAPE = [
    prox.AffineSet(torch.ones(1, 16), torch.ones(1)),
    prox.Simplex(upper=0.3),
    cones.SecondOrder(),
    cones.PositiveSemidefinite(),
]


def name(penalty):
    return type(penalty).__name__


@pytest.mark.parametrize("penalty", ANY_SHAPES + ONE_SHAPE, ids=name)
@pytest.mark.parametrize("kind", [lib.FastRFB, lib.FastRFBAdam])
@pytest.mark.usefixtures("quick_meta")
def test_nor_do_proxes(kind, penalty):
    def build(params):
        return kind(params, lr=0.1, prox=penalty, feasible=False)

    few, many = (launches(build, n, same_shape=penalty in ONE_SHAPE) for n in (3, 12))
    # A prox's own tensors broadcast against the last dim, which channels-last does not store last.
    held = penalty.separable and any(map(torch.is_tensor, vars(penalty).values()))
    assert many - few <= (2 * 3 * 3 if held else 0)  # steps · launches · further such tensors


@pytest.mark.parametrize("penalty", [*ANY_SHAPES, *ONE_SHAPE, SparesVectors()], ids=name)
@pytest.mark.parametrize("kind", [lib.GoldenRatio, lib.ExtraAdam])
def test_packed_tensors_get_what_they_would_get_alone(kind, penalty, monkeypatch):
    def run():
        torch.manual_seed(0)
        params = tensors(7, penalty in ONE_SHAPE, dtype=torch.float64)
        opt = kind(params, lr=0.1, prox=penalty)
        for _ in range(5):
            for param in params:
                param.grad = torch.randn_like(param)
            opt.step()
        opt.eval()
        return params, opt.tangent_residual()

    alone = run()
    monkeypatch.setattr(_batched, "worthwhile", lambda parts: True)
    monkeypatch.setattr(_batched, "_FREE_PADDING", 64)
    close(run(), alone)


def test_a_prox_that_starts_at_a_weight_of_zero_is_not_taken_to_ignore_shapes(monkeypatch):
    class Annealed(AtMostOne):
        weight = 0.0

        def __call__(self, x, step=1.0):
            return x - self.weight * (x.ndim > 1)

    monkeypatch.setattr(_batched, "worthwhile", lambda parts: True)
    penalty, parts = Annealed(), [torch.zeros(2, 2), torch.zeros(2)]
    for penalty.weight in (0.0, 1.0):
        found = _batched.apply([penalty] * 2, parts, [1.0] * 2)
        assert [part.mean() for part in found] == [-penalty.weight, 0]
