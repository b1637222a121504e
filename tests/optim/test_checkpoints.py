import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_fastrfb as lib
from tests.games import Game, close, same
from tests.table import METHODS
from torch_fastrfb import cones, prox

FIXTURES = Path(__file__).parents[1] / "fixtures"


def build(method, dtype=torch.float64, **options):
    game = Game(dtype)
    proxes = (prox.L1(0.1), prox.L2Ball(0.4)) if method.kind.takes_prox else ()
    return game, method(game.groups(*proxes), **options)


def reloaded(game, opt, fresh):
    """Save and load, into a game and optimizer that know nothing of the run."""
    file = io.BytesIO()
    torch.save({"point": game.point, "opt": opt.state_dict()}, file)
    file.seek(0)
    return restore(torch.load(file, weights_only=True), fresh, game.x.dtype)


def restore(stored, fresh, dtype=torch.float64):
    game = Game(dtype)
    opt = fresh(game.groups(), lr=0.01)
    with torch.no_grad():
        game.x.copy_(stored["point"][:3]), game.y.copy_(stored["point"][3:])
    opt.load_state_dict(stored["opt"])
    return game, opt


@pytest.mark.parametrize(
    ("before", "in_eval", "dtype"),
    [
        (0, False, torch.float32),
        (0, True, torch.bfloat16),
        (4, False, torch.bfloat16),
        (4, True, torch.float32),
        (5, False, torch.float32),
        (5, True, torch.bfloat16),
    ],
)
def test_resume_is_exact(method, dtype, in_eval, before):
    (game, opt), (plain, reference) = build(method, dtype), build(method, dtype)
    game.play(opt, before)
    opt.train(not in_eval)
    game, opt = reloaded(game, opt, method)
    assert opt.training != in_eval
    opt.train()
    same(game.play(opt, 10 - before), plain.play(reference, 10))
    same(opt.state_dict()["state"], reference.state_dict()["state"])


@pytest.mark.parametrize("row", METHODS, ids=str)
@given(
    actions=st.lists(
        st.sampled_from(["step", "step", "eval", "train", "reload", "measure"]), max_size=14
    ),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_any_sequence_equals_the_plain_run(row, actions, dtype):
    (game, opt), (plain, reference) = build(row, dtype), build(row, dtype)
    for action in actions:
        if action == "step":
            opt.train()
            game.play(opt, 1)
        elif action == "reload":
            game, opt = reloaded(game, opt, row)
        elif action == "measure":
            opt.velocity(), opt.tangent_residual(), opt.tangent_residual(game.backward)
        else:
            getattr(opt, action)()
    opt.train()
    same(game.point, plain.play(reference, actions.count("step")))
    same(game.iterate(opt), plain.iterate(reference))


@pytest.mark.parametrize(
    "penalty",
    [
        prox.ElasticNet(0.1, 0.2),
        prox.SquaredL2(np.float64(2), torch.ones(3)),
        prox.GroupL2(0.1, dim=(0,)),
        prox.Box(torch.zeros(3), 0.9),
        prox.NonNegative(),
        prox.L1Ball(0.5),
        prox.Simplex(2, dim=0),
        prox.AffineSet(torch.ones(1, 3).double(), torch.ones(1).double()),
        prox.Simplex().conjugate(),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_proxes_and_numpy_scalars_travel_with_the_state(penalty):
    game = Game()
    opt = lib.FastRFBAdam(game.groups(penalty), lr=np.float64(0.1), betas=(np.float64(0.5), 0.9))
    game.play(opt, 3)
    twin, twin_opt = reloaded(game, opt, lib.FastRFBAdam)
    same(twin.play(twin_opt, 3), game.play(opt, 3))


@pytest.mark.parametrize("custom", [lambda x, step: x.clamp(max=0.5), cones.SecondOrder()])
def test_a_custom_prox_must_be_supplied_again(custom):
    game = Game()
    game.play(opt := lib.FastRFB(game.groups(custom), lr=0.1), 3)
    with pytest.raises(ValueError, match="custom prox"):
        reloaded(game, opt, lib.FastRFB)
    twin, twin_opt = reloaded(
        game, opt, lambda g, lr: lib.FastRFB([g[0] | {"prox": custom}, g[1]], lr)
    )
    same(twin.play(twin_opt, 3), game.play(opt, 3))


def test_a_foreign_state_is_refused_and_changes_nothing(method):
    (game, opt), (plain, reference) = build(method), build(method)
    game.play(opt, 3)
    other = lib.RFB if method.kind is lib.GDA else lib.GDA

    def edited(change):
        stored = copy.deepcopy(opt.state_dict())
        stored["param_groups"][0]["lr"] = 1e-3
        change(stored)
        return stored

    def own(state):
        return state.get("reflection", state)

    cases = {
        f"saved by {other.__name__}": other(Game().groups(), lr=0.1).state_dict(),
        "not Adam's" if method.wraps else "another library": torch.optim.RMSprop(
            Game().groups()
        ).state_dict(),
        "not an optimizer's": {"weight": torch.ones(1)},
        "upgrade": edited(lambda s: s["param_groups"][1].update(format=99)),
        "shape": edited(lambda s: own(s["state"][1]).update(r=torch.ones(7))),
        "lacks": edited(lambda s: own(s["state"][1]).pop("r")),
        "groups hold": edited(lambda s: s["param_groups"].pop()),
        "keep the order": edited(lambda s: s["param_groups"].reverse()),
        "lr must": edited(lambda s: s["param_groups"][1].update(lr=-1)),
    }
    for message, stored in cases.items():
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(stored)
    same(game.play(opt, 3), plain.play(reference, 6))


def test_loaded_state_is_a_copy():
    game, opt = build(METHODS[0])
    game.play(opt, 2)
    stored = {"point": game.point, "opt": opt.state_dict()}
    before = copy.deepcopy(stored["opt"]["state"])
    twin, twin_opt = restore(stored, METHODS[0])
    twin.play(twin_opt, 2)
    same(stored["opt"]["state"], before)


FORMAT_1 = torch.load(FIXTURES / "optimizers-format-1.pt", weights_only=True)


@pytest.mark.parametrize("row", [row for row in METHODS if str(row) in FORMAT_1], ids=str)
def test_format_1_still_loads(row):
    """Saved after 5 steps of ``build``. Never regenerate it: add a file for a new format."""
    game, opt = restore(FORMAT_1[str(row)], row)
    plain, reference = build(row, feasible=False)  # which a state without that key means
    close(game.play(opt, 5), plain.play(reference, 10))
