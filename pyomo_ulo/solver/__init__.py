"""The Pyomo solver interfaces, with their options, results and log."""
