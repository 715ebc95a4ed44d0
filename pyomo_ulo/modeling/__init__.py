"""From a Pyomo model to its structure, and from the structure to arrays."""
