"""The search that every method gets: one setting at a time, as a practitioner would."""

import statistics
from collections.abc import Callable, Mapping, Sequence

from torch_fastrfb.benchmarks.ours.tuned.base import Recipe

Errors = Mapping[str, float]
"""One run's errors, by the weights that were scored: the saved ones, or an average."""

BETAS = ((0.5, 0.99), (0.0, 0.99), (0.9, 0.99))
_MOST_RUNGS = 6
"""The most times that one walk multiplies a setting, or divides it."""
_HOPELESS = 1.1
"""A recipe whose first seed is this much worse than the best one's gets no more seeds."""


class Search:
    """The best recipe so far, and the moves that may replace it.

    Args:
        errors: runs a recipe with a seed.
        seeds: how many seeds a promising recipe gets.
        start: the first recipe.
    """

    def __init__(self, errors: Callable[[Recipe, int], Errors], seeds: int, start: Recipe) -> None:
        self.errors, self.seeds, self.best = errors, range(seeds), start

    def score(self, recipe: Recipe, seeds: Sequence[int]) -> tuple[float, str]:
        """Return the mean error of the recipe's best weights, and their name."""
        runs = [self.errors(recipe, seed) for seed in seeds]
        return min((statistics.fmean(run[name] for run in runs), name) for name in runs[0])

    def attempt(self, recipe: Recipe) -> bool:
        """Take ``recipe`` if it beats the best one so far, and return whether it did."""
        for seeds, margin in ((self.seeds[:1], _HOPELESS), (self.seeds, 1.0)):
            if not self.score(recipe, seeds)[0] < margin * self.score(self.best, seeds)[0]:
                return False
        self.best = recipe
        return True

    def walk(self, setting: str, factor: float) -> None:
        """Multiply a setting by ``factor`` while that helps, and then divide it while that does."""
        for by in (factor, 1 / factor):
            for _ in range(_MOST_RUNGS):
                value = float(f"{getattr(self.best, setting) * by:.10g}")
                if not self.attempt(self.best._replace(**{setting: value})):  # type: ignore[arg-type]
                    break

    def betas(self, usual: tuple[float, float] | None) -> None:
        """Try each pair of betas."""
        for betas in (*BETAS, usual):
            self.attempt(self.best._replace(betas=betas))

    def decay(self) -> None:
        """Try a linear decay, from twice the rate and from the rate itself."""
        lr = self.best.lr
        for rate in (2 * lr, lr):
            self.attempt(self.best._replace(lr=rate, decay=True))

    def nearby(self) -> None:
        """Tune lr, the discriminator's lr, the decay and the betas, once each.

        The start is another method's best recipe. Where that is too fast for this one, twice the
        rate can win by chance, so half the rate is tried in any case.
        """
        start = self.best
        for factor in (2, 0.5):
            self.attempt(start._replace(lr=factor * start.lr))
        self.walk("lr", 2)
        self.walk("discriminator_lr", 4)
        self.decay()
        self.betas(BETAS[0])

    def everything(self, usual: Recipe) -> None:
        """Tune lr, the betas, the discriminator's lr, the decay, and lr again.

        The usual recipe is tried last, and tuned in the same way if it wins: it may lie in another
        valley.
        """
        self.walk("lr", 2)
        self.betas(usual.betas)
        self.walk("discriminator_lr", 4)
        self.decay()
        self.walk("lr", 2)
        if self.attempt(usual):
            self.everything(usual)
