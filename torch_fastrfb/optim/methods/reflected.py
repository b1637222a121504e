"""``Reflected``, which gives any optimizer the look-ahead."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fastrfb import _compat, _graphs
from torch_fastrfb._checks import flag
from torch_fastrfb.optim._averaging import pickling
from torch_fastrfb.optim._engine import checkpoint, graphs, shards, step
from torch_fastrfb.optim._engine.buckets import Group, Layout, States
from torch_fastrfb.optim._engine.keys import FORMAT, GRADIENT_NORM
from torch_fastrfb.optim.base import GameOptimizer

# Some stored pickles look for these three in this module.
from torch_fastrfb.optim.methods.forward_backward import FRB, PFBF, RFB  # noqa: F401
from torch_fastrfb.optim.methods.look_ahead import (
    ReflectedState,
    ReflectedStep,
    Reflection,
    mean_age,
)
from torch_fastrfb.optim.options import check_group, stored_defaults
from torch_fastrfb.optim.scaling import Scaling
from torch_fastrfb.optim.state import Options
from torch_fastrfb.optim.vector import Vector
from torch_fastrfb.prox.base import Prox, Scalar

_KEY = "reflection"
"""The entry of the inner optimizer's state that holds this one's."""
_OPTIONS = ("horizon", "simultaneous", "reflection")


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class _InnerStep(Scaling):
    """Passes on what it is given, which is the inner optimizer's step in place of a gradient."""

    def apply(
        self, w: Vector, grad: Vector, s: Any, t: Any, proxes: Sequence[Prox] | None
    ) -> tuple[Vector, Sequence[Scalar]]:
        return grad, []


class Reflected(Reflection, GameOptimizer[ReflectedState, ReflectedStep], elementwise=True):
    """Any optimizer, with each gradient taken where it is heading. See :class:`Reflection`.

    The iterate takes the steps that ``optimizer`` makes. The two share their groups and their
    state, so a scheduler may be built on either, and the checkpoints of either load in the other.
    The delay ℓ comes from a group's ``betas`` or ``momentum``.

    Args:
        optimizer: becomes :attr:`inner`. From now on, call ``step()`` on the wrapper alone.
        horizon: about how many steps ahead the gradient is taken.
        simultaneous: as in :class:`ReflectedAdam`.
        reflection: likewise.
        capturable: see :class:`GameOptimizer`. It is on already if ``optimizer`` was built with it,
            which it must be if it has that option.

    Example:
        >>> generator = torch.nn.Linear(2, 3)
        >>> opt = Reflected(torch.optim.AdamW(generator.parameters(), lr=2e-4))
        >>> generator(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
    """

    scaling = _InnerStep()
    takes_prox = False
    inner: Optimizer
    _capturable = False
    state, defaults = _forwarded("state"), _forwarded("defaults")

    def __init__(
        self,
        optimizer: Optimizer,
        horizon: float = 20,
        simultaneous: bool | None = None,
        *,
        reflection: float | str = "auto",
        capturable: bool = False,
    ) -> None:
        self._capturable = flag("capturable", capturable)
        if reason := _unfit(optimizer, capturable):
            raise ValueError(f"Reflected cannot wrap {type(optimizer).__name__}: {reason}")
        own = {"horizon": horizon, "simultaneous": simultaneous, "reflection": reflection}
        own = stored_defaults(type(self), own)
        for place, group in enumerate(optimizer.param_groups):
            self._check(own | group, optimizer.param_groups[:place])
        optimizer.defaults.update(own)
        self.__setstate__({"inner": optimizer})
        self._adopt_state()

    def __getstate__(self) -> dict[str, Any]:
        return {"inner": self.inner, "_capturable": self._capturable} | pickling.entries(
            self._averager
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"

    @property
    def param_groups(self) -> list[Group]:
        """The inner optimizer's groups, however they came there."""
        for group in self.inner.param_groups:
            if "training" not in group:
                group.update(self._completed(group))
        return self.inner.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        self.inner.param_groups = groups

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise ValueError and change nothing if an option is out of range."""
        training = self.training
        self.inner.add_param_group(dict(param_group))
        group = self.inner.param_groups.pop()
        self._check(group, self.param_groups)
        self.param_groups.append(self._completed(group) | {"training": training})

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Do as the inner optimizer does."""
        self.inner.zero_grad(set_to_none)

    @classmethod
    def _lag(cls, options: Options, count: Scalar) -> Scalar:
        beta = float(options["betas"][0] if "betas" in options else options.get("momentum") or 0)
        return mean_age(beta, count) * (beta if options.get("nesterov") else 1)

    @property
    def _states(self) -> States:
        return _Nested(self.inner.state)

    def _options(self, group: Group) -> Group:
        capturable = self._capturable or bool(group.get("capturable"))
        own = {"prox": None, "fused": False, "capturable": capturable}
        return {"maximize": False} | group | own

    def _completed(self, group: Group) -> Group:
        own = {name: self.defaults[name] for name in _OPTIONS if name in self.defaults}
        bookkeeping = {"training": True, "method": self._rule.__name__, "format": FORMAT}
        return own | bookkeeping | group

    def _check(self, group: Group, others: Sequence[Group]) -> None:
        if group.get("prox") is not None:
            raise ValueError("Reflected takes no prox; use Minimax, which does")
        check_group(type(self), self._options(group), [self._options(each) for each in others])

    @torch.no_grad()
    def _adopt_state(self) -> None:
        """Go on from the count of an optimizer that has already run, with nothing to reflect."""
        for group in self.param_groups:
            layout = Layout(self._rule, self._options(group))
            for param in group["params"]:
                state = self.state.get(param, {})
                if _KEY not in state and (count := int(state.get("step", 0))):
                    layout.complete(param, own := self._states[param], moving=True)
                    own.update(step=count, lr=float(group["lr"]) or 1.0, blank=False)
                    own[GRADIENT_NORM] = own["r"].new_full((), torch.inf)
                    if layout.group["capturable"]:
                        graphs.count_on_device(self._rule, param, own)

    @torch.no_grad()
    def _move(self, groups: list[Group]) -> step.Moved:
        """Let the inner optimizer step, take that back, and hand it to the rule."""
        states, batches, paused = self._states, [], []
        for group in groups:
            params = [param for param in group["params"] if param.grad is not None]
            lr = step.rate(group, states)
            if isinstance(lr, Tensor) or lr > 0:
                batches += [_Proposal(group, lr, alike, self.state) for alike in _by_kind(params)]
            else:
                paused += params
        # A step at lr = 0 does not count. The inner optimizer sees it only to create its state,
        # which is dropped again before the first step that does.
        blank = {p for p in paused if not self.state.get(p) or states.get(p, {}).get("blank")}
        hidden = {param: param.grad for param in paused if param not in blank}
        for param in (param for batch in batches for param in batch.params):
            if states.get(param, {}).get("blank"):
                self.state[param].clear()
        try:
            for param in hidden:
                param.grad = None
            self.inner.step()
        finally:
            for param, grad in hidden.items():
                param.grad = grad
            steps = dict(pair for batch in batches for pair in batch.take_back())
        moved = step.take_step(self._rule, groups, states, steps)
        for param in paused:
            states[param].setdefault(GRADIENT_NORM, shards.local(param, param).new_zeros(()))
            states[param]["blank"] = param in blank
        for batch in batches:
            earlier = [states[param].get(GRADIENT_NORM) for param in batch.params]
            for param, norm in zip(batch.params, _graphs.store(earlier, batch.norms), strict=True):
                states[param].update({GRADIENT_NORM: norm, "blank": False})
        return moved

    def _encode(self, packed: dict[str, Any]) -> tuple[dict[str, Any], dict[int, Any]]:
        stored = self.inner.state_dict()
        own = {
            index: dict(state[_KEY]) for index, state in stored["state"].items() if _KEY in state
        }
        stored["state"] = stored["state"] | {i: stored["state"][i] | {_KEY: own[i]} for i in own}
        stored["param_groups"] = [checkpoint.encode_group(g) for g in stored["param_groups"]]
        return stored, own

    def _load(self, stored: dict[str, Any]) -> None:
        checkpoint.check_form(stored)
        groups = [self._completed(group) for group in stored["param_groups"]]
        for group, saved in zip(groups, stored["param_groups"], strict=True):
            if "reflection" not in saved:  # which means 1, whatever the default is
                group.pop("reflection", None)
        if any("method" not in saved for saved in stored["param_groups"]):
            pairs = zip(groups, self.param_groups, strict=False)
            for group, live in pairs:
                group.update({name: live[name] for name in _OPTIONS if name in live})
        for group, live in zip(groups, self.param_groups, strict=False):
            # How a step is run is a property of this process, not of the run.
            group.update(
                {key: live[key] for key in live.keys() & {"capturable", "fused", "foreach"}}
            )
        own = {index: state.get(_KEY) for index, state in stored["state"].items()}
        _, states = checkpoint.decode(
            self._rule,
            {"state": own, "param_groups": [self._options(group) for group in groups]},
            [self._options(group) for group in self.param_groups],
        )
        theirs = {
            index: {name: _copy(value) for name, value in state.items() if name != _KEY}
            for index, state in stored["state"].items()
        }
        live_groups = [self._options(group) for group in self.param_groups]
        self._load_inner(stored | {"state": theirs, "param_groups": groups})
        checkpoint.keep_rates(self.param_groups, live_groups)
        for param, state in states.items():
            self.state[param][_KEY] = state
        self._adopt_state()

    def _load_inner(self, stored: dict[str, Any]) -> None:
        """Load the inner optimizer, and refuse another's state, which torch's loader would take."""
        before = self.state, self.param_groups
        needed = self.defaults.keys() & before[1][0].keys() - {"differentiable", "reflection"}
        try:
            self.inner.load_state_dict(stored)
            missing = {name for group in self.param_groups for name in needed - group.keys()}
        except KeyError as error:
            missing = {str(error)}
        if missing:
            self.state, self.param_groups = before
            raise ValueError(
                f"it lacks {min(missing)}, so it is not {type(self.inner).__name__}'s; load the "
                "model's weights alone to start this method from them"
            )


def _copy(value: Any) -> Any:
    """Copy a tensor, which torch's loader would share with the dict that it is given."""
    return value.clone() if isinstance(value, Tensor) else value


def _unfit(optimizer: object, capturable: bool) -> str | None:
    """Say why an optimizer cannot be wrapped, if it cannot."""
    if not isinstance(optimizer, Optimizer):
        return "pass an optimizer, as in Reflected(torch.optim.Adam(model.parameters()))"
    if isinstance(optimizer, GameOptimizer):
        return "it is already a method for games; use it as it is"
    if _compat.unwrapped(optimizer) is not optimizer:
        return "it is itself a wrapper; wrap the optimizer inside it first"
    if hasattr(optimizer, "consolidate_state_dict"):
        return "its state is spread over the ranks; shard with FSDP2 instead"
    if hasattr(optimizer, "train") and hasattr(optimizer, "eval"):
        return "it already keeps its iterate apart from the parameters; use it as it is"
    counts_on_host = [
        g.get("capturable") is False and not g.get("fused") for g in optimizer.param_groups
    ]
    if capturable and any(counts_on_host):
        return "its step cannot be captured; build it with capturable=True too"
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        return (
            "it evaluates the loss at points of its own choice within a step, and reflection "
            "needs one gradient for each step; use a first-order optimizer"
        )
    return None


class _Nested(Mapping[Tensor, dict[str, Any]]):
    """This wrapper's part of each state. It appears only once the inner optimizer has made its."""

    def __init__(self, state: dict[Tensor, Any]) -> None:
        self.state = state

    def __getitem__(self, param: Tensor) -> dict[str, Any]:
        return self.state[param].setdefault(_KEY, {})

    def get(self, param: Tensor, default: Any = None) -> Any:
        return self.state.get(param, {}).get(_KEY, default)

    def __contains__(self, param: Any) -> bool:
        return self.get(param) is not None

    def __iter__(self) -> Iterator[Tensor]:
        return (param for param, state in self.state.items() if _KEY in state)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _by_kind(params: list[Tensor]) -> list[list[Tensor]]:
    alike = defaultdict(list)
    for param in params:
        alike[param.device, param.dtype].append(param)
    return list(alike.values())


class _Proposal:
    """Parameters of one device and dtype, as they were before the inner optimizer's step."""

    def __init__(self, group: Group, lr: Scalar, params: list[Any], states: States) -> None:
        self.params, self.w = params, Vector([shards.local(param, param) for param in params])
        self.before = self.w.clone()
        grads = (shards.local(param.grad, param) for param in params)
        self.norms = Vector([g.coalesce().values() if g.is_sparse else g for g in grads]).norms()
        decays = group.get("decoupled_weight_decay") and group["weight_decay"]
        self.decay = lr * float(group["weight_decay"]) if decays else None
        self.lr, self.undo = lr, None
        if isinstance(lr, Tensor):
            held = [(p, value) for p in params for value in states.get(p, {}).values()]
            self.undo = graphs.Undo(shards.local(v, p) for p, v in held if isinstance(v, Tensor))

    def take_back(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Undo the step, and return it for each parameter. Decoupled decay is not reflected."""
        step = self.before.minus(self.w)
        self.w.copy_(self.before)  # exactly, or the rounding would count as a write
        if self.decay is not None:
            step.sub_(self.w, self.decay)
        if self.undo is not None and isinstance(self.lr, Tensor):
            self.undo.unless(self.lr > 0)
        return zip(self.params, step.parts, strict=True)
