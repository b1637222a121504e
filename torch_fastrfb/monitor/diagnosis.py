"""What the monitor has to say about a game, as data and as text."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

Verdict = Literal[
    "unknown",
    "progressing",
    "cycling",
    "bouncing",
    "noise",
    "converged",
    "starved",
    "diverging",
    "idle",
]
Change = Literal["raise lr", "lower lr", "use Minimax"]

_MOST_NAMES = 6
"""The parameters that are named in the text. The rest are counted."""


@dataclass(frozen=True)
class Finding:
    """What one player is doing, and what to change."""

    verdict: Verdict
    reason: str
    """What the verdict rests on, in words."""
    evidence: Mapping[str, float]
    """The same in numbers, none of which depends on the loss's units."""
    remedy: str
    """What to do, in one sentence."""
    without_gradient: tuple[str, ...] = ()
    """The trainable parameters that no gradient reaches."""
    missing_zero_grad: bool = False
    """Whether its gradients are never cleared."""

    def __str__(self) -> str:
        numbers = (f"{key.replace('_', ' ')} {_short(n)}" for key, n in self.evidence.items())
        lines = [f"{self.verdict}. {self.reason}", f"evidence: {', '.join(numbers)}"]
        if names := self.without_gradient:
            rest = f", and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            lines.append(f"no gradient reaches: {', '.join(names[:_MOST_NAMES])}{rest}")
        return "\n".join([*lines, f"remedy: {self.remedy}"])


@dataclass(frozen=True, repr=False)
class Diagnosis(Mapping[str, Finding]):
    """Each player's :class:`Finding`, by name. Printing it gives a few lines for each."""

    findings: Mapping[str, Finding]
    change: Change | None = None
    """The change to all players' optimizers that the remedies ask for, if they ask for one."""

    def __getitem__(self, player: str) -> Finding:
        return self.findings[player]

    def __iter__(self) -> Iterator[str]:
        return iter(self.findings)

    def __len__(self) -> int:
        return len(self.findings)

    def __repr__(self) -> str:
        texts = (textwrap.indent(str(finding), "  ").lstrip() for finding in self.values())
        return "\n".join(f"{name}: {text}" for name, text in zip(self, texts, strict=True))


def _short(number: float) -> str:
    return str(number) if isinstance(number, int) else f"{number:.3g}"
