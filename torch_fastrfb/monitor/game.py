"""``GameMonitor``, which joins the recording, the curves and the verdicts."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_fastrfb import _compat
from torch_fastrfb._checks import flag, number, unknown
from torch_fastrfb.monitor import _internals, curves, forces, paths, reading, verdicts
from torch_fastrfb.monitor.board import Board, layout
from torch_fastrfb.monitor.diagnosis import Diagnosis
from torch_fastrfb.monitor.player import Player
from torch_fastrfb.monitor.scores import Scores
from torch_fastrfb.monitor.watcher import TOTAL, Watcher
from torch_fastrfb.optim import GameOptimizer

FORMAT = 1
"""The version of what :meth:`GameMonitor.state_dict` gives."""
_SCORES_LAST = 256
"""Scores count in the verdicts for this many steps after the last were handed over."""


class GameMonitor:
    """Says what each player of a game is doing, and what to change, under any optimizer.

    It hooks into the optimizers and copies about a thousand coordinates of each player's gradient
    and weights at every step. Training stays the same bit for bit, and the device is waited for
    only when you ask for numbers. With sharded parameters, every rank must ask.

    Args:
        *optimizers: optimizers whose groups name their players, by ``"player"`` or ``"name"``.
            A group without a name belongs to the child of ``model`` that holds its parameters.
        model: a module, or modules by name, from which the parameters get their names.
        per_module: also give the curves of each child module of each player.
        **players: an optimizer for each player, by name.

    Example:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt = torch.optim.Adam(paired_groups(x, y, zero_sum=True), 0.05, (0.0, 0.99))
        >>> monitor = GameMonitor(opt)
        >>> for step in range(400):
        ...     opt.zero_grad()
        ...     (x @ y).backward()
        ...     opt.step()
        >>> monitor.diagnosis()["generator"].verdict
        'cycling'
    """

    def __init__(
        self,
        *optimizers: Optimizer,
        model: nn.Module | Mapping[str, nn.Module] | None = None,
        per_module: bool = False,
        **players: Optimizer,
    ) -> None:
        given: list[tuple[Optimizer, str | None]] = [(_inner(opt), None) for opt in optimizers]
        given += [(_inner(opt), name) for name, opt in players.items()]
        if not given:
            raise ValueError(
                "GameMonitor needs optimizers, as in GameMonitor(generator=g_opt, ...)"
            )
        if len(dict(given)) < len(given):
            raise ValueError(
                "an optimizer was given twice; if it holds several players, name its groups and "
                "pass it once, as in GameMonitor(opt)"
            )
        self._modules = _by_prefix(model)
        in_model: dict[Tensor, str] = {
            param: name
            for prefix, module in self._modules.items()
            for name, param in module.named_parameters(prefix)
        }
        self._names = _names_in_groups([opt for opt, _ in given]) | in_model
        self._per_module = flag("per_module", per_module)
        if per_module and not self._names:
            raise ValueError("per_module needs the parameters' names; pass model= as well")
        self._known: dict[str, Player] = {}
        self._watcher = Watcher(given, in_model, on_step=self._forget)
        self._scores, self._scorer, self._scored_at = Scores(), "discriminator", 0
        self._asked_at = self._news_since = 0
        self._boards: WeakKeyDictionary[Any, Board] = WeakKeyDictionary()

    @property
    def steps(self) -> int:
        """The steps that all the optimizers have taken under this monitor."""
        return self._watcher.clock

    @property
    def players(self) -> list[str]:
        """The players' names."""
        return list(self._watcher.players)

    def record_scores(self, real: Tensor, fake: Tensor, player: str = "discriminator") -> None:
        """Hand over the scores that ``player`` gave to a batch of real and of generated data.

        A higher score must mean "more real". Pass logits, for the share of positive ones to mean
        anything. With the scores, a discriminator that has won is told from a game that is solved.
        """
        if player not in self._watcher.players:
            problem = unknown("player", player, self._watcher.players)
            raise ValueError(f"{problem}. Say whose scores these are, with player=")
        if not _internals.MEASURING.get():
            self._scores.add(real, fake)
            self._scorer, self._scored_at = player, self.steps

    def metrics(self, window: bool = True) -> dict[str, float]:
        """Return the curves' present values by tag, such as ``"velocity/generator"``.

        A player who has not stepped since the last call is left out, and once it is idle it has a
        velocity of 0 alone. Calling again before any step gives the same answer.

        Args:
            window: False leaves out the curves that are taken over many steps, which cost the most.
        """
        if self.steps > self._asked_at:
            self._news_since, self._asked_at = self._asked_at, self.steps
        last_step = curves.LastStep(self._watcher.optimizers)
        found: dict[str, float] = {}
        parts = defaultdict(list)
        for name, player in self._players().items():
            if player.idle:
                found[f"{curves.VELOCITY}/{name}"] = 0.0
                continue
            values = last_step.of_player(player)
            values |= curves.of_reading(player.reading) if window else {}
            for quantity in values.keys() & curves.NORMS if player.in_play else ():
                parts[quantity].append(values[quantity])
            if player.last_turn <= self._news_since:
                continue
            found |= _tagged(values, name)
            for child, tensors in player.modules().items() if self._per_module else ():
                values = last_step.of_tensors(player, tensors)
                values |= curves.of_reading(player.reading_of(tensors)) if window else {}
                found |= _tagged(values, f"{name}/{child}")
        found |= _tagged(
            {quantity: curves.total(norms) for quantity, norms in parts.items()}, TOTAL
        )
        if self._scored_at >= self._news_since and (scores := self._scores.summary()):
            found |= {f"{curves.SCORES}/{key}": value for key, value in scores._asdict().items()}
        return dict(sorted(found.items()))

    def diagnosis(self) -> Diagnosis:
        """Return each player's verdict, with its evidence and a remedy."""
        recent = self.steps - self._scored_at <= _SCORES_LAST
        scores = self._scores.summary() if recent else None
        return verdicts.judge(self._observations(), scores, self._scorer)

    def paths(self) -> dict[str, Tensor]:
        """Return each player's recent path in the plane in which it moves most, as (steps, 2)."""
        return {
            name: paths.projected(player.history, verdicts.cycle_period(player.reading))
            for name, player in self._players().items()
            if player.history is not None and player.reading is not None
        }

    def growth(self) -> dict[str, list[float]]:
        """Return how each player's sums of 1, 2, 4, … gradients grow, on which its verdict rests.

        Each value is a sum's mean square, as a multiple of what independent noise would give.
        """
        readings = {name: player.reading for name, player in self._players().items()}
        return {name: list(each.growth) for name, each in readings.items() if each is not None}

    def write(
        self,
        writer: Any,
        step: int,
        scalars: bool = True,
        sections: Mapping[str, Any] | None = None,
    ) -> None:
        """Give a TensorBoard ``SummaryWriter`` the curves, their layout, the diagnosis and paths.

        Args:
            writer: it gets the layout once, and the diagnosis whenever that changes.
            step: the place on TensorBoard's axis.
            scalars: False leaves out the curves, for a loop that logs :meth:`metrics` itself.
            sections: a layout of your own, as ``add_custom_scalars`` takes it. A run can have only
                one, so the monitor's is added to it.
        """
        for tag, value in self.metrics().items() if scalars else ():
            writer.add_scalar(tag, value, step)
        if writer not in self._boards:
            self._boards[writer] = Board()
            writer.add_custom_scalars(layout(self.players, sections or {}))
        self._boards[writer].show(writer, step, self.diagnosis(), self.steps, self.paths)

    def game_loss(self, **losses: Tensor) -> Tensor:
        """Return a scalar whose backward gives each named player the gradient of its own loss."""
        players = self._players()
        for name in losses.keys() - players.keys():
            raise ValueError(unknown("player", name, players))
        return _internals.route(losses, {name: players[name].all_params for name in losses})

    def exact_residuals(
        self, closure: Callable[[], Any], loss_scale: float = 1.0
    ) -> dict[str, float]:
        """Measure the tangent residual at the iterate, and return it by tag.

        Gradients, module buffers and the random state are left as they were. If some prox has no
        closed form, the values are upper bounds, under the tag ``tangent_residual_bound``.

        Args:
            closure: runs forward and backward, so that each player gets its own gradient. With a
                loss for each player, it calls ``monitor.game_loss(...).backward()``.
            loss_scale: a factor by which the closure multiplies the losses.
        """
        number("loss_scale", loss_scale, 0)
        optimizers, players = self._watcher.optimizers, self._players()
        norms: dict[Tensor, Tensor] = {}
        with ExitStack() as stack:
            for optimizer in optimizers:
                if isinstance(optimizer, GameOptimizer):
                    stack.enter_context(optimizer.at_iterate())
            params = (param for player in players.values() for param in player.all_params)
            stack.enter_context(_internals.isolated(params, *self._modules.values()))
            closure()
            for opt in optimizers:
                groups = [g | {"weight_decay": forces.l2_penalty(opt, g)} for g in opt.param_groups]
                norms |= _internals.residuals(groups, opt.state, loss_scale)
        sizes = curves.numbers(norms)
        parts = {
            n: [sizes[p] for p in each.all_params if p in sizes] for n, each in players.items()
        }
        exact = all(_internals.is_exact(group) for opt in optimizers for group in opt.param_groups)
        quantity = curves.EXACT if exact else curves.BOUND
        parts[TOTAL] = list(sizes.values())
        return {f"{quantity}/{name}": curves.total(own) for name, own in parts.items() if own}

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been recorded, in a form that loads with ``weights_only=True``."""
        return {
            "format": FORMAT,
            "shapes": self._shapes(),
            "steps": self.steps,
            "asked_at": (self._news_since, self._asked_at),
            "scores": self._scores.state_dict() | {"by": self._scorer, "at": self._scored_at},
            "players": {
                name: [recorder.state_dict() for recorder in recorders]
                for name, recorders in self._watcher.players.items()
            },
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a stored state, or raise ValueError and change nothing if it does not fit."""
        if state.get("format") != FORMAT:
            raise ValueError(
                f"this is no GameMonitor state of format {FORMAT}; if a later torch_fastrfb wrote "
                "it, upgrade"
            )
        if state["shapes"] != self._shapes():
            raise ValueError(
                "this state was recorded for other players or parameters; "
                "build the monitor as it was then, or let it start afresh"
            )
        for name, recorders in self._watcher.players.items():
            for recorder, stored in zip(recorders, state["players"][name], strict=True):
                recorder.load_state_dict(stored, 1 / len(recorders))
        self._scores.load_state_dict(state["scores"])
        self._scorer, self._scored_at = state["scores"]["by"], state["scores"]["at"]
        self._news_since, self._asked_at = state["asked_at"]
        self._watcher.clock = state["steps"]
        self._forget()

    def close(self) -> None:
        """Stop recording, and take the hooks off the optimizers. What was recorded can be read."""
        self._watcher.close()

    def _players(self) -> dict[str, Player]:
        """Return the players as they are now. What is fetched of them is kept until a step."""
        if not self._known:
            players = self._watcher.players.items()
            self._known = {n: Player(r, self._names, self.steps) for n, r in players}
        return self._known

    def _forget(self) -> None:
        self._known = {}

    def _observations(self) -> dict[str, verdicts.Observed]:
        return {name: _observed(player) for name, player in self._players().items()}

    def _shapes(self) -> dict[str, list[list[list[int]]]]:
        return {
            name: [[list(param.shape) for param in recorder.params] for recorder in recorders]
            for name, recorders in self._watcher.players.items()
        }


def _inner(optimizer: Any) -> Optimizer:
    """Return the optimizer inside any wrappers of Lightning's, Fabric's or Accelerate's."""
    while isinstance(inner := _compat.unwrapped(optimizer), Optimizer) and inner is not optimizer:
        optimizer = inner
    if not isinstance(optimizer, Optimizer):
        raise ValueError(
            f"GameMonitor watches optimizers, but got a {type(optimizer).__name__}; pass each by "
            "itself, and the networks as model="
        )
    return optimizer


def _by_prefix(model: nn.Module | Mapping[str, nn.Module] | None) -> Mapping[str, nn.Module]:
    """Return the user's modules, each under what goes before its parameters' names."""
    modules = {"": model} if isinstance(model, nn.Module) else {} if model is None else model
    if not (
        isinstance(modules, Mapping) and all(isinstance(m, nn.Module) for m in modules.values())
    ):
        raise ValueError(f"model must be a module or a dict of modules, got {type(model).__name__}")
    return modules


def _names_in_groups(optimizers: list[Optimizer]) -> dict[Tensor, str]:
    """Return the names that optimizers keep when they are built from ``named_parameters()``."""
    groups = (group for optimizer in optimizers for group in optimizer.param_groups)
    return {
        param: name
        for group in groups
        for param, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }


def _tagged(values: Mapping[str, float], owner: str) -> dict[str, float]:
    return {f"{quantity}/{owner}": value for quantity, value in values.items()}


def _observed(player: Player) -> verdicts.Observed:
    return verdicts.Observed(
        steps=player.steps,
        reading=player.reading,
        idle_for=player.waited if player.idle else 0,
        lr_is_zero=player.lr_is_zero,
        finite=player.last_steps is None or reading.finite(player.last_steps),
        under_minimax=player.under_minimax,
        convergent=player.convergent,
        without_gradient=player.without_gradient(),
        missing_zero_grad=player.missing_zero_grad,
    )
