"""The weights that a script saves, against those of Adam at its best."""
