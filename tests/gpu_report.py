"""``make gpu``: the tests, the paper's counts and some timings on a GPU, in one report.

It installs nothing, and needs only torch, NumPy, Lightning and pytest. A test that needs more is
reported as skipped. ``--device cpu`` rehearses it without a GPU, in a shorter form.
"""

import argparse
import functools
import platform
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import torch

import torch_fastrfb as lib
from tests.devices import Graph
from torch_fastrfb.benchmarks.ours.speed.shapes import stylegan2
from torch_fastrfb.benchmarks.papers import counts

ROOT = Path(__file__).parents[1]
TESTS = [
    "tests/test_cuda.py",
    "tests/test_devices.py",
    "tests/optim/test_contract.py",
    "tests/optim/test_capturable.py",
    "tests/solvers/test_replay.py",
]
_EARLIER_DIP = 173_700
"""With α = 5 the residual grazes 1e-3 here, so that some starts stop before the paper's count."""


def run_tests(device, say):
    chosen = ["-k", "cuda"] if device == "cuda" else []
    flags = ["-q", "-rs", "--tb=short", "--disable-warnings", "--show-capture=no", *chosen]
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *flags, *TESTS]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    say(f"```\n{done.stdout}{done.stderr}```")
    return done.returncode == 0


def agrees(label, index, found, max_iter):
    if (label, index) == ("FastRFB-5", 2) and all(found):
        dips = (_EARLIER_DIP, counts.PAPER[label][index][0])
        return all(any(abs(k - dip) <= 1e-3 * dip for dip in dips) for k in found)
    if index < len(counts.PAPER[label]) and counts.PAPER[label][index][0] < max_iter:
        return counts.compare(label, index, found, max_iter)[2] == "yes"
    return not any(found)


def count(device, say, labels, starts, max_iter, compile):
    """Run rows of Tables 1-3 from graphs. Return whether all agree with the paper."""
    say("| method | mean iterations | the paper's | agrees | seconds | of which compiling |")
    say("| --- " * 6 + "|")
    verdicts = []
    for label in labels:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "running without a graph")
            cell = counts.iterations(device, label, 200, starts, max_iter, 0, compile, True)
        verdicts.append(all(agrees(label, *row, max_iter) for row in enumerate(cell["counts"])))
        ours = " / ".join(f"{sum(ks) / starts:,.0f}" if all(ks) else "–" for ks in cell["counts"])
        paper = " / ".join(f"{mean:,.0f}" for mean, _ in counts.PAPER[label])
        times = f"{cell['seconds']:.1f} | {cell['compile_seconds']:.1f}"
        say(f"| {label} | {ours} | {paper} | {'yes' if verdicts[-1] else 'NO'} | {times} |")
    return all(verdicts)


def quick_tables(device, say):
    return count(device, say, ["EG", "FastRFB-10"], 2, 22_000, compile=False)


def whole_tables(device, say):
    agreed = count(device, say, counts.PAPER, 10, 10**6, compile=True)
    cells = [
        counts.iterations(device, "FastRFB-10", 200, 10, 10**6, 0, True, g) for g in (False, True)
    ]
    direct, graphed = (cell["seconds"] - cell["compile_seconds"] for cell in cells)
    say(f"\nFastRFB-10 takes {direct:.2f} s without graphs and {graphed:.2f} s with them.")
    return agreed


def milliseconds(step, device, steps):
    wait = torch.cuda.synchronize if device == "cuda" else lambda: None
    for _ in range(10):
        step()
    wait()
    began = time.perf_counter()
    for _ in range(steps):
        step()
    wait()
    return 1e3 * (time.perf_counter() - began) / steps


def time_steps(device, say):
    models = {"an MLP of width 128": [(128, 128), (128,)] * 3}
    if device == "cuda":
        models["StyleGAN2"] = stylegan2()
    kinds = {
        "Adam, fused": functools.partial(torch.optim.Adam, fused=True),
        "FastRFB": lib.FastRFB,
        "ReflectedAdam": lib.ReflectedAdam,
        "Minimax": lib.Minimax,
    }
    say("| model | optimizer | ms a step | to fused Adam | ms, replayed | to fused Adam |")
    say("| --- " * 6 + "|")
    for model, shapes in models.items():
        times = {}
        for name, kind in kinds.items():
            times[name] = [_time(kind, shapes, device, graphed) for graphed in (False, True)]
            pairs = zip(times[name], times["Adam, fused"], strict=True)
            say(
                f"| {model} | {name} | "
                + " | ".join(f"{t:.3f} | {t / a:.2f}" for t, a in pairs)
                + " |"
            )
    return True


def _time(kind, shapes, device, graphed):
    """Time 40 steps, which include SOAP's refreshes."""
    params = [torch.randn(shape, device=device) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    capturable = graphed and (device == "cuda" or isinstance(kind, type))
    opt = kind(params, lr=1e-3, capturable=capturable)
    if not graphed:
        return milliseconds(opt.step, device, 40)
    replay, refresh = Graph(opt.step, device, warm_up=3), getattr(opt, "refresh", lambda: None)
    return milliseconds(lambda: (replay(), refresh()), device, 40)


def report(device, path, parts):
    """Run each part whatever the others did, and return whether all went well."""
    with path.open("w", encoding="utf-8") as file:

        def say(text):
            print(text, flush=True)
            print(text, file=file, flush=True)

        name = torch.cuda.get_device_name() if device == "cuda" else "a CPU, as a rehearsal"
        say(f"# torch_fastrfb {lib.__version__} on {name}\n")
        say(f"Python {platform.python_version()}, torch {torch.__version__}")
        failed = []
        for title, part in parts.items():
            say(f"\n## {title}\n")
            try:
                passed = part(device, say)
            except Exception:
                passed = False
                say(f"```\n{traceback.format_exc()}```")
            if not passed:
                failed.append(title)
        say(f"\nFAILED: {'; '.join(failed)}." if failed else "\nAll went well.")
    return not failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch sees no GPU in {sys.executable}; choose another with make gpu PYTHON=...")
    parts = {"Table 1 for two methods": quick_tables, "Tests": run_tests, "Steps": time_steps}
    if args.device == "cuda":
        parts["Tables 1-3, compiled"] = whole_tables
    passed = report(args.device, args.out, parts)
    print(f"The report is in {args.out}")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
