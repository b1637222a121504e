"""``fastrfb gan``."""

import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack

from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessRaisedException

from torch_fastrfb.cli import shell
from torch_fastrfb.cli.gan import memory, saving, watching
from torch_fastrfb.cli.gan.settings import CLI


def main(argv: Sequence[str]) -> int:
    """Train, leaving ``last.ckpt``, ``samples.png``, ``config.yaml`` and TensorBoard events."""
    # These are Lightning's advice to the author of a script, which a user here cannot act on.
    warnings.filterwarnings(
        "ignore", ".*(`val_dataloader`|LeafSpec|logging interval|args parameter is intended)"
    )
    for name in ("lightning.pytorch", "lightning.fabric.utilities.registry"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with ExitStack() as held:
            return _train(CLI(argv, held))
    except MisconfigurationException as error:
        raise ValueError(str(error)) from None
    except ProcessRaisedException as error:  # a spawned rank's error, as a traceback's text
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind not in ("ValueError", "OSError", "FloatingPointError"):
            raise
        raise ValueError(message) from None


def _train(cli: CLI) -> int:
    """Run the fit that ``cli`` has set up, and return the command's exit status."""
    trainer, folder, data = cli.trainer, cli.folder, cli.datamodule
    memory.check(cli.config, cli.model, data.size, trainer.strategy.root_device)
    model, limit = cli.config.model, cli.config.trainer.max_steps
    cli.refuse_changes()
    if 0 < limit <= cli.first_step:
        trainer.print("The run is already at its limit; raise --trainer.max_steps to extend it")
        return 0
    order = "alternating" if model.alternating else "simultaneous"
    network = "a DCGAN" if model.network == "dcgan" else "a plain GAN"
    trainer.print(f"Training {network} with {order} {model.method} on {data.images.summary}")
    if (side := data.images.enlarged_from) and not cli.first_step:
        trainer.print(
            f"Most of them are enlarged from {side}×{side}; a smaller --data.size loses no detail, "
            "and trains faster"
        )
    resumed = folder.checkpoint if cli.config.resume and folder.checkpoint.exists() else None
    with saving.deferred_signals() as received, watching.write_errors_reported(folder.path):
        try:
            trainer.fit(cli.model, data, ckpt_path=resumed, weights_only=True)
        except SystemExit:  # how Lightning ends on a second Ctrl-C
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        if received:
            again = shell.command("fastrfb", "gan", "--out", folder.path, "--resume")
            trainer.print(f"fastrfb: stopped and saved; go on with: {again}", file=sys.stderr)
            return 128 + received[0]
    if not (trainer.is_global_zero and folder.checkpoint.exists()):
        return 0
    print(f"Results are in {folder.path}")
    saving.print_best(folder.best)
    print(f"See the curves with: {shell.command('tensorboard', '--logdir', folder.path)}")
    print(f"Draw images with:    {shell.command('fastrfb', 'sample', folder.path)}")
    return 0
