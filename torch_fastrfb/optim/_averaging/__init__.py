"""``attach``: a model that saves an average of its iterates, while it trains on other weights.

Training needs the *live* values of a model's tensors. A user wants the *shown* ones: the averaged
parameters, and buffers that were measured for them. The model's file gets the shown values, and
the optimizer's file gets both.

- ``machine``: the one state machine, which says where a live value is.
- ``keys``: everything that this package keeps in an optimizer's state.
- ``parameters`` and ``buffers``: the two kinds of values that the machine moves.
- ``replay`` and ``taps``: measuring the shown buffers by calling the model again.
- ``attachment``: one attached model. ``hooks`` and ``copies`` serve its ways of being saved.
- ``averager``: what an optimizer calls.
"""
