"""Run by two gloo processes for test_distributed.py. Each lists the scenarios that it passed."""

import itertools
import sys
import traceback
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.fabric.strategies import DDPStrategy as FabricDDP
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor.debug import CommDebugMode
from torch.nn.functional import softplus
from torch.nn.parallel import DistributedDataParallel

from tests import wrappers
from tests.games import Nets, batches, close, flat, same
from tests.lightning.helpers import Automatic, Memory, Paired, loader, take_turns, trainer
from tests.table import METHODS, REPRESENTATIVES, ROWS
from torch_fastrfb import GameMonitor, paired_groups, prox
from torch_fastrfb.lightning import GAN, ConvergenceMonitor


def mine(data):
    return [batch.chunk(2)[dist.get_rank()] for batch in data]


def ddp(method):
    nets, alone = Nets(), Nets()
    wrapped = DistributedDataParallel(nets, gradient_as_bucket_view=True)
    opt, reference = method(nets.groups()), method(alone.groups())
    for batch in mine(batches(5)):
        opt.zero_grad()
        opt.game_loss(**wrapped(batch)).backward()
        residual = opt.tangent_residual(
            lambda batch=batch: opt.game_loss(**wrapped(batch)).backward()
        )
        opt.step()
    alone.fit(reference, batches(5)[:4])
    last = batches(5)[4]
    close(
        residual,
        reference.tangent_residual(lambda: reference.game_loss(**alone(last)).backward()),
        1e-8,
    )
    close(flat(nets), alone.fit(reference, [last]), 1e-8)


def ddp_options(method):
    """A static graph, and a player left out, with game_loss inside the wrapper and outside it."""

    class Inside(Nets):
        def forward(self, batch, combine):
            return combine(super().forward(batch))

    def run(option, inside):
        nets = Inside()
        opt = method(nets.groups())
        wrapped = DistributedDataParallel(nets, **{option: True}) if inside is not None else nets
        for step, batch in enumerate(batches(4) if inside is None else mine(batches(4))):

            def combine(losses, resting=step % 2 and option != "static_graph"):
                return opt.game_loss(**{k: losses[k] for k in list(losses)[resting:]})

            opt.zero_grad()
            (wrapped(batch, combine) if inside else combine(wrapped(batch, dict))).backward()
            opt.step()
        return flat(nets)

    for option in ("static_graph", "find_unused_parameters"):
        close([run(option, True), run(option, False)], [run(option, None)] * 2, 1e-8)


def fsdp2_two_losses(method):
    def run(data, sharded):
        nets, mesh = Nets(), init_device_mesh("cpu", (2,))
        opts = {
            name: method((fully_shard(net, mesh=mesh) if sharded else net).parameters())
            for name, net in reversed(list(nets.named_children()))
        }
        for batch in data:
            fake = nets.generator(batch[:, 2:])
            opts["discriminator"].zero_grad()
            real, score = nets.discriminator(torch.cat([batch[:, :2], fake.detach()])).chunk(2)
            (softplus(-real) + softplus(score)).mean().backward()
            opts["discriminator"].step()
            opts["generator"].zero_grad()
            softplus(-nets.discriminator(fake)).mean().backward()
            opts["generator"].step()
        return play(nets, None, [])

    close(run(mine(batches(3)), True), run(batches(3), False), 1e-8)


def accelerate(method):
    wrappers.check("accelerate", wrappers.with_accelerate, method, "bf16")


def fabric(method):
    def loop(*arguments, **paths):
        strategy = FabricDDP(cluster_environment=Started())
        return wrappers.with_fabric(*arguments, **paths, strategy=strategy, devices=2)

    wrappers.check("fabric", loop, method, "bf16")


def zero_sum(method, sharded):
    nets = Nets()
    if sharded:
        mesh = init_device_mesh("cpu", (2,))
        for module in (nets.generator, nets):
            fully_shard(module, mesh=mesh)
    proxes = [
        {"prox": p} if method.kind.takes_prox else {} for p in (prox.L1(0.01), prox.L2Ball(0.5))
    ]
    groups = paired_groups(
        nets.generator, nets.discriminator, True,
        generator_options=proxes[0], discriminator_options=proxes[1],
    )  # fmt: skip
    return nets, method(groups)


def play(nets, opt, data):
    for batch in data:
        opt.zero_grad()
        (-nets(batch)["discriminator"]).backward()
        opt.step()
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in nets.parameters())
    return torch.cat([p.detach().flatten() for p in whole])


def fsdp2(method):
    (nets, opt), (alone, reference) = zero_sum(method, True), zero_sum(method, False)
    data = batches(6)
    close(play(nets, opt, mine(data[:5])), play(alone, reference, data[:5]), 1e-8)
    with CommDebugMode() as collectives:
        close(opt.velocity(), reference.velocity(), 1e-8)
    assert collectives.get_total_counts() == 1
    close(opt.tangent_residual(), reference.tangent_residual(), 1e-8)
    close(
        opt.tangent_residual(lambda: (-nets(mine(data)[0])["discriminator"]).backward()),
        reference.tangent_residual(lambda: (-alone(data[0])["discriminator"]).backward()),
        1e-8,
    )
    with torch.no_grad():
        nets(data[0])
        with opt.at_iterate(), reference.at_iterate():
            close(nets(data[0]), alone(data[0]), 1e-8)
    close(play(nets, opt, mine(data[5:])), play(alone, reference, data[5:]), 1e-8)


def fsdp2_warm_up(method):
    """The jump into the constraint limits what a steep rise of lr scales, alike on every rank."""
    (nets, opt), (alone, reference) = zero_sum(method, True), zero_sum(method, False)
    for lr, batch in zip((1e-6, 1e-3, 0.05), batches(3), strict=True):
        for group in (*opt.param_groups, *reference.param_groups):
            group["lr"] = lr
        close(play(nets, opt, mine([batch])), play(alone, reference, [batch]), 1e-8)


def distributed_checkpoint(method):
    (nets, opt), (twin, twin_opt) = zero_sum(method, True), zero_sum(method, True)
    data = mine(batches(6))
    play(nets, opt, data[:3])
    dcp.save(dict(zip("mo", get_state_dict(nets, opt), strict=True)), checkpoint_id=str(method))
    stored = dict(zip("mo", get_state_dict(twin, twin_opt), strict=True))
    dcp.load(stored, checkpoint_id=str(method))
    set_state_dict(twin, twin_opt, model_state_dict=stored["m"], optim_state_dict=stored["o"])
    same(play(twin, twin_opt, data[3:]), play(nets, opt, data[3:]))


def attached(method):
    """Under FSDP2 and DDP, the model's file holds the average of one process, and resumes."""

    def build(wrap):
        torch.manual_seed(0)
        layers = nn.Linear(5, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)
        model = wrap(nn.Sequential(*layers).double())
        return model, method(model.parameters()).attach(model)

    def fit(model, opt, data):
        for batch in data:
            opt.zero_grad()
            model(batch).square().mean().backward()
            opt.step()
        full = get_model_state_dict(model, options=StateDictOptions(full_state_dict=True))
        with opt.at_average(), torch.no_grad():
            output = model.eval()(data[0])
        model.train()
        return full, output

    data, mesh = batches(6), init_device_mesh("cpu", (2,))
    for wrap in (DistributedDataParallel, lambda model: fully_shard(model, mesh=mesh)):
        first, second, alone = build(wrap), build(wrap), build(lambda model: model)
        fit(*first, data[:3]), fit(*alone, data[:3])
        folder = f"attached-{method}-{wrap.__name__.strip('<>')}"
        dcp.save(dict(zip("mo", get_state_dict(*first), strict=True)), checkpoint_id=folder)
        stored = dict(zip("mo", get_state_dict(*second), strict=True))
        dcp.load(stored, checkpoint_id=folder)
        set_state_dict(*second, model_state_dict=stored["m"], optim_state_dict=stored["o"])
        same(fit(*second, data[3:]), result := fit(*first, data[3:]))
        close(result, fit(*alone, data[3:]), 1e-8)


def zero_redundancy(method):
    """It trains as one optimizer does, and the swap that it would corrupt is refused."""
    nets, alone = Nets(), Nets()
    if str(method) == "FindsItsStep":
        with pytest.raises(ValueError, match="FSDP2 instead"):
            play(nets, ZeroRedundancyOptimizer(list(nets.parameters()), method.kind), batches(1))
        close(flat(nets), flat(alone))
        return
    options = method.options | method.strength
    opt = ZeroRedundancyOptimizer(list(nets.parameters()), method.kind, lr=0.05, **options)
    point = play(nets, opt, batches(4))
    if not method.adaptive:
        close(point, play(alone, method(alone.parameters()), batches(4)))
    for refused in (opt.optim.eval, lambda: opt.optim.attach(nets)):
        with pytest.raises(RuntimeError, match="FSDP2 instead"):
            refused()


class Started(LightningEnvironment):
    creates_processes_externally = True


def on_two_ranks(*callbacks, unused=False, **options):
    strategy = DDPStrategy(cluster_environment=Started(), find_unused_parameters=unused)
    return trainer(
        *callbacks, strategy=strategy, devices=2, use_distributed_sampler=False, **options
    )


def monitored(method):
    """Under DDP and FSDP2 the monitor gives the numbers of one process, and its state resumes."""

    def build(wrap):
        nets, opt = zero_sum(ROWS["FastRFBAdam"], wrap == "fsdp2")
        opt = torch.optim.Adam(nets.groups()) if method == "Adam" else opt
        return DistributedDataParallel(nets) if wrap == "ddp" else nets, opt, GameMonitor(opt)

    data, (nets, opt, alone) = batches(18), build(None)
    play(nets, opt, data)
    for wrap in ("ddp", "fsdp2"):
        nets, opt, monitor = build(wrap)
        play(nets, opt, mine(data[:9]))
        resumed = GameMonitor(opt)
        resumed.load_state_dict(monitor.state_dict())
        play(nets, opt, mine(data[9:]))
        assert resumed.metrics() == monitor.metrics()
        close(monitor.metrics(), alone.metrics(), 1e-5)
        assert str(monitor.diagnosis()) == str(alone.diagnosis())


def lightning_ddp(method):
    model, memory, alone = Automatic(method), Memory(), Nets()
    fit = on_two_ranks(ConvergenceMonitor(exact=True), logger=memory, log_every_n_steps=2)
    fit.fit(model, loader(mine(batches(4))))
    opt, last = method(alone.groups()), batches(4)[3]
    monitor = GameMonitor(opt)
    alone.fit(opt, batches(4))
    with opt.at_iterate():
        close(flat(model), flat(alone), 1e-8)
    exact = opt.tangent_residual(lambda: opt.game_loss(**alone(last)).backward())
    gradient = torch.tensor(monitor.metrics()["tangent_residual_estimate/total"]).double()
    expected = {"velocity": opt.velocity(), "tangent_residual_estimate": gradient}
    for tag, value in (expected | {"tangent_residual": exact}).items():
        close(fit.callback_metrics[f"{tag}/total"].double(), value, 1e-5)


def gan_module(method):
    drawn = []

    class Watched(GAN):
        def noise(self, n):
            drawn.append(super().noise(n))
            return drawn[-1]

    alternating = SOME.index(method) % 2 == 1
    model = Watched(*Nets().children(), 3, method.kind, average_decay=0.9, alternating=alternating)
    fit = on_two_ranks(accumulate_grad_batches=2, gradient_clip_val=1.0)
    fit.fit(model, loader([batch[:, :2] for batch in mine(batches(4))]))
    counts = {int(state["step"]) for state in fit.optimizers[0].state.values()}
    assert counts == {2}, "a resting player's zeros were taken for a gradient"
    both = [None, None]
    dist.all_gather_object(both, (flat(model), drawn[0]))
    same(both[0][0], both[1][0])
    assert not torch.equal(both[0][1], both[1][1]), "the ranks drew the same noise"


def gan_freezing(unused):
    """Two ranks equal one process, though one player thaws in mid-fit and the other freezes."""
    frozen = {(0, "discriminator"), (2, "generator")}

    class Pausing(Paired):
        def on_train_batch_start(self, *_):
            for name, net in self.named_children():
                net.requires_grad_((self.global_step, name) not in frozen)

    model = Pausing(*Nets().children(), method="SGD", lr=0.1, alternating=True)
    model.discriminator.requires_grad_(False)
    halves = [half for batch in mine(batches(4)) for half in batch.chunk(2)]
    on_two_ranks(unused=unused, accumulate_grad_batches=2).fit(model, loader(halves))
    close(flat(model), take_turns(batches(4), 0.1, frozen))


SOME = [*REPRESENTATIVES, ROWS["ReflectedSOAP"]]
FEW = [ROWS[name] for name in ("ExtraAdam", "Minimax", "AroundAdam")]
RUNS = [
    *itertools.product([fsdp2], METHODS),
    *itertools.product([fsdp2_warm_up], (ROWS["FastRFB"], ROWS["FastRFBAdam"])),
    *itertools.product((distributed_checkpoint, ddp, zero_redundancy, gan_module), SOME),
    *itertools.product((fsdp2_two_losses, ddp_options, attached), FEW),
    *itertools.product((lightning_ddp, accelerate, fabric), FEW),
    *itertools.product([monitored], ("Adam", "FastRFBAdam")),
    *itertools.product([gan_freezing], (False, True)),
]
"""Sharding reaches into each rule's state. The rest is the same for rules that are alike."""

if __name__ == "__main__":
    rank = int(sys.argv[1])
    dist.init_process_group("gloo", f"file://{Path('store').resolve()}", rank=rank, world_size=2)
    with Path(f"rank-{rank}.txt").open("w", buffering=1) as passed:
        for scenario, method in RUNS:
            try:
                scenario(method)
            except Exception:
                traceback.print_exc()
                sys.exit(f"{scenario.__name__} failed for {method}")
            print(scenario.__name__, method, file=passed)
    dist.destroy_process_group()
