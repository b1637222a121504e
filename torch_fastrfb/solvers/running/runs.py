"""A run of a method, on one problem or on a batch: its last and best points, and its result."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fastrfb.solvers._data import Point, length
from torch_fastrfb.solvers.judging.judge import Check, Judge
from torch_fastrfb.solvers.methods.base import Method
from torch_fastrfb.solvers.methods.halpern import RestartedHalpern
from torch_fastrfb.solvers.result import CROSSED, MESSAGES, BatchResult, History, Result, Status

_LIMITS = ("max_iter", "time_limit", "stalled")


class _Run:
    """What the two kinds of run share.

    Args:
        method: what to run.
        judge: what checks its points and decides its status.
        began: the time at which the solve started.
        keeps_best: whether a limit returns the best point rather than the last.
    """

    def __init__(self, method: Method, judge: Judge, began: float, keeps_best: bool) -> None:
        self.method, self.judge, self.began, self.keeps_best = method, judge, began, keeps_best
        self.problem, self.iterations = method.problem, 0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began - self.method.compile_seconds


class _Reached(NamedTuple):
    """A point that the run has checked, and when."""

    check: Check
    iteration: int
    numbers: dict[str, float]
    """The check's numbers and flags, copied to the host."""


def _numbers(check: Check) -> dict[str, Tensor]:
    endings = {f"ending {place}": each.which for place, each in enumerate(check.endings)}
    return {"residual": check.residual, "rank": check.rank, "sound": check.sound} | endings


def _read(tensors: dict[str, Tensor]) -> dict[str, float]:
    """Bring some tensors of one entry each to the host together."""
    if not tensors:
        return {}
    values = torch.stack([tensor.reshape(()) for tensor in tensors.values()]).tolist()
    return dict(zip(tensors, values, strict=True))


def _copied(ray: Tensor | None) -> Tensor | None:
    """Copy tensors outside of inference mode, so that autograd can use them."""
    return None if ray is None else ray.clone()


class Run(_Run):
    """One problem, with its last sound point and its best."""

    def begin(self, start: Point) -> Status:
        """Judge the start, and set the method there."""
        self.history, self.culprit = History(), ""
        self.certificate: Tensor | None = None
        check = self.judge.first(start)
        self.last = self.best = _Reached(check, 0, _read(_numbers(check)) | {"velocity": 0.0})
        self.method.tune()
        self.method.reset(start)
        return self._status(self.last)

    @property
    def progress(self) -> str:
        return f"residual {self.last.numbers['residual']:.2e}"

    def advance(self, n: int) -> Status:
        """Take ``n`` iterations and judge where they led."""
        previous, raw = self.method.run(n)
        self.iterations += n
        if not self._constants_hold(previous, raw):
            self.judge.checks += 1
            self.method.tune()
            self.method.reset(self.last.check.point)
            return "running"
        reestimates = self.method.adaptive and (self.judge.checks + 1).bit_count() == 1
        recorded = self.history.wants()
        check = self.judge.next(raw, previous, hasty=True)
        others = {
            "velocity": self.problem.length([a - b for a, b in zip(raw, previous, strict=True)])
        }
        if not reestimates and (due := self.method.restart_due(self.iterations)) is not None:
            others["restart"] = due
        reached = self._reach(check, others, recorded)
        if not reached.numbers["sound"]:
            reached = self._reach(self.judge.again(raw, previous), others, recorded)
        self._note(reached, recorded)
        if (status := self._status(reached)) == "running":
            restarts: object = reached.numbers.get("restart")
            if reestimates:  # a restart is judged by the new steps
                self._reestimate(reached.check.point)
                restarts = self.method.restart_due(self.iterations)
            if restarts:
                self.method.restart(self.iterations, reached.check.tangent)
        return status

    def _reach(self, check: Check, others: dict[str, Tensor], recorded: bool) -> _Reached:
        """Fetch all that the host needs to know about a block, with one wait for the device."""
        measures = self.problem.measures(check.point) if recorded else {}
        return _Reached(check, self.iterations, _read(_numbers(check) | others | measures))

    def _note(self, reached: _Reached, recorded: bool) -> None:
        if reached.numbers["sound"]:
            self.last = reached
            self.best = (
                self.best if self.best.numbers["rank"] < reached.numbers["rank"] else reached
            )
            if recorded:
                self.history.add(iteration=reached.iteration, **reached.numbers)
        else:
            sizes = [length([part]) for part in reached.check.point]
            worst = max(range(len(sizes)), key=lambda i: (math.isnan(sizes[i]), sizes[i]))
            self.culprit = ("x (the minimizer)", "y (the maximizer)")[worst]

    def _status(self, reached: _Reached) -> Status:
        for place, (status, _, ray) in enumerate(reached.check.endings):
            if reached.numbers[f"ending {place}"]:
                self.certificate = ray
                return status
        return "running"

    def _constants_hold(self, a: Point, b: Point) -> bool:
        """Whether the estimated Lipschitz constants cover the slope of F from ``a`` to ``b``.

        One that does not is raised, and the caller must take the block again.
        """
        estimated = [(each, parts) for each, parts in self.problem.constants if not each.given]
        if not (estimated and self.method.steps_follow_constants) or self.problem.lipschitz > 1e100:
            return True
        verdicts = [constant.holds(a[parts], b[parts]) for constant, parts in estimated]
        return all(verdicts)

    def _reestimate(self, point: Point) -> None:
        for constant, parts in self.problem.constants:
            constant.estimate(point[parts])
        self.method.tune()

    def _record_the_last(self) -> None:
        check, iteration, numbers = self.last
        if self.history.columns["iteration"][-1:] != [iteration]:
            measures = _read(self.problem.measures(check.point))
            self.history.add(iteration=iteration, **numbers | measures)

    def result(self, status: Status) -> Result:
        """Return the outcome, or the run so far."""
        if status != "running":
            self._record_the_last()
        check = (self.best if status in _LIMITS and self.keeps_best else self.last).check
        x, y = (*(part.clone() for part in check.point), None)[:2]
        assert x is not None
        measures = self.problem.measures(check.point)
        return Result(
            x=x,
            y=y,
            status=status,
            message=MESSAGES[status].format(self.culprit),
            iterations=self.last.iteration if status == "diverged" else self.iterations,
            residual=float(check.residual),
            exact=all(prox.exact for prox in self.problem.proxes),
            history=self.history.columns,
            seconds=self.seconds,
            compile_seconds=self.method.compile_seconds,
            error=float(check.error),
            objective=float(measures.get("objective", math.nan)),
            violation=float(measures.get("feasibility", math.nan)),
            certificate=_copied(self.certificate),
        )


class BatchRun(_Run):
    """Many problems. Those that have ended keep their results, and leave the batch in groups."""

    method: RestartedHalpern

    def begin(self, start: Point) -> Status:
        """Judge the start, and set the method there."""
        batch, check = len(start[0]), self.judge.first(start)
        self.rows = torch.arange(batch, device=start[0].device)
        """The problems that the method still holds."""
        self.open = torch.ones_like(self.rows, dtype=torch.bool)
        """Which of those have not ended."""
        self.statuses: list[Status] = ["running"] * batch
        self.certificates: list[Tensor | None] = [None] * batch
        self.counts = torch.zeros_like(self.rows)
        self.last, self.best = ([part.clone() for part in _columns(check)] for _ in range(2))
        self.method.tune()
        self.method.reset(start)
        return self._end(check)

    @property
    def progress(self) -> str:
        return f"{int(self.open.sum())} open"

    def advance(self, n: int) -> Status:
        """Take ``n`` iterations and judge where they led."""
        previous, raw = self.method.run(n)
        self.iterations += n
        check = self.judge.next(raw, previous)
        sound = self.open & check.sound[:, 0]
        self.counts[self.rows[sound]] = self.iterations
        better = sound & ~(self.best[-1][self.rows] < check.rank)[:, 0]
        for kept, which in ((self.last, sound), (self.best, better)):
            (current,) = which.nonzero(as_tuple=True)
            for column, new in zip(kept, _columns(check), strict=True):
                column[self.rows[current]] = new[current]
        if (status := self._end(check)) == "running":
            if self.method.restart_due(self.iterations):
                self.method.restart(self.iterations, check.tangent)
            (current,) = self.open.nonzero(as_tuple=True)
            if len(current) <= 0.8 * len(self.rows):
                self.method.take(current)
                self.judge.take(current)
                self.rows, self.open = self.rows[current], self.open[current]
        return status

    def _end(self, check: Check) -> Status:
        for status, which, rays in check.endings:
            (ending,) = (which[:, 0] & self.open).nonzero(as_tuple=True)
            for index, row in zip(ending.tolist(), self.rows[ending].tolist(), strict=True):
                self.statuses[row] = status
                self.certificates[row] = None if rays is None else rays[index].clone()
            self.open[ending] = False
        return "running" if self.open.any() else "converged"

    def result(self, status: Status) -> BatchResult:
        """Return the outcome, in which the problems that are still open have ``status``."""
        statuses = [status if own == "running" else own for own in self.statuses]
        limited = [self.keeps_best and own in _LIMITS for own in statuses]
        use_best = torch.tensor(limited, device=self.rows.device)[:, None]
        pairs = zip(self.best, self.last, strict=True)
        x, y, residual, error, _ = (best.where(use_best, last) for best, last in pairs)
        measures = self.problem.measures([x, y])
        return BatchResult(
            x=x,
            y=y,
            status=statuses,
            message=[
                CROSSED if own == "infeasible" and ray is None else MESSAGES[own].format("the run")
                for own, ray in zip(statuses, self.certificates, strict=True)
            ],
            iterations=self.counts.clone(),
            residual=residual[:, 0],
            exact=all(prox.exact for prox in self.problem.proxes),
            seconds=self.seconds,
            error=error[:, 0],
            objective=measures["objective"][:, 0],
            violation=measures.get("feasibility", residual * math.nan)[:, 0],
            certificate=list(map(_copied, self.certificates)),
        )


def _columns(check: Check) -> list[Tensor]:
    return [*check.point, check.residual, check.error, check.rank]
