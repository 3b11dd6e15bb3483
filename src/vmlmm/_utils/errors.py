"""The errors and warnings that users may catch."""


class InputError(ValueError):
    """Bad input. The message names the cause, and the unit, column or argument."""


class DataWarning(UserWarning):
    """The input was usable, but something about it deserves a look."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had converged, or could not fill the components asked for."""
