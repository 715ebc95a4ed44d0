"""From a model to its ``Structure`` of parts, choices and rows, which are still symbolic."""
