"""From a ``Structure`` to a ``Problem`` of arrays."""
