"""The papers' experiments and our own, behind ``fastrfb bench``. Not part of the public API."""
