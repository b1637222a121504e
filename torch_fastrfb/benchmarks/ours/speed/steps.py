"""What an optimizer step, a GAN iteration and the monitor cost, beside Adam."""

import functools
import logging
import tempfile
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.optim import Adam, Optimizer
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_fastrfb import (
    ExtraAdam,
    FastOGDA,
    FastRFB,
    FastRFBAdam,
    GameOptimizer,
    Minimax,
    Reflected,
    ReflectedAdam,
    paired_groups,
)
from torch_fastrfb.benchmarks.harness.run import Run
from torch_fastrfb.benchmarks.harness.timing import interleaved, peak_bytes, peer, seconds
from torch_fastrfb.benchmarks.ours.speed.loops import alternating, dcgan_adam, simultaneous
from torch_fastrfb.lightning import GAN, ConvergenceMonitor
from torch_fastrfb.optim._engine.keys import CLOCK
from torch_fastrfb.vision import Discriminator, Generator

Build = Callable[[list[Tensor]], Optimizer]
# The published figures are those of a fixed reflection.
_reflected_adam = functools.partial(ReflectedAdam, reflection=1)
_unwhitened = functools.partial(Minimax, whiten=False)
_UNFUSED: dict[str, Build] = {
    "Adam": Adam,
    "Adam, foreach": functools.partial(Adam, foreach=True),
    "FastRFB": functools.partial(FastRFB, lr=1e-3),
    "FastRFB, no lr": FastRFB,
    "FastOGDA": functools.partial(FastOGDA, lr=1e-3),
    "FastRFBAdam": FastRFBAdam,
    "FastRFBAdam, β₁ = 0.5": functools.partial(FastRFBAdam, betas=(0.5, 0.99)),
    "ReflectedAdam": _reflected_adam,
    "ReflectedAdam, attached": lambda params: _reflected_adam(params).attach(
        nn.ParameterList(params)
    ),
    "Minimax": Minimax,
    "Minimax, whiten=False": _unwhitened,
    "Reflected(Adam)": lambda params: Reflected(Adam(params), reflection=1),
    "ExtraAdam": ExtraAdam,
    "Cooper's ExtraAdam": lambda params: peer("cooper").optim.ExtraAdam(params),
}
_FUSED: dict[str, Build] = {
    f"{name}, fused": functools.partial(_UNFUSED[name], fused=True)  # type: ignore[call-arg]
    for name in (
        *("Adam", "FastRFB", "FastRFBAdam", "FastRFBAdam, β₁ = 0.5", "ReflectedAdam"),
        "Minimax, whiten=False",
    )
}
_AROUND_FUSED: dict[str, Build] = {
    "Reflected(Adam, fused)": lambda params: Reflected(Adam(params, fused=True), reflection=1)
}
_LAYERS = {
    "a 2048×2048 layer": [(2048, 2048)],
    "a 1024×8192 layer": [(1024, 8192)],
    "a 50,000×256 embedding": [(50_000, 256)],
    "48 adapters of rank 8 on 1024×1024": [(8, 1024), (1024, 8)] * 48,
}
_RIVAL = "Adam, with a moving average"


def step_speed(run: Run, rounds: int = 60) -> None:
    """Time and memory of an optimizer step, a GAN iteration and the monitor, beside Adam's.

    Args:
        run: where the results go.
        rounds: timings of each step, of which the median counts.
    """
    peer("cooper")
    for model in ("DCGAN", "200 small tensors"):
        (cell,) = run.map(steps, [{"model": model, "rounds": rounds}])
        times, rows = cell["seconds"], []
        for name, time in times.items():
            against = "Adam, fused" if "fused" in name else min(list(times)[:2], key=times.get)
            against = "Cooper's ExtraAdam" if name == "ExtraAdam" else against
            first = f"{cell['first'][name]:.0f}" if name in _FUSED and name != against else ""
            memory = (f"{size:.2f}" for size in cell["memory"][name])
            ratio = f"{time / times[against]:.2f} × {against}"
            rows.append((name, f"{1e3 * time:.2f}", ratio, *memory, first))
        header = ("optimizer", "ms per gradient", "ratio", "state", "peak", "compile, s")
        run.table(f"{model}: {cell['size']:,} parameters, memory in copies of them", header, rows)
    rows = []
    for model in ("DCGAN", *_LAYERS):
        (cell,) = run.map(renewed_steps, [{"model": model, "rounds": max(rounds // 10, 1)}])
        plain, foreach, *ours = cell["seconds"].values()
        adam = min(plain, foreach)
        ratios = (f"{time / adam:.1f}" for time in ours)
        rows.append((model, f"{1e3 * adam:.1f}", *ratios, f"{cell['state']:.2f}"))
    columns = ("weights", "Adam, ms", "Minimax", "with whiten=False", "Minimax's state")
    run.table("A step as a multiple of Adam's, renewals included", columns, rows)
    (times,) = run.map(training, [{"rounds": max(rounds // 4, 1)}])
    rows = [(name, f"{1e3 * t:.0f}", f"{t / times[_RIVAL]:.2f}") for name, t in times.items()]
    run.table("Training that DCGAN, with batches of 64", ("optimizers", "ms", "ratio"), rows)
    (whole,) = run.map(iterations, [{"rounds": max(rounds // 4, 1)}])
    (watched,) = run.map(monitoring, [{"rounds": max(rounds // 4, 1)}])
    rows = [
        (
            what,
            f"{1e3 * cell[ours]:.2f}",
            f"{1e3 * cell[base]:.2f}",
            f"{cell[ours] / cell[base]:.3f}",
        )
        for what, cell, ours, base in (
            ("GAN iteration: game_loss, alternating Adam", whole, "game_loss", "alternating"),
            ("Lightning step: with the monitor, without", watched, "with", "without"),
        )
    ]
    run.table("Whole iterations", ("what", "ms", "baseline ms", "ratio"), rows)
    rows = [
        (str(batch), *(f"{size / 2**20:.1f}" for size in peaks), f"{peaks[0] / peaks[1]:.3f}")
        for batch in (16, 64)
        for peaks in run.map(peak_memory, [{"batch": batch}])
    ]
    run.table("Peak MiB of a GAN iteration", ("batch", "game_loss", "alternating", "ratio"), rows)


def _dcgan(device: str) -> tuple[torch.nn.Module, torch.nn.Module]:
    return Generator(64, 3, 64, 100).to(device), Discriminator(64, 3, 64).to(device)


def _shapes(model: str) -> Sequence[Sequence[int]]:
    if model == "DCGAN":
        return [p.shape for network in _dcgan("meta") for p in network.parameters()]
    return [(32, 32), (32,)] * 100 if model == "200 small tensors" else _LAYERS[model]


def steps(device: str, model: str, rounds: int) -> dict[str, Any]:
    """Measure each optimizer's time for a gradient, its first steps, and its memory."""
    shapes = _shapes(model)
    size = sum(torch.Size(shape).numel() for shape in shapes)
    actions, first, memory = {}, {}, {}
    for name, build in (_UNFUSED | (_FUSED | _AROUND_FUSED if model == "DCGAN" else {})).items():
        params: list[Tensor] = [nn.Parameter(torch.randn(shape, device=device)) for shape in shapes]
        for param in params:
            param.grad = torch.randn_like(param)
        opt = build(params)
        actions[name] = functools.partial(_two_gradients, opt)
        first[name] = seconds(actions[name], device) + seconds(actions[name], device)
        state = _bytes(opt.state)
        memory[name] = [n / (4 * size) for n in (state, state + peak_bytes(actions[name], device))]
    times = {name: time / 2 for name, time in interleaved(actions, rounds, device).items()}
    return {"size": size, "seconds": times, "first": first, "memory": memory}


def renewed_steps(device: str, model: str, rounds: int) -> dict[str, Any]:
    """Time a step of Adam and of Minimax, and measure Minimax's state in copies of the weights.

    Each timing covers 20 steps, and so includes one renewal of Minimax's directions.
    """
    opts = {}
    for name in ("Adam", "Adam, foreach", "Minimax", "Minimax, whiten=False"):
        params: list[Tensor] = [torch.randn(shape, device=device) for shape in _shapes(model)]
        for param in params:
            param.grad = torch.randn_like(param)
        opts[name] = _UNFUSED[name](params)
        _repeat(opts[name], 8)  # past the first steps, in which they are renewed more often
    actions = {name: functools.partial(_repeat, opt, 20) for name, opt in opts.items()}
    return {
        "seconds": {name: t / 20 for name, t in interleaved(actions, rounds, device).items()},
        "state": _bytes(opts["Minimax"].state) / sum(param.nbytes for param in params),
    }


def _repeat(opt: Optimizer, steps: int) -> None:
    for _ in range(steps):
        opt.step()


def _bytes(state: object) -> int:
    if isinstance(state, dict):
        return sum(map(_bytes, state.values()))
    return state.nbytes if isinstance(state, Tensor) else 0


def _two_gradients(opt: Optimizer) -> None:
    """Step twice. Cooper's ExtraAdam has a method of its own for the first of its two steps."""
    getattr(opt, "extrapolation", opt.step)()
    opt.step()


def training(device: str, rounds: int, late: int = 10_000) -> dict[str, float]:
    """Time a whole training iteration of the DCGAN, with an average that is ``late`` steps old.

    Each timing covers 20 iterations, since Minimax renews its directions that often.
    """
    batch = torch.randn(64, 3, 64, 64, device=device), torch.randn(64, 100, device=device)

    def twenty(kind: Callable[..., Optimizer]) -> Callable[[], Any]:
        generator, _ = players = _dcgan(device)
        g_opt, d_opt = (kind(net.parameters(), 2e-4) for net in players)
        if isinstance(g_opt, GameOptimizer):
            g_opt.attach(generator)
        else:
            average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn())
            g_opt.register_step_post_hook(lambda *_: average.update_parameters(generator))
        iteration = alternating(*players, g_opt, d_opt)
        for _ in range(8):  # past the first steps, in which it renews them more often
            iteration(*batch)
        for state in g_opt.state.values():
            if CLOCK in state:
                state[CLOCK] = late
        return lambda: [iteration(*batch) for _ in range(20)]

    kinds: dict[str, Callable[..., Optimizer]] = {
        _RIVAL: dcgan_adam,
        "Minimax, attached": Minimax,
        "Minimax, whiten=False, attached": _unwhitened,
    }
    times = interleaved({name: twenty(kind) for name, kind in kinds.items()}, rounds, device)
    return {name: time / 20 for name, time in times.items()}


def iterations(device: str, rounds: int) -> dict[str, float]:
    """Time an iteration through ``game_loss``, and the usual alternating one under Adam."""
    batch = torch.randn(16, 3, 64, 64, device=device), torch.randn(16, 100, device=device)
    players = _dcgan(device)
    ours = simultaneous(*players, FastRFBAdam(paired_groups(*players), lr=2e-4))
    rivals = _dcgan(device)
    usual = alternating(*rivals, *(dcgan_adam(net.parameters(), 2e-4) for net in rivals))
    actions = {"game_loss": lambda: ours(*batch), "alternating": lambda: usual(*batch)}
    interleaved(actions, 1, device)
    return interleaved(actions, rounds, device)


def peak_memory(device: str, batch: int) -> list[int]:
    """Return the peak bytes of simultaneous and of alternating updates, over two iterations.

    Gradients are counted, and the weights and the optimizers' state are not.
    """
    real, noise = (
        torch.randn(batch, 3, 64, 64, device=device),
        torch.randn(batch, 100, device=device),
    )

    def peak(together: bool) -> int:
        players = _dcgan(device)
        iteration = (
            simultaneous(*players, _reflected_adam(paired_groups(*players)))
            if together
            else alternating(*players, *(_reflected_adam(net.parameters()) for net in players))
        )
        iteration(real, noise)
        for net in players:
            net.zero_grad()
        return peak_bytes(lambda: [iteration(real, noise) for _ in range(2)], device)

    return [peak(together=True), peak(together=False)]


def monitoring(device: str, rounds: int) -> dict[str, float]:
    """Fit a small DCGAN for 100 steps, two of which are logged, with and without the monitor."""
    batches = [torch.randn(64, 1, 28, 28, device=device)] * 100
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)

    def fit(*callbacks: ConvergenceMonitor) -> None:
        torch.manual_seed(0)
        trainer = Trainer(
            accelerator=torch.device(device).type,
            devices=1,
            max_epochs=1,
            callbacks=list(callbacks),
            default_root_dir=folder,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        players = Generator(width=16), Discriminator(width=16)
        model = GAN(*players, 64, "FastRFBAdam", lr=1e-3, average_decay=None, alternating=False)
        trainer.fit(model, iter(batches))

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit()
        actions = {"with": lambda: fit(ConvergenceMonitor()), "without": fit}
        return {name: t / len(batches) for name, t in interleaved(actions, rounds, device).items()}
