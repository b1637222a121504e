import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
CHECKS = {
    "dirac_gan": ({}, lambda d: d.pop("GDA") > 1.5 and max(d.values()) < 0.1),
    "dcgan_two_lines": ({"steps": 150}, lambda error: error < 0.15),
    "lightning_dcgan": ({"source": "digits", "steps": 50}, lambda m: 0 < m["velocity/total"] < 10),
    "wgan_clipping": ({"steps": 60}, lambda largest: largest == pytest.approx(0.1)),
    "wgan_penalty": ({"steps": 150}, lambda error: error < 0.15),
    "robust_classifier": ({}, lambda worst: worst["robust"] > worst["plain"] + 0.2),
    "denoising": ({"side": 64}, lambda psnr: psnr["denoised"] > psnr["noisy"] + 4),
    "enclosing_circle": ({}, lambda pair: pair[0] == pytest.approx(pair[1], abs=1e-5)),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path):
    arguments, check = CHECKS[path.stem]
    result = runpy.run_path(str(path))["main"](**arguments)
    assert check(result), result
    assert Path(f"{path.stem}.png").stat().st_size > 1000
