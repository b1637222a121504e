"""Nothing that a run has saved is lost."""

import errno
import os
import signal
import sys
import threading
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer.record_writer import RecordWriter

from tests.cli.test_bench import refused
from tests.cli.test_gan import BRIEF, TINY, weights
from tests.games import same
from torch_fastrfb.cli import main
from torch_fastrfb.cli.gan.scoring import Scorer
from torch_fastrfb.lightning import GAN

DCGAN = [*BRIEF, "--model.network=dcgan"]
TWO_AVERAGES = "--trainer.callbacks=WeightAveraging"
"""A setting that is refused only once the fit has been set up."""


def step(folder):
    return torch.load(f"{folder}/last.ckpt", weights_only=True)["global_step"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def during(monkeypatch, at, action):
    real = GAN.training_step

    def training_step(self, *arguments):
        if self.global_step == at:
            action(self)
        return real(self, *arguments)

    monkeypatch.setattr(GAN, "training_step", training_step)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first_and_the_run_resumes_exactly(number, monkeypatch):
    flags, handler = [*TINY, "--trainer.accumulate_grad_batches=2"], signal.getsignal(number)
    flags += ["--trainer.max_steps=5", "--save_every=5"]
    assert main([*flags, "--out=whole"]) == 0
    with monkeypatch.context() as patch:
        sent = []
        during(patch, 2, lambda _: sent or sent.append(signal.raise_signal(number)))
        assert main([*flags, "--out=cut"]) == 128 + number
    assert (step("cut"), signal.getsignal(number)) == (3, handler)
    with warnings.catch_warnings(record=True) as said:
        assert main(["gan", "--out=cut", "--resume"]) == 0
    assert [str(each.message) for each in said if issubclass(each.category, UserWarning)] == []
    same(weights("cut"), weights("whole"))


def test_tensorboard_forgets_what_was_logged_after_the_checkpoint(monkeypatch):
    flags = [*TINY, "--trainer.log_every_n_steps=1", "--save_every=3", "--out=run"]
    with monkeypatch.context() as patch:
        during(patch, 5, lambda model: (model.logger.experiment.close(), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            main(flags)
    for events in Path("run/tensorboard").glob("events.*"):  # as if it had been a while ago
        events.rename(events.with_name("events.out.tfevents.1"))
    assert main([*flags, "--resume"]) == 0
    events = EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in events.Scalars("loss/generator")] == list(range(7))


def test_a_full_disk_leaves_the_last_checkpoint(monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    during(monkeypatch, 3, lambda _: monkeypatch.setattr(os, "fsync", full))
    assert main([*TINY, "--out=run"]) == 2
    assert "last.ckpt, which is as it was: No space" in capsys.readouterr().err
    assert step("run") == 2
    assert not list(Path("run").glob(".*.partial"))


def test_nan_stops_the_run_and_keeps_the_last_finite_checkpoint(monkeypatch, capsys):
    during(monkeypatch, 4, lambda model: next(model.parameters()).data.fill_(torch.nan))
    assert main([*TINY, "--out=run"]) == 2
    assert "last.ckpt holds step 4" in capsys.readouterr().err
    assert all(tensor.isfinite().all() for tensor in weights("run").values())


@pytest.mark.parametrize("how", ["--overwrite", "--resume"])
def test_refused_settings_change_nothing(how, capsys):
    assert main([*DCGAN, "--out=run"]) == 0
    before = contents("run")
    assert main([*DCGAN, "--out=run", how, TWO_AVERAGES, "--trainer.max_steps=9"]) == 2
    assert "both swap" in capsys.readouterr().err
    after, listing = contents("run"), Path("run/.fastrfb")
    assert after.pop(listing).startswith(before.pop(listing))
    assert before.items() <= after.items()


def test_an_overwrite_takes_effect_with_its_first_checkpoint(finished, monkeypatch):
    Path("run/notes.txt").touch()
    before = contents("run")
    with monkeypatch.context() as patch:
        during(patch, 1, lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            main([*TINY, "--out=run", "--overwrite"])
    assert contents("run") == before
    assert main([*TINY, "--out=run", "--overwrite", "--trainer.max_steps=3"]) == 0
    assert step("run") == 3
    assert Path("run/notes.txt").exists()
    assert not any(path in before for path in Path("run/tensorboard").glob("events.*"))


def test_a_folder_serves_one_run_at_a_time(monkeypatch, capsys):
    during(monkeypatch, 3, lambda _: main(["gan", "--out=run", "--resume"]))
    assert main([*TINY, "--out=run"]) == 0
    assert "another run is using run" in capsys.readouterr().err


def test_a_refused_first_run_leaves_nothing():
    assert main([*DCGAN, TWO_AVERAGES]) == 2
    assert not Path("runs").exists()


def test_a_new_limit_replaces_the_saved_ones():
    assert main([*BRIEF, "--out=run", "--model.average_decay=null", "--data.batch_size=400"]) == 0
    assert main(["gan", "--out=run", "--resume", "--trainer.max_time=00:01:00:00"]) == 0
    assert step("run") == 2
    assert main(["gan", "--out=run", "--resume", "--trainer.max_epochs=1"]) == 0
    assert step("run") == 1797 // 400


def test_resume_starts_a_run_only_with_its_settings(capsys):
    assert "holds no run to resume" in refused(capsys, "gan", "--out", "rnu", "--resume")
    assert not Path("rnu").exists()
    assert main([*BRIEF, "--out=run", "--resume"]) == 0
    assert "so one starts" in capsys.readouterr().out
    assert main([*TINY, "--out=run", "--resume", "--trainer.max_steps=3"]) == 0
    assert step("run") == 3
    capsys.readouterr(), Path("run/last.ckpt").unlink()
    assert "last.ckpt is missing" in refused(capsys, "gan", "--out=run", "--resume")


def test_two_spawned_ranks_leave_a_checkpoint_that_resumes():
    ranks = ["--trainer.strategy=ddp_spawn", "--trainer.devices=2", "--out=run"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    scored = ["--frechet_every=4", "--frechet_features=classifier"]
    with mock.patch.dict(os.environ, loopback):  # which also undoes what Lightning sets there
        assert main([*TINY, *ranks, *scored]) == 0
    assert step("run") == 7
    assert Path("run/best.ckpt").exists()
    alone = ["--trainer.strategy=auto", "--trainer.devices=1", "--trainer.max_steps=9"]
    assert main(["gan", "--out=run", "--resume", *alone]) == 0
    assert step("run") == 9


def test_a_mistyped_out_with_only_a_limit_trains_nothing(capsys):
    flags = "gan", "--out=rnu", "--resume", "--trainer.max_steps=4"
    assert "holds no run to resume" in refused(capsys, *flags)
    assert not Path("rnu").exists()


def test_an_edited_config_is_refused_and_not_recorded_as_used(finished, capsys):
    text = (path := Path("run/config.yaml")).read_text()
    for old, new in [
        ("lr: 0.002", "lr: 0.0001"),
        ("width: 2", "width: 4"),
        ("batch_size: 32", "batch_size: 8"),
        ("flip: false", "flip: true"),
        ("seed_everything: 0", "seed_everything: 1"),
    ]:
        path.write_text(text.replace(old, new))
        message = refused(capsys, "gan", "--out=run", "--resume", "--trainer.max_steps=9")
        assert f"{old.partition(':')[0]} = " in message
    assert step("run") == 7


def test_a_checkpoint_that_fails_its_checksum_is_damaged(finished, capsys):
    path = Path("run/last.ckpt")
    weight = next(iter(torch.load(path)["state_dict"].values())).numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, bytes(len(weight)), 1))
    assert "damaged" in refused(capsys, "sample", "run")
    assert "damaged" in refused(capsys, "gan", "--out=run", "--resume", "--trainer.max_steps=9")


def test_a_kill_during_the_last_scoring_costs_no_score(monkeypatch):
    def killed(*_):
        raise MemoryError

    monkeypatch.setattr(Scorer, "__call__", killed)
    assert main([*TINY, "--out=run", "--frechet_every=7"]) == 2
    monkeypatch.setattr(Scorer, "__call__", lambda *_: ("classifier", 1.0))
    assert main(["gan", "--out=run", "--resume"]) == 0
    assert torch.load("run/best.ckpt")["global_step"] == 7
    assert (
        main([*TINY, "--out=run", "--overwrite", "--frechet_every=2", "--trainer.max_steps=4"]) == 0
    )
    assert torch.load("run/best.ckpt")["global_step"] == 2


def test_a_full_disk_under_tensorboard_takes_one_line(monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(threading, "excepthook", threading.excepthook)
    during(monkeypatch, 3, lambda _: monkeypatch.setattr(RecordWriter, "write", full))
    assert main([*TINY, "--out=run", "--trainer.log_every_n_steps=1"]) == 2
    said = capsys.readouterr().err
    assert "run/tensorboard: No space left" in said
    assert "Traceback" not in said
