import json
import math
from pathlib import Path

import numpy as np
import pytest

from vmlmm import MLMM, ConvergenceWarning, Data, Priors

CASES = sorted((Path(__file__).parents[1] / "golden").glob("*.json"))


def test_every_family_has_a_golden_case():
    assert len(CASES) == 5


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_four_sweeps_give_the_reference_values(path):
    case = json.loads(path.read_text())
    data = Data(case["y"], case["indptr"], **{name: case[name] for name in ("X", "W", "V", "blocks", "U")})
    model = MLMM(
        algorithm=case["algorithm"], df=case["df"] or math.inf, priors=Priors.vague(), max_iter=4, tol=0
    )
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.fit(data, init=case["initial_responsibilities"])
    for name, expected in case["expected"].items():
        found = getattr(model, f"{name}_") if hasattr(model, f"{name}_") else getattr(model.posterior_, name)
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=0, err_msg=name)
