"""The habits that scikit-learn expects of an estimator, without importing it."""

import inspect
import sys
from typing import Any, Self

from vmlmm._utils.errors import InputError


class NotFittedError(InputError, AttributeError):
    """Both kinds, as in scikit-learn, so that `hasattr` works on an unfitted model."""

    def __reduce__(self) -> tuple[Any, ...]:
        return not_fitted, ()


def not_fitted() -> NotFittedError:
    """The error, which is scikit-learn's too for a program that has imported that."""
    kind: Any = NotFittedError
    if (theirs := sys.modules.get("sklearn.exceptions")) is not None:
        kind = type(kind.__name__, (kind, theirs.NotFittedError), {})
    error: NotFittedError = kind("the model is not fitted yet: call fit first")
    return error


class Estimator:
    """A subclass's `__init__` stores each argument under its own name, and does nothing else with it."""

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: argument.default for name, argument in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change arguments, for the next fit."""
        unknown = sorted(params.keys() - self._defaults().keys())
        if unknown:
            raise InputError(f"{type(self).__name__} has no argument {unknown[0]!r}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = self._defaults()
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults[name])
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags(
            estimator_type="clusterer",
            target_tags=TargetTags(required=False),
            input_tags=InputTags(allow_nan=True, sparse=True),
        )
