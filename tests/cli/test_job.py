"""From a folder of images to samples and an exported generator."""

import io
import re
import shlex
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import yaml
from lightning.pytorch import Trainer
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from tests.cli.test_bench import refused
from tests.cli.test_gan import BRIEF, TINY, weights
from tests.games import close, same
from torch_fastrfb.cli import earlier_runs, main
from torch_fastrfb.cli.gan import scoring
from torch_fastrfb.cli.gan.images import Images
from torch_fastrfb.cli.gan.model import ImageGAN
from torch_fastrfb.monitor.curves import OF_THE_WINDOW
from torch_fastrfb.vision import Generator, decoding, folder
from torch_fastrfb.vision.frechet import FrechetDistance, Pretrained

SMALL = [*TINY, "--save_every=7", "--data.size=8", "--data.batch_size=4"]
SMALL_BRIEF = [*SMALL, "--trainer.max_steps=2"]


def photos(root):
    Path(root).mkdir(exist_ok=True)
    for index, pixels in enumerate(torch.randint(256, (12, 20, 20, 3), dtype=torch.uint8)):
        Image.fromarray(pixels.numpy()).save(f"{root}/{index}.png")


@pytest.mark.parametrize("network", ["plain", "dcgan"])
def test_the_whole_job(network, capsys):
    photos("photos"), Path("photos/notes.txt").touch()
    flags = ["--data.root=photos", "--frechet_every=4", "--trainer.log_every_n_steps=2"]
    flags += [f"--model.network={network}", "--frechet_features=classifier"]
    assert main([*SMALL, *flags, "--out=run"]) == 0
    printed = capsys.readouterr()
    assert "12 images (8×8, colour)" in printed.out
    assert "skipped: .txt files (1)" in printed.out
    assert "7/7" in printed.out
    assert "\ngenerator: unknown. It is too early to tell." in printed.out
    assert "loss/discriminator" in printed.out
    events = EventAccumulator("run/tensorboard").Reload()
    assert {"real", "samples"} <= {*events.Tags()["images"]}
    assert [event.step for event in events.Scalars("frechet_distance")] == [3, 6]
    assert len(events.Scalars("discriminator_score/real")) == 3
    assert b"model.lr" in b"".join(events.PluginTagToContent("hparams").values())
    (layout,) = events.Tensors("custom_scalars__config__")
    categories = Layout.FromString(layout.tensor_proto.string_val[0]).category
    for chart in (chart for category in categories for chart in category.chart):
        (pattern,) = chart.multiline.tag  # two curves of one run would share a colour
        if chart.title.partition("/")[0] not in OF_THE_WINDOW:  # for which this run is too short
            assert any(re.fullmatch(pattern, tag) for tag in events.Tags()["scalars"])

    noise = torch.randn(3, 64, generator=torch.Generator().manual_seed(5))
    expected = (
        ImageGAN.load_from_checkpoint("run/last.ckpt", weights_only=True).eval()(noise).detach()
    )
    assert (
        main(["sample", "run", "--n=3", "--seed=5", "--out=each"]) == main(["sample", "run"]) == 0
    )
    drawn = torch.tensor(np.stack([Image.open(path) for path in sorted(Path("each").iterdir())]))
    close(drawn.permute(0, 3, 1, 2) / 127.5 - 1, expected, 1 / 255)
    assert Image.open("run/sample-0.png").width >= 256

    assert main(["export", "run"]) == 0
    exported = torch.export.load("run/generator.pt2").module()
    close([exported(noise), exported(noise[:1])], [expected, expected[:1]], 1e-5)


def test_an_export_runs_without_this_library():
    noise, networks = torch.randn(3, 64), ("plain", "dcgan")
    torch.save(noise, "noise.pt")
    for network in networks:
        assert main([*BRIEF, f"--model.network={network}", f"--out={network}"]) == 0
        assert main(["export", network]) == 0
    code = f"""
import sys, torch
sys.modules["torch_fastrfb"] = None
for network in {networks}:
    generator = torch.export.load(network + "/generator.pt2").module()
    torch.save(generator(torch.load("noise.pt")), network + ".pt")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    for network in networks:
        model = ImageGAN.load_from_checkpoint(f"{network}/last.ckpt", weights_only=True)
        close(torch.load(f"{network}.pt"), model.eval()(noise), 1e-5)


def test_a_resume_decodes_nothing_and_takes_neither_its_own_samples_nor_other_images(monkeypatch):
    photos("a"), photos("b")
    assert main([*SMALL, "--data.root=a", "--out=whole"]) == 0
    monkeypatch.chdir("a")
    assert main([*SMALL, "--data.root=.", "--trainer.max_steps=3"]) == 0
    monkeypatch.chdir("../b")
    resume = ["gan", "--out=../a/runs/image-gan", "--resume", "--trainer.max_steps=7"]
    assert main([*resume, "--data.root=."]) == 2
    with monkeypatch.context() as patch:
        patch.setattr(decoding, "decode_all", lambda *_: pytest.fail("decoded"))
        assert main(resume) == 0
    same(weights("../a/runs/image-gan"), weights("../whole"))
    shutil.copytree("../a", "../moved")
    assert main([*resume, "--data.root=../moved", "--trainer.max_steps=8"]) == 0


@pytest.mark.parametrize(
    ("flags", "method", "alternating"),
    [
        ([], "Minimax", True),
        (["--model.network=DCGAN"], "Minimax", True),
        (["--model.method=Adam", "--model.options={betas: [0, 0.99]}"], "Adam", True),
        (["--model.method=Adam", "--model.discriminator_lr=1e-4"], "Adam", True),
        (["--model.method=ExtraAdam"], "ExtraAdam", False),
        (
            ["--model.method=FastRFBAdam", "--model.options={alpha: 100}"],
            "FastRFBAdam",
            False,
        ),
    ],
)
def test_the_recipe(flags, method, alternating):
    Path("timed.yaml").write_text("trainer:\n  max_time: 1:00:00:00\n")
    assert main([*BRIEF, *flags, "--config=timed.yaml", "--out=run"]) == 0
    saved = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (saved["model"]["method"], saved["model"]["alternating"]) == (method, alternating)
    assert saved["trainer"]["max_time"] == "1:00:00:00"


@pytest.mark.parametrize(
    ("settings", "betas"),
    [
        ({}, (0, 0.99)),
        ({"method": "reflectedsoap", "options": {"horizon": 5}}, (0, 0.99)),
        ({"options": {"betas": [0.8, 0.9]}}, (0.8, 0.9)),
        ({"method": "Adam"}, (0.9, 0.999)),
        ({"network": "dcgan", "method": "ReflectedSOAP"}, (0.5, 0.99)),
    ],
)
def test_a_networks_betas_are_for_its_own_method_and_give_way(settings, betas):
    opt = ImageGAN(8, width=4, **settings).configure_optimizers()
    assert tuple(opt.param_groups[0]["betas"]) == betas


def test_help_fits_one_screen_and_names_real_flags(capsys):
    pages = []
    for flags in (["--help"], ["--help", "all"]):
        with pytest.raises(SystemExit):
            main(["gan", *flags])
        pages.append(capsys.readouterr().out)
    assert len(pages[0].splitlines()) <= 24
    named = {word.strip("[],") for word in pages[0].split() if word.startswith("--")}
    assert all(flag in pages[1] for flag in named)


@pytest.mark.parametrize("command", ["sample", "export"])
def test_what_is_not_a_run_is_refused(command, capsys):
    assert "name the --out folder" in refused(capsys, command, "nowhere")
    torch.save({"weights": torch.ones(1)}, "other.ckpt")
    assert "not a checkpoint of fastrfb gan" in refused(capsys, command, "other.ckpt")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("model: {lr: 2e-3}", ["--model.lr", "2e-3"]),
        ("model.options:\n  betas: [0.1, 0.9]", ["--model.options={betas: [0.1, 0.9]}"]),
        (
            "{model: {network: dcgan}, save_every: 1e1}",
            ["--model.network=dcgan", "--save_every=10"],
        ),
    ],
)
def test_a_config_means_what_the_same_flags_mean(text, flags):
    Path("mine.yaml").write_text(text)
    tiny = ["gan", "--model.width=2", "--trainer.max_steps=1", "--device=cpu"]
    assert main([*tiny, "--config=mine.yaml", "--out=file"]) == 0
    assert main([*tiny, *flags, "--out=flags"]) == 0
    saved = yaml.safe_load(Path("file/config.yaml").read_text())
    assert saved == yaml.safe_load(Path("flags/config.yaml").read_text())
    assert saved["model"]["network"] == ("dcgan" if "dcgan" in text else "plain")
    if "dcgan" in text:
        assert saved["data"]["batch_size"] == 64
        assert (saved["frechet_every"], saved["frechet_features"]) == (0, "classifier")


def drawn(*flags):
    assert main(["sample", "run", "--out=drawn", *flags]) == 0
    paths = sorted(Path("drawn").iterdir())
    images = torch.tensor(np.stack([Image.open(path) for path in paths])) / 127.5 - 1
    shutil.rmtree("drawn")
    return images


def test_classes_flips_and_fewer_images_than_a_batch(capsys):
    """Each class has its colour on its left, so only a flip could put it on the right."""
    for name, colour in (("Red", (255, 0, 0)), ("blue", (0, 0, 255))):
        Path("photos", name).mkdir(parents=True)
        image = Image.new("RGB", (8, 8))
        image.paste(colour, (0, 0, 4, 8))
        image.save(f"photos/{name}/1.png")
    flags = ["--data.root=photos", "--data.size=8", "--data.classes=true", "--data.batch_size=8"]
    flags += ["--model.width=8", "--model.augment=false", "--save_every=150"]
    assert main(["gan", *flags, "--trainer.max_steps=150", "--out=run"]) == 0
    for name, channel in (("red", 0), ("blue", 2)):
        left = drawn("--class", name, "--n=4")[:, :, :4].mean((1, 2))
        assert (left[:, channel] > left[:, 2 - channel] + 1).all()
    assert drawn("--n=4")[:, :, :4].mean((1, 2)).argmax(1).tolist() == [0, 2, 0, 2]
    for name in ("red", "blue"):
        assert main(["sample", "run", "--class", name, "--n=1", "--out=both"]) == 0
    assert {path.name for path in Path("both").iterdir()} == {"0-00000-Red.png", "0-00000-blue.png"}
    assert main(["export", "run"]) == 0
    exported = torch.export.load("run/generator.pt2").module()
    assert exported(torch.randn(3, 64), torch.ones(3).long())[:, 2, :, :4].mean() > 0
    capsys.readouterr()
    assert "did you mean 'blue'" in refused(capsys, "sample", "run", "--class=bleu")

    data = Images(root="photos", size=8, flip=True)
    data.trainer = Trainer(accelerator="cpu", logger=False)
    (batch,) = data.train_dataloader()
    assert 16 < (batch[..., 0, 0].amax(1) == 1).sum() < 48
    assert (batch[..., 0, 0].amax(1) == -batch[..., 0, -1].amax(1)).all()


def test_the_best_checkpoint_survives_a_resume_and_can_be_drawn(monkeypatch, capsys):
    distances = iter([0.5, 5.0, 2.0, 0.5, 3.0, 4.0])  # each run scores real images first
    monkeypatch.setattr(FrechetDistance, "__call__", lambda *_: next(distances))
    flags = [*TINY, "--frechet_every=2", "--frechet_features=classifier", "--out=run"]
    assert main([*flags, "--trainer.max_steps=4"]) == 0
    at_its_best = drawn("--n=6")
    assert main([*flags, "--trainer.max_steps=8", "--resume"]) == 0
    said = capsys.readouterr().out
    assert said.count("holds step 4, at a Fréchet distance of 2 ") == 2
    assert "Step 6: Fréchet distance 3, where real images score 0.5" in said
    same(drawn("--best", "--n=6"), at_its_best)
    assert not torch.equal(drawn("--n=6"), at_its_best)
    same(drawn("--best", "--n=6", "--interpolate=3")[[0, 2, 3, 5]], at_its_best[[0, 2, 3, 5]])
    assert main(["export", "run", "--best"]) == 0
    assert main([*BRIEF, "--out=run", "--overwrite"]) == 0
    capsys.readouterr()
    assert "has not been scored" in refused(capsys, "sample", "run", "--best")
    assert "has no classes" in refused(capsys, "sample", "run", "--class=0")


@pytest.mark.parametrize("fault", [None, "offline", "missing"])
def test_pretrained_features_or_a_word_and_the_classifiers(fault, monkeypatch, capsys):
    def create(name, pretrained, create=timm.create_model, **options):
        assert (name, pretrained) == ("resnet18.a1_in1k", True)
        if fault:
            raise OSError("no route to the hub")
        return create("test_resnet", **options)

    monkeypatch.setattr(timm, "create_model", create)
    monkeypatch.setattr(scoring, "_SAMPLES", 50)
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "timm", None)
    photos("photos")
    assert main([*SMALL_BRIEF, "--data.root=photos", "--frechet_every=9", "--out=run"]) == 0
    tags = EventAccumulator("run/tensorboard").Reload().Tags()["scalars"]
    assert tags == ["frechet_distance" if fault else "frechet_distance_pretrained"]
    said = {None: "", "offline": "no route to the hub", "missing": "[pretrained] extra"}[fault]
    assert said in capsys.readouterr().err


def test_a_change_of_features_says_what_becomes_of_the_best_checkpoint(monkeypatch, capsys):
    scores = iter([("classifier", 0.1), ("resnet18", 90.0), ("classifier", 0.01)])
    monkeypatch.setattr(scoring.Scorer, "__call__", lambda *_: next(scores))
    flags = [*TINY, "--frechet_every=2", "--out=run", "--resume"]
    for steps, kept, said in ((2, 2, ""), (4, 4, "starts over"), (6, 4, "stays as it is")):
        assert main([*flags, f"--trainer.max_steps={steps}"]) == 0
        assert torch.load("run/best.ckpt")["global_step"] == kept
        assert said in capsys.readouterr().err
    assert "no network of timm's" in refused(capsys, *flags, "--frechet_features=resnet81")


def test_a_run_resumes_on_the_images_that_its_release_found(monkeypatch):
    photos("photos"), photos("photos/@eaDir")
    with monkeypatch.context() as patch:
        patch.setattr(folder, "_CLUTTER", ())
        assert main([*SMALL, "--data.root=photos", "--out=whole"]) == 0
        assert main([*SMALL, "--data.root=photos", "--out=cut", "--trainer.max_steps=3"]) == 0
    assert main(["gan", "--out=cut", "--resume", "--trainer.max_steps=7"]) == 0
    same(weights("cut"), weights("whole"))


@pytest.mark.parametrize("stored", [None, "run-format-1", "run-optimizer-format-2"])
def test_the_dcgan_is_exported_with_the_statistics_of_its_own_weights(stored):
    if stored:
        shutil.copytree(Path(__file__).parents[1] / "fixtures" / stored, "run")
    else:
        assert (
            main(
                [
                    *TINY,
                    "--model.network=dcgan",
                    "--trainer.max_steps=20",
                    "--save_every=40",
                    "--out=run",
                ]
            )
            == 0
        )
    assert main(["export", "run"]) == 0
    exported, n = torch.export.load("run/generator.pt2").module(), 4 if stored else 64
    (twin := Generator(8, 1, 2, n)).load_state_dict(exported.state_dict())
    noise = torch.randn(4000, n)
    assert (exported(noise) - twin.train()(noise)).abs().mean() < 0.02


def test_output_under_a_windows_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1251"))
    assert main(BRIEF) == 0
    print("ε ≤ β₁", flush=True)
    assert rb"(8\xd78, grey)" in stream.buffer.getvalue()
    assert rb"\u03b5 \u2264 \u03b2\u2081" in stream.buffer.getvalue()


@pytest.mark.parametrize("name", ["mobilenetv3_small_050", "test_vit"])
def test_networks_with_a_wide_head_or_one_input_size_score(name, monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained, **kw: create(name, **kw))
    features = Pretrained(name)
    assert features(torch.zeros(3, 1, 16, 16)).shape == (3, features.num_features)


@pytest.mark.parametrize(("size", "said"), [(20, False), (24, True)])
def test_enlarged_files_are_pointed_out(size, said, capsys):
    photos("photos")
    assert (
        main([*SMALL_BRIEF, "--data.root=photos", f"--data.size={size}", "--model.method=Minimax"])
        == 0
    )
    assert ("enlarged from 20×20" in capsys.readouterr().out) == said


def test_a_picture_with_malformed_exif_is_read_and_turned(monkeypatch):
    photos("photos")
    picture = Image.new("L", (8, 8))
    picture.paste(255, (0, 0, 8, 4))
    tags = struct.pack("<HHIHH", 274, 3, 1, 6, 0) + struct.pack("<HHI4s", 282, 2, 3, b"72")
    picture.save(
        "photos/turned.jpg", exif=b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
    )
    picture.save("garbled.png", exif=b"\0\x08\0\x01" + bytes(8))
    assert decoding.decode(Path("photos/turned.jpg"), 8, True)[0, :, 4:].min() > 200
    assert decoding.decode(Path("garbled.png"), 8, True)[0, :4].min() == 255

    with monkeypatch.context() as earlier:  # a run of a release that skipped it still resumes
        real = folder.scan
        earlier.setattr(folder, "scan", lambda root, _: real(root, earlier_runs.SELECTIONS[0]))
        assert main([*SMALL_BRIEF, "--data.root=photos", "--out=run"]) == 0
    assert main(["gan", "--out=run", "--resume", "--trainer.max_steps=3"]) == 0


def test_an_image_that_changed_its_class_is_refused(capsys):
    for name in "ab":
        photos(name)
    Path("photos").mkdir(), shutil.move("a", "photos"), shutil.move("b", "photos")
    assert main([*SMALL_BRIEF, "--data.root=photos", "--data.classes=true", "--out=run"]) == 0
    shutil.move("photos/a/9.png", "photos/b/!.png")
    assert "other images" in refused(
        capsys, "gan", "--out=run", "--resume", "--trainer.max_steps=9"
    )


def test_classes_match_in_any_unicode_form_and_the_printed_command_runs(capsys):
    composed, decomposed = "caf\u00e9", "cafe\u0301"
    Path("photos").mkdir(), photos(f"photos/{decomposed}"), photos("photos/tea")
    assert main([*SMALL_BRIEF, "--data.root=photos", "--data.classes=true", "--out=it's mine"]) == 0
    printed = shlex.split(capsys.readouterr().out.rpartition("Draw images with:")[2])
    assert main([*printed[1:], "--class", composed.upper(), "--n=1", "--out=drawn"]) == 0
    assert [path.name for path in Path("drawn").iterdir()] == [f"0-00000-{composed}.png"]
    Path("photos", decomposed).rename(f"photos/{composed}")
    assert main(["gan", "--out=it's mine", "--resume", "--trainer.max_steps=3"]) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.size=4096", "--data.batch_size=1000000"], "a batch of 1000000"),
        (["--model.latent_dim=1000000000000"], "GiB of memory"),
        (["--data.size=9"], "must be even"),
        (["--model.lr=-1"], "lr must be"),
    ],
)
def test_a_job_that_cannot_run_is_refused_before_decoding(flags, message, capsys, monkeypatch):
    photos("photos")
    monkeypatch.setattr(decoding, "decode_all", lambda *_: pytest.fail("decoded"))
    assert message in refused(capsys, *SMALL, "--data.root=photos", *flags)
    assert [path.name for path in Path().iterdir()] == ["photos"]
