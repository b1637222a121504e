"""Reading an autograd graph."""

from collections.abc import Collection, Iterable

from torch import Tensor
from torch.autograd.graph import Node


class Graph:
    """All nodes below some roots. A node's children are those that its backward feeds."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self.children: dict[Node, list[Node]] = {}
        self.parents: dict[Node, list[Node]] = {root: [] for root in roots}
        todo = list(self.parents)
        while todo:
            node = todo.pop()
            self.children[node] = [child for child, _ in node.next_functions if child is not None]
            for child in self.children[node]:
                if child not in self.parents:
                    self.parents[child] = []
                    todo.append(child)
                self.parents[child].append(node)

    def below(self, nodes: Iterable[Node]) -> set[Node]:
        """Return ``nodes`` and all that they feed."""
        return _closure(nodes, self.children)

    def above(self, nodes: Iterable[Node]) -> set[Node]:
        """Return ``nodes`` and all that feed them."""
        return _closure((node for node in nodes if node in self.parents), self.parents)

    def leaves(self, roots: Iterable[Node] | None = None) -> set[Tensor]:
        """Return the tensors in which gradients from ``roots``, or from anywhere, would end."""
        nodes = self.children if roots is None else self.below(roots)
        return {node.variable for node in nodes if hasattr(node, "variable")}

    def exits(self, region: Collection[Node], path: Collection[Node]) -> set[Node]:
        """Return the nodes of ``path`` that ``region`` feeds directly, its own aside."""
        fed = (child for node in region for child in self.children[node])
        return {child for child in fed if child in path and child not in region}


def _closure(nodes: Iterable[Node], neighbours: dict[Node, list[Node]]) -> set[Node]:
    found = set(nodes)
    todo = list(found)
    while todo:
        for other in neighbours[todo.pop()]:
            if other not in found:
                found.add(other)
                todo.append(other)
    return found
