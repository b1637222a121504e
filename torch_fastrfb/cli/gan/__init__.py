"""``fastrfb gan``: its command, its model, its data, and what a run leaves."""
