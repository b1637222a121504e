"""Convergence plots."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Curves = Mapping[str, Mapping[str, Sequence[Any]]]
"""By label, columns that include ``iteration``."""


def panels(n: int, title: str, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """Return a figure with ``n`` axes."""
    columns = min(n, columns)
    rows = math.ceil(n / columns)
    figure = Figure(figsize=(max(5.2 * columns, 7.5), 3.7 * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(n)]


def draw(
    axes: Axes, curves: Curves, quantity: str, log_x: bool = False, envelope: bool = False
) -> None:
    """Plot one column of each curve on a logarithmic scale.

    With ``envelope``, plot its largest value over the last fifth of the iterations so far, since
    oscillating curves would cover one another.
    """
    for index, (label, curve) in enumerate(curves.items()):
        values = np.array(curve[quantity], dtype=float)
        if envelope:
            firsts = np.searchsorted(curve["iteration"], 0.8 * np.array(curve["iteration"]))
            values = np.array([np.fmax.reduce(values[a : b + 1]) for b, a in enumerate(firsts)])
        # Dashes keep a method visible when another one's curve covers it.
        style = "-" if label.startswith("Fast") else ("--", "-.", ":")[index % 3]
        axes.plot(curve["iteration"], np.where(values > 0, values, np.nan), style, label=label)
    name = quantity.replace("_", " ") + ", upper envelope" * envelope
    axes.set(xlabel="iteration", ylabel=name, yscale="log")
    axes.set_xscale("log" if log_x else "linear")
    axes.grid(alpha=0.3)


def legend(figure: Figure) -> Figure:
    """Put the first axes' legend under the figure."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4))
    return figure


def quantities(curves: Curves, title: str, log_x: bool = False, envelope: bool = False) -> Figure:
    """Plot every column but ``iteration``, one panel each."""
    names = [name for name in next(iter(curves.values())) if name != "iteration"]
    figure, all_axes = panels(len(names), title)
    for axes, name in zip(all_axes, names, strict=True):
        draw(axes, curves, name, log_x, envelope)
    return legend(figure)
