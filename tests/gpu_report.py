"""``make gpu``: the CUDA tests and the Fast RFB paper's benchmark on a GPU, with a short report."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import torch_fastrfb

TESTS = Path(__file__).with_name("test_cuda.py")


def run(*arguments):
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True)
    return (
        done,
        f"{'failed' if done.returncode else 'finished'} in {time.perf_counter() - began:.0f} s",
    )


def report(device="cuda", benchmark=()):
    """Print the report, and return whether all went well."""
    name = torch.cuda.get_device_name() if device == "cuda" else device
    print(
        f"torch_fastrfb {torch_fastrfb.__version__}, torch {torch.__version__}, {name}", flush=True
    )
    tested, outcome = run("pytest", "-q", "--tb=no", "-W", "ignore", str(TESTS))
    lines = tested.stdout.splitlines()
    print(
        f"\nThe tests {outcome}:",
        *(line for line in lines if line.startswith("FAILED")),
        *lines[-1:],
        sep="\n",
    )
    with tempfile.TemporaryDirectory() as folder:
        flags = "--config=tables-quick", f"--device={device}", f"--out={folder}", *benchmark
        measured, outcome = run("torch_fastrfb.cli", "bench", *flags)
        print(f"\nThe paper's benchmark {outcome}:\n")
        print(
            measured.stderr[-2000:]
            if measured.returncode
            else Path(folder, "tables.md").read_text()
        )
    return not (tested.returncode or measured.returncode)


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("torch sees no GPU; install a CUDA build of torch in .venv, or check the driver")
    sys.exit(not report())
