"""Leduc poker (Southey et al., 2005) in sequence form.

The deck has two cards of each of three ranks. Each player antes 1 and gets a private card. A round
of betting follows, then a public card, then a second round. A raise is 2 chips in the first round
and 4 in the second, and a round has at most two. A pair wins, and otherwise the higher card.

A *decision* is all that a player knows when it has to act. A *sequence* is a decision with one of
its actions, and number 0 is the empty sequence. A *plan* gives each sequence the probability that
the player's own choices follow it.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

RANKS, ACTIONS = range(3), "fcr"
"""Fold; check or call; raise."""
FEATURES = 3 + 3 + 2 * 4 * 2
"""The private card, the public card, and a call or a raise in each of a round's four turns."""
_RAISES = (2, 4)


class Decision(NamedTuple):
    """What a player knows. ``public`` is None, and there is one round, until the card is turned."""

    private: int
    public: int | None
    rounds: tuple[str, ...]

    def legal(self) -> list[bool]:
        """Say of each action whether it is allowed."""
        raises = self.rounds[-1].count("r")
        return [raises > 0, True, raises < 2]

    def features(self) -> Tensor:
        """Encode the cards and the actions so far as a vector, for a network's input."""
        cards, turns = torch.zeros(2, 3), torch.zeros(2, 4, 2)
        cards[0, self.private] = 1
        if self.public is not None:
            cards[1, self.public] = 1
        for number, actions in enumerate(self.rounds):
            for turn, action in enumerate(actions):
                turns[number, turn, "cr".index(action)] = 1
        return torch.cat([cards.flatten(), turns.flatten()])


class Leduc:
    """The game as tensors. Each list has one entry per player, and a policy one row per decision.

    Attributes:
        decisions: a player's decisions, each listed after those that lead to it.
        parents: the sequence that leads to each decision.
        payoff: the first player wins xᵀ·payoff·y under the plans x and y.
        chances: the probability of the cards that each decision has seen.
    """

    def __init__(self, dtype: torch.dtype = torch.float32, device: torch.device | str = "cpu"):
        tree = _Tree()
        self.decisions = [list(numbers) for numbers in tree.numbers]
        self.parents = [torch.tensor(parents, device=device) for parents in tree.parents]
        self.payoff = tree.payoff.to(device, dtype)
        self.chances = [each.to(device, dtype) for each in tree.chances]
        self.paths = [each.to(device, dtype) for each in tree.paths]
        self.legal = [
            torch.tensor([decision.legal() for decision in own], device=device)
            for own in self.decisions
        ]

    def plan(self, player: int, log_policy: Tensor) -> Tensor:
        """Return the plan of a policy, given as finite log probabilities."""
        plan = (self.paths[player] @ log_policy.flatten()).exp()
        return torch.cat([plan[:1], plan[1:] * self.legal[player].flatten()])

    def bounds(self, player: int) -> Tensor:
        """Return the most that a plan may give each sequence, leaving aside the bound of 1."""
        legal = pad(self.legal[player].flatten(), (1, 0), value=True)
        return torch.where(legal, torch.inf, 0.0).to(self.payoff)

    def inconsistency(self, player: int, plan: Tensor) -> Tensor:
        """Return the errors in the equations that a plan must meet.

        The empty sequence has probability 1, and a decision's actions sum to its parent sequence.
        """
        return torch.cat([plan[:1] - 1, plan[1:].view(-1, 3).sum(1) - plan[self.parents[player]]])

    def consistent(self, player: int, weights: Tensor) -> Tensor:
        """Return the plan that plays each action in proportion to its sequence's weight."""
        shares = (weights[1:].view(-1, 3) + 1e-30) * self.legal[player]
        return self.plan(player, (shares / shares.sum(1, keepdim=True)).log().clamp(min=-1e4))

    def best_response(self, player: int, others_plan: Tensor) -> float:
        """Return the most that ``player`` can expect to win."""
        gains = self.payoff @ others_plan if player == 0 else -others_plan @ self.payoff
        values, parents = gains.tolist(), self.parents[player].tolist()
        for number, decision in reversed(list(enumerate(self.decisions[player]))):
            own = values[1 + 3 * number : 4 + 3 * number]
            values[parents[number]] += max(itertools.compress(own, decision.legal()))
        return values[0]

    def exploitability(self, x: Tensor, y: Tensor) -> float:
        """Return what a best response wins from these plans, in chips, averaged over both seats."""
        return (self.best_response(0, y) + self.best_response(1, x)) / 2


class _Tree:
    """Walks every deal and every line of play once, and numbers the decisions as it meets them."""

    def __init__(self) -> None:
        decisions = 144
        sequences = 1 + 3 * decisions
        self.numbers: list[dict[Decision, int]] = [{}, {}]
        self.parents: list[list[int]] = [[], []]
        self.payoff = torch.zeros(sequences, sequences, dtype=torch.float64)
        self.chances = torch.zeros(2, decisions, dtype=torch.float64)
        self.paths = torch.zeros(2, sequences, 3 * decisions, dtype=torch.float64)
        """Which actions each sequence consists of."""
        for cards in itertools.product(RANKS, RANKS):
            chance = (2 / 6) * (1 if cards[0] == cards[1] else 2) / 5
            self._visit(cards, None, ("",), chance, [0, 0], [1, 1])

    def _visit(
        self,
        cards: tuple[int, int],
        public: int | None,
        rounds: tuple[str, ...],
        chance: float,
        sequences: list[int],
        stakes: list[int],
    ) -> None:
        actions = rounds[-1]
        player, round_is_over = len(actions) % 2, len(actions) > 1 and actions.endswith("c")
        if actions.endswith("f"):  # the player whose turn it would be takes the pot
            won = stakes[1] if player == 0 else -stakes[0]
            self.payoff[sequences[0], sequences[1]] += chance * won
        elif round_is_over and public is not None:
            first, second = ((card == public, card) for card in cards)
            won = stakes[0] * ((first > second) - (first < second))
            self.payoff[sequences[0], sequences[1]] += chance * won
        elif round_is_over:
            for rank in RANKS:
                if left := 2 - cards.count(rank):
                    self._visit(cards, rank, (*rounds, ""), chance * left / 4, sequences, stakes)
        else:
            decision = Decision(cards[player], public, rounds)
            number = self._number(player, decision, sequences[player])
            self.chances[player, number] += chance
            for action in itertools.compress(ACTIONS, decision.legal()):
                after, staked = list(sequences), list(stakes)
                after[player] = 1 + 3 * number + ACTIONS.index(action)
                if action != "f":
                    raised = _RAISES[len(rounds) - 1] if action == "r" else 0
                    staked[player] = max(stakes) + raised
                self._visit(cards, public, (*rounds[:-1], actions + action), chance, after, staked)

    def _number(self, player: int, decision: Decision, parent: int) -> int:
        numbers, paths = self.numbers[player], self.paths[player]
        if decision not in numbers:
            numbers[decision] = len(numbers)
            self.parents[player].append(parent)
            for column in range(3 * numbers[decision], 3 * len(numbers)):
                paths[1 + column] = paths[parent]
                paths[1 + column, column] = 1
        return numbers[decision]
