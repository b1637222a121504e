"""Several players' backward passes through one graph, which free it as they go.

``retain_graph=True`` on all passes but the last would give the right gradients. But what only an
earlier player uses would then stay in memory until the losses die, which in most loops is after the
next forward pass. Such a loop on the 64×64 DCGAN then peaks 22% higher with batches of 16 (103
against 85 MiB), and 14% higher with 64 (317 against 277). So an earlier pass runs in stages,
and retains only what a later one needs. In a GAN the discriminator goes first::

        d_loss                            g_loss
          │                                 │
         add           1. fork              │
        ╱   ╲                               │
    softplus  softplus 2. head           softplus
       │         ╲                        ╱
    D(real)       ╰────── D(fake) ───────╯     2. kept, as the generator needs it
       │ 3. the rest       ╱   ╲
       ╰──── D's weights ─╯    G(noise)
                                  │
                             G's weights

1. The forks run and are freed. Gradients now wait at the two terms.
2. The head and the kept nodes run with their tensors retained. The head then runs once more by
   itself, which is the only way to free it.
3. The rest runs and is freed, and so does the whole of the last player's pass.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, Node

from torch_fastrfb import _compat
from torch_fastrfb.optim._game_loss.graph import Graph

_Flow = dict[tuple[Node, int], Tensor]
"""Gradients on their way, by the node and the input at which they wait."""


@dataclass
class Player:
    name: str
    loss: Tensor
    root: GradientEdge
    params: list[Tensor]
    path: set[Node]
    """The nodes between the loss and the parameters."""


@dataclass
class Passes:
    """The players' passes through one graph."""

    graph: Graph
    players: list[Player]
    sinks: list[Node]
    inputs: list[Tensor]
    idle: Sequence[Tensor]

    def run(self, scale: Tensor, retain: bool) -> list[Tensor | None]:
        """Return the gradient of each input."""
        for sink in self.sinks:  # DDP must queue its first all-reduce on the outer backward
            sink.apply()  # type: ignore[attr-defined]
        grads: dict[Tensor, Tensor] = {}
        players = self._ordered()
        # A term that the user has added to game_loss may lead the outer backward through here too.
        inner = (node for player in players for node in player.path if node.next_functions)
        retain = retain or any(map(_compat.backward_will_run, inner))
        with _without_hooks(self.inputs):
            for index, player in enumerate(players):
                later = set().union(*(other.path for other in players[index + 1 :]))
                own = self._backpropagate(player, scale, later, retain)
                if not own:
                    raise ValueError(unconnected(player.name))
                for param, grad in own.items():
                    _accumulate(grads, param, grad)
        grads |= {param: torch.zeros_like(param) for param in self.idle}
        return [grads.get(param) for param in self.inputs]

    def _ordered(self) -> list[Player]:
        """Order the players. The last pass is not split, so it is the one with fewest exits."""

        def exits(player: Player) -> int:
            others = set().union(*(other.path for other in self.players if other is not player))
            return len(self.graph.exits(player.path & others, player.path))

        return sorted(self.players, key=exits, reverse=True)

    def _backpropagate(
        self, player: Player, scale: Tensor, later: set[Node], retain: bool
    ) -> dict[Tensor, Tensor]:
        """Run one player's pass. It keeps only those saved tensors that ``later`` nodes need."""
        seed = scale.to(player.loss).reshape(player.loss.shape)
        flow = {(player.root.node, player.root.output_nr): seed}
        if later and not retain:
            forks, kept, head = _stages(self.graph, player.path, later)
            self._cross(flow, forks, player.path, keep=False)
            tops = {GradientEdge(*edge): grad for edge, grad in flow.items() if edge[0] in head}
            self._cross(flow, kept, player.path, keep=True)
            # Running the head by itself frees it. A custom function might be costly to repeat.
            if tops and not any(isinstance(node, BackwardCFunction) for node in head):
                inputs = [GradientEdge(node, 0) for node in head]
                torch.autograd.backward(list(tops), list(tops.values()), inputs=inputs)
        if not flow:
            return {}
        grads = _grad(flow, player.params, player.path if retain else None)
        return {p: grad for p, grad in zip(player.params, grads, strict=True) if grad is not None}

    def _cross(self, flow: _Flow, region: set[Node], path: set[Node], keep: bool) -> None:
        """Carry the gradients that wait in ``region`` to where they leave it."""
        roots = {edge: flow.pop(edge) for edge in list(flow) if edge[0] in region}
        ends = self.graph.exits(region, path)
        edges = {edge: None for node in region for edge in node.next_functions if edge[0] in ends}

        # What autograd.grad returns has passed the tensors' hooks, which the next stage reruns.
        def leave(node: Node, grads: Sequence[Tensor | None], _: Any) -> None:
            for (child, slot), grad in zip(node.next_functions, grads, strict=True):
                if child in ends and grad is not None:
                    _accumulate(flow, (child, slot), grad.clone() if child.next_functions else grad)

        with ExitStack() as hooks:
            for node in region:
                if not ends.isdisjoint(self.graph.children[node]):
                    hooks.enter_context(node.register_hook(functools.partial(leave, node)))
            if roots:
                _grad(roots, [GradientEdge(*edge) for edge in edges], region if keep else None)  # type: ignore[arg-type]


def _grad(roots: _Flow, targets: Sequence[Any], kept: set[Node] | None) -> Sequence[Tensor | None]:
    """Backpropagate. If ``kept`` names the nodes that will run, they can run again afterwards."""
    with _compat.repeatable(kept or ()):
        return torch.autograd.grad(
            [GradientEdge(*edge) for edge in roots],
            targets,
            list(roots.values()),
            retain_graph=kept is not None,
            allow_unused=True,
        )


def _accumulate(totals: dict[Any, Tensor], key: Any, grad: Tensor) -> None:
    totals[key] = totals[key] + grad if key in totals else grad


@contextmanager
def _without_hooks(params: list[Tensor]) -> Iterator[None]:
    """Take the parameters' hooks off for a block, since the outer backward runs them."""
    held = [(hooks, dict(hooks)) for param in params if (hooks := _compat.gradient_hooks(param))]
    for hooks, _ in held:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, saved in held:
            hooks.update(saved)


class _Stages(NamedTuple):
    """The first parts of one player's pass. The rest may be freed as it runs."""

    forks: set[Node]
    """The nodes by which the loss splits into terms, of which some are the player's alone."""
    kept: set[Node]
    """The nodes that a later player needs, and those that cannot be run apart from them."""
    head: set[Node]
    """Those of them that lie above the needed ones, and may be freed afterwards."""


def _stages(graph: Graph, path: set[Node], later: set[Node]) -> _Stages:
    """Split ``path``, the nodes of one player's pass, around those that ``later`` passes need.

    Autograd runs every node that lies between a root and a target. So the nodes at which a part
    ends must not feed one another, or it would run on into the next.
    """

    def overrun(region: set[Node]) -> set[Node]:
        ends = graph.exits(region, path)
        return graph.below(ends) & graph.above(p for end in ends for p in graph.parents[end])

    common = {node for node in path & later if graph.children[node]}
    leading = graph.above(common) & path
    head = leading - graph.below(common)
    forks = head & graph.above(n for n in head if graph.exits({n}, path) - leading)
    forks = set() if overrun(forks) else forks
    kept = leading - forks
    while extra := overrun(kept) - kept:
        kept |= extra
    return _Stages(forks, kept, head - forks)


def unconnected(name: str) -> str:
    """Word the error for a loss that does not reach its player."""
    return f"the {name} loss does not depend on the {name}'s parameters; remove any detach()"
