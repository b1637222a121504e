"""The stored form of an optimizer: writing it, and checking it before anything is loaded.

The method and the format version are kept in every group, because ``torch.distributed.checkpoint``
drops any other top-level key.
"""

from typing import Any

from torch import Tensor

from torch_fastrfb.optim._bucket import Group, scalar_dtype, working_dtype
from torch_fastrfb.optim._options import check_group
from torch_fastrfb.optim.rule import Rule
from torch_fastrfb.prox import _stored

FORMAT = 1


def plain(value: Any) -> Any:
    """Turn NumPy scalars, which save but do not load safely, into Python's."""
    if type(value) in (tuple, list):
        return type(value)(plain(item) for item in value)
    return value.tolist() if type(value).__module__ == "numpy" else value


def encode_group(group: Group) -> Group:
    """Return a packed group with nothing but plain data in it."""
    stored = {key: plain(value) for key, value in group.items()}
    if group["prox"] is not None:
        stored["prox"] = _stored.encode(group["prox"])
    return stored


def decode(
    rule: type[Rule], stored: dict[str, Any], live_groups: list[Group]
) -> tuple[list[Group], dict[Tensor, dict[str, Any]]]:
    """Return the groups and a copy of the state, or raise ValueError if they do not fit."""
    if not (isinstance(stored, dict) and {"state", "param_groups"} <= stored.keys()):
        raise ValueError("it is not an optimizer's state_dict(); pass that entry of a checkpoint")
    for saved in stored["param_groups"]:
        if saved.get("method") != rule.__name__:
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
        if missing := live.keys() - saved.keys() & {"lr", "maximize", "prox", "training"}:
            raise ValueError(f"a group lacks {sorted(missing)}")
        if None not in (names := (saved.get("name"), live.get("name"))) and len(set(names)) > 1:
            raise ValueError(f"its group {names[0]!r} would land on {names[1]!r}; keep the order")
        # Whether to compile is a property of this process, not of the run.
        group = live | saved | {"params": live["params"], "fused": live["fused"]}
        if group["prox"] is not None:
            group["prox"] = _stored.decode(group["prox"], live["prox"])
        check_group(rule, group, ())
        for index, param in zip(saved["params"], live["params"], strict=True):
            if stored["state"].get(index):
                states[param] = _decode_state(rule, group, param, stored["state"][index])
        groups.append(group | {"params": saved["params"]})
    return groups, states


def _decode_state(
    rule: type[Rule], group: Group, param: Tensor, saved: dict[str, Any]
) -> dict[str, Any]:
    if missing := {"step", "lr", *rule.points, *rule.differences} - saved.keys():
        raise ValueError(f"a parameter's state lacks {sorted(missing)}")
    scalars = rule.scalars(group)
    state = {"step": int(saved["step"]), "lr": float(saved["lr"])}
    for name, value in saved.items():
        if name in state:
            continue
        if name not in scalars and value.shape != param.shape:
            raise ValueError(
                f"it holds state of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}; build the model as it was when saved"
            )
        dtype = scalar_dtype(param) if name in scalars else working_dtype(param)
        state[name] = value.detach().to(param.device, dtype, copy=True)
    if working_dtype(param) == param.dtype:
        state.pop("master", None)
    elif "master" not in state:
        state["master"] = param.detach().to(working_dtype(param))  # type: ignore[assignment]
    return state
