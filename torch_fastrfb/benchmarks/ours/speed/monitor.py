"""What GameMonitor costs on the 64×64 DCGAN: time, kernel launches and memory."""

import statistics
import time
from typing import Any

import torch
from torch import Tensor, nn

from torch_fastrfb import GameMonitor
from torch_fastrfb._checks import count
from torch_fastrfb.benchmarks.harness.launches import Launches, Syncs
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.ours.speed.loops import alternating, dcgan_adam
from torch_fastrfb.monitor.track import WINDOW
from torch_fastrfb.vision import Discriminator, Generator

_ASKED_EVERY = 100
"""The iterations between two readings."""


def monitor_cost(run: Run, rounds: int = 7, batch_size: int = 64) -> None:
    """The monitor's time, launches and memory on the 64×64 DCGAN under Adam.

    Args:
        run: where the results go.
        rounds: iterations that are timed, of which the median counts.
        batch_size: the images in each.
    """
    job = {"rounds": count("rounds", rounds), "batch_size": count("batch_size", batch_size)}
    (cell,) = run.map(cost, [job])
    times = {
        "an iteration": cell["iteration"],
        "recording both steps, and the scores": cell["recording"],
        f"metrics() and diagnosis(), spread over {_ASKED_EVERY}": cell["reading"] / _ASKED_EVERY,
    }
    rows = [(name, f"{1e3 * t:.1f}", f"{t / cell['iteration']:.2%}") for name, t in times.items()]
    run.table("Time", ("what", "ms", "share of an iteration"), rows)
    sizes = [(cell["launches"], cell["waits"], f"{cell['bytes'] / 1e6:.1f}")]
    run.table("For each player", ("launches a step", "waits for the device", "MB"), sizes)


class _Motionless(torch.optim.Optimizer):
    """An optimizer whose step is its hooks alone, so that they can be timed by themselves."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__(network.parameters(), {})

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        pass


def cost(device: str, rounds: int, batch_size: int) -> dict[str, float]:
    """Time iterations without the monitor, and after each of them what the monitor would add."""
    networks = Generator(64, 3, 64, 100).to(device), Discriminator(64, 3, 64).to(device)
    iteration = alternating(*networks, *(dcgan_adam(net.parameters(), 2e-4) for net in networks))
    real, noise = (torch.randn(batch_size, *shape, device=device) for shape in ((3, 64, 64), [100]))
    g_opt, d_opt = map(_Motionless, networks)
    monitor = GameMonitor(generator=g_opt, discriminator=d_opt)

    def record() -> None:
        monitor.record_scores(noise[:, 0], noise[:, 1])
        d_opt.step()
        g_opt.step()

    iteration(real, noise)
    for _ in range(WINDOW * 4 // 3):  # after which a reading takes in the whole window
        record()
    actions = {
        "iteration": lambda: iteration(real, noise),
        "recording": record,
        "reading": lambda: (monitor.metrics(), monitor.diagnosis()),
    }
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds):
        for name, action in actions.items():
            began = _clock(device)
            action()
            times[name].append(_clock(device) - began)
    with Launches(torch.device(device).type) as launches, Syncs() as waits:
        g_opt.step()
    stored = _bytes(monitor.state_dict()["players"]["generator"])
    medians = {name: statistics.median(samples) for name, samples in times.items()}
    return medians | {"launches": launches.count, "waits": waits.count, "bytes": stored}


def _clock(device: str) -> float:
    """Return the time. A CPU's own clock leaves out whatever else the machine is doing."""
    if device == "cpu":
        return time.process_time()
    torch.accelerator.synchronize()
    return time.perf_counter()


def _bytes(nested: Any) -> int:
    if isinstance(nested, dict):
        return _bytes(list(nested.values()))
    if isinstance(nested, list):
        return sum(map(_bytes, nested))
    return nested.nbytes if isinstance(nested, Tensor) else 0
