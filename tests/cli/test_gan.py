import gzip
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from tests.cli.test_bench import refused
from tests.games import close, goes_the_same_way, same
from torch_fastrfb.cli import main
from torch_fastrfb.cli.gan.model import ImageGAN
from torch_fastrfb.lightning import GAN
from torch_fastrfb.vision import load_images

TINY = ["gan", "--model.width=2", "--trainer.max_steps=7", "--save_every=2", "--device=cpu"]
BRIEF = [*TINY, "--trainer.max_steps=2"]
"""One step for each player, and one checkpoint."""
ALIASES = "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))


def weights(folder):
    return torch.load(f"{folder}/last.ckpt", weights_only=True)["state_dict"]


def write_idx(folder, pixels):
    Path(folder).mkdir()
    for name, data in (("images-idx3", pixels), ("labels-idx1", pixels[:, 0, 0] % 10)):
        header = struct.pack(f">3sB{data.ndim}I", b"\0\0\x08", data.ndim, *data.shape)
        Path(folder, f"train-{name}-ubyte.gz").write_bytes(
            gzip.compress(header + data.numpy().tobytes())
        )


def test_an_interrupted_run_resumes_exactly(finished, monkeypatch):
    real = GAN.training_step

    def interrupted(self, *arguments):
        if self.global_step == 5:
            raise KeyboardInterrupt
        return real(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(GAN, "training_step", interrupted)
        patch.setattr("signal.signal", lambda *_: None)  # Lightning would leave Ctrl-C ignored
        assert main([*TINY, "--out=cut"]) == 130
    assert torch.load("cut/last.ckpt", weights_only=True)["global_step"] == 4
    assert main([*TINY, "--out=cut", "--resume"]) == 0
    same(weights("cut"), weights(finished))
    assert Image.open("cut/samples.png").width >= 256


def test_the_saved_config_repeats_the_run_even_as_windows_saves_it():
    assert (
        main([*BRIEF, "--model.lr=2e-3", "--model.options={betas: [0.1, 0.9]}", "--out=first"]) == 0
    )
    text = Path("first/config.yaml").read_text()
    assert "0.002" in text
    text = (
        text.replace("0.002", "2E-3")
        .replace("ReflectedAdam", "reflectedadam")
        .replace("\n", "\r\n")
    )
    Path("edited.yaml").write_bytes(text.encode("utf-16"))
    assert main(["gan", "--config=edited.yaml", "--out=second"]) == 0
    same(weights("second"), weights("first"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model: {lrr: 1}", "'model.lrr'; did you mean 'model.lr'"),
        ("trainer: {max_step: 1}", "did you mean 'trainer.max_steps'"),
        ("modle: {lr: 1}", "did you mean 'model'"),
        ("model: {method: ExtraAdm}", "did you mean 'ExtraAdam'"),
        ("model: {method: FastRFBAdam, options: {alpha: 1}}", "alpha must be"),
        ("model: {width: 1000000}", "GiB of memory"),
        ("data: {size: 1000000}", "GiB of memory"),
        ("model: {network: dcgn}", "did you mean 'dcgan'"),
        ("{model: {network: dcgan}, data: {classes: true}}", "takes no classes"),
        ("data: {source: folder, root: nowhere}", "nowhere does not exist"),
        ("data: {source: cifar10, root: .}", "download"),
        ("data: {source: digits, root: .}", "would ignore data.root"),
        ("trainer: {accumulate_grad_batches: 0}", "accumulate_grad_batches must be"),
        ("trainer: {max_time: 1:30}", "days:hours:minutes:seconds"),
        pytest.param("model: " + "[" * 1000 + "]" * 1000, "limit of 20 levels", id="deep"),
        ("model: &a [*a]", "limit of 20 levels"),
        pytest.param(ALIASES, "limit of 10,000 values", id="aliases"),
    ],
)
def test_bad_configs(content, message, capsys):
    Path("bad.yaml").write_text(content)
    assert message in refused(capsys, "gan", "--config=bad.yaml", "--trainer.max_steps=1")
    assert not Path("runs").exists()


def test_a_damaged_checkpoint_is_reported(finished, capsys):
    Path("run/last.ckpt").write_bytes(Path("run/last.ckpt").read_bytes()[:999])
    assert main([*TINY, "--out=run", "--resume"]) == 2
    assert "damaged" in capsys.readouterr().err


def test_idx_files(capsys):
    pixels = torch.randint(256, (5, 28, 28), dtype=torch.uint8)
    write_idx("idx", pixels)
    images, labels = load_images("Fashion-MNIST", "idx")
    torch.testing.assert_close(images[:, 0], pixels / 127.5 - 1)
    assert labels.tolist() == (pixels[:, 0, 0] % 10).tolist()
    file = Path("idx/train-images-idx3-ubyte.gz")
    file.write_bytes(file.read_bytes()[:-50])
    assert f"{file} is truncated" in refused(
        capsys, "gan", "--data.source=mnist", "--data.root=idx"
    )


def test_torchvisions_own_layout():
    pixels = torch.randint(256, (5, 28, 28), dtype=torch.uint8)
    Path("MNIST").mkdir()
    write_idx("MNIST/raw", pixels)
    for file in list(Path("MNIST/raw").iterdir()):
        for split in ("train", "t10k"):
            file.with_name(file.stem.replace("train", split)).write_bytes(
                gzip.decompress(file.read_bytes())
            )
    torch.testing.assert_close(load_images("mnist", ".")[0][:, 0], pixels / 127.5 - 1)


def test_an_image_folder(capsys):
    for index, (folder, mode) in enumerate([("cats", "RGB"), ("cats", "L"), ("dogs", "RGBA")]):
        Path("photos", folder).mkdir(parents=True, exist_ok=True)
        Image.effect_noise((40, 30), 50).convert(mode).save(f"photos/{folder}/{index}.PNG")
    images, labels = load_images("folder", "photos", size=16)
    assert (images.shape, labels.tolist()) == ((3, 3, 16, 16), [0, 0, 1])
    arguments = [
        "--data.source=folder",
        "--data.root=photos",
        "--data.size=16",
        "--data.batch_size=2",
    ]
    assert main([*BRIEF, *arguments]) == 0
    capsys.readouterr()
    file = Path("photos/dogs/2.PNG")
    file.write_bytes(file.read_bytes()[:200])
    assert f"{file} is truncated" in refused(capsys, *TINY, *arguments)


def test_resume_keeps_the_saved_settings(capsys):
    Path("a.yaml").write_text("model: {lr: 0.5, width: 2}")
    Path("b.yaml").write_text("model: {lr: 2e-3}\ntrainer: {max_epochs: 1}\ndata.batch_size: 512")
    assert main(["gan", "--config=a.yaml", "--config=b.yaml", "--out=run"]) == 0
    before = Path("run/config.yaml").read_text()
    capsys.readouterr()
    assert "model.lr = 0.002" in refused(capsys, "gan", "--out=run", "--resume", "--model.lr=1e-4")
    assert Path("run/config.yaml").read_text() == before
    assert main(["gan", "--out=run", "--resume", "--trainer.max_epochs=2"]) == 0
    stored = torch.load("run/last.ckpt", weights_only=True)
    assert (stored["global_step"], stored["hyper_parameters"]["width"]) == (2 * (1797 // 512), 2)


@pytest.mark.parametrize(
    ("folder", "network", "method"),
    [
        ("run-format-1", "dcgan", "FastRFBAdam"),
        ("run-optimizer-format-2", "dcgan", "ReflectedAdam"),
        ("run-optimizer-format-3", "plain", "ReflectedSOAP"),
        ("run-optimizer-format-4", "plain", "ReflectedSOAP"),
    ],
)
def test_a_stored_run_samples_exports_and_resumes_as_what_it_was(folder, network, method):
    fixtures = Path(__file__).parents[1] / "fixtures"
    shutil.copytree(fixtures / folder, "run")
    assert main(["sample", "run", "--n=1", "--out=drawn"]) == main(["export", "run"]) == 0
    noise = torch.randn(1, 4, generator=torch.Generator().manual_seed(0))
    exported = torch.export.load("run/generator.pt2").module()
    drawn = torch.tensor(np.array(Image.open("drawn/0-00000.png"))) / 127.5 - 1
    close(drawn, exported(noise)[0, 0], 1 / 255)
    assert any("running_mean" in name for name in exported.state_dict()) == (network == "dcgan")

    assert main(["gan", "--out=run", "--resume", "--trainer.max_steps=8"]) == 0
    model = yaml.safe_load(Path("run/config.yaml").read_text())["model"]
    assert (model["network"], model["method"]) == (network, method)
    expected = torch.load(fixtures / f"{folder}-at-step-8.pt")
    gan = ImageGAN.load_from_checkpoint("run/last.ckpt", weights_only=True)
    if "average.n_averaged" in expected:  # whose generator is the iterate, beside an average
        (state,) = torch.load("run/last.ckpt")["optimizer_states"]
        gan.configure_optimizers().keep_average(gan.generator).load_state_dict(state)
    if method == "ReflectedSOAP":
        began = torch.load(fixtures / folder / "last.ckpt")["state_dict"]
        names = [name for name, _ in gan.named_parameters()]
        runs = began, gan.state_dict(), expected
        goes_the_same_way(*(torch.cat([run[name].flatten() for name in names]) for run in runs))
        return
    for name, value in gan.state_dict().items():
        close(value, expected[name], 1e-4)
