import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game, close
from tests.table import METHODS
from torch_fastrfb import prox
from torch_fastrfb.optim import _fused


def compare(row, *proxes):
    fused, plain = Game(), Game()
    opts = row(fused.groups(*proxes), fused=True), row(plain.groups(*proxes))
    for step in range(12):
        for group in (group for opt in opts for group in opt.param_groups):
            group["lr"] = 0.05 / (1 + step)
        with torch._dynamo.config.patch(error_on_recompile=True):
            close(fused.play(opts[0], 1), plain.play(opts[1], 1))
    close(opts[0].velocity(), opts[1].velocity())


@pytest.fixture(autouse=True)
def _fresh_kernels():
    _fused._kernel.cache_clear()


def test_every_rule_traces_once_whatever_k_and_lr(method, monkeypatch):
    graphs, real = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda f, options, **kw: real(f, backend=backend, **kw))
    compare(method, *((prox.L1(0.4), prox.L2Ball(0.4)) if method.kind.takes_prox else ()))
    assert len(graphs) == 2 * method.kind.gradients_per_iteration


@pytest.mark.parametrize(
    "row", [r for r in METHODS if str(r) in ("FastRFB", "FastRFBAdam")], ids=str
)
def test_the_compiled_kernel_gives_the_default_paths_results(row):
    compare(row, prox.L1(0.4))


def test_without_a_compiler_the_error_says_what_to_do():
    x = torch.ones(17, requires_grad=True)
    opt = lib.FastRFB([x], lr=0.1, fused=True)
    x.grad = torch.ones(17)
    opt.step()
    before = x.detach().clone()
    missing = {"cpp.cxx": (None, "no-such-compiler"), "force_disable_caches": True}
    with torch._inductor.config.patch(missing), pytest.raises(RuntimeError, match="fused=False"):
        opt.step()
    assert torch.equal(x, before)
    assert opt.state[x]["step"] == 1
