"""Steps that simplify a problem before any route takes it, and the arithmetic that they share."""
