"""Optimizers for games and saddle-point problems in PyTorch."""

from torch_fastrfb import _pickled_paths, cones, prox  # noqa: F401
from torch_fastrfb.monitor import GameMonitor
from torch_fastrfb.optim._averaging.attachment import averaged_copy
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.game import paired_groups
from torch_fastrfb.optim.methods.accelerated import AEG, APEG
from torch_fastrfb.optim.methods.adam import ExtraAdam, FastOGDAAdam, FastRFBAdam, OptimisticAdam
from torch_fastrfb.optim.methods.anchored import ARG, EAG, PEAG, HalpernOGDA, NesterovEAG
from torch_fastrfb.optim.methods.extragradient import FBF, GDA, OGDA, ExtraGradient
from torch_fastrfb.optim.methods.fast import FastOGDA, FastRFB
from torch_fastrfb.optim.methods.forward_backward import FRB, PFBF, RFB
from torch_fastrfb.optim.methods.golden_ratio import GoldenRatio
from torch_fastrfb.optim.methods.minimax import Minimax
from torch_fastrfb.optim.methods.reflected import Reflected
from torch_fastrfb.optim.methods.reflected_adam import ReflectedAdam
from torch_fastrfb.optim.methods.reflected_soap import ReflectedSOAP

__version__ = "0.5.0"

__all__ = [
    "AEG",
    "APEG",
    "ARG",
    "EAG",
    "FBF",
    "FRB",
    "GDA",
    "OGDA",
    "PEAG",
    "PFBF",
    "RFB",
    "ExtraAdam",
    "ExtraGradient",
    "FastOGDA",
    "FastOGDAAdam",
    "FastRFB",
    "FastRFBAdam",
    "GameMonitor",
    "GameOptimizer",
    "GoldenRatio",
    "HalpernOGDA",
    "Minimax",
    "NesterovEAG",
    "OptimisticAdam",
    "Reflected",
    "ReflectedAdam",
    "ReflectedSOAP",
    "averaged_copy",
    "cones",
    "paired_groups",
    "prox",
]
