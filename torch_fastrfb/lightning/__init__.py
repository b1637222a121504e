"""Lightning callbacks, and a GAN module."""

from torch_fastrfb.lightning.gan import GAN
from torch_fastrfb.lightning.monitor import ConvergenceMonitor
from torch_fastrfb.lightning.samples import SampleGrid
from torch_fastrfb.lightning.swap import IterateSwap

__all__ = ["GAN", "ConvergenceMonitor", "IterateSwap", "SampleGrid"]
