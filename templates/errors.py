"""The error of this package."""


class TemplateError(ValueError):
    """Templates cannot be built, read or used as asked."""
