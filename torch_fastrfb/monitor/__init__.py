"""Reading a game from its gradients: curves, a verdict for each player, and what to change."""

from torch_fastrfb.monitor.diagnosis import Diagnosis, Finding
from torch_fastrfb.monitor.game import GameMonitor

__all__ = ["Diagnosis", "Finding", "GameMonitor"]
