"""The problems. Each is a loss and its players' groups, as a user would write them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_fastrfb import prox
from torch_fastrfb.benchmarks.ours import instances, leduc
from torch_fastrfb.benchmarks.papers.lower_bound import apply_a
from torch_fastrfb.optim._engine import metrics


@dataclass
class Problem:
    """A loss of one tensor for each group."""

    groups: list[dict[str, Any]]
    loss: Callable[..., Tensor]
    bound: float | None = None
    """On the Lipschitz constant of F over the feasible set, if F is not affine."""
    tolerance: float = 1e-6
    """As a share of the first tangent residual."""
    exploitability: Callable[..., float] | None = None

    @property
    def params(self) -> list[Tensor]:
        return [group["params"][0] for group in self.groups]

    def backward(self) -> None:
        """Put the gradient in ``.grad``."""
        for param in self.params:
            param.grad = None
        self.loss(*self.params).backward()

    def residual(self) -> float:
        """Return the tangent residual at the parameters."""
        self.backward()
        return float(torch.stack(list(metrics.residuals(self.groups, {}).values())).norm())

    def lipschitz(self) -> float:
        """Return the bound, or else the norm of F's constant Jacobian."""
        if self.bound is not None:
            return self.bound
        point = tuple(param.detach() for param in self.params)
        blocks = torch.autograd.functional.hessian(self.loss, point, vectorize=True)
        rows = [
            torch.cat([b.reshape(z.numel(), -1) for b in row], 1)
            for z, row in zip(point, blocks, strict=True)
        ]
        return float(torch.linalg.matrix_norm(torch.cat(rows), 2))


def _player(name: str, start: Tensor, own: Any = None, maximize: bool = False) -> dict[str, Any]:
    param = start.double().clone().requires_grad_()
    return {"params": [param], "name": name, "prox": own, "maximize": maximize}


def _normal(seed: int) -> Callable[..., Tensor]:
    stream = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=stream, dtype=torch.float64)


def _uniform(n: int) -> Tensor:
    return torch.ones(n, dtype=torch.float64) / n


def _standardised(name: str) -> tuple[Tensor, Tensor]:
    from sklearn import datasets

    inputs, targets = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    return (inputs - inputs.mean(0)) / inputs.std(0), targets.double()


def _block_norm(own: float, coupling: float, others: float) -> float:
    return float(torch.linalg.matrix_norm(torch.tensor([[own, coupling], [coupling, others]]), 2))


def papers(n: int = 200) -> Problem:
    """min ‖x‖₁ + ‖Ax‖² − xₙ/4 subject to Ax = b."""
    b = torch.full((n,), 0.25, dtype=torch.float64)
    b[-1] = -1

    def loss(x: Tensor, y: Tensor) -> Tensor:
        image = apply_a(x)
        return image @ image - x[-1] / 4 + y @ (image - b)

    return Problem([_player("x", 0 * b, prox.L1()), _player("y", 0 * b, maximize=True)], loss)


def payoff() -> Tensor:
    """Return what the maximizer of the matrix game wins, with a row for each of its moves."""
    return _normal(1)(200, 200)


def matrix_game() -> Problem:
    """Two mixed strategies."""
    A, start = payoff(), _uniform(200)
    groups = [_player("x", start, prox.Simplex()), _player("y", start, prox.Simplex(), True)]
    return Problem(
        groups,
        lambda x, y: y @ A @ x,
        exploitability=lambda x, y: float((A @ x).max() - (y @ A).min()) / 2,
    )


def poker() -> Problem:
    """Leduc poker in sequence form. Multipliers keep each plan consistent."""
    game = leduc.Leduc(torch.float64)
    start, allowed = torch.zeros(len(game.payoff)), [game.bounds(player) for player in (0, 1)]

    def loss(x: Tensor, y: Tensor, p: Tensor, q: Tensor) -> Tensor:
        return p @ game.inconsistency(0, x) - q @ game.inconsistency(1, y) - x @ game.payoff @ y

    def exploitability(x: Tensor, y: Tensor, *_: Tensor) -> float:
        return game.exploitability(game.consistent(0, x), game.consistent(1, y))

    multipliers = game.inconsistency(0, start).detach() * 0
    groups = [
        _player("x", start, prox.Box(0.0, allowed[0])),
        _player("y", start, prox.Box(0.0, allowed[1]), maximize=True),
        _player("p", multipliers, maximize=True),
        _player("q", multipliers),
    ]
    return Problem(groups, loss, tolerance=1e-4, exploitability=exploitability)


def linear_program(x_unit: float = 1.0, y_unit: float = 1.0) -> Problem:
    """min ⟨c, x⟩ with Ax ≤ b and x ≥ 0, with x and its multipliers in units of these sizes."""
    normal = _normal(2)
    A = normal(40, 80)
    b, c = A @ normal(80).abs() + normal(40).abs(), normal(80).abs() - A.T @ normal(40).abs()
    groups = [
        _player("x", 0 * c, prox.NonNegative()),
        _player("y", 0 * b, prox.NonNegative(), True),
    ]
    return Problem(groups, lambda x, y: c @ x * x_unit + y_unit * y @ (A @ x * x_unit - b))


def robust_regression() -> Problem:
    """A smooth absolute loss on the diabetes data, under a χ²-penalised worst weighting."""
    inputs, targets = _standardised("diabetes")
    targets, n = (targets - targets.mean()) / targets.std(), len(targets)

    def loss(x: Tensor, p: Tensor) -> Tensor:
        return p @ (1 + (inputs @ x - targets).square()).sqrt() - n / 4 * (p - 1 / n).square().sum()

    groups = [_player("x", 0 * inputs[0]), _player("p", _uniform(n), prox.Simplex(), True)]
    curvature, coupling = inputs.square().sum(1).max(), torch.linalg.matrix_norm(inputs, 2)
    return Problem(groups, loss, _block_norm(float(curvature), float(coupling), n / 2))


def cvar() -> Problem:
    """Logistic regression on the worst fifth of the breast cancer data, with a ridge."""
    inputs, labels = _standardised("breast_cancer")
    margins, n = inputs * (2 * labels - 1)[:, None], len(labels)
    weights = _player("p", _uniform(n), prox.Simplex(upper=5 / n), True)
    curvature, coupling = (
        margins.square().sum(1).topk(n // 5).values.mean(),
        torch.linalg.matrix_norm(margins, 2),
    )
    return Problem(
        [_player("x", 0 * inputs[0]), weights],
        lambda x, p: p @ softplus(-margins @ x) + 0.05 * x @ x,
        _block_norm(float(curvature) / 4 + 0.1, float(coupling), 0.0),
    )


def denoising() -> Problem:
    """Total variation on a 24×24 photograph."""
    image = instances.photograph(24)
    slopes = instances.denoising(image).A.forward
    groups = [_player("x", image), _player("y", 0 * slopes(image), prox.L2Ball(0.1, dim=0), True)]
    return Problem(groups, lambda x, y: (x - image).square().sum() / 2 + (y * slopes(x)).sum())


def three_players() -> Problem:
    """A zero-sum game between each pair of three players, with 20, 40 and 60 moves."""
    normal, sizes = _normal(3), (20, 40, 60)
    edges = {(i, j): normal(sizes[i], sizes[j]) for i, j in ((0, 1), (1, 2), (2, 0))}

    def loss(*z: Tensor) -> Tensor:
        terms = [z[i] @ A @ z[j].detach() - z[i].detach() @ A @ z[j] for (i, j), A in edges.items()]
        return torch.stack(terms).sum()

    (a, b, c), zeros = edges.values(), [torch.zeros(n, n, dtype=torch.float64) for n in sizes]
    rows = [zeros[0], a, -c.T], [-a.T, zeros[1], b], [c, -b.T, zeros[2]]
    jacobian = torch.cat([torch.cat(row, 1) for row in rows])
    groups = [_player(str(n), _uniform(n), prox.Simplex()) for n in sizes]
    return Problem(groups, loss, float(torch.linalg.matrix_norm(jacobian, 2)))


def neyman_pearson() -> Problem:
    """Logistic regression on the wine data, with a limit on the loss of one class."""
    inputs, labels = _standardised("wine")
    limited, others, most = inputs[labels == 1], -inputs[labels != 1], 5.0

    def loss(x: Tensor, y: Tensor) -> Tensor:
        excess = softplus(-limited @ x).mean() - 0.1
        return softplus(-others @ x).mean() + 0.005 * x @ x + y * excess

    def spread(rows: Tensor) -> float:
        return float(torch.linalg.matrix_norm(rows, 2)) / len(rows) ** 0.5

    multiplier = _player("y", torch.zeros(()), prox.Box(0.0, most), True)
    curvature = (spread(others) ** 2 + most * spread(limited) ** 2) / 4 + 0.01
    bound = _block_norm(curvature, spread(limited), 0.0)
    return Problem([_player("x", 0 * inputs[0]), multiplier], loss, bound)


def svm() -> Problem:
    """A support vector machine that tells threes from eights, with a multiplier for each image."""
    from sklearn.datasets import load_digits

    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    chosen = (digits == 3) | (digits == 8)
    margins = pad(images[chosen] / 16, (0, 1), value=1.0) * (2 * (digits[chosen, None] == 3) - 1)
    groups = [_player("x", 0 * margins[0]), _player("y", 0 * margins[:, 0], prox.Box(0, 1), True)]
    return Problem(groups, lambda x, y: x @ x / 2 + y @ (1 - margins @ x))


def transport(n: int = 24) -> Problem:
    """The cheapest way to turn n colours of one photograph into n of another."""
    from sklearn.datasets import load_sample_image

    stream, palettes = torch.Generator().manual_seed(4), []
    for name in ("china.jpg", "flower.jpg"):
        pixels = torch.tensor(load_sample_image(name)).double().view(-1, 3) / 255
        palettes.append(pixels[torch.randint(len(pixels), (n,), generator=stream)])
    cost = torch.cdist(palettes[0], palettes[1]).square()

    def loss(plan: Tensor, prices: Tensor) -> Tensor:
        return (cost * plan).sum() + prices @ (torch.cat([plan.sum(0), plan.sum(1)]) - 1 / n)

    prices = _player("prices", torch.zeros(2 * n), maximize=True)
    return Problem([_player("plan", 0 * cost, prox.NonNegative()), prices], loss)


def fairness() -> Problem:
    """Logistic regression on the diabetes data, whose score may hardly covary with age or sex."""
    inputs, targets = _standardised("diabetes")
    margins = inputs[:, 2:] * (2 * (targets > targets.median()) - 1)[:, None]
    covariances = inputs[:, :2].T @ inputs[:, 2:] / len(inputs)
    limits = torch.cat([covariances, -covariances])
    curvature = float(torch.linalg.matrix_norm(margins, 2)) ** 2 / (4 * len(margins))
    return Problem(
        [_player("x", 0 * margins[0]), _player("y", torch.zeros(4), prox.NonNegative(), True)],
        lambda x, y: softplus(-margins @ x).mean() + y @ (limits @ x - 0.05),
        _block_norm(curvature, float(torch.linalg.matrix_norm(limits, 2)), 0.0),
    )


def inventory(shelf: int = 12, discount: float = 0.9) -> Problem:
    """When to restock a shelf under Poisson demand: a Markov decision process, as a saddle point.

    One player has the value of each stock. The other has how often each order is placed there.
    """
    stocks = torch.arange(shelf + 1)
    stock, filled = torch.triu_indices(shelf + 1, shelf + 1)
    demands = torch.arange(4 * shelf).double()
    chances = torch.distributions.Poisson(torch.tensor(4.0).double()).log_prob(demands).exp()
    left = (filled[:, None] - demands).clamp(min=0)
    ordering = 3 * (filled > stock) + 2 * (filled - stock)
    profit = (5 * (filled[:, None] - left) - 0.5 * left) @ chances - ordering
    moves = torch.einsum("ads,d->as", (left[..., None] == stocks).double(), chances)
    flow = discount * moves - (stock[:, None] == stocks).double()
    visits = _player("visits", 0 * profit, prox.NonNegative(), True)
    return Problem(
        [_player("values", 0 * stocks), visits],
        lambda values, visits: (1 - discount) * values.mean() + visits @ (profit + flow @ values),
    )


def markets(firms: int = 4, places: int = 15) -> Problem:
    """Cournot's competition in several markets, where an authority prices a cap on emissions."""
    normal = _normal(5)
    demand, slope = 50 + 10 * normal(places), (0.7 * normal(places)).exp() / 10
    cost, dirt = 10 + 5 * normal(firms, places).abs(), (0.5 * normal(firms, 1)).exp()

    def loss(sales: Tensor, tax: Tensor) -> Tensor:
        # The gradient of this potential for a firm's sales is that of the firm's own loss.
        crowding = slope @ (sales.sum(0).square() + sales.square().sum(0)) / 2
        making = (cost * sales).sum() + 0.005 * sales.sum(1).square().sum()
        return crowding + making - demand @ sales.sum(0) + tax * ((dirt * sales).sum() - 2000)

    tax = _player("tax", torch.zeros(()), prox.NonNegative(), True)
    return Problem([_player("sales", 0 * cost, prox.NonNegative()), tax], loss)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "paper": papers,
    "matrix-game": matrix_game,
    "leduc": poker,
    "lp": linear_program,
    "lp-bad-units": functools.partial(linear_program, 0.01, 10.0),
    "robust-regression": robust_regression,
    "cvar": cvar,
    "denoising": denoising,
    "three-players": three_players,
    "neyman-pearson": neyman_pearson,
    "svm": svm,
    "transport": transport,
    "fairness": fairness,
    "inventory": inventory,
    "markets": markets,
}
HELD_OUT = ("svm", "transport", "fairness", "inventory", "markets")
"""The problems that had no part in choosing the rule."""
