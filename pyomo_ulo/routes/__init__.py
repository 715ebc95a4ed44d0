"""The ways to solve a problem, one folder each. A route is entered through its ``route.py``."""
