"""``game_loss``: one backward that gives each player the gradient of its own loss.

The parameters are the inputs of one autograd node, so their hooks, and DDP's, see one ordinary
backward. Inside it each player has a pass of its own through the losses' graph; see ``passes``.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.graph import get_gradient_edge

from torch_fastrfb import _compat
from torch_fastrfb.optim._engine import shards
from torch_fastrfb.optim._game_loss.graph import Graph
from torch_fastrfb.optim._game_loss.passes import Passes, Player, unconnected


@_compat.never_compiled
def route(
    losses: Mapping[str, Tensor], params: Mapping[str, list[Tensor]], idle: Sequence[Tensor] = ()
) -> Tensor:
    """Return the sum of ``losses``, with a backward that keeps each to its own ``params``.

    The ``idle`` parameters get gradients of zero, for a DDP that expects all of them.
    """
    trained = {name: _trained(name, loss, params[name]) for name, loss in losses.items()}
    roots = {name: get_gradient_edge(losses[name]) for name in losses if trained[name]}
    graph, players = Graph(root.node for root in roots.values()), []
    if any(map(_compat.is_reentrant_checkpoint, graph.children)):
        raise ValueError(
            "a reentrant checkpoint hides its parameters from game_loss, which would leave them "
            "untrained; pass use_reentrant=False to checkpoint()"
        )
    for name, root in roots.items():
        reached = graph.below([root.node])
        nodes = {param: get_gradient_edge(param).node for param in trained[name]}
        used = [param for param, node in nodes.items() if node in reached]
        if not used:
            raise ValueError(unconnected(name))
        players.append(
            Player(name, losses[name], root, used, reached & graph.above(nodes.values()))
        )
    inputs = dict.fromkeys(param for player in players for param in player.params)
    if len(losses) == 1 == len(players) and not idle and graph.leaves() <= inputs.keys():
        return players[0].loss.reshape(())  # there is nobody to keep it from
    inputs |= dict.fromkeys(idle)
    # A DDP that wraps the losses waits for every parameter that they reach, trained or not.
    sinks = [node for node in graph.children if _compat.is_ddp_sink(node)]
    inputs |= dict.fromkeys(
        leaf for leaf in graph.leaves(sinks) if isinstance(leaf, torch.nn.Parameter)
    )
    value = torch.stack([loss.detach().reshape(()) for loss in losses.values()]).sum()
    return _Route.apply(value, Passes(graph, players, sinks, list(inputs), idle), *inputs)


def _trained(name: str, loss: Tensor, params: list[Tensor]) -> list[Tensor]:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(f"the {name} loss must be a scalar tensor, got {got}; take its mean")
    trained = [param for param in params if param.requires_grad]
    if any(map(shards.is_sharded, trained)):
        raise ValueError(
            "game_loss cannot reach sharded parameters, since FSDP2 hides them from autograd.grad; "
            "shard each player by itself and give each its own optimizer, or use zero_sum=True"
        )
    if trained and torch.is_grad_enabled() and not loss.requires_grad:
        raise ValueError(unconnected(name))
    return trained if torch.is_grad_enabled() else []


class _Route(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, passes: Passes, *params: Tensor) -> Tensor:
        ctx.passes = passes
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        passes, retain = ctx.passes, _compat.backward_keeps_graph()
        if passes is None:
            raise RuntimeError("this game_loss was already backpropagated; pass retain_graph=True")
        ctx.passes = passes if retain else None
        return None, None, *passes.run(scale, retain)
