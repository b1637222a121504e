"""The counts in Tables 1-3 of Boţ, Nguyen and Zong (2025): the paper's, and how ours are made."""

import statistics
import time
from typing import Any

import torch

from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness import driver
from torch_fastrfb.benchmarks.papers import lower_bound
from torch_fastrfb.optim.registry import optimizers

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "EG": ("ExtraGradient", {}),
    "OGDA": ("OGDA", {}),
    "FRB": ("FRB", {}),
    "RFB": ("RFB", {}),
    "PEAG": ("PEAG", {}),
    "ARG": ("ARG", {}),
    "FastRFB-5": ("FastRFB", {"alpha": 5}),
    "FastRFB-10": ("FastRFB", {"alpha": 10}),
    **{name: (name, {}) for name in ("FBF", "PFBF", "AEG", "APEG")},
}
TOLERANCES = [1e-1, 1e-2, 1e-3]
PAPER: dict[str, list[tuple[float, float]]] = {
    "EG": [(19501.2, 956.464), (434690.7, 1034.704), (881605.3, 1719.348)],
    "OGDA": [(42866.6, 1970.930)],
    "FRB": [(42878.3, 1969.767)],
    "RFB": [(52768.7, 2408.202)],
    "PEAG": [(215600.1, 14.130)],
    "ARG": [(365924.6, 24.359)],
    "FastRFB-5": [(32172.8, 8.066), (76644.4, 7.382), (179003.7, 6.993)],
    "FastRFB-10": [(21439.8, 5.007), (34052.0, 6.976), (51009.8, 3.490)],
}
"""The paper's mean and deviation of iterations at n = 200, for the tolerances that were reached."""


def setting(label: str, lipschitz: float) -> tuple[str, dict[str, Any]]:
    """Return a row's optimizer and its arguments, as the paper sets them.

    The step is 0.99 of the method's bound, or for PEAG the bound itself. The paper evaluates F at
    the query point even if that lies outside the constraint, which is ``feasible=False``.
    """
    method, options = METHODS[label]
    share = 1.0 if method == "PEAG" else 0.99
    lr = share * (optimizers()[method].step_bound or 0) / lipschitz
    return method, {"lr": lr, "feasible": False, **options}


def compare(label: str, index: int, counts: list[Any], max_iter: int) -> tuple[str, str, str]:
    """Return three cells of a table: the paper's count, our difference, and whether they agree.

    They agree within 0.1% for Fast RFB, and otherwise within 0.5% or the paper's deviation.
    """
    if label not in PAPER:
        return "not listed", "", ""
    if index >= len(PAPER[label]):
        verdict = "no" if any(counts) else "yes" if max_iter >= 1_000_000 else "not run so far"
        return "–", "", verdict
    mean, deviation = PAPER[label][index]
    paper = f"{mean:,.1f} ± {deviation:,.1f}"
    if not all(counts):
        return paper, "", "no" if max_iter >= 1_000_000 else "not run so far"
    difference = statistics.mean(counts) - mean
    allowed = 1e-3 * mean if label.startswith("Fast") else max(5e-3 * mean, deviation)
    near = sum(abs(k - mean) <= allowed for k in counts)
    verdict = "yes" if abs(difference) <= allowed else f"no: {near} of {len(counts)} starts do"
    return paper, f"{difference / mean:+.3%}", verdict


def iterations(
    device: str,
    label: str,
    n: int,
    starts: int,
    max_iter: int,
    seed: int,
    compile: bool,
    graph: bool | None = None,
) -> dict[str, Any]:
    """Run one method from several starts, and count its iterations to each tolerance."""
    began = time.perf_counter()
    problem = lower_bound.fast_rfb_problem(n, (count("starts", starts),), device)
    generator = torch.Generator().manual_seed(seed)
    point = list(torch.randn(2, starts, n, generator=generator, dtype=torch.float64).to(device))
    method, options = setting(label, problem.cautious_lipschitz)
    runner = driver.start(problem, point, method, compile, graph, **options)
    runner.observer = lambda point: lower_bound.residuals(problem, point)
    curve: dict[str, list[float]] = {"iteration": [], "tangent_residual": []}

    def note(residuals: torch.Tensor) -> torch.Tensor:
        curve["iteration"].append(runner.k)
        curve["tangent_residual"].append(float(residuals[-1].mean()))
        return residuals

    counts = driver.first_crossings(runner, note, TOLERANCES, max_iter, label)
    return {
        "counts": counts,
        "curve": curve,
        "seconds": time.perf_counter() - began,
        "compile_seconds": runner.compile_seconds,
    }
