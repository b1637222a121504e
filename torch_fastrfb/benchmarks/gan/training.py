"""One training run, in which each player receives the same number of gradients."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.optim import Optimizer
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_fastrfb
from torch_fastrfb.benchmarks.gan.tasks import Task

Iteration = Callable[[Tensor, Tensor], None]
_AVERAGE_EVERY = 10


def dcgan_adam(params: Any, lr: float) -> Optimizer:
    """Adam with the betas that are usual for a GAN."""
    return torch.optim.Adam(params, lr, betas=(0.5, 0.999))


def alternating(
    generator: nn.Module, discriminator: nn.Module, g_opt: Optimizer, d_opt: Optimizer
) -> Iteration:
    """The usual DCGAN iteration."""

    def iteration(real: Tensor, noise: Tensor) -> None:
        fake = generator(noise)
        d_opt.zero_grad()
        d_loss = softplus(-discriminator(real)).mean()
        (d_loss + softplus(discriminator(fake.detach())).mean()).backward()
        d_opt.step()
        g_opt.zero_grad()
        softplus(-discriminator(fake)).mean().backward()
        g_opt.step()

    return iteration


def simultaneous(
    generator: nn.Module, discriminator: nn.Module, opt: torch_fastrfb.GameOptimizer
) -> Iteration:
    """The same losses, from one forward pass and through ``game_loss``."""

    def iteration(real: Tensor, noise: Tensor) -> None:
        score = discriminator(generator(noise))
        d_loss = softplus(-discriminator(real)).mean() + softplus(score).mean()
        opt.zero_grad()
        opt.game_loss(generator=softplus(-score).mean(), discriminator=d_loss).backward()
        opt.step()

    return iteration


def train(
    task: Task, method: str, lr: float, seed: int, steps: int, **options: Any
) -> tuple[dict[str, Any], Tensor]:
    """Return the scores of the last iterate and of its moving average, and some samples."""
    torch.manual_seed(seed)
    generator, discriminator = task.networks()
    name, _, turns = method.partition(", ")
    build: Any = dcgan_adam if name == "Adam" else getattr(torch_fastrfb, name)
    if turns.startswith("alternating"):
        opt, d_opt = (build(net.parameters(), lr, **options) for net in (generator, discriminator))
        iteration = alternating(generator, discriminator, opt, d_opt)
    else:
        opt = build(torch_fastrfb.paired_groups(generator, discriminator), lr, **options)
        iteration = simultaneous(generator, discriminator, opt)
    at_iterate = getattr(opt, "at_iterate", contextlib.nullcontext)
    average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn(0.95))

    began = time.perf_counter()
    for step in range(1, steps + 1):
        iteration(task.batch(), task.noise(task.batch_size))
        if step % _AVERAGE_EVERY == 0:
            with at_iterate():
                average.update_parameters(generator)
    if task.device.type == "cuda":
        torch.cuda.synchronize()
    seconds = time.perf_counter() - began

    # BatchNorm stays in train mode: running statistics would belong to other weights.
    with at_iterate(), torch.no_grad():
        noise = task.noise(5000).split(500)
        last, averaged = (torch.cat([model(z) for z in noise]) for model in (generator, average))
    return {"last": task.score(last), "average": task.score(averaged), "seconds": seconds}, last
