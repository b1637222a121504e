"""What TensorBoard gets beside the curves: a layout, the diagnosis as text, and the paths."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_fastrfb.monitor import curves, paths
from torch_fastrfb.monitor.diagnosis import Diagnosis
from torch_fastrfb.monitor.scores import ScoreSummary

_SECTIONS = {
    "How far is it from equilibrium?": (curves.DENOISED, curves.NOISE, curves.ESTIMATE),
    "How does it move?": (curves.VELOCITY, curves.NET_VELOCITY, curves.PULL),
    "Does it cycle?": (curves.CYCLING, curves.PERIOD),
}


def layout(players: Sequence[str], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return the layout of TensorBoard's Custom Scalars tab, with the ``own`` sections first.

    Each curve has a chart of its own, since TensorBoard gives all curves of a run one colour.
    """

    def charts(quantities: Sequence[str], owners: Sequence[str]) -> dict[str, Any]:
        tags = [f"{quantity}/{owner}" for quantity in quantities for owner in owners]
        return {tag: ["Multiline", [f"^{re.escape(tag)}$"]] for tag in tags}

    sections = dict(own) | {title: charts(each, players) for title, each in _SECTIONS.items()}
    sections["Who is ahead?"] = charts([curves.SCORES], ScoreSummary._fields)
    return {f"{number}. {title}": sections[title] for number, title in enumerate(sections, start=1)}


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
        gist = [(name, f.verdict, f.remedy, f.without_gradient) for name, f in diagnosis.items()]
        changed, self._said = gist != self._said, gist
        if changed:  # indented, so that Markdown leaves the user's names as they are
            writer.add_text("diagnosis", textwrap.indent(str(diagnosis), "    "), step)
        if changed or clock >= min(1.25 * self._drawn_at, self._drawn_at + 2000):
            for name, path in get_paths().items():
                self._drawn_at = clock
                writer.add_image(f"path/{name}", paths.picture(path), step)
