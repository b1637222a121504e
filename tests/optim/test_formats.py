"""What a release stored goes on as that release went on. See fixtures/write_format_*.py."""

import copy
import io
import shutil
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.fixtures import write_format_4_idle as idle
from tests.fixtures.write_format_1 import build, onward
from tests.fixtures.write_format_3 import fit, network
from tests.fixtures.write_format_4 import STEP_FREE
from tests.fixtures.write_format_4_layers import KINDS, STORED_AT, losses, student
from tests.games import close, goes_the_same_way, same
from tests.table import ROWS
from torch_fastrfb import FastRFB
from torch_fastrfb.optim.methods import look_ahead

FIXTURES = Path(__file__).parents[1] / "fixtures"


def entries(kind, formats=(1, 2, 3, 4), **options):
    files = {n: torch.load(FIXTURES / f"{kind}-format-{n}.pt", **options) for n in formats}
    return {f"{n} {name}": value for n, file in files.items() for name, value in file.items()}


STORED, PICKLES = entries("modes", weights_only=True), entries("pickles", weights_only=False)
ATTACHED = entries("attached", (3, 4), weights_only=False)
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def fresh(name, **options):
    """Build an optimizer as the stored one's program does, and so with today's defaults."""
    _, label, kind, _ = name.split()
    row = ROWS.get(label, STEP_FREE)
    options = {"reflection": "auto"} | options if row.strength else options
    make = partial(FastRFB if row is STEP_FREE else row, **options)
    dtype = torch.bfloat16 if kind == "bf16" else torch.float64
    return build(make, kind != "free" and row.kind.takes_prox, dtype)


def goes_on_converging(game, opt):
    """The step search of format 4 was another, so such a state takes another way from here."""
    for group in opt.param_groups:
        group["lr"] = 1.0
    before = opt.tangent_residual(game.backward)
    game.play(opt, 40)
    assert opt.tangent_residual(game.backward) < before / 10
    assert not any("origin" in state for state in opt.state.values())


def check(name, game, opt, whole=True):
    assert opt.training == name.endswith("train")
    if not opt.training:
        opt.train(), opt.eval()
        same(game.point, STORED[name]["point"])
    with mock.patch.object(look_ahead, "_MARGIN", 0.0):  # those releases' strength had none
        iterate, velocity, point = onward(game, opt)
    old_iterate, old_velocity, old_point = STORED[name]["onward"]
    tol = 1e-2 if "bf16" in name else 1e-12
    close([iterate, velocity], [old_iterate, old_velocity], tol)
    if opt.param_groups[0].get("finds_step"):
        goes_on_converging(game, opt)
    elif name.split()[1] in KINDS and "free" in name:
        goes_the_same_way(torch.tensor(old_iterate), point, old_point)
    elif "Minimax prox" in name:  # whose least strength was 0, and is 0.001
        close(point, old_point, 1e-3)
    else:
        close(point, old_point, tol)
    if "prox" in name:  # exactly feasible; a distributed checkpoint may round the other values
        pairs = zip(iterate, old_iterate, strict=True)
        assert all(new == old for new, old in pairs if whole or old in (0, -0.25, 0.35))
    assert {group["format"] for group in opt.state_dict()["param_groups"]} == {6}


@pytest.mark.parametrize("name", STORED)
def test_state_dicts(name):
    game, opt = fresh(name)
    opt.load_state_dict(STORED[name]["opt"])  # before the weights, which is the harder order
    opt.load_state_dict(opt.state_dict())
    game.x.data.copy_(STORED[name]["point"][:3]), game.y.data.copy_(STORED[name]["point"][3:])
    check(name, game, opt)


@pytest.mark.parametrize("name", PICKLES)
def test_pickled_optimizers(name):
    check(name, *copy.deepcopy(PICKLES[name]))


def weights(stored):
    return torch.cat([stored[f"{layer}.weight"].flatten() for layer in range(3)])


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("name", ATTACHED)
def test_attached_models(name, pickled):
    entry, (version, label) = ATTACHED[name], name.split()
    stored = torch.load(io.BytesIO(entry["file"]), weights_only=False)
    model, opt = network(ROWS[label])
    if pickled:
        model, opt = stored["whole"]
        opt.attach(model)
    else:
        model.load_state_dict(stored["model"]), opt.load_state_dict(stored["opt"])
        same(model.state_dict(), stored["model"])
    expected = entry["onward"]
    if label in KINDS:
        goes_the_same_way(*map(weights, (stored["model"], fit(model, opt, 15, 30), expected)))
        return
    if pickled and version == "3":  # that release's pickles lack the statistics of the average
        expected = {key: expected[key] for key, _ in model.named_parameters()}
    close(
        {key: value for key, value in fit(model, opt, 15, 30).items() if key in expected},
        expected,
        1e-8,
    )


def through_dcp(game, opt, folder, name, **options):
    save_or_load(torch.nn.ParameterDict({"x": game.x, "y": game.y}), opt, folder, name, **options)


def save_or_load(model, opt, folder, name, **options):
    options = StateDictOptions(**options)
    stored = dict(zip("mo", get_state_dict(model, opt, options=options), strict=True))
    if not Path(folder).exists():
        return dcp.save({name: stored}, checkpoint_id=folder)
    dcp.load({name: stored}, checkpoint_id=folder)
    parts = {"model_state_dict": stored["m"], "optim_state_dict": stored["o"]}
    return set_state_dict(model, opt, **parts, options=options)


def load_whole(model, opt, folder, name):
    """Take the changelog's way, which also brings the keys that today's optimizer lacks."""
    dcp_to_torch_save(folder, "whole.pt")
    stored = torch.load("whole.pt", weights_only=False)[name]
    parts = {"model_state_dict": stored["m"], "optim_state_dict": stored["o"]}
    set_state_dict(model, opt, **parts, options=StateDictOptions(full_state_dict=True))


@pytest.mark.parametrize("form", ["state_dict", "pickle", "distributed"])
@pytest.mark.parametrize("name", KINDS)
def test_a_run_with_soaps_whole_bases_goes_on_with_no_jump_in_its_loss(name, form):
    entry = torch.load(FIXTURES / "layers-format-4.pt")[name]
    stored = torch.load(io.BytesIO(entry["file"]), weights_only=False)
    model, opt = student(name)
    if form == "pickle":
        model, opt = stored["whole"]
    elif form == "state_dict":
        model.load_state_dict(stored["model"]), opt.load_state_dict(stored["opt"])
    else:
        shutil.unpack_archive(FIXTURES / "distributed-layers-format-4.tar.gz")
        load_whole(model, opt, "distributed-layers-format-4", name)
    same(model.state_dict(), stored["model"])
    onward = losses(model, opt, STORED_AT, STORED_AT + 60)
    close(onward[0], entry["onward"][0], 1e-6)
    assert (onward.view(6, 10).mean(1) < 1.2 * entry["onward"].view(6, 10).mean(1)).all()
    assert not {"bases", "covariances", "rotated_sq", "trail"} & opt.state[model[0].weight].keys()


def test_a_table_with_unused_rows_and_heads_that_paused_go_on_with_steps_as_long():
    stored = torch.load(FIXTURES / "idle-format-4.pt")
    params, opt = idle.table_and_heads()
    for param, value in zip(params, stored["params"], strict=True):
        param.copy_(value)
    opt.load_state_dict(stored["opt"])
    onward = idle.lengths(params, opt, idle.STORED_AT, idle.STORED_AT + 10)
    shares = onward.sum(0) / stored["onward"].sum(0)
    assert ((shares > 0.7) & (shares < 1.4)).all()


@pytest.mark.parametrize("name", PICKLES)
def test_distributed_checkpoints(name):
    version, key = name.split(maxsplit=1)
    shutil.unpack_archive(FIXTURES / f"distributed-format-{version}.tar.gz")
    # torch reads only the keys of the optimizer at hand, so that needs the stored run's settings.
    settings = {"reflection": 1} if "Reflected" in name or "Around" in name else {}
    settings |= {"feasible": False} if "prox" in name and "Minimax" not in name else {}
    game, opt = pair = fresh(name, **settings)
    if "Minimax" in name or "SOAP" in name:
        model = torch.nn.ParameterDict({"x": game.x, "y": game.y})
        load_whole(model, opt, f"distributed-format-{version}", key)
    else:
        through_dcp(game, opt, f"distributed-format-{version}", key)
    check(name, *pair, whole=name.startswith("1"))


def test_every_optimizer_resumes_exactly_from_a_distributed_checkpoint(method):
    (game, opt), (twin, twin_opt) = (
        build(method, method.kind.takes_prox, torch.float64) for _ in range(2)
    )
    game.play(opt, 3)
    through_dcp(game, opt, "saved", "run")
    through_dcp(twin, twin_opt, "saved", "run")
    same(twin.play(twin_opt, 3), game.play(opt, 3))


@pytest.mark.parametrize("name", [*KINDS, "FastRFBAdam"])
def test_an_exact_resume_from_torchs_full_state_dict(name):
    (game, opt), (twin, twin_opt) = (build(ROWS[name], False) for _ in range(2))
    game.play(opt, 4)
    model, new = (torch.nn.ParameterDict({"x": each.x, "y": each.y}) for each in (game, twin))
    weights, state = copy.deepcopy(get_state_dict(model, opt))
    options = StateDictOptions(full_state_dict=True)
    set_state_dict(new, twin_opt, model_state_dict=weights, optim_state_dict=state, options=options)
    same(twin.play(twin_opt, 3), game.play(opt, 3))


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", [name for name in PICKLES if name.startswith("4")])
def test_todays_distributed_checkpoints_in_either_mode(name, flat):
    (game, opt), (twin, twin_opt) = fresh(name), fresh(name)
    game.play(opt, 5)
    opt.train(name.endswith("train"))
    if flat and "prox" in name:  # torch cannot unflatten a group's nested values
        pytest.skip("a stored prox is a dict")
    for pair in ((game, opt), (twin, twin_opt)):
        through_dcp(*pair, "saved", "run", flatten_optimizer_state_dict=flat)
    assert "free" in name or twin.iterate(twin_opt)[3:].max() <= 0.35
    close(onward(twin, twin_opt), onward(game, opt), 1e-14)
