"""A GAN that is broken on purpose in several ways, and whether the monitor names each fault."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.advice.branches import summary
from torch_fastrfb.monitor import Diagnosis, GameMonitor
from torch_fastrfb.vision import Discriminator, Generator, load_images

_LR, _BETAS, _BATCH, _LATENT, _WIDTH = 2e-3, (0.5, 0.999), 32, 16, 16


@dataclass(frozen=True)
class Fault:
    """A change to a healthy script, and what a diagnosis must say to have named it."""

    named: Callable[[Diagnosis], bool]
    rates: tuple[float, float] = (1, 1)
    """The generator's and the discriminator's, as multiples of the healthy lr."""
    saturating: bool = False
    """Whether the generator minimizes log(1 − D), as in the first GAN paper's game."""
    scores: bool = True
    """Whether the monitor is given the discriminator's scores."""
    detached: bool = False
    """Whether the output of the generator's first layer is cut off from the graph."""
    clears: bool = True
    """Whether the generator's gradients are cleared."""


def _verdicts(diagnosis: Diagnosis) -> set[str]:
    return {finding.verdict for finding in diagnosis.values()}


def _no_alarm(diagnosis: Diagnosis) -> bool:
    faults = any(each.without_gradient or each.missing_zero_grad for each in diagnosis.values())
    return not (faults or _verdicts(diagnosis) & {"starved", "diverging", "idle", "converged"})


def _starved(diagnosis: Diagnosis) -> bool:
    return diagnosis["generator"].verdict == "starved"


FAULTS = {
    "none": Fault(_no_alarm),
    "lr 30 times too low": Fault(lambda d: d.change == "raise lr", (1 / 30, 1 / 30)),
    "lr 30 times too high": Fault(
        lambda d: d.change == "lower lr" or "diverging" in _verdicts(d), (30, 30)
    ),
    "the discriminator wins": Fault(_starved, (1 / 30, 10), saturating=True),
    "the same, without scores": Fault(_starved, (1 / 30, 10), saturating=True, scores=False),
    "a layer is detached": Fault(
        lambda d: d["generator"].without_gradient == ("generator.0.weight",), detached=True
    ),
    "no zero_grad": Fault(lambda d: d["generator"].missing_zero_grad, clears=False),
}


def broken_gan(run: Run, steps: int = 800, seeds: int = 2) -> None:
    """Whether the monitor names what was broken in a DCGAN of digits under Adam.

    Args:
        run: where the results go.
        steps: iterations before the diagnosis.
        seeds: runs of each fault.
    """
    count("steps", steps)
    count("seeds", seeds)
    rows = []
    for fault in FAULTS:
        jobs = [{"fault": fault, "seed": seed, "steps": steps} for seed in range(seeds)]
        cells = run.map(diagnosed, jobs)
        verdicts = dict.fromkeys(", ".join(cell["verdicts"].values()) for cell in cells)
        changes = dict.fromkeys(cell["change"] or "–" for cell in cells)
        named = f"{sum(cell['named'] for cell in cells)} of {seeds}"
        rows.append((fault, named, "; ".join(verdicts), "; ".join(changes)))
    header = ("fault", "named rightly", "verdicts: generator, discriminator", "change")
    run.table("A GAN broken on purpose", header, rows)


def diagnosed(device: str, fault: str, seed: int, steps: int) -> dict[str, Any]:
    """Train with a fault, and return the diagnosis."""
    iterate, monitor = script(device, FAULTS[fault], seed)
    for _ in range(steps):
        iterate()
    diagnosis = monitor.diagnosis()
    return summary(diagnosis) | {"named": FAULTS[fault].named(diagnosis), "text": str(diagnosis)}


def script(device: str, fault: Fault, seed: int) -> tuple[Callable[[], None], GameMonitor]:
    """Return one iteration of the usual DCGAN loop with a fault in it, and its monitor."""
    images = load_images("digits")[0].to(device)
    torch.manual_seed(seed)
    G, D = Generator(8, 1, _WIDTH, _LATENT).to(device), Discriminator(8, 1, _WIDTH).to(device)
    g_opt, d_opt = (
        torch.optim.Adam(network.parameters(), _LR * rate, _BETAS)
        for network, rate in zip((G, D), fault.rates, strict=True)
    )
    if fault.detached:
        G[0].register_forward_hook(_detach)
    networks = {"generator": G, "discriminator": D}
    monitor = GameMonitor(generator=g_opt, discriminator=d_opt, model=networks)

    def iterate() -> None:
        fake = G(torch.randn(_BATCH, _LATENT, device=device))
        on_real = D(images[torch.randint(len(images), (_BATCH,), device=device)])
        on_fake = D(fake.detach())
        if fault.scores:
            monitor.record_scores(on_real, on_fake)
        d_opt.zero_grad()
        (softplus(-on_real) + softplus(on_fake)).mean().backward()
        d_opt.step()
        if fault.clears:
            g_opt.zero_grad()
        (-softplus(D(fake)) if fault.saturating else softplus(-D(fake))).mean().backward()
        g_opt.step()

    return iterate, monitor


def _detach(module: nn.Module, inputs: object, output: Tensor) -> Tensor:
    return output.detach()
