"""The environment of the processes that tests start."""

import os


def python_path(folder):
    """Return this process's PYTHONPATH, with ``folder`` in front."""
    folders = [str(folder), os.environ.get("PYTHONPATH")]
    return os.pathsep.join(filter(None, folders))
