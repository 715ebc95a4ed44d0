"""What can be said of a Pyomo expression: its shape, its range and its value."""
