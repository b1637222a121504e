"""Learn from preferences that run in circles, by playing a policy against itself.

No answer beats all others, so the best policy is a mixture. Adam orbits it, and Minimax damps the
orbit. Both get the same untuned settings; the benchmark's self-play task tunes each.
"""

import torch
from jsonargparse import auto_cli
from torch import nn

from torch_fastrfb import Minimax


def main(steps: int = 1000, lr: float = 3e-3, seed: int = 0):
    torch.manual_seed(seed)
    prompts, scores = torch.randn(16, 8), torch.randn(16, 5, 5)
    advantage = (scores - scores.mT).sigmoid() - 0.5  # of one answer over another, for each prompt

    gaps = {}
    for kind in (torch.optim.Adam, Minimax):
        torch.manual_seed(seed + 1)
        policy = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 5), nn.LogSoftmax(1))
        opt = kind(policy.parameters(), lr=lr, betas=(0.9, 0.99))
        for _ in range(steps):
            log_p = policy(prompts)
            gains = (advantage @ log_p.detach().exp()[:, :, None])[:, :, 0]
            opt.zero_grad()
            (log_p.exp() * (0.03 * log_p - gains)).sum(1).mean().backward()  # with an entropy bonus
            opt.step()
        gaps[kind.__name__] = gap = gains.amax(1).mean().item()
        print(f"{kind.__name__}: the best answer beats the policy {0.5 + gap:.1%} of the time")
    return gaps


if __name__ == "__main__":
    auto_cli(main)
