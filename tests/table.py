"""One row per optimizer. Every contract test runs on every row."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

import torch_fastrfb as lib
from tests import formulas as f
from torch_fastrfb.optim import scalar
from torch_fastrfb.optim.methods.step_search import SearchState, StepSearch


@dataclass
class Row:
    kind: type
    formula: Callable
    options: dict = field(default_factory=dict)
    label: str = ""

    def __str__(self):
        return self.kind.__name__ + self.label

    def __call__(self, params, lr=0.05, **options):
        return self.kind(params, lr=lr, **self.strength | self.options | options)

    @property
    def strength(self):
        """The Reflected family's rows have a fixed one. Minimax's row covers "auto"."""
        return {"reflection": 1} if self.formula in (f.reflected_adam, f.reflected_soap) else {}

    @property
    def scaled(self):
        return "betas" in self.options

    @property
    def wraps(self):
        return issubclass(self.kind, lib.Reflected)

    @property
    def whitens(self):
        return self.kind in (lib.ReflectedSOAP, lib.Minimax)

    @property
    def anchored(self):
        return self.formula in (f.arg, f.peag, f.eag, f.nesterov_eag, f.halpern_ogda)

    @property
    def adaptive(self):
        """Whether one norm over all parameters steers the rule."""
        return self.kind is FindsItsStep or self.formula in (
            f.golden_ratio,
            f.restarted_fast_rfb,
            f.minimax,
        )


class AroundAdam(lib.Reflected):
    """``Reflected(Adam(...))``, built from parameters as the other rows are."""

    def __init__(
        self, params, lr=1e-3, horizon=20, simultaneous=None, prox=None, reflection=1, **adam
    ):
        adam |= {"foreach": True, "betas": tuple(map(float, adam.get("betas", (0.5, 0.99))))}
        capturable = adam.pop("capturable", False)
        if capturable:  # the one form of torch's Adam that keeps its count in a tensor on a CPU too
            adam |= {"fused": True, "foreach": False, "capturable": False}
        inner = torch.optim.Adam(params, lr if capturable else float(lr), **adam)
        super().__init__(inner, horizon, simultaneous, reflection=reflection, capturable=capturable)


class Hurried(SearchState):
    total: torch.Tensor = scalar(1.0, key="capped_for")
    steepest: torch.Tensor = scalar(1e15)
    pause: torch.Tensor = scalar(2.0, key="rescale")


class HurriedSearch(StepSearch):
    state_type = Hurried

    def complaint(self, s):
        return None


class FindsItsStep(lib.FastRFB, elementwise=True):
    """``FastRFB`` without an lr. It skips the opening, so that a short test sees it move, and
    takes the noise of a test's minibatches for rounding."""

    tuners = (HurriedSearch(when="finds_step"),)

    def __init__(self, params, lr=0.05, **options):
        super().__init__(params, **options)
        for group in (self.defaults, *self.param_groups):
            group["lr"] = lr


METHODS = [
    Row(lib.FastRFB, f.fast_rfb),
    Row(lib.FastOGDA, f.fast_ogda),
    Row(lib.ExtraGradient, f.extragradient, {"eta": 0.8}),
    Row(lib.OGDA, f.ogda, {"eta": 0.8}),
    Row(lib.FBF, f.fbf),
    Row(lib.PFBF, f.pfbf),
    Row(lib.FRB, f.frb),
    Row(lib.RFB, f.rfb),
    Row(lib.ARG, f.arg),
    Row(lib.AEG, f.aeg),
    Row(lib.APEG, f.apeg),
    Row(lib.PEAG, f.peag),
    Row(lib.EAG, f.eag),
    Row(lib.EAG, f.eag, {"lipschitz": 2.0}, "-V"),
    Row(lib.NesterovEAG, f.nesterov_eag),
    Row(lib.HalpernOGDA, f.halpern_ogda),
    Row(lib.GDA, f.gda),
    Row(lib.GoldenRatio, f.golden_ratio, {"max_step": 0.4}),
    Row(lib.FastRFB, f.restarted_fast_rfb, {"restart": True, "alpha": 5, "c": 3.5}, "-restart"),
    Row(FindsItsStep, f.self_stepped_fast_rfb),
    Row(lib.FastRFBAdam, f.adam_scaled(f.fast_rfb), {"betas": (0.0, 0.99), "alpha": 6, "c": 4}),
    Row(lib.FastOGDAAdam, f.adam_scaled(f.fast_ogda), {"betas": (0.3, 0.9), "alpha": 4}),
    Row(lib.ExtraAdam, f.adam_scaled(f.extragradient), {"betas": (0.5, 0.9), "weight_decay": 0.1}),
    Row(lib.OptimisticAdam, f.adam_scaled(f.frb), {"betas": (0.5, 0.9), "eps": 1e-3}),
    Row(lib.ReflectedAdam, f.reflected_adam, {"betas": (0.5, 0.99), "horizon": 6}),
    Row(lib.ReflectedSOAP, f.reflected_soap, {"betas": (0.5, 0.99), "horizon": 1.3}),
    Row(
        lib.Minimax,
        f.minimax,
        {"betas": (0.5, 0.99), "horizon": 6, "delay": 6, "reflection_rate": 0.1},
    ),
    Row(AroundAdam, f.reflected_adam, {"betas": (0.5, 0.99), "horizon": 6}),
]

ROWS = {str(row): row for row in METHODS}
REPRESENTATIVES = [
    ROWS[name] for name in ("FindsItsStep", "FRB", "ExtraAdam", "Minimax", "AroundAdam")
]
"""With an offset and norms, without an offset, with two gradients, with bases, and wrapped."""
