"""Every key of an optimizer's state. They are the stored format, so none may be renamed.

In the notes, z is the iterate, w the live weights at which gradients are taken, γ the step and F
the gradient. A *buffer* has the shape of its parameter, and is float32 or float64.

``torch.distributed.checkpoint`` loads the keys of an optimizer that has taken one step at lr = 0,
and fails on any that the checkpoint lacks. So a key that an earlier format lacks must be
*optional*: absent until a real step, and harmless to lose. SOAP's keys of format 6 are not, since
an exact resume needs them: its earlier distributed checkpoints are loaded as a whole state.
"""

FORMAT = 6
"""The version of all that is listed here; see ``migrations``."""

OF_A_GROUP = {
    "method": "the name of the optimizer's class",
    "format": "FORMAT. It is in each group, since a distributed checkpoint drops any other place",
    "training": "whether the parameters hold w rather than z",
    "extrapolated": "for a two-gradient method, whether extrapolation() opened this iteration",
    "finds_step": "True for a FastRFB without lr, and otherwise absent",
}
"""What a group holds beside its options, its parameters and the user's own keys."""

MEANT_IF_ABSENT = {
    "decoupled_weight_decay": False,
    "capturable": False,
    "feasible": False,
    "reflection": 1,
}
"""Options that earlier formats lack, each with the value at which a group leaves it out."""

OF_THE_ENGINE = {
    "step": "how many gradients the parameter has consumed",
    "lr": "the lr of its last step",
    "reach": "optional: the factor b of the look-ahead in that step",
    "idle": "optional: how many steps of its player it has sat out in a row",
    "master": "the float32 copy of a half-precision parameter, on which steps are taken",
    "left": "what the last step left in the parameter, by which writes are found",
    "query": "optional: w, while eval mode holds z in the parameter",
    "resolved": "optional: the prox's last output, which is z without a rounding error",
    "excess": "under a constraint, the rule's query point less its projection w",
    "xi": "the last subgradient of a prox that has no closed form for it",
}

OF_THE_RULES = {
    "offset": "w − z, under Minimax and the Reflected family",
    "z": "w − z, under the other methods. The key is from format 1, where it held z itself",
    "r": "γ(F + ξ), with ξ the prox's subgradient; for most methods, the last step of z",
    "d": "the last step of z, where r is not",
    "start": "where a two-gradient iteration began; see ``iterates``",
    "past": "γF at an earlier point",
    "change": "FRB: γ times the last change in F",
    "pending": "FBF: the first half's r",
    "anchor": "the point that an anchored method is pulled towards",
    "back": "GoldenRatio: from z to the mean of its past",
}

OF_THE_SCALINGS = {
    "exp_avg": "Adam's mean of the gradients",
    "exp_avg_sq": "Adam's mean of their squares",
    "directions": "SOAP: the leading directions of the weight's rows, above those of its columns",
    "sketches": "SOAP: the steps' covariance on each side, times those directions",
    "traces": "SOAP: the traces of those two covariances",
}

OF_THE_TUNERS = {
    "strength": "the strength with which the offset was made, if the player sets it",
    "age": "restarts: the steps since the last one",
    "opening": "restarts: the residual at the last one",
    "latest": "restarts: the residual at the last step. The step search squares both",
    "ratio": "GoldenRatio and the anchored methods: the step as a multiple of lr",
    "last_ratio": "the anchored methods: that of the iteration before",
    "theta": "GoldenRatio: φ times the last growth of the step",
    "past_point": "the step search: the last w whose gradient it accepted",
    "past_gradient": "the step search, under a prox: that gradient",
    "share": "the step search: the player's step",
    "steepest": "the step search: the length of the player's gradient in the opening",
    "resting": "optional, the step search: whether the player sits out the opening",
    "gamma": "the step search: the factor that all players' steps share in the opening",
    "largest": "the step search: the sum of the gradient's squared changes since the last restart",
    "farthest": "the step search: the sum of the squared mean residuals since then",
    "capped_for": "the step search: the steps since the opening; at most 0 until then",
    "rescale": "the step search: whether the last step went forward, back or nowhere",
    "correction": "optional, the step search: the c of the last step",
    "doubt": "the step search: how often the gradient has differed at an unchanged point",
}
"""The step search's scalars keep the keys of format 4, since a distributed checkpoint could not
bring back new ones. So some keys do not describe what they hold."""

OF_THE_WRAPPER = {
    "reflection": "Reflected keeps its whole state under this key, in the inner optimizer's",
    "gradient_norm": "the norm of the last gradient, which the inner optimizer's step hides",
    "blank": "whether the inner optimizer has only stepped at lr = 0",
}

OF_THE_AVERAGE = {
    "average": "the average of the iterates",
    "attached_steps": "the steps since the average began. It is a tensor if the device counts",
    "nonzero_share": "optional: under a penalty, how much of the average is not from zeros",
    "live": "w, while the parameter holds something else, and in an attached model's checkpoint",
    "live:": "'live:2:running_mean' is that buffer of layer 2. The first parameter holds them all",
    "shown:": "the same buffer, measured for the average",
    "left:": "optional: the same buffer, as the last step left it",
}

NEVER_STORED = {
    "tally": "under capturable=True, step, lr and reach in one tensor on the device",
    "cohort": "the same object for parameters whose tallies are known to be equal",
    "refreshed": "the step up to which SOAP's directions have been renewed",
}

OPTIONAL = ("resolved", "left", "resting", "correction")
"""The entries of a rule's state that a step at lr = 0 does not create."""

AVERAGE, CLOCK, NONZERO, LIVE = "average", "attached_steps", "nonzero_share", "live"
TALLY, COHORT, REFRESHED, GRADIENT_NORM = "tally", "cohort", "refreshed", "gradient_norm"
LEFT, SIDES = "left", ("live", "shown")


def buffer(side: str, layer: int, name: str) -> str:
    """Return the key of one value of a model's buffer, such as ``shown:0:running_mean``."""
    return f"{side}:{layer}:{name}"


def is_buffer(key: str) -> bool:
    """Whether :func:`buffer` made this key."""
    return key.startswith(tuple(f"{side}:" for side in (*SIDES, LEFT)))


def is_the_averages(key: str) -> bool:
    """Whether this key belongs to the average, and not to the update rule."""
    return key in OF_THE_AVERAGE or is_buffer(key)
