"""Refuse a size that cannot fit, before the system starts to swap or kills the process."""

from importlib.util import find_spec

import torch


def require_memory(
    size: float,
    what: str,
    device: torch.device | str = "cpu",
    remedy: str = "choose a smaller size",
) -> None:
    """Raise MemoryError if the ``size`` bytes that ``what`` needs exceed the device's memory."""
    device = torch.device(device)
    if device.type == "cuda" and torch.cuda.is_available():
        total = torch.cuda.get_device_properties(device).total_memory
    elif find_spec("psutil") is None:  # make gpu uses a machine's own Python, which may lack it
        return
    else:
        import psutil

        total = psutil.virtual_memory().total
    if size > total:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.0f} GiB of memory, and {device} has "
            f"{total / 2**30:.0f} GiB; {remedy}"
        )
