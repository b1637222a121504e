"""Refuse a size that cannot fit, before the system starts to swap or kills the process."""

import psutil
import torch


def require_memory(size: float, what: str, device: torch.device | str = "cpu") -> None:
    """Raise MemoryError if ``size`` bytes exceed the memory of ``device``."""
    device = torch.device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = psutil.virtual_memory().total
    if size > total:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.0f} GiB of memory, and {device} has "
            f"{total / 2**30:.0f} GiB; choose a smaller size"
        )
