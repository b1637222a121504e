"""Reading a user's folder of images."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

from tests.games import close, same
from torch_fastrfb.vision import cache, folder, load_images, save_grid
from torch_fastrfb.vision.data import ImageSet

RAMP = np.tile(np.linspace(0, 1, 16), (16, 1))


def put(*names, colour="red"):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L" if name.endswith("pgm") else "RGB", (8, 8), colour).save(name)


def test_it_finds_what_image_folder_finds():
    put(
        "r/b/2.png",
        "r/b/10.JPG",
        "r/b/in/1.pgm",
        "r/b-c/trip.jpg/1.bmp",
        "r/b/a b/1.png",
        "x/1.png",
    )
    Path("r/a").symlink_to("../x")
    theirs, found = ImageFolder("r").samples, folder.scan(Path("r"))
    assert [(f"r/{f}", n) for f, n in zip(found.files, found.labels, strict=True)] == theirs


def test_what_it_adds_and_skips():
    put("r/a/1.jfif", "r/loose.png", "r/.cache/1.png", "r/a/._1.png", "r/run/samples.png")
    Path("r/run/.fastrfb").touch(), Path("r/a/up").symlink_to("..")
    found = folder.scan(Path("r"))
    assert (found.files, found.labels) == (["a/1.jfif", "loose.png"], [0, 1])
    assert found.skipped == {"hidden": 2, "folders of runs": 1, "links that loop": 1}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((f"a.{kind}", (RAMP * 65535).astype("uint16")) for kind in ("png", "tif")),
        ("a.pgm", (RAMP * 65535).astype("int32")),
        ("a.tif", (RAMP * 255).round().astype("int32")),
        ("a.tif", RAMP.astype("float32")),
        ("a.png", (RAMP * 255).round().astype("uint8")),
    ],
)
@pytest.mark.parametrize("greyscale", [False, True])
def test_every_depth_gives_the_same_picture(name, values, greyscale):
    Image.fromarray(values).save(name)
    images, _ = load_images("folder", ".", 16, greyscale=greyscale)
    close(
        images, torch.tensor(2 * RAMP - 1).float().expand(1, 1 if greyscale else 3, -1, -1), 0.005
    )


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
@pytest.mark.parametrize("shade", [0, 255])
def test_a_shape_on_a_transparent_ground_stays(mode, shade):
    icon = np.full((16, 16, 4), shade, "uint8")
    icon[..., 3] = 255 * (RAMP > 0.5)
    Image.fromarray(icon).convert(mode).save("icon.png")
    expected = torch.tensor((RAMP > 0.5) * (shade / 127.5 - 1)).float()
    close(load_images("folder", ".", 16)[0][0, 0], expected, 0.01)


def test_all_unreadable_files_are_named_at_once(monkeypatch):
    put("good.png")
    Path("empty.png").touch(), Path("link.png").symlink_to("gone.png")
    Image.new("L", (30, 30)).save("huge.png")
    Image.fromarray(300 * RAMP.astype("float32")).save("depth.tif")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 300)
    faults = r"4 unreadable.*depth.tif has values.*empty.png is.*huge.png has more.*link.png is"
    with pytest.raises(ValueError, match=faults):
        ImageSet("folder", ".", 8, False, False)
    assert not list(cache.location().iterdir())


def test_the_cache_is_reused_until_an_image_changes():
    def opened():
        return ImageSet("folder", "r", 8, False, False)

    put("r/1.png"), put("r/2.png", colour="blue")
    first, second = opened(), pickle.loads(pickle.dumps(opened()))
    assert (first.pixels.decoded, second.pixels.decoded) == (True, False)
    assert second[torch.tensor([1, 0])][:, :, 0, 0].tolist() == [[-1, -1, 1], [1, -1, -1]]
    put("r/2.png"), os.utime("r/2.png", (0, 0))
    third = opened()
    same(third[torch.tensor([1])], first[torch.tensor([0])])
    assert third.fingerprint != first.fingerprint
    assert {path.stem for path in cache.location().iterdir()} == {third.pixels.path.stem}


def test_a_few_unreadable_files_are_named_and_skipped():
    put(*(f"r/a/{i}.png" for i in range(9))), put("r/c/1.png", colour="blue")
    Path("r/a/0.jpg").touch()
    for _ in range(2):
        images = ImageSet("folder", "r", 8, False, False)
        assert "10 images" in images.summary
        assert "0.jpg is truncated" in images.summary
        assert (images.labels.tolist(), images.classes) == ([0] * 9 + [1], ["a", "c"])
        assert images[torch.tensor([8, 9])][:, 2, 0, 0].tolist() == [-1, 1]
    with pytest.warns(UserWarning, match="0.jpg is truncated"):
        same(load_images("folder", "r", 8)[1], images.labels)
    images.pixels.path.write_bytes(images.pixels.path.read_bytes()[50:])
    assert ImageSet("folder", "r", 8, False, False).pixels.decoded


def test_what_pillow_reads_is_found_and_thumbnails_are_not():
    names = ["r/1.tga", "r/2.pcx", *["r/3.avif"] * (".avif" in Image.registered_extensions())]
    put(*names, "r/@eaDir/1.tga/SYNOPHOTO_THUMB_M.jpg", "r/__MACOSX/1.png", "r/page.pdf", "r/a.eps")
    assert len(load_images("folder", "r", 8)[0]) == len(names)


@pytest.mark.parametrize(
    ("name", "root", "remedy"),
    [("a.HEIC", ".", "convert"), ("a.zip", ".", "unpack them"), ("a.zip", "a.zip", "unpack it")],
)
def test_what_it_cannot_read_gets_a_remedy(name, root, remedy):
    Path(name).write_bytes(b"not an image")
    with pytest.raises(ValueError, match=remedy):
        load_images("folder", root, 8)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_only_their_owner_can_read_new_and_existing_caches():
    def open_to_others():
        paths = cache.location(), *cache.location().iterdir()
        return [path for path in paths if path.stat().st_mode & 0o077]

    put("r/1.png")
    ImageSet("folder", "r", 8, False, False)
    assert not open_to_others()
    (other := cache.location() / "other.bin").touch()
    other.chmod(0o644), cache.location().chmod(0o755)
    assert not ImageSet("folder", "r", 8, False, False).pixels.decoded
    assert not open_to_others()


def test_a_failed_save_spares_the_picture_that_it_would_replace(monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    for shade in (0, 1):
        save_grid(torch.full((1, 8, 8), float(shade)), "grid.PNG")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="as it was"):
        save_grid(torch.zeros(1, 8, 8), "grid.PNG")
    assert Image.open("grid.PNG").getextrema() == (255, 255)
