"""The errors of the moments layer."""


class MomentError(ValueError):
    """Moments cannot be reconstructed, or an observable cannot be evaluated, as asked."""


class UndefinedError(MomentError):
    """An observable has no value on these data, such as Δ at equal means."""


class MomentWarning(UserWarning):
    """Moments were reconstructed, but should not be trusted before the message is understood."""
