"""Minimise a sum of many minima over few variables, by branching on the variables."""
