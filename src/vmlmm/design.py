"""Declarative designs: terms that stand for the columns of X, W and V.

A term holds no matrix. It takes its levels, knots and range from the samples that it is fitted to, is saved
with the model, and is evaluated again at the times of new data.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from vmlmm._data.data import MAX_WIDTH
from vmlmm._utils.checks import real_number, whole_number
from vmlmm._utils.errors import InputError

__all__ = ["Design", "Term", "harmonic", "intercept", "levels", "polynomial", "spline"]

_Kind = Literal["intercept", "levels", "harmonic", "spline", "polynomial"]
_Error = Literal["common", "time", "condition"]
_By = str | Sequence[str] | None
_GROUPINGS = ("condition", "replicate")


@dataclass(frozen=True, repr=False)
class Term:
    """Some columns of a design matrix. The functions of this module make terms; the fields are private.

    Examples
    --------
    >>> from vmlmm.design import Term, spline
    >>> isinstance(spline(5), Term)
    True
    """

    _kind: _Kind
    _by: tuple[str, ...] = ()
    _size: int = 1
    _degree: int = 3
    _period: float = 1.0
    _scale: float = 1.0
    _constant: bool = True

    def __post_init__(self) -> None:
        size = {"harmonic": "order", "spline": "df"}.get(self._kind, "degree")
        # No design holds more columns, and a term is refused before it takes any memory.
        for field, name, most in (("_size", size, MAX_WIDTH), ("_degree", "degree", 10)):
            object.__setattr__(
                self, field, whole_number(getattr(self, field), f"{self._kind}: {name}", 1, most)
            )
        for field in ("_period", "_scale"):
            name = f"{self._kind}: {field[1:]}"
            value = real_number(getattr(self, field), name, "a positive number", lambda x: 1e-30 < x < 1e30)
            object.__setattr__(self, field, value)
        if self._kind == "spline" and self._size <= self._degree:
            raise InputError(f"spline: df={self._size} must be larger than degree={self._degree}")
        for name in self._by:
            if name not in _GROUPINGS:
                raise InputError(f"{self._kind}: by must be 'condition', 'replicate' or both, not {name!r}")
        object.__setattr__(self, "_by", tuple(name for name in _GROUPINGS if name in self._by))

    def __repr__(self) -> str:
        arguments = []
        if self._kind == "harmonic":
            arguments.append(f"{self._period:.10g}")
            if self._size != 1:
                arguments.append(f"order={self._size}")
        elif self._kind in ("spline", "polynomial"):
            arguments.append(str(self._size))
            if self._degree != 3:
                arguments.append(f"degree={self._degree}")
        if not self._constant:
            arguments.append("constant=False")
        if self._by:
            arguments.append(f"by={self._by[0] if len(self._by) == 1 else self._by!r}")
        if self._scale != 1:
            arguments.append(f"scale={self._scale:.10g}")
        return f"{self._kind}({', '.join(arguments)})"


def _groupings(by: _By) -> tuple[str, ...]:
    if by is None:
        return ()
    return tuple(by) if isinstance(by, list | tuple) else (str(by),)


def intercept(*, by: _By = None, scale: float = 1.0) -> Term:
    """A constant.

    Parameters
    ----------
    by : {"condition", "replicate"} or both, optional
        Give each such group of samples its own copy of the columns.
    scale : float
        Multiplies the columns. The terms of W share one variance, as do those of V, so this sets how far
        one term varies against the others.

    Examples
    --------
    Each unit has a baseline in each condition:

    >>> from vmlmm.design import Design, intercept
    >>> Design(W=intercept(by="condition")).W
    (intercept(by='condition'),)
    """
    return Term("intercept", _groupings(by), _scale=scale)


def levels(*, by: _By = None, scale: float = 1.0) -> Term:
    """One level per time, joined by straight lines at new times.

    Parameters
    ----------
    by, scale
        As for `intercept`.

    Examples
    --------
    A free mean at each time of each condition:

    >>> from vmlmm.design import Design, levels
    >>> Design(X=levels(by="condition")).X
    (levels(by='condition'),)
    """
    return Term("levels", _groupings(by), _scale=scale)


def harmonic(period: float, *, order: int = 1, by: _By = None, scale: float = 1.0) -> Term:
    """A cosine and a sine, without a constant.

    Parameters
    ----------
    period : float
        In the units of time.
    order : int
        The number of pairs, at the period, half of it, a third of it, and so on.
    by, scale
        As for `intercept`.

    Examples
    --------
    A daily rhythm about a level, with times in hours:

    >>> from vmlmm.design import Design, harmonic, intercept
    >>> Design(X=[intercept(), harmonic(24, order=2)]).X
    (intercept(), harmonic(24, order=2))
    """
    return Term("harmonic", _groupings(by), _size=order, _period=period, _scale=scale)


def spline(df: int = 6, *, degree: int = 3, by: _By = None, scale: float = 1.0) -> Term:
    """A B-spline with knots at quantiles of the times. It spans the constant.

    Parameters
    ----------
    df : int
        The number of columns; fewer are used where there are fewer distinct times.
    degree : int
        3 is cubic.
    by, scale
        As for `intercept`.

    Examples
    --------
    A smooth mean in each condition:

    >>> from vmlmm.design import Design, spline
    >>> Design(X=spline(5, by="condition")).X
    (spline(5, by='condition'),)
    """
    return Term("spline", _groupings(by), _size=df, _degree=degree, _scale=scale)


def polynomial(degree: int, *, constant: bool = True, by: _By = None, scale: float = 1.0) -> Term:
    """Orthonormal polynomials on the range of the times.

    Parameters
    ----------
    degree : int
        1 is an intercept and a slope.
    constant : bool
        Whether the intercept is among the columns.
    by, scale
        As for `intercept`.

    Examples
    --------
    Each unit has an intercept and a slope of its own:

    >>> from vmlmm.design import Design, polynomial
    >>> Design(W=polynomial(1)).W
    (polynomial(1),)
    """
    return Term("polynomial", _groupings(by), _size=degree, _scale=scale, _constant=bool(constant))


_Terms = tuple[Term, ...] | Literal["auto"]
_Given = Term | Iterable[Term] | Literal["auto"] | None


def _as_terms(name: str, given: _Given) -> _Terms:
    if isinstance(given, str) and given == "auto":
        return "auto"
    if given is None:
        return ()
    terms = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(term, Term) for term in terms):
        raise InputError(f"{name} must be a term such as vmlmm.design.levels(), a list of terms, or 'auto'")
    return terms


@dataclass(frozen=True, init=False, repr=False)
class Design:
    """The terms of the model y = X β + W a + V b + error.

    Parameters
    ----------
    X : Term, list of Term or "auto"
        The fixed part of a cluster's mean curve.
    W : Term, list of Term, None or "auto"
        How a unit departs from its cluster's curve.
    V : Term, list of Term, None or "auto"
        The random part of a cluster's mean curve, whose variance each cluster learns.
    error : {"common", "time", "condition"}
        Whether a cluster has one error variance, one per time, or one per condition.

    Attributes
    ----------
    X, W, V : tuple of Term, or "auto"
        A part that was given as None is empty.
    error : str

    Notes
    -----
    A part left at "auto" is chosen from the layout of the study; `Result.design` holds the choice.

    Examples
    --------
    The paper's design for the cell cycle:

    >>> from vmlmm.design import Design, harmonic, intercept, levels
    >>> Design(X=harmonic(53), W=intercept(), V=levels())
    Design(X=harmonic(53), W=intercept(), V=levels(), error='common')
    """

    X: _Terms
    W: _Terms
    V: _Terms
    error: _Error

    def __init__(
        self, *, X: _Given = "auto", W: _Given = "auto", V: _Given = "auto", error: _Error = "common"
    ) -> None:
        if error not in get_args(_Error):
            raise InputError(f"error must be 'common', 'time' or 'condition', not {error!r}")
        object.__setattr__(self, "error", error)
        for name, given in (("X", X), ("W", W), ("V", V)):
            object.__setattr__(self, name, _as_terms(name, given))
        if not self.X:
            raise InputError("X, the mean, needs at least one term, such as intercept()")

    def __repr__(self) -> str:
        def spell(terms: _Terms) -> str:
            if isinstance(terms, str):
                return repr(terms)
            return repr(list(terms) if len(terms) > 1 else terms[0] if terms else None)

        return f"Design(X={spell(self.X)}, W={spell(self.W)}, V={spell(self.V)}, error={self.error!r})"
