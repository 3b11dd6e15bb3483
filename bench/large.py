"""The largest cases. One process writes the input and another fits it, so that the peak is the fit's own."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from memory import forget_peak, peak_mib

import vmlmm


def write(case, n, folder):
    import biology
    import shapes
    import studies

    if case == "matrix":
        sim = shapes.with_rare_cluster(n)
        np.save(folder / "Y.npy", sim.Y)
        np.save(folder / "labels.npy", sim.labels)
    elif case == "cohort":
        parts = [studies.cohort(np.random.default_rng(seed), n // 10) for seed in range(10)]
        rows = [
            table[["id", "time", "value"]].assign(id=table["id"] + i * n)
            for i, (table, _, _) in enumerate(parts)
        ]
        pd.concat(rows).to_csv(folder / "table.csv", index=False)
        np.save(folder / "labels.npy", np.concatenate([labels for _, labels, _ in parts]))
    else:  # genes of the mouse liver, drawn again with noise of half their own spread
        table, options, _ = biology.source("mouse_liver")
        counts, rng = pd.read_csv(table, index_col=0), np.random.default_rng(0)
        drawn = rng.choice(counts[counts.sum(axis=1) > 600].to_numpy(float), n)
        noise = np.log1p(drawn).std(axis=1, keepdims=True) / 2 * rng.normal(size=drawn.shape)
        genes = pd.DataFrame(rng.poisson(drawn * np.exp(noise)), columns=counts.columns)
        genes.rename(index="g{}".format).to_csv(folder / "table.csv")
        (folder / "samples.csv").write_bytes(options["samples"].read_bytes())


def fit(case, folder):
    Y = np.load(folder / "Y.npy") if case == "matrix" else None
    options = {"value": "value"} if case == "cohort" else {"samples": folder / "samples.csv", "counts": True}
    start = time.perf_counter()
    if Y is None:
        result = vmlmm.cluster(folder / "table.csv", n_threads=1, **options)
        labels = result.clusters["cluster"].to_numpy(int, na_value=0)
    else:
        labels = vmlmm.MLMM(n_threads=1, random_state=0).fit_predict(Y)
    found = {"seconds": time.perf_counter() - start, "peak_mib": peak_mib(), "k": int(labels.max()) + 1}
    if case != "genome":
        truth = np.load(folder / "labels.npy")
        return found | {
            "found": len({np.bincount(labels[truth == j]).argmax() for j in range(truth.max() + 1)})
        }
    for name, report in (("tables_mib", False), ("report_mib", True)):
        forget_peak()
        result.write(folder / name, report=report)
        found[name] = peak_mib()
    return found


def measure(case, n):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "ignore", __file__, case, folder]
        subprocess.run([*command, str(n)], check=True)
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    case, folder, *size = sys.argv[1:]
    if size:
        write(case, int(size[0]), Path(folder))
    else:
        print(json.dumps(fit(case, Path(folder))))
