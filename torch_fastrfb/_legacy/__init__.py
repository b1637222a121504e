"""Classes and functions that only earlier releases' programs and pickles use.

Nothing in the library imports this package. ``_moved`` leads here from the old names.
"""
