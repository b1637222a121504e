"""Accelerate and Fabric in one process. ranks.py runs the same loops in two."""

import pytest
from accelerate.state import AcceleratorState

from tests import wrappers


@pytest.mark.parametrize("loop", [wrappers.with_accelerate, wrappers.with_fabric])
def test_accumulation_and_resume(representative, loop):
    try:
        wrappers.check("state", loop, representative, "no")
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
