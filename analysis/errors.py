"""The error and the warning of the analysis layer."""


class ConfigError(ValueError):
    """The config, or a stored file that it names, cannot be used as it stands."""


class AnalysisWarning(UserWarning):
    """A result was produced, but should not be trusted before the message is understood."""
