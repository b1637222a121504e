"""The stored form of an optimizer: writing it, and checking it before anything is loaded."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fastrfb.optim._engine import graphs, keys, migrations
from torch_fastrfb.optim._engine.buckets import Group, Layout
from torch_fastrfb.optim._engine.driver import scalar_dtype, working_dtype
from torch_fastrfb.optim._engine.keys import FORMAT, GRADIENT_NORM
from torch_fastrfb.optim.options import check_group
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.optim.state import Field
from torch_fastrfb.prox import _stored


def plain(value: Any) -> Any:
    """Turn NumPy scalars and Hydra's lists, which save but do not load safely, into Python's."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        items = [plain(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    return value.tolist() if type(value).__module__ == "numpy" else value


def encode_group(group: Group) -> Group:
    """Return a packed group with nothing but plain data in it."""
    stored = {key: plain(value) for key, value in group.items()}
    if isinstance(group["lr"], Tensor):
        stored["lr"] = group["lr"].cpu()
    if group.get("prox") is not None:
        stored["prox"] = _stored.encode(group["prox"])
    return stored


def check_form(stored: object) -> None:
    """Raise ValueError unless this could be some optimizer's state."""
    if not (isinstance(stored, dict) and {"state", "param_groups"} <= stored.keys()):
        raise ValueError("it is not an optimizer's state_dict(); pass that entry of a checkpoint")


def decode(
    rule: type[Rule], stored: dict[str, Any], live_groups: list[Group]
) -> tuple[list[Group], dict[Tensor, dict[str, Any]]]:
    """Return the groups and a copy of the state, or raise ValueError if they do not fit."""
    check_form(stored)
    if migrations.continues_adam(rule, stored):
        stored = migrations.from_adam(rule, stored, [*map(encode_group, live_groups)])
    for saved in stored["param_groups"]:
        if saved.get("method") not in _names(rule):
            raise ValueError(
                f"it was saved by {saved.get('method', 'an optimizer of another library')}; "
                "load the model's weights alone to start this method from them"
            )
        if saved.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"its format is {saved.get('format')} and this release reads up to {FORMAT}; "
                "upgrade torch_fastrfb"
            )
    saved_sizes = [len(group["params"]) for group in stored["param_groups"]]
    live_sizes = [len(group["params"]) for group in live_groups]
    if saved_sizes != live_sizes:
        raise ValueError(f"its groups hold {saved_sizes} tensors, but these hold {live_sizes}")

    groups, states = [], {}
    for saved, live in zip(stored["param_groups"], live_groups, strict=True):
        needed = live.keys() & {"lr", "maximize", "prox", "training"}
        if missing := needed - saved.keys():
            raise ValueError(f"a group lacks {sorted(missing)}")
        its_name, own_name = saved.get("name"), live.get("name")
        if its_name is not None and own_name is not None and its_name != own_name:
            raise ValueError(f"its group {its_name!r} would land on {own_name!r}; keep the order")
        # Whether to compile or to capture is a property of this process, not of the run.
        own: Group = {key: live[key] for key in ("params", "fused", "capturable") if key in live}
        own["method"] = rule.__name__
        group = migrations.completed(copy.deepcopy(saved), live) | own
        if group["prox"] is not None:
            group["prox"] = _stored.decode(group["prox"], live["prox"])
        check_group(rule, group, ())
        layout = Layout(rule, group)
        for index, param in zip(saved["params"], live["params"], strict=True):
            if stored["state"].get(index):
                states[param] = state = _decode_state(layout, param, stored["state"][index])
                if group.get("capturable") and state["step"]:
                    graphs.count_on_device(rule, param, state)
        groups.append(group)
    return groups, states


def _names(rule: type[Rule]) -> list[str]:
    """Name a class and the parents whose state it can use, up to the first of this library's."""
    names = []
    for kind in rule.__mro__:
        if issubclass(kind, Rule) and type(kind.scaling) is type(rule.scaling):
            names.append(kind.__name__)
        if kind.__module__.startswith("torch_fastrfb."):
            break
    return names


def _decode_state(layout: Layout, param: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
    """Check one parameter's stored state, and copy it to that parameter's device."""
    declared = layout.rule.state_type.declared.items()
    required = [field.key or name for name, field in declared if field.when is None]
    if missing := {"step", "lr", *required} - saved.keys():
        raise ValueError(f"a parameter's state lacks {sorted(missing)}")
    scalars = [layout.keys[name] for name in layout.scalars]
    state: dict[str, Any] = {"step": int(saved["step"]), "lr": float(saved["lr"])}
    saved = dict(saved)
    migrations.compact(saved, layout.group)
    for name, value in saved.items():
        if name in state or not isinstance(value, Tensor):
            state.setdefault(name, value)
            continue
        if name == GRADIENT_NORM or keys.is_buffer(name):
            state[name] = value.detach().to(param.device, copy=True)
            continue
        shape, field = param.shape, layout.rule.scaling.state_type.declared.get(name)
        if field is not None and field.source:
            shape = _derived_shape(field, shape)
        if name not in scalars and value.shape != shape:
            raise ValueError(
                f"it holds state of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}; build the model as it was when saved"
            )
        if name in scalars:
            dtype = scalar_dtype(param)
        else:
            dtype = param.dtype if name == keys.LIVE else working_dtype(param)
        state[name] = value.detach().to(param.device, dtype, copy=True)
    if working_dtype(param) == param.dtype:
        state.pop("master", None)
    elif "master" not in state:
        state["master"] = param.detach().to(working_dtype(param))
    return state


@functools.cache
def _derived_shape(field: Field, shape: torch.Size) -> torch.Size:
    return field.make(torch.empty(shape, device="cpu")).shape


def keep_rates(groups: list[Group], live_groups: list[Group]) -> None:
    """Load each capturable group's lr into the user's own tensor, through which it is changed."""
    taken: dict[int, float] = {}
    for group, live in zip(groups, live_groups, strict=True):
        own, lr = live["lr"], float(group["lr"])
        if not isinstance(own, Tensor):
            group["lr"] = lr
        elif live.get("capturable"):
            shared_with_another_rate = taken.setdefault(id(own), lr) != lr
            group["lr"] = (own.clone() if shared_with_another_rate else own).fill_(lr)


def keep_proxes(groups: list[Group], live_groups: list[Group]) -> None:
    """Load each built-in prox into the user's own object, through which it may be annealed."""
    taken: dict[int, Group] = {}
    for group, live in zip(groups, live_groups, strict=True):
        loaded, own = group["prox"], live["prox"]
        if own is not None and type(own) is type(loaded):
            first = taken.setdefault(id(own), group)
            if first is group:
                _stored.load_into(own, loaded)
            if first is group or _stored.equal(own, loaded):
                group["prox"] = own
