"""The average of a model's iterates, for ``keep_average`` and ``attach``.

Training needs the *live* values of a model's tensors. A user wants the *shown* ones: the averaged
parameters, and buffers that were measured for them. The optimizer's state holds the shown values.
Under ``attach`` the model's file gets them too, and the optimizer's file also has the live ones.

- ``averager``: what an optimizer calls. ``pickling`` serves its pickles.
- ``attachment``: one model whose average is kept, and its hooks.
- ``mean``: the arithmetic of the average.
- ``machine``: the one state machine, which says where a live value is.
- ``parameters`` and ``buffers``: the two kinds of values that the machine moves.
- ``taps``, ``replay`` and ``traces``: measuring the shown buffers by calling the model again.
- ``hooks``, ``copies``, ``loans`` and ``read_only``: the ways in which a model is copied or saved.
"""
