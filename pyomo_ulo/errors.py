"""The package's own exception."""


class StructureError(ValueError):
    """The model is outside the class that ``ulo`` solves; the message names the component."""
