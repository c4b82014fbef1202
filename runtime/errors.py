"""What the runtime raises and warns of."""

import warnings


class ArgumentError(ValueError):
    """An option or a parameter value that makes no sense. The command line exits with 2."""


class ComputationError(RuntimeError):
    """A computation that diverged or did not converge. The command line exits with 1."""


class PopcWarning(UserWarning):
    """A result was produced, but something about it should be known before it is used."""


def warn(message: str) -> None:
    warnings.warn(message, PopcWarning, stacklevel=2)
