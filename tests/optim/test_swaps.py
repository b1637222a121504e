"""What showing the iterate costs, and which parameters it leaves alone."""

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_fastrfb as lib
from tests.games import same
from tests.table import METHODS, REPRESENTATIVES
from torch_fastrfb import prox
from torch_fastrfb.prox import _batched


def play(opt, steps, *params):
    for _ in range(steps):
        opt.zero_grad()
        for param in params:
            param.grad = torch.ones_like(param)
        opt.step()


@pytest.mark.parametrize("apart", [False, True], ids=["one group", "two groups"])
def test_a_frozen_layer_stays_where_the_others_adapted_to_it(method, apart):
    a, b, twin = (torch.zeros(2) for _ in range(3))
    opt, reference = method([{"params": [a]}, {"params": [b]}] if apart else [a, b]), method([twin])
    play(opt, 20, a, b), play(reference, 20, twin)
    play(opt, 6, a)  # as under n_critic, or a toggled requires_grad
    if not method.adaptive:
        same(opt.iterates()[b], reference.iterates()[twin])
    play(opt, 40, a)
    opt.load_state_dict(opt.state_dict())
    frozen = b.clone()
    same(opt.iterates()[b], frozen)
    with opt.at_iterate():
        same(b, frozen)
    assert list(opt.parameter_metrics()["velocity"]) == [a]
    if not method.adaptive:  # thawed, it goes on as if nothing had happened
        play(opt, 4, a, b), play(reference, 4, twin)
        same([b, opt.iterates()[b]], [twin, reference.iterates()[twin]])


def test_a_resting_player_is_not_frozen_and_a_frozen_layer_stays_feasible():
    g, d, clipped = (torch.zeros(2) for _ in range(3))
    box = {"params": [clipped], "player": "discriminator", "prox": prox.Box(-0.01, 0.01)}
    opt = lib.ReflectedAdam([*lib.paired_groups(g, d), box])
    play(opt, 20, g, d, clipped)
    before = {param: z.clone() for param, z in opt.iterates().items()}
    play(opt, 100, d)
    with opt.at_iterate():
        same([g, clipped], [before[g], torch.full((2,), -0.01)])


class Peak(TorchDispatchMode):
    """The most bytes that new storages held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.most = {}, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out = op(*args, **kwargs or {})
        old = {StorageWeakRef(t.untyped_storage()) for t in tree_leaves(args) if torch.is_tensor(t)}
        self.live = {ref: size for ref, size in self.live.items() if not ref.expired()}
        for tensor in filter(torch.is_tensor, tree_leaves(out)):
            if (ref := StorageWeakRef(tensor.untyped_storage())) not in old:
                self.live[ref] = tensor.untyped_storage().nbytes()
        self.most = max(self.most, sum(self.live.values()))
        return out


@pytest.mark.parametrize(
    ("method", "shapes"),
    [
        *(pytest.param(row, [(3, 4_000_000), (5,)], id=f"{row}-huge") for row in METHODS),
        *(pytest.param(row, [(1024, 1024)] * 12, id=f"{row}-many") for row in REPRESENTATIVES),
    ],
)
@pytest.mark.usefixtures("quick_meta")
def test_a_swap_takes_little_more_than_one_copy_on_an_accelerator(method, shapes):
    params = [torch.empty(shape, device="meta") for shape in shapes]
    opt = method(params, **({"prox": prox.Box(-1.0, 1.0)} if method.kind.takes_prox else {}))
    play(opt, 3, *params)
    with Peak() as peak, opt.at_iterate():
        pass
    assert peak.most <= 1.5 * sum(param.nbytes for param in params)


def test_a_swap_in_portions_is_exact(proximal, monkeypatch):
    monkeypatch.setattr(_batched, "_SMALL_PORTION", 7)
    monkeypatch.setattr(_batched, "worthwhile", lambda parts: True)
    strided = torch.randn(2, 9, 3, 2).to(memory_format=torch.channels_last)
    params = [strided, torch.randn(3), torch.randn(()), torch.randn(50), torch.ones(0)]
    play(opt := proximal(params, prox=prox.NonNegative()), 5, *params)
    queries = [param.clone() for param in params]
    with opt.at_iterate():
        assert all((param >= 0).all() for param in params)
    same(params, queries)


def test_the_host_describes_tensors_and_not_their_blocks(monkeypatch):
    sizes, make = [], torch.tensor
    monkeypatch.setattr(
        torch, "tensor", lambda data, **kind: sizes.append(len(data)) or make(data, **kind)
    )
    params = [torch.empty(shape, device="meta") for shape in ((900, 50, 3), (700, 4))]
    opt = lib.FastRFB(params, lr=0.1, prox=prox.GroupL2(0.1, dim=-1))
    play(opt, 2, *params)
    assert set(sizes) == {2}
