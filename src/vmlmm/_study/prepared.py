"""A table made ready for the model: read, prepared and given a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vmlmm._data.data import Data, Rows
from vmlmm._study.changes.genes import GeneChanges
from vmlmm._study.design.covariates import gating_matrix
from vmlmm._study.notes import Notes
from vmlmm._study.recipe import Recipe
from vmlmm._study.study import Study
from vmlmm._study.values.sample_checks import check_samples
from vmlmm._utils.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class PreparedStudy:
    """`ids` and `reasons` cover every input unit; `study` and `covariates` only those that are clustered."""

    ids: "pd.Index[Any]"
    reasons: NDArray[np.object_]
    study: Study
    covariates: pd.DataFrame
    recipe: Recipe
    notes: Notes
    settings: dict[str, Any]
    sample_checks: pd.DataFrame | None = None  # None if it would be long and empty, and in old pickles
    annotations: pd.DataFrame | None = None  # of a wide table, with a row for each of `ids`
    adjusters: Floats | None = None  # of a cohort: its covariates at each observation of `study`
    sample_order: Ints | None = None  # as the user listed them
    changes: GeneChanges | None = None  # for each unit of `study`, if they are genes
    sheet: pd.DataFrame | None = None  # all that is said of a wide table's columns, in their order

    @property
    def other_columns(self) -> pd.DataFrame:
        """The columns of the sheet that give no time, condition or replicate."""
        if self.sheet is None:
            return pd.DataFrame()
        layout = self.recipe.layout
        return self.sheet.drop(
            columns=[*layout.roles.named(), *layout.indicators, "replicate"], errors="ignore"
        )

    def only(self, mask: Bools) -> "PreparedStudy":
        """As if the input had no other units than the marked ones, which include all that are clustered."""
        return replace(
            self,
            ids=self.ids[mask],
            reasons=self.reasons[mask],
            study=replace(self.study, rows=(np.cumsum(mask) - 1)[self.study.rows]),
            annotations=None if self.annotations is None else self.annotations[mask],
        )

    def every_sample(self) -> pd.DataFrame:
        """The checks of the samples, also where none could be made."""
        if self.sample_checks is not None:
            return self.sample_checks.copy()
        checks = check_samples(self.study, None)
        return checks if self.sample_order is None else checks.iloc[self.sample_order]

    def data(self, keep: Bools | None = None) -> Data:
        """The clustered units, or the marked ones of them, with their design."""
        study, cohort, adjusters = self.study, self.recipe.cohort, self.adjusters
        U = gating_matrix(self.recipe.covariates, self.covariates)
        if keep is not None:
            adjusters = None if adjusters is None else adjusters[study.spread(keep)]
            study, U = study.take(keep).without_empty_samples(), None if U is None else U[keep]
        samples, row = (study.samples, study.columns) if cohort is None else _as_first_met(study)
        X, W, V, blocks = self.recipe.design.matrices(samples)
        del samples  # at irregular times there are millions, and this is near the peak of memory
        if study.is_dense and cohort is None:
            data = Data.from_matrix(study.matrix(), X=X, W=W, V=V, blocks=blocks, U=U, ids=study.ids)
            data._samples = study.sample_keys
            return data
        rows, y = Rows.checked(X, W, V, blocks, None, "sample"), study.y
        if cohort is not None:
            centre, scale = cohort.scales(study.samples["condition"])
            y = (y - centre[study.columns]) / scale[study.columns]
            del centre, scale
        data = Data._from_rows(y, study.indptr, rows, row, U, study.ids)
        if cohort is not None and adjusters is not None:
            data._series = cohort.series(study, adjusters)
        return data


def _as_first_met(study: Study) -> tuple[pd.DataFrame, Ints]:
    """The samples in the order in which the units have them, and each observation's place among those.

    At irregular times a unit's rows of the design then lie together, and a pass need not wait for each.
    """
    row, order = pd.factorize(np.r_[study.columns, np.arange(len(study.samples))])
    return study.samples.iloc[order], row[: len(study.columns)]
