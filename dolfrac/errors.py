"""The one exception that dolfrac adds to Python's own."""


class ConvergenceError(RuntimeError):
    """A solver failed or a tolerance was not met. Raised on every rank."""
