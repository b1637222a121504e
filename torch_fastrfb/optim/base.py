"""The optimizer protocol, shared by every method."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, overload

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_fastrfb._checks import unknown
from torch_fastrfb.optim import _checkpoint, _metrics, _options, _shards, _stepping, game
from torch_fastrfb.optim._bucket import Bucket, Group, buckets
from torch_fastrfb.optim._isolation import isolated
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.prox.base import ProxLike

T = TypeVar("T")


class GameOptimizer(Rule, Optimizer):
    """The base of every optimizer here: a :class:`Rule` behind the ``torch.optim`` interface.

    One :meth:`step` consumes one gradient and leaves the parameters at the *query point* w,
    where the next gradient is needed. The point that converges is the *iterate* z, which
    :meth:`eval` and :meth:`at_iterate` put in the parameters.

    Every method takes these arguments, and a group may override any but ``params``.

    Args:
        params: tensors or groups. Groups that share a ``"name"`` are one player.
        lr: the step size γ.
        prox: a constraint or penalty, applied to each tensor; see :mod:`torch_fastrfb.prox`.
        maximize: ascend instead of descending.
        fused: compile the step with ``torch.compile``.
    """

    def __init__(self, params: ParamsT, lr: float | Tensor, **common: Any) -> None:
        self._build(params, {"lr": lr}, **common)

    def _build(
        self,
        params: ParamsT,
        own: dict[str, Any],
        /,
        *,
        prox: ProxLike | None = None,
        maximize: bool = False,
        fused: bool | None = False,
        **rest: Any,
    ) -> None:
        """Initialise, with the method's ``own`` defaults beside the common ones."""
        fused = False if fused is None else fused
        defaults = own | {"prox": prox, "maximize": maximize, "fused": fused}
        _options.check_keys(type(self).__name__, rest, defaults, free_form=False)
        _options.check_group(self._rule, defaults | {"params": []}, ())
        Optimizer.__init__(self, params, defaults)

    @property
    def _rule(self) -> type[Rule]:
        # Lightning's wrapper is a subclass made on the fly, which must not change the name.
        return type(getattr(self, "_optimizer", self))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise ValueError and change nothing if an option is out of range."""
        _options.check_keys(self._rule.__name__, param_group, self.defaults, free_form=True)
        super().add_param_group(dict(param_group))
        group = self.param_groups.pop()
        _options.check_group(self._rule, group, self.param_groups)
        group.update(training=self.training, method=self._rule.__name__, format=_checkpoint.FORMAT)
        if self.gradients_per_iteration == 2:
            group["extrapolated"] = False
        self.param_groups.append(group)

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], T]) -> T: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume the gradient in ``.grad``. A closure is called once, and its value returned."""
        if not self.training:
            raise RuntimeError("step() in eval mode: call train() first, or leave at_iterate()")
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        _stepping.step(self._rule, self.param_groups, self.state)
        return loss

    def game_loss(self, **losses: Tensor) -> Tensor:
        """Return a scalar whose backward gives each named player the gradient of its own loss.

        Its value is the sum of the losses. A player left out gets no gradient, so the next step
        skips it. A group with ``maximize=True`` still ascends whatever it is given.
        """
        if not losses:
            raise ValueError("game_loss needs a loss per player, as in game_loss(generator=loss)")
        params = {name: [p for g in self._groups(name) for p in g["params"]] for name in losses}
        return game.route(losses, params)

    @property
    def training(self) -> bool:
        """Whether the parameters hold the query point rather than the iterate."""
        return all(group["training"] for group in self.param_groups)

    def eval(self) -> None:
        """Put the iterate in the parameters."""
        self.train(False)

    @torch.no_grad()
    def train(self, mode: bool = True) -> None:
        """Put the query point in the parameters, or the iterate if ``mode`` is False."""
        for group in self.param_groups:
            if group["training"] == mode:
                continue
            for bucket in self._started([group]):
                bucket.swap()
            group["training"] = bool(mode)
            torch.clear_autocast_cache()
            if any(_shards.is_sharded(param) for param in group["params"]):
                _shards.reshard()

    @contextmanager
    def at_iterate(self) -> Iterator[None]:
        """Hold the iterate in the parameters for the length of a ``with`` block."""
        before = self.training
        self.eval()
        try:
            yield
        finally:
            self.train(before)

    @torch.no_grad()
    def velocity(self, group: str | None = None) -> Tensor:
        """Return ‖z_k − z_{k−1}‖ over all players, or over the one named ``group``."""
        started = self._started(self._groups(group))
        return self._total([norm for bucket in started for norm in _metrics.velocity(bucket)])

    def tangent_residual(
        self, closure: Callable[[], Any] | None = None, group: str | None = None
    ) -> Tensor:
        """Return dist(0, M(z) + F(z)) over all players, or over the one named ``group``.

        With a ``closure`` that runs forward and backward, this is measured at the iterate, and
        gradients, module buffers and torch's random state are left as they were. For a prox
        without a closed form it is an upper bound, and a warning says so.

        Without one it is the free estimate ‖F(w) + ξ‖ from the last gradient, and inf before
        the first.
        """
        groups = self._groups(group)
        if closure is None:
            with torch.no_grad():
                norms = [n for bucket in self._started(groups) for n in _metrics.estimate(bucket)]
            return self._total(norms) if norms else self._total([]) + math.inf
        if not all(map(_metrics.is_exact, groups)):
            warnings.warn(
                "this tangent residual is an upper bound: define the prox's subgradient() to "
                "make it exact",
                stacklevel=2,
            )
        with self.at_iterate(), isolated(p for g in self.param_groups for p in g["params"]):
            closure()
            reached = [(g, p) for g in groups for p in g["params"] if p.grad is not None]
            if not reached:
                raise RuntimeError(
                    f"the closure gave {group or 'the parameters'} no gradient: "
                    "it must call backward() on a loss that reaches them"
                )
            return self._total([_metrics.residual(g, p, self.state) for g, p in reached])

    def state_dict(self) -> dict[str, Any]:
        """Return the whole state, in a form that loads with ``weights_only=True``."""
        stored = super().state_dict()
        stored["param_groups"] = [_checkpoint.encode_group(g) for g in stored["param_groups"]]
        return stored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, mode included, or raise ValueError and change nothing.

        The parameters must hold what they held when it was saved.
        """
        states: dict[Tensor, dict[str, Any]] = {}

        def decode(_: Optimizer, stored: dict[str, Any]) -> dict[str, Any]:
            try:
                groups, decoded = _checkpoint.decode(self._rule, stored, self.param_groups)
            except ValueError as error:
                raise ValueError(f"{self._rule.__name__} cannot load this state: {error}") from None
            states.update(decoded)
            return {"state": {}, "param_groups": groups}

        # The tensors go around torch's loader, which would round them to the parameters' dtype.
        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(lambda o: o.state.update(states), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _groups(self, name: str | None) -> list[Group]:
        groups = [group for group in self.param_groups if name in (None, group.get("name"))]
        if not groups:
            names = [group["name"] for group in self.param_groups if group.get("name")]
            advice = "" if names else '; use paired_groups, or give each group a "name"'
            raise ValueError(unknown("group", name, names) + advice)
        return groups

    def _started(self, groups: list[Group]) -> Iterator[Bucket]:
        for group in groups:
            params = [p for p in group["params"] if self.state.get(p, {}).get("step")]
            yield from buckets(self._rule, group, params, self.state)

    def _total(self, norms: list[Tensor]) -> Tensor:
        first = next(param for group in self.param_groups for param in group["params"])
        return _shards.total(norms, first.device)


class TwoStepOptimizer(GameOptimizer):
    """A method whose iteration takes two gradients, and so two calls of :meth:`step`.

    Its rule keeps the point at which the iteration began in the buffer ``start``.
    """

    gradients_per_iteration = 2

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the first step of an iteration. The next :meth:`step` ends it for every group."""
        if any(bucket.count % 2 for bucket in self._started(self.param_groups)):
            raise RuntimeError("extrapolation() halfway through an iteration: call step() next")
        for group in self.param_groups:
            group["extrapolated"] = False
        loss = self.step(closure)
        for group in self.param_groups:
            group["extrapolated"] = True
        return loss
