"""What users do, on every device that there is.

Each result is held to a formula or a closed form where there is one, and else to the CPU's.
"""

import io
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_fastrfb as lib
from tests import formulas
from tests.games import Game, Nets, batches, close, flat
from tests.table import ROWS
from torch_fastrfb import cones, prox
from torch_fastrfb.solvers import ConeProgram, Quadratic, solve


def needs(*modules):
    missing = [name for name in modules if not find_spec(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def on_the_host(nested):
    return torch.utils._pytree.tree_map_only(torch.Tensor, lambda x: x.detach().cpu(), nested)


def as_on_a_cpu(scenario, device, tolerance):
    """Run a scenario, which checks itself, and compare what it returns with the CPU's."""
    found = on_the_host(scenario(device))
    if device != "cpu":
        close(found, on_the_host(scenario("cpu")), tolerance)


def test_every_rule_follows_its_formula(method, device):
    game = Game(device=device)
    start = game.point.cpu()
    expected = method.formula(Game.operator, formulas.identity, start, 0.05, **method.options)
    opt = method(game.groups())
    for _ in range(12):
        close(game.play(opt, 1).cpu(), next(expected)[0], 1e-9)


@pytest.mark.parametrize("name", ["FastRFBAdam", "ReflectedSOAP"])
def test_fused_steps(name, device, traced_only):
    def run(where, fused):
        nets = Nets().to(where)
        opt = ROWS[name](nets.groups(), fused=fused)
        return nets.fit(opt, [batch.to(where) for batch in batches(10)]).cpu()

    close(run(device, fused=True), run("cpu", fused=False), 1e-6)


def test_game_loss_gives_each_player_its_own_gradient(device):
    nets, plain, (batch,) = Nets().to(device), Nets(), batches(1)
    lib.GDA(nets.groups(), 0.1).game_loss(**nets(batch.to(device))).backward()
    for name, loss in plain(batch).items():
        expected = torch.autograd.grad(loss, getattr(plain, name).parameters(), retain_graph=True)
        close([param.grad.cpu() for param in getattr(nets, name).parameters()], list(expected))


def test_an_attached_network_whitens_averages_and_resumes(device):
    def build(where):
        torch.manual_seed(0)
        layers = [nn.Conv2d(4, 4, 3, bias=False) for _ in range(2)]
        net = nn.Sequential(*layers, nn.BatchNorm2d(4), nn.Tanh(), nn.Flatten(), nn.Linear(16, 3))
        net.to(where, torch.float64, memory_format=torch.channels_last)
        return net, lib.ReflectedSOAP(net.parameters(), 0.01).attach(net)

    def scenario(where):
        (net, opt), iterates = build(where), []
        for step, images in enumerate(torch.randn(24, 8, 4, 6, 6, dtype=torch.float64).to(where)):
            if step == 12:
                torch.save([net.state_dict(), opt.state_dict()], file := io.BytesIO())
                saved = torch.load(io.BytesIO(file.getvalue()), map_location="cpu")
                net, opt = build(where)
                net.load_state_dict(saved[0]), opt.load_state_dict(saved[1])
            opt.zero_grad()
            (net(images) - images[:, :3, 0, 0]).square().mean().backward()
            opt.step()
            iterates.append(opt.iterates()[net[0].weight].clone())
        close(net.state_dict()["0.weight"], formulas.lengthening_average(iterates))
        return net.state_dict()

    as_on_a_cpu(scenario, device, 1e-5)


def test_tf32_leaves_soaps_step_as_it_is(device):
    def run(precision):
        stream = torch.Generator().manual_seed(0)
        param = torch.zeros(256, 256, device=device)
        opt = lib.ReflectedSOAP([param])
        torch.set_float32_matmul_precision(precision)
        for _ in range(3):
            param.grad = torch.randn(256, 256, generator=stream).to(device)
            opt.step()
        return param

    try:
        close(run("medium"), run("highest"), 1e-7)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_and_a_scaler_stay_near_the_plain_run(dtype, device):
    mixed, plain, data = (
        Nets(torch.float32).to(device),
        Nets(torch.float32),
        batches(6, torch.float32),
    )
    opt, scaler = lib.FastRFB(mixed.groups(), 0.1), torch.amp.GradScaler(device, init_scale=256.0)
    for batch in data:
        opt.zero_grad()
        with torch.autocast(device, dtype):
            loss = opt.game_loss(**mixed(batch.to(device)))
        scaler.scale(loss).backward()
        scaler.step(opt), scaler.update()
    expected = plain.fit(lib.FastRFB(plain.groups(), 0.1), data)
    assert (flat(mixed).cpu() - expected).norm() < 0.05 * (flat(Nets()) - expected).norm()


@pytest.mark.parametrize("kind", ["dense", "sparse", "batched"])
def test_solve_and_its_gradient_find_the_least_norm_point(kind, device):
    batch = (5,) if kind == "batched" else ()
    A, b = (torch.randn(*batch, *shape, dtype=torch.float64) for shape in ((3, 6), (3,)))
    given, h = b.to(device, copy=True).requires_grad_(), Quadratic(torch.eye(6).to(device, A.dtype))
    matrix = A.to(device).to_sparse_csr() if kind == "sparse" else A.to(device)
    result = solve(ConeProgram(matrix, given, cones.Zero(), h=h), tol=1e-10, differentiable=True)
    result.x.sum().backward()
    assert result.x.device.type == device
    close(result.x.detach().cpu(), (A.pinverse() @ b[..., None])[..., 0], 1e-7)
    close(given.grad.cpu(), A.pinverse().sum(-2), 1e-6)


def test_solve_finds_that_a_problem_is_infeasible(device):
    A, b = torch.ones(1, 2, device=device), -torch.ones(1, device=device)
    assert solve(ConeProgram(A, b, cones.Zero(), f=prox.NonNegative())).status == "infeasible"


def trainer(device, **options):
    from lightning.pytorch import Trainer

    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return Trainer(accelerator=device, devices=1, enable_checkpointing=False, **quiet, **options)


def test_the_monitor_logs_the_residual_and_the_velocity(device):
    from lightning.pytorch import LightningModule

    from torch_fastrfb.lightning import ConvergenceMonitor

    class Bilinear(LightningModule):
        def __init__(self):
            super().__init__()
            self.x, self.y = (nn.Parameter(torch.ones(())) for _ in range(2))

        def training_step(self, batch):
            return self.x * self.y

        def configure_optimizers(self):
            return lib.GDA(lib.paired_groups(self.x, self.y, zero_sum=True), 0.1)

    fit = trainer(
        device, max_steps=3, log_every_n_steps=1, callbacks=ConvergenceMonitor(exact=True)
    )
    fit.fit(Bilinear(), [torch.zeros(1)] * 3)
    # Each step of GDA lengthens z, and with it F(z), by √(1 + γ²).
    logged = {name: float(value) for name, value in fit.callback_metrics.items()}
    assert logged["tangent_residual/total"] == pytest.approx(2**0.5 * 1.01**1.5, rel=1e-5)
    assert logged["velocity/total"] == pytest.approx(0.1 * 2**0.5 * 1.01, rel=1e-5)


@needs("PIL")
def test_a_short_gan_on_a_folder_is_trained_and_scored(device):
    from PIL import Image

    from torch_fastrfb.cli.gan.images import Images
    from torch_fastrfb.cli.gan.model import ImageGAN
    from torch_fastrfb.vision.frechet import FrechetDistance

    Path("photos").mkdir()
    for index in range(16):
        Image.new("RGB", (8, 8), (200 + index, 40, 40)).save(f"photos/{index}.png")
    data, gan = Images(root="photos", size=8, batch_size=8), ImageGAN(8, 3, width=4, lr=5e-3)
    distance = FrechetDistance(data.images, data.images.labels, device=device)

    def score():
        with torch.no_grad():
            return distance(gan.eval()(torch.randn(100, gan.latent_dim)))

    before = score()
    trainer(device, max_steps=30).fit(gan.train(), data)
    assert score() < before / 2


@needs("jsonargparse", "sklearn", "tensorboard", "PIL")
def test_the_command(device):
    from torch_fastrfb.cli import main

    scored = ["--frechet_every=4", "--frechet_features=classifier", "--trainer.max_steps=4"]
    assert main(["gan", f"--device={device}", "--model.width=2", "--out=run", *scored]) == 0
    assert Path("run/best.ckpt").exists()
    assert main(["sample", "run"]) == 0
