"""The entries that averaging adds to a parameter's state. They are part of the stored format."""

LIVE = "live"
"""The live value, while the parameter holds something else. Otherwise it is None."""
AVERAGE = "average"
"""The average of the iterates."""
CLOCK = "attached_steps"
"""The steps since the model was attached. It is a tensor if the device counts them."""
NONZERO = "nonzero_share"
"""Under a penalty, the share of each entry's average that comes from iterates other than zero."""
SIDES = ("live", "shown")
"""The two values of a buffer. Both are stored with the model's first parameter."""
LEFT = "left"
"""A third value of a buffer, which is optional: the live one as the last step left it."""


def buffer(side: str, layer: int, name: str) -> str:
    """Return the key of one value of a buffer, such as ``shown:0:running_mean``."""
    return f"{side}:{layer}:{name}"


def is_buffer(key: str) -> bool:
    """Whether :func:`buffer` made this key."""
    return key.startswith(tuple(f"{side}:" for side in (*SIDES, LEFT)))


def is_ours(key: str) -> bool:
    """Whether this key belongs to averaging, and not to the update rule."""
    return key in (LIVE, AVERAGE, CLOCK, NONZERO) or is_buffer(key)
