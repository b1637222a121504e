"""Run first by every Python that the tests start, to shorten its imports and its exit.

Torch and Lightning define about a million objects. The collector would walk them again and again
while they are imported, and once more at the exit.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
