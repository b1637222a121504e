"""The manual's loops for Accelerate and Fabric, on however many processes there are."""

import torch
from accelerate import Accelerator
from lightning.fabric import Fabric

from tests.games import Nets, batches, close, flat, same

DATA = batches(8, torch.float32)


class Players(Nets):
    def forward(self, batch, opt):
        return opt.game_loss(**super().forward(batch))


def with_accelerate(method, precision, data, load=None, save=None):
    accelerator = Accelerator(cpu=True, mixed_precision=precision, gradient_accumulation_steps=2)
    nets = Players(torch.float32)
    opt = method(nets.groups())
    players, stepper = accelerator.prepare(nets, opt)
    if load:
        accelerator.load_state(load)
        opt.train()
    for batch in data:
        with accelerator.accumulate(players):
            mine = batch.chunk(accelerator.num_processes)[accelerator.process_index]
            accelerator.backward(players(mine, opt))
            stepper.step()
            stepper.zero_grad()
    opt.eval()
    if save:
        accelerator.save_state(save)
        accelerator.wait_for_everyone()
    return flat(nets), opt.velocity()


def with_fabric(method, precision, data, load=None, save=None, **cluster):
    fabric = Fabric(
        accelerator="cpu", precision=f"{precision}-mixed".replace("no-mixed", "32"), **cluster
    )
    fabric.launch()
    nets = Players(torch.float32)
    players, opt = fabric.setup(nets, method(nets.groups()))
    if load:
        fabric.load(load, {"players": players, "opt": opt})
        opt.train()
    for index, batch in enumerate(data):
        with fabric.no_backward_sync(players, enabled=index % 2 == 0):
            fabric.backward(players(batch.chunk(fabric.world_size)[fabric.global_rank], opt) / 2)
        if index % 2:
            opt.step()
            opt.zero_grad()
    opt.eval()
    if save:
        fabric.save(save, {"players": players, "opt": opt})
    return flat(nets), opt.velocity()


def check(name, loop, method, precision):
    """A resumed run is exact, and equals a plain loop on the joined batches."""
    exact_gradients = str(method) == "FindsItsStep"  # under noise it keeps stepping back
    data = DATA[:2] * 4 if exact_gradients else DATA
    whole, path = loop(method, precision, data), f"{name}-{method}"
    loop(method, precision, data[:6], save=path)
    same(loop(method, precision, data[6:], load=path), whole)
    nets = Nets(torch.float32)
    opt = method(nets.groups())
    nets.fit(opt, [torch.cat(data[i : i + 2]) for i in range(0, 8, 2)])
    opt.eval()
    travelled = (flat(nets) - flat(Nets(torch.float32))).norm()
    assert (whole[0] - flat(nets)).norm() < (1e-3 if precision == "no" else 0.2) * travelled
    close(whole[1], opt.velocity(), 1e-4 if precision == "no" else 0.1)
