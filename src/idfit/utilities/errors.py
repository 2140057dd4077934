"""The error that both the expressions and the readers raise."""


class InputError(ValueError):
    """The input cannot be read as described. The message names the file, the place and the cause."""
