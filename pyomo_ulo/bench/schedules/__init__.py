"""Job shops, tardiness and packings, for ulo and as the interval models of a CP-SAT user."""
