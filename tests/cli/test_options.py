"""Config files and flags, read by one parser."""

import runpy
import sys
from pathlib import Path

import pytest

from torch_fastrfb.cli import options


def parsed(*argv):
    parser = options.Parser()
    options.add_common(parser, "runs/test")
    parser.add_argument("--data.name", type=str)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--runs", type=list[str] | None)
    parser.add_argument("--sizes", type=list[int] | None)
    parser.lists = frozenset(["runs", "sizes"])
    return parser.parse_args(options.as_flags(parser, *options.split_config(argv)))


@pytest.mark.parametrize(
    "name",
    ["2024-01-15", "2024-13-45", "2024_01_15", "010", "0x1F", "1.10", "1e3", "12:30", "no", "True"],
)
def test_text_stays_as_typed(name):
    Path("a.yaml").write_text(f"out: {name}\ndata:\n  name: {name}\nruns: [{name}, b]")
    Path("b.yaml").write_text(f"out: '{name}'\ndata.name: {name}\nruns:\n- {name}\n- b")
    for argv in (
        ["--config=a.yaml"],
        ["--config=b.yaml"],
        ["--out", name, f"--data.name={name}", "--runs", name, "b"],
        [f"--out={name}", "--data.name", name, f"--runs=[{name}, b]"],
    ):
        args = parsed(*argv)
        assert (args.out, args.data.name, args.runs) == (name, name, [name, "b"])


def test_an_integer_may_have_an_exponent():
    Path("a.yaml").write_text("steps: 1e6\nsizes: [2.5e1, 3]")
    for argv in (["--config=a.yaml"], ["--steps", "1e6", "--sizes", "2.5e1", "3"]):
        assert (parsed(*argv).steps, parsed(*argv).sizes) == (10**6, [25, 3])
    with pytest.raises(ValueError, match="steps"):
        parsed("--steps=2.55e1")


def test_later_files_win_and_flags_win_over_all():
    Path("a.yaml").write_text("steps: 1\nout: a\ndata: {name: a}\nresume: yes\nruns: a")
    Path("b.yaml").write_text("steps: 2\nout: b\ndata:\noverwrite: false\nruns: null")
    args = parsed("--steps=3", "--config=a.yaml", "--config=b.yaml")
    assert (args.steps, args.out, args.data.name, args.runs) == (3, "b", "a", None)
    assert (args.resume, args.overwrite) == (True, False)


def test_the_module_is_the_command_and_exits_with_its_status(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli", "bench", "--config=none.yaml"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("torch_fastrfb.cli", run_name="__main__")
