"""The algorithms. They know the oracle protocol and nothing of Pyomo."""
