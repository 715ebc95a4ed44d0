"""Solve a problem with choices as one mixed-integer problem, or as a few."""
