"""A ray of descent proves a problem unbounded only if it has a feasible point.

A run that has found such a ray is too far out to tell, so the constraints are solved by themselves.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torch_fastrfb.solvers.problems.bilinear import BilinearSaddle
from torch_fastrfb.solvers.result import MESSAGES, BatchResult, Result, Status


def settle(
    problem: BilinearSaddle, result: Result | BatchResult, solve: Callable[[BilinearSaddle], Any]
) -> Result | BatchResult:
    """Confirm each ``"unbounded"`` of ``result`` with a feasible x, or else correct it."""
    statuses = result.status if isinstance(result, BatchResult) else [result.status]
    rows = [index for index, status in enumerate(statuses) if status == "unbounded"]
    if not rows:
        return result
    index = torch.tensor(rows, device=result.x.device)
    whole = problem.take(index) if problem.batch else problem
    constraints = copy.copy(whole)
    constraints.smooth = [None, whole.smooth[1]]
    constraints.given_proxes = ()  # or the solve would read the whole problem's data again
    found = solve(constraints)
    point = [found.x, found.y]
    residual, objective = whole.certify(point, resolved=True)[2], whole.measures(point)["objective"]
    seconds = result.seconds + found.seconds
    if isinstance(result, Result):
        status: Status = "unbounded" if found.converged else found.status
        return dataclasses.replace(
            result,
            x=found.x,
            y=found.y,
            status=status,
            message=MESSAGES[status] if found.converged else found.message,
            residual=float(residual),
            objective=float(objective),
            violation=found.violation,
            certificate=result.certificate if found.converged else found.certificate,
            seconds=seconds,
        )
    result.x[index], result.y[index], result.violation[index] = *point, found.violation
    result.residual[index], result.objective[index] = residual[:, 0], objective[:, 0]
    for place, row in enumerate(rows):
        if found.status[place] != "converged":
            result.status[row], result.message[row] = found.status[place], found.message[place]
            result.certificate[row] = found.certificate[place]
    return dataclasses.replace(result, seconds=seconds)
