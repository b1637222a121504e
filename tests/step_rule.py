"""The page "The rule" of docs/fastrfb.md in NumPy, sharing nothing with the library.

A point is one array, and ``owner`` says which player each entry belongs to.
"""

import numpy as np
from numpy import sqrt

EPS = np.finfo(float).eps


class Noise(Exception):
    pass


class Rule:
    """``J(u, steps)`` is the prox, if ``has_prox`` says so of a player, and ``project`` keeps the
    query point feasible. With ``step`` it skips the opening."""

    def __init__(self, z, owner, J, has_prox, project=None, along=None, lr=1.0, step=None):
        self.owner, self.J, self.has_prox, self.lr = owner, J, np.array(has_prox)[owner], lr
        self.project, self.along = project or (lambda w: w), along or (lambda dF: dF)
        self.z = self.w = self.ahead = self.last_w = z
        self.r = self.last_F = 0 * z
        self.s = np.full(owner.max() + 1, step or 1.0)
        self.G = self.changes = self.drifts = self.R_restart = self.R_before = 0 * self.s
        self.stage, self.came = "first", "forward"
        if step is not None:
            self.stage, self.came, self.G = "run", "back", self.G + 1e15
        self.k, self.run_length, self.doubts, self.cases = 0, 1, 0, set()
        self.just_probed = False

    def lengths(self, v):
        return sqrt(np.bincount(self.owner, v * v))

    def distance(self, lengths):
        return sqrt((lengths**2 / self.s).sum())

    def force(self, lengths):
        return sqrt((lengths**2 * self.s).sum())

    @np.errstate(all="ignore")
    def take(self, F):
        """Take the gradient at ``self.w``, and move that to the next query point."""
        self.F, self.old_s, length = F, self.s, self.lengths
        dw, dF = self.w - self.last_w, self.along(F - self.last_F)
        self.dw, self.dF = length(dw), length(dF)
        self.felt = length(dF * (~self.has_prox | (dw != 0)))
        self.R = length(self.r) / (self.lr * self.s)
        self.U = length(self.ahead - self.z + self.r) / (self.lr * self.s)
        size, finite = self.distance(length(self.w)), np.isfinite(F).all()
        delta = 10 * EPS * (size + self.force(length(F)))
        move, change = self.distance(self.dw), self.force(self.felt * (self.dw > 0))
        room = 0.48 * (move + EPS * size) / change if change else np.inf
        surprise = change > 5 * 0.48 * move + delta
        R, before = self.force(self.R), self.force(self.R_before)
        leapt = 10 * before + delta < R or delta < R < before / 10
        leapt = leapt and self.stage == "run" and self.run_length > 1 and not surprise

        entered = self.just_probed and (self.dw > sqrt(EPS) * length(self.w) + 1e-11).any()
        self.just_probed = self.just_probed and not finite
        checked = self.came in ("back", "still")
        if checked and not (
            finite and self.force(self.dF) <= sqrt(EPS) * self.force(self.G) + delta
        ):
            self.stand_still(finite)
        elif checked and self.stage != "first":
            self.plain_step()
        elif not finite:
            self.not_finite()
        elif self.stage == "first" or leapt or entered:
            self.cases.add("leap" if leapt else "enter" if entered else f"probe after {self.came}")
            self.just_probed, self.has_moved = not entered, False
            self.s, self.stage, self.G, self.gamma = self.probes(), "opening", 0 * self.s, 0
            self.restart(0)
            self.plain_step()
        elif self.stage == "opening":
            self.opening(surprise)
        elif surprise:
            self.cases.add("surprise")
            self.s, self.stage = (self.s, "first") if room < 1 / 25 else (self.s * room, "run")
            self.go_back()
        else:
            self.run(room, delta, dw @ dF / (move * change) if move * change else 0)

    def stand_still(self, finite):
        self.cases.add("still")
        self.doubts += self.came == "still"
        if self.doubts == 3:
            raise Noise
        self.came, self.last_F = "still", self.F if finite else self.last_F

    def not_finite(self):
        if self.stage == "opening" or self.came == "halfway":
            self.cases.add("flee")
            self.s, self.gamma = self.s / 10, self.gamma / 10
            self.go_back()
        else:
            self.cases.add("halfway")
            self.z = self.w = self.ahead = (self.w + self.last_w) / 2
            self.came = "halfway"
            self.restart(0)

    def probes(self):
        size, slope = self.lengths(self.w), self.lengths(self.F)
        return (sqrt(EPS) * size / 10 + 1e-12) / np.where(slope > 0, slope, 1)

    def opening(self, surprise):
        R = np.maximum(self.G, self.R - 10 * EPS * self.lengths(self.w) / self.s)
        if self.gamma == 0:
            self.rests = self.dF >= R
        G = self.G = np.maximum(R, self.dF)
        self.has_moved = self.has_moved | (self.dw > 0)
        moved = self.has_moved & (G > 0)
        others = moved & ~self.rests
        sit_out = (
            np.linalg.norm((self.dF / G)[others]) > 10 * EPS
            or (self.dw[others & (self.dw > 0)] < sqrt(EPS) / 100).any()
        )
        join = not sit_out and (self.rests & (G > 0)).any()
        self.rests = self.rests & sit_out
        m, felt = np.linalg.norm(G * self.dw), np.linalg.norm((self.dF / G)[moved & ~self.rests])
        old, there = self.gamma or m, False
        self.gamma = old
        if not join:
            goal, most = (0.48 * m / felt, 100) if felt > 10 * EPS else (np.inf, 10)
            self.gamma = np.clip(goal, old / 100, old * (most if self.R.any() else 1))
            there = self.gamma == goal and goal < 2 * old
        s = self.gamma / G**2 * np.where(self.rests & (not there), EPS**2, 1)
        self.s = np.where((G > 0) & (s > 0), s, self.probes())
        self.cases |= {"join"} if join else {"sit out"} if self.rests.any() else set()
        if there:
            self.stage, self.run_length = "run", 1
        return self.go_back() if there or surprise else self.plain_step()

    def run(self, room, delta, cosine):
        self.run_length += 1
        self.changes, self.drifts = self.changes + self.felt**2, self.drifts + self.U**2
        progress = self.k > 0 and self.force(self.R) <= self.force(self.R_restart) / 5
        risen = self.force(self.R) > self.force(self.R_restart) + delta
        self.s = self.s * min(room, 1 + 3 / (self.k + 10) if self.R.any() else 1)
        self.R_before, self.R_restart = self.R, self.R if self.k == 0 else self.R_restart
        if progress or self.k >= max(4, self.run_length / 5):
            self.cases.add("progress" if progress else "restart")
            self.doubts, self.R_restart = 0 if progress else self.doubts, self.R
            self.rebalance()
            self.restart(1)
            if risen:
                self.cases.add("risen")
                return self.go_back()
        else:
            self.k += 1
        memory = (self.ahead - self.z + self.r) * (self.s / self.old_s)[self.owner]
        return self.step(self.z, memory, 6 * np.clip(cosine, 0, 1))

    def rebalance(self):
        drifting, pace = self.drifts > 0, sqrt(self.changes / self.drifts)
        weights = (self.s * self.changes)[drifting]
        if weights.any():
            slack = np.average(pace[drifting], weights=weights) / pace
            factor = np.clip(slack ** (2 / 3), 1 / 4, 4) * np.maximum(slack / 50, 1)
            self.s = self.s * np.where(drifting, np.minimum(factor, 1e4), 1)

    def restart(self, k):
        self.k, self.changes, self.drifts = k, 0 * self.s, 0 * self.s

    def go_back(self):
        self.r = self.r * (self.s / self.old_s)[self.owner]
        self.z = self.w = self.ahead = self.last_w
        self.came = "back"

    def plain_step(self):
        self.step(self.w, 0, 0)

    def step(self, z, memory, more_c):
        self.s = np.minimum(self.s, 1e15 / np.maximum(self.lengths(self.F), 1e-15))
        alpha, k, steps = 2.5, max(self.k, 1), self.lr * self.s[self.owner]
        c = (alpha + 0.1 * (alpha - 2)) / 2 + more_c
        self.last_w, self.last_F, self.came = self.w, self.F, "forward"
        unresolved = z + memory - steps * self.F
        self.z = self.J(unresolved, steps)
        self.r = np.where(self.z == unresolved, steps * self.F, z + memory - self.z)
        self.ahead = self.z + k / (k + alpha) * (self.z - z) - c / (k + alpha) * self.r
        self.ahead = np.where(self.has_prox & (self.stage == "opening"), self.z, self.ahead)
        self.w = self.project(self.ahead)
