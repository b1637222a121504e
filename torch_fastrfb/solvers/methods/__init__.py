"""The solvers' methods, by name."""

import inspect
import re
from typing import Any

from torch_fastrfb._checks import canonical, unknown
from torch_fastrfb.optim import GameOptimizer
from torch_fastrfb.optim.base import is_method
from torch_fastrfb.optim.registry import optimizers
from torch_fastrfb.solvers.methods.apd import APD
from torch_fastrfb.solvers.methods.base import Method
from torch_fastrfb.solvers.methods.halpern import RestartedHalpern
from torch_fastrfb.solvers.methods.implicit import FastOGDAFlow, ImplicitFastOGDA
from torch_fastrfb.solvers.methods.nonergodic import NonErgodic
from torch_fastrfb.solvers.methods.primal_dual import ChambollePock, CondatVu, ProjectedPrimalDual
from torch_fastrfb.solvers.methods.rules import RuleMethod, SelfSteppedFastRFB
from torch_fastrfb.solvers.problems.base import Problem
from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle

_METHODS: dict[str, type[Method]] = {
    "apd": APD,
    "chambolle_pock": ChambollePock,
    "condat_vu": CondatVu,
    "projected_primal_dual": ProjectedPrimalDual,
    "nonergodic": NonErgodic,
    "implicit_fast_ogda": ImplicitFastOGDA,
    "fast_ogda_flow": FastOGDAFlow,
}


def build(name: str | type[GameOptimizer], problem: Problem, options: dict[str, Any]) -> Method:
    """Return the method called ``name``, in any case, with its options checked."""
    if not isinstance(name, str) and is_method(name):
        return RuleMethod(problem, name, **options)
    rules = {_snake(label): rule for label, rule in optimizers().items()}
    name = canonical("method", name, ["auto", *rules, *_METHODS])
    if name in rules:
        return RuleMethod(problem, rules[name], **options)
    automatic = RestartedHalpern if isinstance(problem, BilinearSaddle) else SelfSteppedFastRFB
    kind = _METHODS.get(name, automatic)
    known = list(inspect.signature(kind).parameters)[1:]
    for option in options.keys() - known:
        raise ValueError(f"{name}: {unknown('option', option, known)}")
    try:
        return kind(problem, **options)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _snake(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
