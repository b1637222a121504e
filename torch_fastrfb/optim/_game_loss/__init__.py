"""``game_loss``. Start at ``routing``, which uses ``passes``, which reads a ``graph``."""
