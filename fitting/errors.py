"""The exception that the fitting package raises."""


class FitError(ValueError):
    """The spectrum cannot be fitted with this model."""
