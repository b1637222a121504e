"""Differentiating a solution."""
