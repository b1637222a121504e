"""The optimizer protocol, shared by every method."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self, TypeGuard, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from torch_fastrfb import _compat
from torch_fastrfb._checks import flag, number
from torch_fastrfb._interrupts import uninterrupted
from torch_fastrfb.optim import game
from torch_fastrfb.optim._averaging import attachment, pickling
from torch_fastrfb.optim._averaging.averager import Averager
from torch_fastrfb.optim._averaging.parameters import Parameters, Since
from torch_fastrfb.optim._engine import checkpoint, graphs, iterates, metrics, migrations, shards
from torch_fastrfb.optim._engine.buckets import Bucket, Group, States, started
from torch_fastrfb.optim._engine.keys import FORMAT, TALLY
from torch_fastrfb.optim._engine.step import Moved, pass_on_complaint, refresh_if_due, take_step
from torch_fastrfb.optim._game_loss import routing
from torch_fastrfb.optim._isolation import isolated
from torch_fastrfb.optim.options import (
    check_group,
    check_keys,
    own_options,
    show_in_signature,
    stored_defaults,
)
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import S, T
from torch_fastrfb.prox.base import ProxLike

R = TypeVar("R")


class GameOptimizer(Rule[S, T], Optimizer):
    """The base of every optimizer here: a :class:`Rule` behind the ``torch.optim`` interface.

    One :meth:`step` consumes one gradient and leaves the parameters at the *live weights* w, the
    point where the next gradient is needed, which the formulas call the query point. The point that
    converges is the *iterate* z, which :meth:`eval` and :meth:`at_iterate` put in the parameters.

    Every method takes these arguments, and a group may override any but ``params``.

    Args:
        params: tensors or groups. A group belongs to the player in its ``"player"``, or else in
            its ``"name"``.
        lr: the step size γ.
        prox: a constraint or penalty, applied to each tensor; see :mod:`torch_fastrfb.prox`.
        maximize: ascend instead of descending.
        fused: compile the step with ``torch.compile``.
        capturable: keep step counts on the parameters' device, so that a CUDA graph can replay
            the step. ``lr`` may then be a tensor on that device.
        feasible: take each gradient inside the prox's constraint, at the look-ahead's projection.
            False is the papers' setting, in which the look-ahead may evaluate the loss outside.
        **options: those of the method's ``scaling``, and the method's own. A constructor names its
            own in its signature, and passes them on to this one with all the rest.
    """

    _continues_adam: ClassVar[bool] = False
    """Whether its iterate can go on from a checkpoint of torch's Adam."""
    _always_stored: ClassVar[tuple[str, ...]] = ()
    """Keys that are optional for other methods, but that each checkpoint of this one holds."""
    _rule: type[Rule]
    """This optimizer's class, which ``type(self)`` is not within Lightning's wrapper."""
    _averager: Averager
    _partial: bool
    """Whether other ranks hold the state of the rest of the model."""

    def __init_subclass__(cls, elementwise: bool = False) -> None:
        super().__init_subclass__(elementwise)
        if "__init__" in vars(cls):
            show_in_signature(cls.__init__, GameOptimizer.__init__)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        prox: ProxLike | None = None,
        maximize: bool = False,
        fused: bool | None = False,
        capturable: bool = False,
        feasible: bool = True,
        **options: Any,
    ) -> None:
        named = own_options(type(self)) - self.scaling.options().keys()
        own = {name: options.pop(name) for name in list(options) if name in named}
        self._build(
            params, {"lr": lr} | own, prox, maximize, fused, capturable, feasible, **options
        )

    def _build(
        self,
        params: ParamsT,
        own: dict[str, Any],
        /,
        prox: ProxLike | None = None,
        maximize: bool = False,
        fused: bool | None = False,
        capturable: bool = False,
        feasible: bool = True,
        **rest: Any,
    ) -> None:
        """Check the method's ``own`` defaults and all the others, and add the groups."""
        self._start()
        scaling = {key: rest.get(key, value) for key, value in self.scaling.options().items()}
        defaults = scaling | own | {"prox": prox, "maximize": maximize, "feasible": feasible}
        for name, value in (("fused", fused), ("capturable", capturable)):
            defaults[name] = False if value is None else value  # torch's optimizers take None
        check_keys(self._rule, rest, defaults, free_form=False)
        defaults = stored_defaults(self._rule, defaults)
        checked: Group = defaults | {"params": []}
        check_group(self._rule, checked, ())
        defaults |= {key: checked[key] for key in defaults.keys() & scaling.keys()}
        Optimizer.__init__(self, params, defaults)

    def _start(self) -> None:
        """Set up what is not stored, for a new optimizer or an unpickled one."""
        self._rule, self._partial = type(self), False
        parameters = Parameters(lambda: self.param_groups, lambda: self._states, self._started)
        self._averager = Averager(parameters)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            shards.watch_zero_redundancy()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise ValueError and change nothing if an option is out of range."""
        check_keys(self._rule, param_group, self.defaults, free_form=True)
        super().add_param_group(dict(param_group))
        group = self.param_groups.pop()
        check_group(self._rule, group, self.param_groups)
        if group["prox"] is None and "feasible" not in (*param_group, *self._always_stored):
            group.pop("feasible", None)  # earlier formats lack it, so it comes with a prox only
        group.update(training=self.training, method=self._rule.__name__, format=FORMAT)
        if self.gradients_per_iteration == 2:
            group["extrapolated"] = False
        self.param_groups.append(group)

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], R]) -> R: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume the gradient in ``.grad``. A closure is called once, and its value returned."""
        if not self.training:
            raise RuntimeError("step() in eval mode: call train() first, or leave at_iterate()")
        averaging = attachment.EVERYONE or self._averager.parameters.since is not Since.NOTHING
        if averaging:
            self._averager.before_step()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._consume_gradient()
        return loss

    @_compat.never_compiled  # a user's torch.compile would trace this anew for every step count
    def _consume_gradient(self) -> None:
        groups = [self._options(group) for group in self.param_groups]
        if _compat.recording():
            graphs.check(self._rule, groups, self._states)
        with uninterrupted():
            self._finish_loading(groups)
            moved = self._move(groups)
            if attachment.EVERYONE:
                self._averager.after_step(moved)

    def _move(self, groups: list[Group]) -> Moved:
        return take_step(self._rule, groups, self.state)

    def refresh(self) -> None:
        """Do the work that a captured step leaves out. Call it after each replay of a graph.

        Only SOAP has such work: the renewal of its directions, when that is due. It waits for the
        device to learn the step count, so it may also be called after every twentieth replay.
        """
        for bucket in self._counted():
            refresh_if_due(bucket)

    def _counted(self) -> list[Bucket]:
        """Return the capturable buckets whose scaling refreshes, with their counts read."""
        states = [state for state in self._states.values() if TALLY in state]
        if not (states and self.scaling._refreshes):
            return []
        graphs.read_counts(self._rule, states)
        return [bucket for bucket in self._started(self.param_groups) if bucket.tally is not None]

    def keep_average(self, model: nn.Module, *, decay: float | None = None) -> Self:
        """Keep an average of the model's iterates, and return this optimizer.

        Read it with :func:`averaged_copy` or :meth:`at_average`. It is stored in the optimizer's
        state. The model is left alone: its ``state_dict()``, pickles and copies hold the live
        weights, and it trains as it would without an average.

        The average covers about the last eighth of the run. BatchNorm's statistics and spectral
        norm's vectors are measured for it.

        Args:
            model: a module with parameters that this optimizer trains.
            decay: limit the average's length to that of an exponential one with this decay.
        """
        self._refuse_partial()
        decay = None if decay is None else number("decay", decay, 0, 1)
        self._averager.attach(model, attachment.Settings(redirects=False, decay=decay))
        return self

    def attach(self, model: nn.Module, average: bool = True, *, on_eval: bool = False) -> Self:
        """Do :meth:`keep_average`, and make the model's ``state_dict()`` and pickles give it.

        This is for a trainer whose saving you cannot edit. Saving the model and the optimizer as
        usual resumes exactly, whichever is loaded first.

        Args:
            model: a module with parameters that this optimizer trains.
            average: if False, give the iterate itself.
            on_eval: let ``model.eval()`` put those weights in the model until ``model.train()``,
                so that a script's own validation scores what it saves.
        """
        self._refuse_partial()
        settings = attachment.Settings(flag("average", average), flag("on_eval", on_eval))
        self._averager.attach(model, settings)
        return self

    def detach(self, model: nn.Module) -> None:
        """Leave the average in ``model``, and stop keeping it."""
        self._averager.detach(model)

    @contextmanager
    def at_average(self) -> Iterator[None]:
        """Hold the average in each model that has one, for the length of a ``with`` block.

        The models are given copies of their tensors, so a ``state_dict()``, an export or a trace
        that is made within the block keeps the average after it.
        """
        with self._averager.shown():
            yield

    def game_loss(self, **losses: Tensor) -> Tensor:
        """Return a scalar whose backward gives each named player the gradient of its own loss.

        Its value is the sum of the losses. A player left out gets no gradient, so the next step
        skips it. A group with ``maximize=True`` still ascends whatever it is given.
        """
        if not losses:
            raise ValueError("game_loss needs a loss per player, as in game_loss(generator=loss)")
        params = {name: game.parameters_of(self.param_groups, name) for name in losses}
        return routing.route(losses, params)

    @property
    def training(self) -> bool:
        """Whether the parameters hold the live weights rather than the iterate."""
        return all(group["training"] for group in self.param_groups)

    def eval(self) -> None:
        """Put the iterate in the parameters."""
        self.train(False)

    def train(self, mode: bool = True) -> None:
        """Put the live weights in the parameters, or the iterate if ``mode`` is False."""
        for group in self.param_groups:
            if group["training"] == mode:
                continue
            self._refuse_partial()
            # A buffer made in inference mode could never be updated.
            with torch.inference_mode(False), torch.no_grad(), uninterrupted():
                for bucket in self._started([group]):
                    iterates.switch(bucket, mode)
                group["training"] = bool(mode)
                shards.forget_copies(group["params"])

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
    def iterates(self, group: str | None = None) -> dict[Tensor, Tensor]:
        """Return each parameter's iterate without a swap, as for a moving average.

        The tensors may alias the parameters or the state: read them before the next step.
        """
        groups = self._groups(group)
        found = {param: param.detach() for each in groups for param in each["params"]}
        for bucket in self._started(groups):
            parts = iterates.iterate(bucket).parts
            found |= {p: shards.join(z, p) for p, z in zip(bucket.params, parts, strict=True)}
        return found

    def velocity(self, group: str | None = None) -> Tensor:
        """Return ‖z_k − z_{k−1}‖ over all players, or over the one named ``group``."""
        return self._total(self._last_norms(group, metrics.VELOCITY)[metrics.VELOCITY])

    def tangent_residual(
        self, closure: Callable[[], Any] | None = None, group: str | None = None
    ) -> Tensor:
        """Return dist(0, M(z) + F(z)) over all players, or over the one named ``group``.

        With a ``closure`` that runs forward and backward, this is measured at the iterate, and
        gradients, module buffers and the random state are left as they were. For a prox
        without a closed form it is an upper bound, and a warning says so.

        Without one it is the free estimate ‖F(w) + ξ‖ from the last gradient, and inf before
        the first.
        """
        groups = self._groups(group)
        if closure is None:
            norms = self._last_norms(group, metrics.ESTIMATE)[metrics.ESTIMATE]
            return self._total(norms) if norms else self._total({}) + math.inf
        if not all(map(metrics.is_exact, groups)):
            warnings.warn(
                "this tangent residual is an upper bound: define the prox's subgradient() to "
                "make it exact",
                stacklevel=2,
            )
        with self.at_iterate(), isolated(p for g in self.param_groups for p in g["params"]):
            closure()
            if not (norms := metrics.residuals(groups, self._states)):
                raise RuntimeError(
                    f"the closure gave {group or 'the parameters'} no gradient: "
                    "it must call backward() on a loss that reaches them"
                )
            return self._total(norms)

    def parameter_metrics(self, group: str | None = None) -> dict[str, dict[Tensor, Tensor]]:
        """Return ``"velocity"`` and ``"tangent_residual_estimate"``, each as a norm by parameter.

        Parameters that have not taken a step are left out.
        """
        return self._last_norms(group, metrics.ESTIMATE, metrics.VELOCITY)

    def adapted(self, group: str | None = None) -> dict[str, Tensor]:
        """Return what the method has set by itself for the first player, or for the one named.

        That is ``"reflection"`` under ``reflection="auto"``, and ``"step_size"`` for a ``FastRFB``
        without lr, which here waits for the device and raises if its gradients are noisy. Before a
        step it is empty.
        """
        return next(iter(self._adapted_by_parameter(group).values()), {})

    def _adapted_by_parameter(self, group: str | None = None) -> dict[Tensor, dict[str, Tensor]]:
        found: dict[Tensor, dict[str, Tensor]] = {}
        for bucket in self._started(self._groups(group)):
            if (tuner := bucket.layout.tuner) and not bucket.frozen:
                pass_on_complaint(tuner, s := bucket.state())
                values = tuner.report(s, bucket.last_step())
                found |= dict.fromkeys(bucket.params, values)
        return found

    def state_dict(self) -> dict[str, Any]:
        """Return the whole state, in a form that loads with ``weights_only=True``."""

        def encode(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            stored, own = self._encode(packed)
            graphs.count_on_host(self._rule, list(own.values()))
            pairs = zip(self.param_groups, stored["param_groups"], strict=True)
            places = [zip(live["params"], saved["params"], strict=True) for live, saved in pairs]
            self._averager.export({p: own[i] for place in places for p, i in place if i in own})
            return stored

        for bucket in self._counted():
            graphs.warn_if_not_refreshed(bucket)
        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def _encode(self, packed: dict[str, Any]) -> tuple[dict[str, Any], dict[int, Any]]:
        """Return what to store, and within it the rule's state for each parameter."""
        states = {index: dict(state) for index, state in packed["state"].items()}
        groups = [checkpoint.encode_group(group) for group in packed["param_groups"]]
        for group in groups:
            group.pop("capturable", None)
        return {"state": states, "param_groups": groups}, states

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, mode included, or raise ValueError and change nothing.

        By the next use, the model must have loaded what it saved at the same time.
        """
        self._averager.refuse_while_showing("loading")
        loaded: list[Any] = []

        def load(_: Optimizer, stored: dict[str, Any]) -> dict[str, Any]:
            try:
                self._load(stored)
            except ValueError as error:
                raise ValueError(f"{self._rule.__name__} cannot load this state: {error}") from None
            loaded[:] = self.state, self.param_groups
            stubs = [{"params": group["params"]} for group in stored["param_groups"]]
            return {"state": {}, "param_groups": stubs}

        def restore(_: Optimizer) -> None:
            self.state, self.param_groups = loaded
            migrations.on_load(self.param_groups, self.state)
            self._averager.loaded()

        # The state goes around torch's loader, which would round it to the parameters' dtype.
        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(load),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _load(self, stored: dict[str, Any]) -> None:
        groups, states = checkpoint.decode(self._rule, stored, self.param_groups)
        checkpoint.keep_proxes(groups, self.param_groups)
        checkpoint.keep_rates(groups, self.param_groups)
        self.state, self.param_groups = defaultdict(dict, states), groups

    @property
    def _states(self) -> States:
        """The rule's state for each parameter."""
        return self.state

    def _options(self, group: Group) -> Group:
        """Return a group as the rule reads it."""
        if group["prox"] is not None and self.defaults.get("feasible"):
            group.setdefault("feasible", True)
        return group

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | pickling.entries(self._averager)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickling.without_entries(state))
        if not hasattr(self, "_averager"):  # torch also calls this when it loads a state_dict()
            self._start()
            migrations.on_unpickling(self._rule, self.defaults, self.param_groups, self._states)
            migrations.on_load(self.param_groups, self.state)
            pickling.resume(self._averager, state)

    def _holds_a_part(self) -> None:
        """Take note that ZeroRedundancyOptimizer steps this optimizer, or refuse that."""
        self._partial = True
        if any(group.get("finds_step") for group in self.param_groups):
            raise ValueError(
                "FastRFB needs all parameters to find its steps, and ZeroRedundancyOptimizer gives "
                "each rank a part; pass lr, or shard with FSDP2 instead"
            )
        if self._averager.attachments:
            self._refuse_partial()

    def _finish_loading(self, groups: list[Group]) -> None:
        """Complete the load of a state in the one format whose migration needs the parameters."""
        for group in groups:
            if group["format"] == 1:
                migrations.finish_format_1(self._rule, group, self._states)

    def _refuse_partial(self) -> None:
        if self._partial:
            raise RuntimeError(
                "ZeroRedundancyOptimizer leaves each rank a part of the state, and overwrites its "
                "mode, so only the live weights can be used; shard with FSDP2 instead"
            )

    def _groups(self, name: str | None) -> list[Group]:
        return game.groups_of(self.param_groups, name)

    def _started(self, groups: list[Group], among: list[Tensor] | None = None) -> list[Bucket]:
        """Return the buckets of some groups, or of the parameters ``among`` one group's."""
        groups, states = [self._options(group) for group in groups], self._states
        self._finish_loading(groups)
        return [bucket for group in groups for bucket in started(self._rule, group, states, among)]

    def _last_norms(self, group: str | None, *quantities: str) -> dict[str, metrics.Norms]:
        return metrics.last_norms(self._started(self._groups(group)), *quantities)

    def _total(self, norms: metrics.Norms) -> Tensor:
        first = next(param for group in self.param_groups for param in group["params"])
        return shards.total(norms.values(), first.device)


class TwoStepOptimizer(GameOptimizer[S, T]):
    """A method whose iteration takes two gradients, and so two calls of :meth:`step`.

    Its rule keeps the point at which the iteration began in the buffer ``start``.
    """

    gradients_per_iteration = 2

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the first step of an iteration. The next :meth:`step` ends it for every group.

        As in Gidel's and Cooper's optimizers, the iteration's start is fixed here. So clipping
        the parameters before that step projects the look-ahead point, and moves nothing else.
        """
        if any(bucket.halfway for bucket in self._started(self.param_groups)):
            raise RuntimeError("extrapolation() halfway through an iteration: call step() next")
        for group in self.param_groups:
            group["extrapolated"] = False
        loss = self.step(closure)
        with torch.no_grad():
            for bucket in self._started(self.param_groups):
                if bucket.halfway:
                    iterates.fix_start(bucket)
        for group in self.param_groups:
            group["extrapolated"] = True
        return loss


def is_method(value: object) -> TypeGuard[type[GameOptimizer]]:
    """Whether ``value`` is an optimizer class of this library's kind, a user's own included."""
    return isinstance(value, type) and GameOptimizer in value.__mro__[1:]
