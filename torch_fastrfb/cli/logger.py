"""Lightning's TensorBoard logger, for the folder of a run."""

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from torch_fastrfb import _run_files


class RunLogger(TensorBoardLogger):
    """Logs to ``folder/tensorboard/name``, and puts the files that it makes on the run's list."""

    def __init__(self, folder: Path, name: str = "", **options: Any) -> None:
        version = str(Path("tensorboard", name))
        super().__init__(folder, "", version, default_hp_metric=False, **options)
        self.folder, self.directory = folder, folder / version

    @property
    def experiment(self) -> Any:
        if self._experiment is not None:
            return self._experiment
        with _run_files.adding_events(self.folder, self.directory):
            return super().experiment

    @rank_zero_only
    def save(self) -> None:
        if not (hparams := self.directory / self.NAME_HPARAMS_FILE).exists():
            _run_files.add(self.folder, hparams)
        super().save()
