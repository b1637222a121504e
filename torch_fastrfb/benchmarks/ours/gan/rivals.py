"""The methods of the benchmark."""

from torch.optim import Adam

from torch_fastrfb import ExtraAdam, FastOGDAAdam, FastRFBAdam, OptimisticAdam, ReflectedAdam
from torch_fastrfb.benchmarks.ours.runner import Method

OURS = "ReflectedAdam"
ADAMS = ("Adam (0.5, 0.999)", "Adam (0, 0.99)")

EVERYWHERE = {
    OURS: Method(ReflectedAdam),
    ADAMS[0]: Method(Adam, {"betas": (0.5, 0.999)}),
    ADAMS[1]: Method(Adam, {"betas": (0.0, 0.99)}),
    # ReflectedAdam's iterate takes Adam's step, so without its reflection it is this Adam.
    "ReflectedAdam, no reflection": Method(Adam, {"betas": (0.5, 0.99)}),
    "OptimisticAdam, alternating": Method(OptimisticAdam),
    "ExtraAdam": Method(ExtraAdam, simultaneous=True),
    "Lookahead-minmax": Method(Adam, {"betas": (0.0, 0.99)}, lookahead=5),
    "FastRFBAdam, alternating": Method(FastRFBAdam),
}
CONTROLLERS = {
    f"nuPI ({lr:g}, {kp:g})": Method(Adam, {"betas": (0.5, 0.999)}, controller={"lr": lr, "Kp": kp})
    for lr in (0.01, 0.1)
    for kp in (1.0, 10.0)
}
"""Adam for the classifier and νPI for its multipliers, named by νPI's lr and proportional gain."""
SIMULTANEOUS = {
    "ReflectedAdam, simultaneous": Method(ReflectedAdam, simultaneous=True),
    "Adam, simultaneous": Method(Adam, {"betas": (0.5, 0.999)}, simultaneous=True),
}
DROP_IN = {
    "ReflectedAdam (0.5, 0.999)": Method(ReflectedAdam, {"betas": (0.5, 0.999)}),
    "ReflectedAdam (0, 0.9)": Method(ReflectedAdam, {"betas": (0.0, 0.9)}),
    "Adam (0, 0.9)": Method(Adam, {"betas": (0.0, 0.9)}),
}
"""The betas that GAN scripts usually have, for a user who changes only the name of the class."""
RIVALS = {
    **EVERYWHERE,
    **DROP_IN,
    **CONTROLLERS,
    **SIMULTANEOUS,
    "FastRFBAdam": Method(FastRFBAdam, simultaneous=True),
    "FastOGDAAdam": Method(FastOGDAAdam, simultaneous=True),
    "OptimisticAdam": Method(OptimisticAdam, simultaneous=True),
    "Adam, alternating": EVERYWHERE[ADAMS[0]],
    "FastRFBAdam, alternating, momentum": Method(
        FastRFBAdam, {"betas": (0.5, 0.99), "alpha": 100, "c": 98}
    ),
}


def usual(task: str) -> list[str]:
    """Name the methods that a task runs by default."""
    extra = {"constrained": CONTROLLERS, "ring": SIMULTANEOUS, "gaussian": SIMULTANEOUS}
    return [*EVERYWHERE, *extra.get(task, ())]
