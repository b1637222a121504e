"""The loop of ``solve``, and the state that it keeps between checks."""
