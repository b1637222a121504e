"""Learn from preferences that run in circles, by playing a policy against itself.

No answer beats all others, so the best policy is a mixture. Adam orbits it, and Minimax settles.
"""

import torch
from jsonargparse import auto_cli
from torch import nn

from torch_fastrfb import Minimax


def main(steps: int = 2000):
    torch.manual_seed(0)
    prompts, scores = torch.randn(16, 8), torch.randn(16, 5, 5)
    advantage = (scores - scores.mT).sigmoid() - 0.5  # of one answer over another, for each prompt

    gaps = {}
    for kind in (torch.optim.Adam, Minimax):
        torch.manual_seed(1)
        policy = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 5), nn.LogSoftmax(1))
        opt = kind(policy.parameters(), lr=3e-3, betas=(0.0, 0.99))
        for _ in range(steps):
            log_p = policy(prompts)
            gains = (advantage @ log_p.detach().exp()[:, :, None])[:, :, 0]
            opt.zero_grad()
            (log_p.exp() * (0.01 * log_p - gains)).sum(1).mean().backward()  # with an entropy bonus
            opt.step()
        gaps[kind.__name__] = gap = gains.amax(1).mean().item()
        print(
            f"{kind.__name__}: the best answer beats the policy {50 + 100 * gap:.1f}% of the time"
        )
    return gaps


if __name__ == "__main__":
    auto_cli(main)
