"""What exists only for programs and files of earlier releases. Today's code reads without it.

- ``names``: modules and attributes that have moved or gone.
- ``rules``: the first way to write a rule, and the old names of a rule's helpers.
- ``optimizer_state``: format 1.
- ``gans``: earlier pickles and checkpoints of Lightning modules.
- ``dcgan``: the first model of ``fastrfb gan``, as a class.
- ``folders``: the files that the first release took for images.
"""
