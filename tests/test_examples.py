import runpy
from pathlib import Path

import pytest
import scipy.linalg
import torch

from torch_fastrfb.vision import load_images

EXAMPLES = Path(__file__).parents[1] / "examples"


def look_like_digits(samples):
    """The Fréchet distance of the pixels is under a quarter of the mean image's."""
    real, fake = (x.detach().flatten(1).double().T for x in (load_images("digits")[0], samples))
    overlap = scipy.linalg.eigvals(real.cov() @ fake.cov()).real.clip(min=0) ** 0.5
    spread = real.cov().trace() + fake.cov().trace() - 2 * overlap.sum()
    distance = (real.mean(1) - fake.mean(1)).square().sum() + spread
    return distance < 0.25 * real.cov().trace()


def clipped(critic):
    return max(param.abs().max() for param in critic.parameters()) == torch.tensor(0.1)


CHECKS = {
    "dirac_gan": ({}, lambda d: d.pop("GDA") > 1.5 and max(d.values()) < 0.1),
    "dcgan_two_lines": ({"steps": 150}, look_like_digits),
    "lightning_dcgan": ({"source": "digits", "steps": 150, "width": 32}, look_like_digits),
    "wgan_clipping": ({"steps": 500}, lambda pair: look_like_digits(pair[0]) and clipped(pair[1])),
    "wgan_penalty": ({"steps": 150}, look_like_digits),
    "robust_classifier": ({}, lambda worst: worst["robust"] > worst["plain"] + 0.2),
    "constrained_classifier": (
        {"steps": 900},
        lambda w: w["plain"] < 0.7 and abs(w["constrained"] - 0.9) < 0.01,
    ),
    "adversarial_autoencoder": ({"steps": 200}, lambda errors: errors[0] < 0.7 * errors[1]),
    "fine_tune": ({"steps": 25, "network": "test_resnet", "pretrained": False}, lambda r: r > 0.5),
    "self_play": ({}, lambda gaps: gaps["Minimax"] < 0.7 * gaps["Adam"]),
    "lightning_transport": ({"steps": 300}, lambda unexplained: unexplained < 0.02),
    "papers_problem": ({"n": 10}, lambda x: (x - torch.arange(-4, 6)).abs().max() < 0.01),
    "qp_layer": ({"steps": 60}, lambda errors: errors[1] < errors[0] / 10),
    "denoising": ({"side": 64}, lambda psnr: psnr["denoised"] > psnr["noisy"] + 4),
    "enclosing_circle": ({}, lambda pair: pair[0] == pytest.approx(pair[1], abs=1e-5)),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path):
    arguments, check = CHECKS[path.stem]
    result = runpy.run_path(str(path))["main"](**arguments)
    assert check(result), result
    if ".png" in path.read_text():
        assert Path(f"{path.stem}.png").stat().st_size > 1000


def test_the_check_tells_digits_from_a_collapse_and_from_noise():
    images, labels = load_images("digits")
    assert look_like_digits(images[::3])
    mean = images.mean(0).expand(500, -1, -1, -1)
    for fake in (mean, mean + images.std(0) * torch.randn_like(mean), images[labels < 2]):
        assert not look_like_digits(fake)
