"""Placement and the absence of syncs: on a GPU if there is one, else on fake CUDA tensors."""

import contextlib

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_fastrfb import FastRFB, cones, prox
from torch_fastrfb.benchmarks.papers.lower_bound import fast_rfb_problem
from torch_fastrfb.solvers import methods


def usable():
    """Without a driver, a CPU build or an older torch cannot even slice a fake CUDA tensor."""
    try:
        with FakeTensorMode():
            return torch.ones(2, device="cuda")[..., :1].is_cuda
    except (RuntimeError, AssertionError):
        return False


pytestmark = pytest.mark.skipif(not usable(), reason="neither real nor fake CUDA tensors work")


@contextlib.contextmanager
def cuda():
    if not torch.cuda.is_available():
        with FakeTensorMode(allow_non_fake_inputs=True):
            yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_the_harness_catches_syncs_and_stray_tensors():
    with cuda():
        x = torch.ones(3, device="cuda")
        with pytest.raises(RuntimeError):
            x.sum().item()
        with pytest.raises(RuntimeError):
            x + torch.ones(3)


@pytest.mark.parametrize("kind", ["plain", "bf16 with proxes", "capturable"])
def test_steps_swaps_and_metrics(method, kind):
    with cuda():
        dtype = torch.bfloat16 if "bf16" in kind else torch.float32
        params = [torch.ones(4, 3, device="cuda", dtype=dtype) for _ in range(4)]
        groups = [{"params": params[:3]}, {"params": params[3:], "maximize": True}]
        if method.kind.takes_prox and kind != "plain":
            groups[0]["prox"], groups[1]["prox"] = prox.L1(0.1), prox.Simplex(dim=1)
        opt = method(groups, **{"capturable": True} if kind == "capturable" else {})

        def closure():
            for param in params:
                param.grad = param * 2

        for _ in range(3):
            opt.step(closure)
        if kind != "capturable":
            opt.load_state_dict(opt.state_dict())
        values = [opt.velocity(), opt.tangent_residual(), opt.tangent_residual(closure)]
        states = [state.get("reflection", state) for state in opt.state.values()]
        held = [t for state in states for t in state.values() if torch.is_tensor(t)]
        assert all(tensor.is_cuda for tensor in values + held)


@pytest.mark.parametrize(
    "operator",
    [
        prox.ElasticNet(),
        prox.SquaredL2(),
        prox.GroupL2(),
        prox.Box(-1.0, 1.0),
        prox.L2Ball(),
        prox.L1Ball(),
        prox.L1Ball().conjugate(),
        cones.Product((cones.Zero(), 1), (cones.SecondOrder(), 3)),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_proxes(operator):
    with cuda():
        x = torch.ones(4, device="cuda")
        assert operator(x, 0.5).is_cuda
        assert operator.subgradient(x, x).is_cuda


@pytest.mark.parametrize("name", ["auto", "fast_rfb", "condat_vu", "nonergodic", "apd"])
def test_solver_iterations(name):
    """Set-up reads values by design. Fake tensors have none, so there it is done on the CPU."""
    real = torch.cuda.is_available()
    problem = fast_rfb_problem(6, device="cuda" if real else "cpu")
    runner, h = methods.build(name, problem, {}), problem.smooth[0]
    with contextlib.nullcontext() if real else cuda():
        problem.b, h.linear = problem.b.to("cuda"), h.linear.to("cuda")
        runner.tune()
        runner.reset([part.to("cuda") for part in problem.start])
        with cuda() if real else contextlib.nullcontext():
            assert all(part.is_cuda for part in runner.run(3)[1])


def test_a_prox_follows_a_model_that_moves_later():
    penalty = prox.SquaredL2(1.0, torch.zeros(3))
    opt = FastRFB([torch.ones(3)], lr=0.1, prox=penalty)
    with cuda():
        param = opt.param_groups[0]["params"][0] = torch.ones(3, device="cuda")
        param.grad = param * 2
        opt.step()
        assert opt.tangent_residual(lambda: setattr(param, "grad", param * 2)).is_cuda
    assert opt.param_groups[0]["prox"] is penalty
