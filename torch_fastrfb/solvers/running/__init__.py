"""The loop, and its bookkeeping."""
