"""Optimizers for games and saddle-point problems in PyTorch."""

from torch_fastrfb import cones, prox
from torch_fastrfb.optim.accelerated import AEG, APEG
from torch_fastrfb.optim.adam import ExtraAdam, FastOGDAAdam, FastRFBAdam, OptimisticAdam
from torch_fastrfb.optim.anchored import ARG, EAG, PEAG, HalpernOGDA, NesterovEAG
from torch_fastrfb.optim.base import GameOptimizer
from torch_fastrfb.optim.extragradient import FBF, GDA, OGDA, ExtraGradient
from torch_fastrfb.optim.fast import FastOGDA, FastRFB
from torch_fastrfb.optim.game import paired_groups
from torch_fastrfb.optim.golden_ratio import GoldenRatio
from torch_fastrfb.optim.reflected import FRB, PFBF, RFB

__version__ = "0.1.0"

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
    "GameOptimizer",
    "GoldenRatio",
    "HalpernOGDA",
    "NesterovEAG",
    "OptimisticAdam",
    "cones",
    "paired_groups",
    "prox",
]
