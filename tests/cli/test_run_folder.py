"""A run deletes only the files that it wrote."""

import multiprocessing.context
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.cli.test_bench import TINY, refused
from tests.cli.test_gan import BRIEF as GAN
from torch_fastrfb import _run_files
from torch_fastrfb.benchmarks.harness import run as harness
from torch_fastrfb.cli import main, shell

BENCH = ["bench", *TINY]
FIXTURES = Path(__file__).parents[1] / "fixtures"
USERS = {
    *("notes.txt", "plot.png", ".download.1.partial", "sample-0.png", "generator.pt2"),
    *("second/results.json", "tensorboard/notes.txt", "tensorboard/mine/events.out.tfevents.1.a.2"),
}


@pytest.fixture(autouse=True)
def _blank_pictures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def files(folder):
    return {p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file()}


def put(folder, names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("mine")


def overwrite_with_tables_alone():
    """Run a benchmark that writes no pictures or events, and return the other files left."""
    flags = ["--unknowns=20", "--n=3", "--rows=[2]", "--instances=1"]
    assert main(["bench", "projected", *flags, "--out=run", "--overwrite"]) == 0
    assert _run_files.listed(Path("run")) == {Path("run/results.json"), Path("run/tables.md")}
    return files("run") - {".fastrfb", "results.json", "tables.md"}


@pytest.mark.parametrize("command", [BENCH, GAN], ids=["bench", "gan"])
@pytest.mark.parametrize("has_a_list", [True, False])
def test_an_overwrite_deletes_all_of_the_run_and_nothing_else(command, has_a_list):
    assert main([*command, "--out=run"]) == 0
    put("run", users := USERS | {"config.yaml" if command is BENCH else "figure-1.png"})
    if not has_a_list:
        Path("run/.fastrfb").write_text("")
    assert overwrite_with_tables_alone() == users


def test_a_stored_run_is_overwritten_by_the_names_of_its_files():
    shutil.copytree(FIXTURES / "run-optimizer-format-4", "run")
    stored_events = {name for name in files("run") if "tfevents" in name}
    put("run", USERS)
    assert main([*GAN, "--out=run", "--overwrite"]) == 0
    assert files("run") >= USERS
    assert not files("run") & stored_events


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (ValueError, 2)])
def test_a_run_that_ends_early_spares_what_was_put_in_its_new_folder(error, status, monkeypatch):
    def stop(task):
        put("new/run", USERS)
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(harness, "_call", stop)
        assert main([*BENCH, "--out=new/run"]) == status
    assert files("new/run") == USERS | {".fastrfb"}
    assert main([*BENCH, "--out=new/run", "--resume"]) == 0
    assert files("new/run") >= USERS


def test_a_file_of_the_users_is_not_replaced_and_the_list_ends_at_the_folder(capsys):
    put(".", ["outside.txt", "run/config.yaml", "run/.results.json.12.partial"])
    Path("run/.fastrfb").write_text(f"#\n../outside.txt\n{Path('outside.txt').absolute()}\n")
    assert "no run wrote it" in refused(capsys, *GAN, "--out=run", "--overwrite")
    assert overwrite_with_tables_alone() == {"config.yaml"}
    assert Path("outside.txt").exists()


def test_no_more_workers_start_than_there_are_parts(monkeypatch, capsys):
    def pool(self, processes, *_):
        raise ValueError(f"asked for {processes} processes")

    monkeypatch.setattr(multiprocessing.context.BaseContext, "Pool", pool)
    assert "asked for 2 processes" in refused(capsys, *BENCH, "--workers=100000")
    monkeypatch.setattr(harness, "_WORKER_BYTES", 2**50)
    assert "use fewer" in refused(capsys, *BENCH, "--workers=2")


@pytest.mark.parametrize("name", ["my run", "it's $HOME; (1)", "-x"])
def test_a_printed_command_names_the_folder_to_a_shell(name):
    program, flag, folder = shlex.split(shell.command("tensorboard", "--logdir", Path(name)))
    assert (Path(program).name, flag, Path(folder)) == ("tensorboard", "--logdir", Path(name))
    assert shutil.which(program)
    assert not folder.startswith("-")
