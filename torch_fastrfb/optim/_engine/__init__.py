"""The bookkeeping that turns a rule into an optimizer.

Every step goes through three files:

- ``step`` decides which parameters move, and counts their steps.
- ``buckets`` creates their state, and sorts them into batches of like tensors.
- ``driver`` runs the rule on each batch. ``solve`` calls it too.

The others serve one need each:

- ``keys`` lists all that the state holds.
- ``writes`` is the rule for what the user writes to the parameters.
- ``iterates`` finds the iterate, and swaps it into the parameters and back.
- ``metrics`` gives the velocity and the tangent residual.
- ``checkpoint`` writes and checks the stored form, and ``migrations`` updates earlier ones.
- ``fused`` compiles a step, ``graphs`` makes it fit for a CUDA graph, and ``shards`` serves FSDP2.
"""
