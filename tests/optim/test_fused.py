import pytest
import torch

import torch_fastrfb as lib
from tests.games import Game, close
from tests.table import REPRESENTATIVES, ROWS
from torch_fastrfb import prox
from torch_fastrfb.optim._engine.fused import _kernel


def compare(row, *proxes, players=2):
    fused, plain = Game(), Game()
    opts = row(fused.groups(*proxes)[:players], fused=True), row(plain.groups(*proxes)[:players])
    for step in range(12):
        for group in (group for opt in opts for group in opt.param_groups):
            group["lr"] = 0.05 / (1 + step)
        with torch._dynamo.config.patch(error_on_recompile=True):
            close(fused.play(opts[0], 1), plain.play(opts[1], 1))
    close(opts[0].velocity(), opts[1].velocity())


@pytest.fixture(autouse=True)
def _fresh_kernels():
    _kernel.cache_clear()


def test_every_rule_traces_once_whatever_k_and_lr(built_in, traced_only):
    proxes = (prox.L1(0.4), prox.L2Ball(0.4)) if built_in.kind.takes_prox else ()
    players = 2 if built_in in REPRESENTATIVES else 1  # each player is traced by itself
    compare(built_in, *proxes, players=players)
    observes = built_in.kind in (lib.Minimax, lib.ReflectedSOAP)  # which is a second kind of step
    assert len(traced_only) == players * (built_in.kind.gradients_per_iteration + observes)


@pytest.mark.parametrize(("name", "players"), [("FastRFB", 2), ("FastRFBAdam", 1)])
def test_the_compiled_kernel_gives_the_default_paths_results(name, players):
    compare(ROWS[name], prox.L1(0.4), players=players)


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


class Shift(prox.Prox):
    separable = True

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x, step=1.0):
        return x - step * self.weight


@pytest.mark.parametrize(
    ("build", "name", "most"),
    [
        (prox.L1, "weight", 1),
        (lambda value: prox.ElasticNet(0.1, value), "l2", 1),
        (lambda value: prox.Box(upper=value), "upper", 1),
        (prox.Simplex, "radius", 1),
        (Shift, "weight", 2),
    ],
)
def test_an_annealed_prox_does_not_recompile(build, name, most, traced_only):
    fused, plain, penalty = Game(), Game(), build(0.9)
    opts = [lib.FastRFB([g.x], 0.1, prox=penalty, fused=g is fused) for g in (fused, plain)]
    for _ in range(12):
        setattr(penalty, name, 0.9 * getattr(penalty, name))
        close(fused.play(opts[0], 1), plain.play(opts[1], 1))
    assert 1 <= len(traced_only) <= most


def test_a_function_that_keeps_changing_falls_back_with_a_warning(traced_only):
    fused, plain, bound = Game(), Game(), [1.0]

    def clip(x, step):
        return x.clamp(max=bound[0])

    def run():
        opts = [lib.GDA([g.x], 0.1, prox=clip, fused=g is fused) for g in (fused, plain)]
        for _ in range(14):
            bound[0] *= 0.9
            close(fused.play(opts[0], 1), plain.play(opts[1], 1))

    with pytest.warns(UserWarning, match="unfused from now on"):
        run()
