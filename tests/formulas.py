"""Each method as its paper prints it, sharing nothing with the library.

A formula takes the operator F, the resolvent J(u, step), the start and the step. After each
evaluation of F it yields the next query point and the iterate, which is None within an iteration.
"""

import math
from itertools import count
from math import prod, sqrt

import numpy as np
import torch

from tests import step_rule


def fast_rfb(F, J, z0, lr, alpha=10, c=None):
    c = (alpha + 0.1 * (alpha - 2)) / 2 if c is None else c
    y, z_old, z = z0, z0, J(z0 - lr * F(z0), lr)
    for k in count(1):
        y_old = y
        y = z + (1 - alpha / (k + alpha)) * (z - z_old) + (1 - c / (k + alpha)) * (y_old - z)
        w = z + (y - y_old)
        yield w, z
        z_old, z = z, J(y - lr * F(w), lr)


def restarted_fast_rfb(F, J, z0, lr, restart, alpha, c):
    z, w, r, k, opening, latest = z0, z0, 0 * z0, 0, 0, 0
    for total in count(1):
        now = r.norm()
        if now <= 0.2 * opening or latest < now <= 0.5 * opening or k >= 0.36 * total:
            k, opening = 0, now
        k, latest = k + 1, now
        z_old, z = z, J(w + r - lr * F(w), lr)
        r = w + r - z
        w = z + k / (k + alpha) * (z - z_old) - c / (k + alpha) * r
        yield w, z


def self_stepped_fast_rfb(F, J, z0, lr):
    """On the two vectors of ``Game``, which are a player each, from steps of ``lr``."""

    def in_numpy(function):
        return lambda *args: function(*map(torch.from_numpy, args)).numpy()

    owner = np.array([0, 0, 0, 1, 1])
    rule = step_rule.Rule(z0.numpy(), owner, in_numpy(J), [J is not identity] * 2, lr=lr, step=1.0)
    while True:
        rule.take(in_numpy(F)(rule.w))
        yield torch.from_numpy(rule.w), torch.from_numpy(rule.z)


def fast_ogda(F, J, z0, lr, alpha=3):
    z_old, z, v = z0, z0, F(z0)
    for k in count(1):
        w = z + (1 - alpha / (k + alpha)) * (z - z_old) - alpha * lr / (2 * (k + alpha)) * v
        yield w, z
        v_old, v = v, F(w)
        z_old, z = z, w - lr / 2 * (1 + k / (k + alpha)) * (v - v_old)


def gda(F, J, z, lr):
    while True:
        z = J(z - lr * F(z), lr)
        yield z, z


def extragradient(F, J, z, lr, eta=1):
    while True:
        w = J(z - lr / eta * F(z), lr / eta)
        yield w, None
        z = J(z - lr * F(w), lr)
        yield z, z


def ogda(F, J, z, lr, eta=1):
    v = F(z)
    while True:
        w = J(z - lr / eta * v, lr / eta)
        yield w, z
        v = F(w)
        z = J(z - lr * v, lr)


def fbf(F, J, z, lr):
    while True:
        v = F(z)
        w = J(z - lr * v, lr)
        yield w, None
        z = w - lr * F(w) + lr * v
        yield z, w


def pfbf(F, J, z, lr):
    v = F(z)
    while True:
        w = J(z - lr * v, lr)
        yield w, w
        v_old, v = v, F(w)
        z = w - lr * v + lr * v_old


def frb(F, J, z, lr):
    v = v_old = F(z)
    while True:
        z = J(z - 2 * lr * v + lr * v_old, lr)
        yield z, z
        v_old, v = v, F(z)


def rfb(F, J, z, lr):
    z_old = z
    while True:
        z_old, z = z, J(z - lr * F(2 * z - z_old), lr)
        yield 2 * z - z_old, z


def arg(F, J, z0, lr):
    z_old, z = z0, J(z0 - lr * F(z0), lr)
    for k in count(2):
        x = 2 * z - z_old + (z0 - z) / (k + 1) - (z0 - z_old) / k
        yield x, z
        z_old, z = z, J(z - lr * F(x) + (z0 - z) / (k + 1), lr)


def aeg(F, J, z, lr):
    x, w = z, 0 * z
    for k in count(1):
        v = F(z)
        x_old, x = x, J(z - lr * v + (k + 1) / (k + 2) * lr * w, lr)
        yield x, None
        change = F(x) - v
        w = (z - x + (k + 1) / (k + 2) * lr * w) / lr + change
        z = x + (k + 1) / (k + 3) * (x - x_old) - (k + 2) / (k + 3) * lr * change
        yield z, x


def apeg(F, J, z, lr):
    x, w = z, 0 * z
    for k in count(1):
        x_old, x = x, J(z - lr * F(z) + (k + 1) / (k + 2) * lr * w, lr)
        w_old, w = w, (z - x + (k + 1) / (k + 2) * lr * w) / lr
        z = x + (k + 1) / (k + 3) * (x - x_old)
        z = z + 5 * (k + 2) / (6 * (k + 3)) * lr * w - 5 * (k + 1) / (6 * (k + 3)) * lr * w_old
        yield z, x


def peag(F, J, z0, lr):
    z, v = z0, F(z0)
    for k in count():
        tau = 1 / (k + 2)
        a = z + tau * (z0 - z)
        y = a - (1 - tau) * lr * v
        yield y, z
        z = J(a - lr * F(y), lr)
        v = (a - z) / lr


def _next_step(s, k, L):
    return s * (1 - s**2 * L**2 / ((k + 1) * (k + 3) * (1 - s**2 * L**2)))


def eag(F, J, z0, s, lipschitz=0):
    z = z0
    for k in count():
        w = z + (z0 - z) / (k + 2) - s * F(z)
        yield w, None
        z = z + (z0 - z) / (k + 2) - s * F(w)
        yield z, z
        s = _next_step(s, k, lipschitz)


def nesterov_eag(F, J, z0, lr):
    z = z0
    for k in count():
        w = z + (z0 - z) / (k + 2) - lr * (k + 1) / (k + 2) * F(z)
        yield w, None
        z = z + (z0 - z) / (k + 2) - lr * F(w)
        yield z, z


def halpern_ogda(F, J, z0, s, lipschitz=None):
    L = lipschitz or 1 / (2 * sqrt(3) * s)
    z, v = z0, F(z0)
    for k in count():
        w = z + (z0 - z) / (k + 2) - s * v
        yield w, z
        v = F(w)
        z = z + (z0 - z) / (k + 2) - s * v
        s = _next_step(s, k, 2 * L)


def golden_ratio(F, J, z_old, step, phi=1.5, max_step=1e6):
    v_old, theta = F(z_old), 1
    z = mean = J(z_old - step * v_old, step)
    while True:
        yield z, z
        v = F(z)
        local = phi * theta / (4 * step) * ((z - z_old).norm() / (v - v_old).norm()) ** 2
        step_old, step = step, min((1 / phi + 1 / phi**2) * step, local, max_step)
        mean = ((phi - 1) * z + mean) / phi
        z_old, v_old, z, theta = z, v, J(mean - step * v, step), phi * step / step_old


def identity(u, step):
    return u


def reflection(direction, J, z, lr, beta, horizon, ramp, simultaneous=True):
    w, e = z, 0 * z
    for k in count(1):
        ages = torch.arange(k, dtype=torch.float64)
        lag = (ages * beta**ages).sum() / (beta**ages).sum()
        z_old, z = z, J(z - lr * direction(w), lr)
        e = (1 - 1 / min(horizon, 1 + k / ramp)) * (e + z - z_old)
        w = z + e + (2 * lag + simultaneous * 1.5 * (1 + lag)) * (z - z_old)
        yield w, z


def reflected_adam(F, J, z, lr, betas, horizon, simultaneous=True, ramp=4, **options):
    options["simultaneous"] = simultaneous
    return adam_scaled(reflection)(
        F, J, z, lr, betas, beta=betas[0], horizon=horizon, ramp=ramp, **options
    )


def reflected_soap(F, J, z, lr, betas, horizon):
    """On the two vectors of ``Game``, for which SOAP's step is Adam's."""
    return reflected_adam(F, J, z, lr, betas, horizon, ramp=75)


def minimax(F, J, z, lr, betas, horizon, delay, reflection_rate, eps=1e-8):
    """On the two vectors of ``Game``, which are a player each. SOAP's step for them is Adam's."""
    (beta1, beta2), w, metric = betas, z, None
    m, v, e, u = torch.zeros(4, len(z), dtype=z.dtype)
    a = 0.001

    def sums(values):
        return torch.cat([part.sum().expand_as(part) for part in values.split([3, 2])])

    for k in count(1):
        g = F(w)
        if k > 1:
            metric = (v / (1 - beta2**k)).sqrt() + eps  # before it takes in this gradient
            free = g if J is identity else (w - J(w - lr * g / metric, lr / metric)) * metric / lr
            cosine = -sums(free * u) / (sums(free**2) * sums(u**2)).sqrt()
            margin = 0.1 * max(0, 1 - k / 1200)
            a = (a + reflection_rate * (cosine.nan_to_num(0, 0, 0) - margin)).clamp(0.001, 2)
        m, v = beta1 * m + (1 - beta1) * g, beta2 * v + (1 - beta2) * g**2
        m_hat, v_hat = m / (1 - beta1**k), v / (1 - beta2**k)
        metric = v_hat.sqrt() + eps
        z_old, z = z, J(z - lr * m_hat / metric, lr / metric)
        ages = torch.arange(k, dtype=torch.float64)
        lag = (ages * beta1**ages).sum() / (beta1**ages).sum()
        e = (1 - 1 / min(horizon, 1 + k / 4)) * (e + z - z_old)
        u = e + (1 + 2 * lag) * (z - z_old)
        w = J(z + a * u, 1e-300)
        yield w, z


def adam_scaled(formula):
    """Feed ``formula`` with Kingma and Ba's direction, and give J the same steps."""

    def scaled(F, J, z0, lr, betas, eps=1e-8, weight_decay=0, **options):
        m, v, t, metric = torch.zeros_like(z0), torch.zeros_like(z0), 0, None

        def direction(z):
            nonlocal m, v, t, metric
            g, t = F(z) + weight_decay * z, t + 1
            m, v = betas[0] * m + (1 - betas[0]) * g, betas[1] * v + (1 - betas[1]) * g**2
            metric = (v / (1 - betas[1] ** t)).sqrt() + eps
            return m / (1 - betas[0] ** t) / metric

        return formula(direction, lambda u, step: J(u, step / metric), z0, lr, **options)

    return scaled


def lengthening_average(points):
    """The mean in which point k has the weight k(k + 1)…(k + 14)."""
    weights = [prod(range(k, k + 15)) for k in range(1, len(points) + 1)]
    return sum(weight / sum(weights) * point for weight, point in zip(weights, points, strict=True))


def after_a_write(point, before, now):
    """A remembered point, entry by entry, once the parameters were moved from before to now."""
    found = []
    for p, old, new in zip(*(x.flatten().tolist() for x in (point, before, now)), strict=True):
        length = max(abs(p - old) - abs(new - old), 0.0)
        found.append(0.0 if new == 0 != old else new + math.copysign(length, p - old))
    return point.new_tensor(found).view(point.shape)
