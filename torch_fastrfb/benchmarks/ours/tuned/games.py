"""Games beyond images. Each has the remedies that its field uses when Adam does not settle."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import Optimizer

from torch_fastrfb import prox
from torch_fastrfb.benchmarks.ours import leduc
from torch_fastrfb.benchmarks.ours.tuned.base import Recipe, Task, descend
from torch_fastrfb.vision import load_images

_WIDTH = 64


def mlp(inputs: int, outputs: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """Return a perceptron with two hidden layers."""
    hidden = [nn.Linear(inputs, _WIDTH), activation(), nn.Linear(_WIDTH, _WIDTH), activation()]
    return nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))


class Policy(nn.Module):
    """An MLP that gives the log probability of each legal action in each of some situations."""

    situations: Tensor
    illegal: Tensor
    magnet: Tensor

    def __init__(self, situations: Tensor, legal: Tensor) -> None:
        super().__init__()
        self.logits = mlp(situations.shape[1], legal.shape[1])
        self.register_buffer("situations", situations, persistent=False)
        self.register_buffer("illegal", ~legal, persistent=False)
        self.register_buffer("magnet", legal / legal.sum(1, keepdim=True), persistent=False)

    def forward(self) -> Tensor:
        return self.logits(self.situations).masked_fill(self.illegal, -1e4).log_softmax(1)


class PolicyGame(Task):
    """Policy gradients with an entropy bonus.

    The remedies are a larger bonus, and a magnet (Sokota et al., 2023): a KL term that pulls a
    policy towards its own moving average.
    """

    steps, lowest_lr, usual = 3000, 2.5e-4, Recipe(3e-4, (0.9, 0.999))
    simultaneous = one_optimizer = True
    entropy, magnet, magnet_rate = 0.02, 0.0, 0.005
    remedies = (
        *({"entropy": weight} for weight in (0.05, 0.1, 0.2)),
        *({"magnet": weight} for weight in (0.05, 0.2, 0.8)),
    )

    def penalty(self, policy: Policy, log_p: Tensor) -> Tensor:
        """Return each situation's entropy and KL terms, and update the policy's moving average."""
        p = log_p.exp()
        terms = self.entropy * log_p
        if self.magnet:
            terms = terms + self.magnet * (log_p - policy.magnet.clamp(min=1e-20).log())
            policy.magnet.lerp_(p.detach(), self.magnet_rate)
        return (p * terms).sum(1)


class SelfPlay(PolicyGame):
    """Nash learning from preferences (Munos et al., 2024): one policy against itself.

    In each context a random table says how often one answer is preferred to another, and such
    preferences run in circles. The policy sees only comparisons between its own samples.
    """

    contexts, answers, comparisons, collapse = 64, 10, 16, 0.1

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        stream = torch.Generator().manual_seed(0)
        self.prompts = torch.randn(self.contexts, 16, generator=stream).to(device)
        scores = torch.randn(self.contexts, self.answers, self.answers, generator=stream)
        self.preferred = (scores - scores.mT).sigmoid().to(device)

    def players(self) -> tuple[nn.Module, nn.Module]:
        legal = torch.ones_like(self.preferred[:, 0], dtype=torch.bool)
        return Policy(self.prompts, legal), nn.Identity()

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        assert isinstance(g, Policy)
        log_p = g()
        drawn = torch.multinomial(log_p.detach().exp(), 2 * self.comparisons, replacement=True)
        first, second = drawn.chunk(2, 1)
        contexts = torch.arange(self.contexts, device=self.device)[:, None]
        reward = torch.bernoulli(self.preferred[contexts, first, second]) - 0.5
        gain = (reward * (log_p.gather(1, first) - log_p.gather(1, second))).mean() / 2
        descend(g_opt, self.penalty(g, log_p).mean() - gain)

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is how much more often than half the time the best answer beats the policy."""
        wins = (self.preferred @ generator().exp()[:, :, None])[:, :, 0]
        return {"error": float(wins.amax(1).mean()) - 0.5}


class Poker(PolicyGame):
    """Leduc poker between two policy networks, with exact policy gradients.

    A decision's entropy counts as often as the cards and the player's own choices lead there. That
    is the dilated entropy, under which the game stays convex-concave in the plans.
    """

    saves_both, collapse = True, 0.5

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        self.game = leduc.Leduc(device=device)
        self.situations = [
            torch.stack([decision.features() for decision in own]).to(device)
            for own in self.game.decisions
        ]

    def players(self) -> tuple[nn.Module, nn.Module]:
        first, second = map(Policy, self.situations, self.game.legal)
        return first, second

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        game, log_ps = self.game, [g(), d()]
        x, y = plans = [game.plan(player, log_p) for player, log_p in enumerate(log_ps)]
        loss = x.detach() @ game.payoff @ y - x @ game.payoff @ y.detach()
        for player, policy in enumerate((g, d)):
            assert isinstance(policy, Policy)
            visits = plans[player][game.parents[player]] * game.chances[player]
            loss = loss + visits @ self.penalty(policy, log_ps[player])
        descend(g_opt, loss)

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the exploitability of the two policies, in chips."""
        policies = enumerate(generator.children())
        plans = [self.game.plan(player, policy()) for player, policy in policies]
        return {"error": self.game.exploitability(*plans)}


class Transport(Task):
    """Neural optimal transport (Korotin et al., 2023) from a Gaussian, along a known map.

    The true map is the gradient of a convex function, and so is optimal for the squared distance.
    The remedy is the usual inner loop of several steps of the map to each of the potential's. An
    iteration takes two gradients however they are shared out.
    """

    steps, lowest_lr, usual = 3000, 2.5e-4, Recipe(1e-4, (0.9, 0.999))
    dimensions, batch_size, map_steps, collapse = 8, 256, 1, 5.0
    remedies = tuple({"map_steps": n} for n in (3, 5, 10))

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        n, stream = self.dimensions, torch.Generator().manual_seed(0)
        self.ridges = (torch.randn(2 * n, n, generator=stream) / n**0.5).to(device)
        self.shifts = torch.randn(2 * n, generator=stream).to(device)
        self.unseen = torch.randn(5000, n, generator=stream).to(device)

    def true_map(self, x: Tensor) -> Tensor:
        """Return the gradient of ‖x‖²/4 + Σ log cosh(2⟨ridge, x⟩ + shift)/2."""
        return x / 2 + (2 * x @ self.ridges.T + self.shifts).tanh() @ self.ridges

    def players(self) -> tuple[nn.Module, nn.Module]:
        n = self.dimensions
        return mlp(n, n, nn.SiLU), mlp(n, 1, nn.SiLU)

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        for gradient in range(2 * self.iteration, 2 * self.iteration + 2):
            x, other = torch.randn(2, self.batch_size, self.dimensions, device=self.device)
            if gradient % (1 + self.map_steps) == 0:
                descend(d_opt, d(g(x).detach()).mean() - d(self.true_map(other)).mean())
            else:
                moved = g(x)
                descend(g_opt, (moved - x).square().sum(1).mean() / 2 - d(moved).mean())

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the percentage of the target's variance that the map leaves unexplained."""
        truth = self.true_map(self.unseen)
        missed = (generator(self.unseen) - truth).square().mean(0).sum()
        return {"error": 100 * float(missed / truth.var(0).sum())}


class Perturbations(Task):
    """A classifier of scikit-learn's digits against one stored perturbation for each image.

    The remedy is PGD training (Madry et al., 2018), which attacks each batch anew. The classifier
    then steps less often, so that every method makes the same number of backward passes.
    """

    steps, lowest_lr, usual, discriminator_lr = 4000, 5e-4, Recipe(1e-3, (0.9, 0.999)), 4.0
    simultaneous = one_optimizer = True
    seen, batch_size, radius, attack_steps, collapse = 1200, 128, 0.15, 0, 60.0
    remedies = tuple({"attack_steps": n} for n in (1, 3, 7))

    def __init__(self, device: torch.device, root: str | None) -> None:
        super().__init__(device, root)
        images, labels = load_images("digits")
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        self.inputs = (images.flatten(1)[order].to(device) + 1) / 2
        self.labels = labels[order].to(device)

    def allowed(self, inputs: Tensor) -> prox.Box:
        """Return the perturbations within the radius that keep each pixel between 0 and 1."""
        return prox.Box((-inputs).clamp(min=-self.radius), (1 - inputs).clamp(max=self.radius))

    def constraint(self) -> prox.Box:
        return self.allowed(self.inputs[: self.seen])

    def players(self) -> tuple[nn.Module, nn.Module]:
        pixels = self.inputs.shape[1]
        perturbations = nn.Embedding(self.seen, pixels)
        nn.init.zeros_(perturbations.weight)
        return mlp(pixels, 10), perturbations

    def attack(self, classifier: nn.Module, inputs: Tensor, labels: Tensor, steps: int) -> Tensor:
        """Return the inputs after some steps of PGD from a random start.

        It climbs the log-odds against the label. Their gradient points the same way as the
        cross-entropy's, which rounds to zero for a confident classifier and makes it look robust.
        """
        project, length = self.allowed(inputs), self.radius * min(1.25, 2.5 / steps)
        delta = project(self.radius * (2 * torch.rand_like(inputs) - 1))
        for _ in range(steps):
            with torch.enable_grad():
                logits = classifier(inputs + delta.requires_grad_())
                right = logits.gather(1, labels[:, None])
                wrong = logits.scatter(1, labels[:, None], -torch.inf).logsumexp(1, keepdim=True)
                (slope,) = torch.autograd.grad((wrong - right).sum(), delta)
            delta = project(delta.detach() + length * slope.sign())
        return inputs + delta

    def iterate(
        self, g: nn.Module, d: nn.Module, g_opt: Optimizer, d_opt: Optimizer, progress: float
    ) -> None:
        batch = torch.randint(self.seen, (self.batch_size,), device=self.device)
        inputs, labels = self.inputs[batch], self.labels[batch]
        if not self.attack_steps:
            delta = d(batch)
            reversed_ = 2 * delta.detach() - delta  # the same values, with the opposite gradient
            descend(g_opt, cross_entropy(g(inputs + reversed_), labels))
        elif self.iteration % (1 + self.attack_steps) == 0:
            attacked = self.attack(g, inputs, labels, self.attack_steps)
            descend(g_opt, cross_entropy(g(attacked), labels))

    def score(self, generator: nn.Module) -> dict[str, float]:
        """The error is the percentage of unseen digits that 50 steps of PGD get misread."""
        inputs, labels = self.inputs[self.seen :], self.labels[self.seen :]
        guesses = generator(self.attack(generator, inputs, labels, 50)).argmax(1)
        return {"error": 100 * float((guesses != labels).float().mean())}


GAMES: dict[str, type[Task]] = {
    "self-play": SelfPlay,
    "leduc": Poker,
    "transport": Transport,
    "perturbations": Perturbations,
}
