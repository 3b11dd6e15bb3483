"""What a cohort's model needs beyond the design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmlmm._utils.arrays import Floats, Int32s, Ints


@dataclass(frozen=True)
class OutcomeOptions:
    """The link that is asked for, or "auto", and the limits at which values are censored.

    The data hold (y − centre)/scale. In those terms y = 0 lies at `zero`, and `unit` is that scale.
    """

    link: str = "identity"
    lowest: float | None = None
    highest: float | None = None
    zero: float = 0.0
    unit: float = 1.0


@dataclass(frozen=True)
class SeriesOptions:
    """`autocorrelation` is None if it is to be chosen. The errors' other terms are if `choose_errors`."""

    outcomes: tuple[OutcomeOptions, ...]
    autocorrelation: bool | None = False
    choose_errors: bool = False
    limits_given: bool = False  # by the user, as opposed to found


@dataclass(frozen=True)
class Series:
    """The arrays have a row for each observation.

    Attributes
    ----------
    S : the covariates whose effects all clusters share.
    times, labels : the time of each observation and the number of its series, if times are numbers.
    centred : each error block of each unit was centred, so that its level says nothing.
    options, outcome : what is asked of the model, and which of its outcomes each observation is of.
        Without them the values are Gaussian, and autocorrelated if they have `times`.
    by_cluster : the covariates that have an effect in each cluster.
    """

    S: Floats
    times: Floats | None = None
    labels: Ints | None = None
    centred: bool = False
    options: SeriesOptions | None = None
    outcome: Int32s | None = None
    by_cluster: Floats | None = None

    @property
    def autocorrelated(self) -> bool:
        """Whether that was asked for."""
        return self.times is not None and (self.options is None or bool(self.options.autocorrelation))

    @property
    def asks_for(self) -> str:
        """An argument, if any, that only a cohort's model can serve."""
        outcomes = self.options.outcomes if self.options else ()
        asked = {
            "adjust": self.S.size,
            "by_cluster": self.by_cluster is not None,
            "autocorrelation": self.autocorrelated,
            "link": any(each.link not in ("auto", "identity") for each in outcomes),
            "limits": self.options is not None and self.options.limits_given,
        }
        return next((name for name, given in asked.items() if given), "")

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, places: Ints) -> "Series":
        return replace(self, **{name: array[places] for name, array in self.arrays.items()})
