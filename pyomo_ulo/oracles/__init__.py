"""The question "piece i over rows S", and the subsolvers that answer it."""
