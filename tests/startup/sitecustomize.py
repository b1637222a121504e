"""Run first by every Python that the tests start, to shorten its imports and its exit.

The collector would walk the objects of torch and Lightning again and again while they are imported,
and once more at the exit.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
