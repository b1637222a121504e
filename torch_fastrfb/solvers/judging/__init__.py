"""Deciding a status, on the user's own data."""
