"""The errors and warnings that users may catch."""


class InputError(ValueError):
    """Bad input. The message names the cause, and the unit, column or argument.

    Examples
    --------
    >>> import vmlmm
    >>> try:
    ...     vmlmm.design.spline(2)
    ... except vmlmm.InputError as error:
    ...     print(error)
    spline: df=2 must be larger than degree=3
    """


class DataWarning(UserWarning):
    """The input was usable, but something about it deserves a look.

    Examples
    --------
    To stop at doubtful input, turn the warning into an error:

    >>> import warnings, vmlmm
    >>> warnings.simplefilter("error", vmlmm.DataWarning)
    """


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had converged, or could not fill the components asked for.

    Examples
    --------
    To refuse such a fit, turn the warning into an error:

    >>> import warnings, vmlmm
    >>> warnings.simplefilter("error", vmlmm.ConvergenceWarning)
    """
