"""What a benchmark leaves for people: tables, pictures and TensorBoard events."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torch_fastrfb import _run_files
from torch_fastrfb._files import write_atomically

TABLES = "tables.md"


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table in Markdown, with aligned columns, under a heading."""
    cells = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = [" | ".join(map(str.ljust, row, widths)) for row in cells]
    return f"### {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


class Outputs:
    """Writes into a folder, which is made only when there is something to write.

    Each file goes on the folder's list of the run's files, and ``written`` is called after it.
    """

    def __init__(self, folder: Path, written: Callable[[], None]) -> None:
        self.folder, self.written = folder, written
        self._tables: list[str] = []

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table, and add it to ``tables.md``."""
        self._tables.append(markdown(title, header, rows))
        print(f"\n{self._tables[-1]}")
        self._write(TABLES, "\n".join(self._tables).encode())

    def figure(self, name: str, figure: Figure) -> None:
        """Save ``<name>.png``."""
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100)
        self._write(f"{name}.png", picture.getvalue())

    def events(self, chart: str, curves: Mapping[str, Mapping[str, Sequence[Any]]]) -> None:
        """Write one TensorBoard run per curve, under shared tags so that they overlay."""
        for label, curve in curves.items():
            folder = self.folder / "tensorboard" / label
            for earlier in _run_files.listed(self.folder) & {*folder.glob(f"events.*.{chart}")}:
                earlier.unlink()
            with _run_files.adding_events(self.folder, folder):
                writer = SummaryWriter(str(folder), filename_suffix=f".{chart}")
            with writer:
                for quantity in sorted(curve.keys() - {"iteration"}):
                    for step, value in zip(curve["iteration"], curve[quantity], strict=True):
                        if value is not None:
                            writer.add_scalar(f"{chart}/{quantity}", value, step)

    def _write(self, name: str, content: bytes) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        _run_files.reserve(self.folder, self.folder / name)
        write_atomically(self.folder / name, content)
        self.written()
