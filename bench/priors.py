"""The experiment behind the default priors, on draws that accuracy.py does not use."""

import datasets
import numpy as np
import studies
from sklearn.metrics import adjusted_rand_score as ari

from vmlmm import MLMM
from vmlmm._inference import priors

NAMES = ("BETA_SPREAD", "VARIANCE_SHAPE", "VARIANCE_SCALE", "SLOPE_VARIANCE")
CHOICES = [
    (1, 0.5, 0.03, 2),
    (10, 0.5, 0.03, 2),
    (1, 0.01, 0.01, 2),
    (1, 2, 0.5, 2),
    (2, 0.01, 0.01, 10),
]

if __name__ == "__main__":
    draws = [studies.draws(name, 10, first=100) for name in studies.STUDIES]
    print(
        "| β | Shape | Scale | Slopes | ARI lost: mean | worst study | Error in k | k on Spellman |\n|"
        + "---|" * 8
    )
    for choice in CHOICES:
        vars(priors).update(zip(NAMES, choice, strict=True))
        scores = np.array(
            [
                [
                    (
                        ari(s.labels, s.oracle) - ari(s.labels, found),
                        abs(len(set(found)) - len(set(s.labels))),
                    )
                    for s in study
                    for found in [MLMM(random_state=0, n_threads=1).fit_predict(s.data)]
                ]
                for study in draws
            ]
        ).mean(axis=1)
        k = MLMM(random_state=0).fit(datasets.cell_cycle(datasets.spellman()[0])).n_components_
        lost, off = scores.T
        cells = [*map(str, choice), f"{lost.mean():.3f}", f"{lost.max():.3f}", f"{off.mean():.2f}", str(k)]
        print(f"| {' | '.join(cells)} |")
