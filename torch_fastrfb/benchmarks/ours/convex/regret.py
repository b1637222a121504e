"""CFR+ (Tammelin, 2014), the specialist for two-player games. A matrix game has one decision."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


class Regrets:
    """One player's regrets, a row to a decision. Sequences are numbered as in ``leduc``."""

    def __init__(self, parents: Tensor, legal: Tensor) -> None:
        self.parents, self.legal = parents, legal.double()
        self.regrets, depths = torch.zeros_like(self.legal), [0] * len(parents)
        for number, parent in enumerate(parents.tolist()):
            depths[number] = 1 + depths[(parent - 1) // legal.shape[1]] if parent else 0
        self.levels = [(torch.tensor(depths) == d).nonzero()[:, 0] for d in range(1 + max(depths))]

    def policy(self) -> Tensor:
        """Play each action in proportion to its regret."""
        weights = self.regrets.where(self.regrets.any(1, keepdim=True), self.legal)
        return weights / weights.sum(1, keepdim=True)

    def plan(self) -> Tensor:
        """Return the probability of each sequence."""
        policy, plan = self.policy(), self.legal.new_ones(1 + self.legal.numel())
        for level in self.levels:
            plan[1:].view_as(policy)[level] = plan[self.parents[level], None] * policy[level]
        return plan

    def learn(self, gains: Tensor) -> None:
        """Take in what each sequence wins by itself against the other's plan."""
        policy, values = self.policy(), gains.clone()
        for level in reversed(self.levels):
            actions = values[1:].view_as(policy)[level]
            expected = (actions * policy[level]).sum(1)
            values.index_add_(0, self.parents[level], expected)
            regrets = self.regrets[level] + (actions - expected[:, None]) * self.legal[level]
            self.regrets[level] = regrets.clamp(min=0)


def cfr_plus(payoff: Tensor, players: Sequence[Regrets]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield both average plans after each gradient. The first player wins xᵀ·payoff·y."""
    first, second = players
    x_mean, y_mean, k = first.plan(), second.plan(), 0
    while True:
        k += 1
        first.learn(payoff @ (y := second.plan()))
        second.learn(-(x := first.plan()) @ payoff)
        x_mean, y_mean = x_mean.lerp(x, 2 / (k + 1)), y_mean.lerp(y, 2 / (k + 1))
        yield x_mean, y_mean
