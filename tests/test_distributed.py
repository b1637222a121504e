"""Two real gloo processes on loopback; the scenarios are in ranks.py."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from tests.processes import python_path
from tests.ranks import RUNS


def wait_while_it_advances(process):
    """Return its status. A busy machine is slow, but only a deadlock passes no scenario at all."""
    passed = None
    while passed != (passed := [path.read_text() for path in sorted(Path().glob("rank-*.txt"))]):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(timeout=180)
    return "stuck"


def test_every_scenario():
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1"}
    shared["PYTHONPATH"] = python_path(Path(__file__).parents[1])
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with Path("log.txt").open("w") as log:
        ranks = [
            subprocess.Popen(
                [sys.executable, "-W", "ignore", "-m", "tests.ranks", rank],
                env=shared | {"LOCAL_RANK": rank, "RANK": rank, "WORLD_SIZE": "2"},
                stdout=log,
                stderr=log,
            )
            for rank in "01"
        ]
        try:
            codes = [wait_while_it_advances(process) for process in ranks]
        finally:
            for process in ranks:
                process.kill()
    assert codes == [0, 0], Path("log.txt").read_text()[-6000:]
    expected = [f"{scenario.__name__} {method}" for scenario, method in RUNS]
    for rank in "01":
        assert Path(f"rank-{rank}.txt").read_text().splitlines() == expected
