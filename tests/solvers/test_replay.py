"""Blocks of iterations that are replayed: from a CUDA graph on a GPU, and from a trace on a CPU."""

import warnings

import pytest
import torch

from tests.devices import bare_traces
from tests.games import close
from torch_fastrfb import cones, prox
from torch_fastrfb.benchmarks.harness.launches import Syncs
from torch_fastrfb.benchmarks.papers import counts, lower_bound
from torch_fastrfb.solvers import ConeProgram, Inclusion, Quadratic, Saddle, solve
from torch_fastrfb.solvers.methods import replay


@pytest.fixture
def replayed(monkeypatch):
    """The iterations that went through a replay. A fallback is an error."""
    rows, run = [], replay._Recording.run
    monkeypatch.setattr(
        replay._Recording, "run", lambda *given: rows.append(len(given[2])) or run(*given)
    )
    monkeypatch.setattr(replay.Replayer, "length", 2)  # which is traced sooner
    with warnings.catch_warnings(), bare_traces():
        warnings.filterwarnings("error", "running without a graph")
        yield rows


def both(problem, *arguments, **options):
    graphed, direct = (solve(problem, *arguments, graph=g, **options) for g in (True, False))
    close((graphed.x, graphed.y), (direct.x, direct.y), 1e-8)
    return graphed


@pytest.mark.parametrize("method", ["auto", "fast_rfb", "fbf", "condat_vu", "nonergodic", "apd"])
def test_replays_give_the_same_iterates(method, device, replayed):
    result = both(lower_bound.fast_rfb_problem(12, device=device), method, 0, 247, check_every=60)
    assert result.iterations == 247
    assert sum(replayed) >= 220


def test_a_function_that_autograd_differentiates(device, replayed, monkeypatch):
    # The step search's first, tiny moves magnify the trace's rounding in a shorter block.
    monkeypatch.setattr(replay.Replayer, "length", 5)
    x, y = torch.ones(2, 3, dtype=torch.float64, device=device)
    problem = Saddle(lambda x, y: x.cosh().sum() + x @ y - y @ y / 2, x, y, f=prox.L1(0.1))
    result = both(problem, tol=1e-10)
    close(result.x, 0 * x, 1e-9)
    assert replayed


def test_a_batch_is_recorded_anew_as_it_shrinks(device, replayed):
    A, b = (torch.randn(6, *shape, dtype=torch.float64).to(device) for shape in ((2, 4), (2,)))
    A[:, 1] += torch.logspace(-1, 1, 6, device=device)[:, None] * A[:, 0]
    h = Quadratic(torch.eye(4, dtype=torch.float64, device=device))
    result = both(ConeProgram(A, b, cones.Zero(), h=h), tol=1e-10)
    close(result.x, (A.pinverse() @ b[..., None])[..., 0], 1e-7)
    assert len(result.iterations.unique()) > 1
    assert replayed


def test_the_papers_counts_are_the_same(device, replayed):
    graphed, direct = (
        counts.iterations(device, "FastRFB-5", 8, 3, 500, 0, False, graph)
        for graph in (True, False)
    )
    assert graphed["counts"] == direct["counts"]
    assert all(direct["counts"][0])
    assert replayed


@pytest.mark.parametrize(("fault", "cause"), [("reads", ""), ("counts", "first replay differs")])
def test_what_cannot_be_replayed_runs_directly_with_a_notice(fault, cause, device, monkeypatch):
    monkeypatch.setattr(replay.Replayer, "length", 2)
    calls = []

    def F(x):
        calls.append(1)
        if fault == "reads":
            return x - 1 if x.sum().item() < 1e9 else x
        return (x - 1) * (0.5 + 0.4 * (len(calls) % 3 == 0))

    problem = Inclusion(F, torch.zeros(3, dtype=torch.float64, device=device), lipschitz=4.0)
    with pytest.warns(UserWarning, match=f"without a graph.*{cause}") as notices:
        result = solve(problem, "gda", 1e-9, lr=0.05, graph=True)
    assert result.converged
    assert sum("without a graph" in str(notice.message) for notice in notices) == 1
    close(result.x, torch.ones_like(result.x), 1e-8)


def test_a_method_with_loops_of_its_own_is_refused():
    with pytest.raises(ValueError, match="drop graph=True"):
        solve(Inclusion(lambda x: x, torch.ones(2)), "fast_ogda_flow", graph=True)


@pytest.mark.parametrize("method", ["auto", "fast_rfb"])
def test_the_host_waits_once_a_block(method):
    def waits(blocks):
        with Syncs() as syncs:
            solve(lower_bound.fast_rfb_problem(20), method, 0, 20 * blocks, check_every=20)
        return syncs.count

    assert waits(15) - waits(11) == 4  # every tenth check also looks for a proof of infeasibility
