"""The class of the warnings that put a result in doubt."""


class AnalysisWarning(UserWarning):
    """A result may be biased, too precise or too wide. The message gives the cause and a remedy.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=AnalysisWarning):
        ...     pass  # here a doubtful result would raise
    """
