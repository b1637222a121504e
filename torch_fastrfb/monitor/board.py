"""What TensorBoard gets beside the curves: a layout, the diagnosis as text, and the paths."""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torch_fastrfb.monitor import curves, paths
from torch_fastrfb.monitor.diagnosis import Diagnosis

_CHARTS = {
    "How far from equilibrium": (curves.DENOISED, curves.NOISE, curves.ESTIMATE, curves.EXACT),
    "How it moves": (curves.VELOCITY, curves.NET_VELOCITY, curves.PULL),
    "Cycles": (curves.CYCLING, curves.PERIOD),
}
LAYOUT = {
    **{
        title: {quantity: ["Multiline", [f"^{quantity}/[^/]*$"]] for quantity in quantities}
        for title, quantities in _CHARTS.items()
    },
    "The discriminator's scores": {
        "means": ["Multiline", [f"^{curves.SCORES}/(real|fake)$"]],
        "shares": ["Multiline", [f"^{curves.SCORES}/(real_positive|separation)$"]],
    },
}
"""One chart for each quantity, with a line for each player, under TensorBoard's Custom Scalars."""


class Board:
    """Remembers what one ``SummaryWriter`` has been shown, so that nothing is repeated."""

    def __init__(self) -> None:
        self._said: object = None
        self._drawn_at = 0

    def show(
        self,
        writer: Any,
        step: int,
        diagnosis: Diagnosis,
        clock: int,
        get_paths: Callable[[], Mapping[str, Tensor]],
    ) -> None:
        """Write the diagnosis if it has changed, and the paths then or if the run has grown.

        Args:
            writer: the ``SummaryWriter``.
            step: the place on TensorBoard's axis.
            diagnosis: the present one.
            clock: the steps that the optimizers have taken.
            get_paths: gives each player's path, and is called only if pictures are due.
        """
        if self._said is None:
            writer.add_custom_scalars(LAYOUT)
        gist = [(name, f.verdict, f.remedy, f.without_gradient) for name, f in diagnosis.items()]
        changed, self._said = gist != self._said, gist
        if changed:  # indented, so that Markdown leaves the user's names as they are
            writer.add_text("diagnosis", textwrap.indent(str(diagnosis), "    "), step)
        if changed or clock >= min(1.25 * self._drawn_at, self._drawn_at + 2000):
            self._drawn_at = clock
            for name, path in get_paths().items():
                writer.add_image(f"path/{name}", paths.picture(path), step)
