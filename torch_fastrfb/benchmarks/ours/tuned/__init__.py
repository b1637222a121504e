"""Games between networks: what a script saves under each optimizer, against a tuned Adam.

``contest`` is the benchmark and ``summary`` compares its runs. A task (``base``, with those in
``gans``, ``tasks``, ``games`` and ``held_out``) is trained by ``runner`` under one of ``methods``.
"""
