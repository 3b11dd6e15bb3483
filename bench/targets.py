"""Speed and memory on real genomes and large cohorts, against the targets. It needs Linux.

Run with the names of some parts to measure only those. `make bench` runs them all.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import biology
import datasets
import large
import numpy as np
import pandas as pd
import shapes
import sharding
import studies
import timing
from scipy import stats
from scipy.cluster.hierarchy import ward
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import vmlmm
from vmlmm import MLMM


class Row(NamedTuple):
    measure: str
    target: str
    found: str
    met: bool


def clocked(action, *arguments, **options):
    return partial(timing.seconds, partial(action, *arguments, **options))


def _with_gaps(table, folder):
    frame = pd.read_csv(table, index_col=0)
    numbers = frame.select_dtypes("number").columns
    frame[numbers] = frame[numbers].mask(np.random.default_rng(0).random(frame[numbers].shape) < 0.1)
    frame.to_csv(path := Path(folder) / "table.csv.gz")
    return path


def tables():
    print("| Table | Genes × samples | k | vmlmm, s | 10% missing | The scan | Ward | k-means, given k |")
    print("|---" * 8 + "|")
    ratios = []
    for name in biology.TABLES:
        table, options, _ = biology.source(name)
        fit = partial(vmlmm.cluster, n_threads=1, **options)
        result = fit(table)
        values, k = np.nan_to_num(result.model._data._matrix()), result.n_clusters
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            files = [clocked(fit, path) for path in (table, _with_gaps(table, folder))]
            ours, gapped, scan = timing.race(*files, timing.yardstick_scan(values), repeats=2)
            peers = timing.race(clocked(ward, values), clocked(KMeans(k, n_init=3).fit, values), repeats=1)
        cells = " | ".join(f"{seconds:.1f}" for seconds in (ours, gapped, scan, *peers))
        print(f"| {name} | {len(values):,} × {values.shape[1]} | {k} | {cells} |", flush=True)
        ratios.append((ours / scan, gapped / ours, ours / peers[1]))
    of_scan, of_complete, of_kmeans = np.transpose(ratios)
    mean = stats.gmean(of_scan)
    yield Row(
        "File to result on the six tables, against the scan",
        "each ≤ 0.4×; geometric mean ≤ 0.3×",
        f"{_times(of_scan)}; {mean:.2f}×",
        of_scan.max() <= 0.4 and mean <= 0.3,
    )
    mean = stats.gmean(of_kmeans)
    yield Row("The same against k-means given k: geometric mean", "≤ 2.5×", f"{mean:.1f}×", mean <= 2.5)
    yield Row(
        "The same with 10% missing, against complete", "≤ 2×", _times(of_complete), of_complete.max() <= 2
    )


def _times(ratios, digits=2):
    return ", ".join(f"{ratio:.{digits}f}×" for ratio in ratios)


def small_sweeps():
    rng, sim = np.random.default_rng(0), vmlmm.simulate.paper_study(n_units=100_000, random_state=0)
    q = np.eye(24)[2 * sim.labels + rng.integers(0, 2, len(sim.labels))]
    models = {"algorithm": "uncentered", "priors": vmlmm.Priors.vague()}, {"df": 5}, {"df": 5.2}
    step, *ours = timing.step_and_sweeps(sim, q, models, repeats=5)
    ratios = step / np.array(ours)
    measure = "A sweep at 100,000 × 18, k = 24: Algorithm 1, Student-t with ν = 5, with ν = 5.2"
    yield Row(measure, "≥ 5×, 4×, 4× as fast as an EM step", _times(ratios, 1), (ratios >= [5, 4, 4]).all())


def cohort_speed():
    table = studies.cohort(np.random.default_rng(0), 35_000)[0][["id", "time", "value"]]
    matrix = table.groupby("id")["value"].apply(lambda values: np.resize(values, 14))
    tables = table, table.assign(value=np.exp(table["value"] / 8))
    fits = [clocked(vmlmm.cluster, each, value="value", n_threads=1) for each in tables]
    scan, *ours = timing.race(timing.yardstick_scan(np.stack(matrix)), *fits, repeats=1)
    ratios = np.array(ours) / scan
    measure = "A cohort of 35,000 against the scan of 35,000 × 14: Gaussian, lognormal"
    yield Row(
        measure,
        "≤ 0.7×, ≤ 2×",
        f"{_times(ratios, 1)} ({ours[0]:.0f} s, {ours[1]:.0f} s)",
        (ratios <= [0.7, 2]).all(),
    )


def portable():
    code = "import sys, targets; print(targets._fit(targets._prepared(sys.argv[1]), 1)())"

    def fit(name, kernel):
        environment = os.environ | {"VMLMM_INSTRUCTION_SET": kernel}
        command = [sys.executable, "-W", "ignore", "-c", code, name]
        return float(subprocess.check_output(command, cwd=Path(__file__).parent, env=environment))

    names = "fission", "mouse_liver"
    times = [
        timing.race(partial(fit, name, "portable"), partial(fit, name, "avx2"), repeats=2) for name in names
    ]
    ratios = [slow / fast for slow, fast in times]
    yield Row(
        f"The portable kernel against AVX2: {', '.join(names)}", "≤ 1.4×", _times(ratios), max(ratios) <= 1.4
    )


def fixed():
    table, options, _ = biology.source("spellman_genome")
    fits = [
        clocked(vmlmm.cluster, table, n_threads=1, covariance=each, **options) for each in ("fixed", "auto")
    ]
    ours, default = timing.race(*fits, repeats=1)
    measure = "The fixed covariance on spellman_genome, against the default"
    yield Row(measure, "≤ 2×", f"{ours / default:.1f}×", ours / default <= 2)


def sweeps():
    for kind, spread in (("distinct", 1.0), ("overlapping", 0.4)):
        sim = shapes.crowd(100_000, spread)
        models = [{"covariance": name, "df": df} for name in ("learned", "fixed") for df in (np.inf, 5)]
        step, *ours = timing.step_and_sweeps(sim, np.eye(100)[sim.labels], models, repeats=3)
        yield Row(
            f"A sweep at 100,000 × 36, k = 100, {kind}: learned, with ν = 5, fixed, with ν = 5",
            "≥ 12× as fast as an EM step",
            _times(step / np.array(ours), 1),
            step / max(ours) >= 12,
        )


def _fit(data, n_threads):
    return clocked(MLMM(covariance="auto", n_threads=n_threads, random_state=0).fit, data)


def _prepared(name):
    table, options, _ = biology.source(name)
    return vmlmm.build_data(table, **options)


def threads():
    for name, data, repeats, target in (
        ("mouse_liver", _prepared("mouse_liver"), 4, 1.7),
        ("a million units", shapes.with_rare_cluster(1_000_000).Y, 2, 1.6),
    ):
        one, two = timing.race(_fit(data, 1), _fit(data, 2), repeats=repeats)
        found = f"{one / two:.2f}× ({one:.1f} s, {two:.1f} s)"
        yield Row(f"Two threads against one, whole fit: {name}", f"≥ {target}×", found, one / two >= target)


def neighbour():
    both = _prepared("fission"), shapes.with_rare_cluster(100_000).Y
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            times = [timing.race(_fit(data, None), _fit(data, 1), repeats=8) for data in both]
        finally:
            busy.kill()
    ratios = [default / one for default, one in times]
    measure = "Default threads beside a busy process, against one: fission, 100,000 units"
    yield Row(measure, "≤ 1.1×", _times(ratios), max(ratios) <= 1.1)


def _grown(measure, case, size, k, gib):
    small, big = (large.measure(case, n) for n in (size, 10 * size))
    growth, peak = big["seconds"] / small["seconds"], big["peak_mib"] / 1024
    return Row(
        measure,
        f"all {k} clusters; ≤ 12× a tenth; ≤ {gib} GiB",
        f"{big['found']} in k = {big['k']}; {growth:.1f}× ({big['seconds']:.0f} s); {peak:.1f} GiB",
        big["found"] == big["k"] == k and growth <= 12 and peak <= gib,
    )


def cohort():
    yield _grown("A cohort of 350,000 subjects, from its file", "cohort", 35_000, 4, 3)


def millions():
    yield _grown("Ten million units × 18", "matrix", 1_000_000, 13, 8)


def dask():
    with sharding.two_workers() as client, tempfile.TemporaryDirectory() as folder:
        frame, paths = sharding.shards(1_000_000, folder)
        sharded = clocked(sharding.distributed.fit, MLMM(random_state=0), paths, client=client)
        theirs, ours = timing.race(sharded, _fit(frame, 1), repeats=2)
    measure = "Two Dask workers against one local thread, a million units"
    yield Row(measure, "≤ 0.7×", f"{theirs / ours:.2f}×", theirs / ours <= 0.7)


def start():
    # An editable install looks for changed kernels at each import, which no user waits for.
    source = {
        "PYTHONPATH": str(Path(vmlmm.__file__).parents[1]),
        "MESONPY_EDITABLE_SKIP": str(Path(vmlmm._kernels.host.__file__).parent),
    }
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, env=os.environ | source)
    commands = ["-m", "vmlmm", "--help"], ["-c", "import numpy"]
    ours, theirs = timing.race(*(clocked(run, [sys.executable, *each]) for each in commands), repeats=15)
    yield Row(
        "`vmlmm --help`, against importing numpy", "≤ 1.5×", f"{ours / theirs:.2f}×", ours / theirs <= 1.5
    )


def writing():
    found = large.measure("genome", 60_000)
    fit, plain, report = (found[name] for name in ("peak_mib", "tables_mib", "report_mib"))
    yield Row(
        f"Peak memory of writing 60,000 genes in {found['k']} clusters: tables, with the report",
        "below the fit's",
        f"{plain:.0f}, {report:.0f} MiB against {fit:.0f}",
        max(plain, report) <= fit,
    )


PARTS = {
    part.__name__: part
    for part in (
        tables,
        small_sweeps,
        sweeps,
        cohort_speed,
        portable,
        fixed,
        cohort,
        millions,
        writing,
        threads,
        neighbour,
        dask,
        start,
    )
}
NEED_DATA = {"tables", "threads", "neighbour", "writing", "portable", "fixed"}


def _stolen():
    """Seconds for which a virtual machine's cores have waited for their host, which spoils the ratios."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def report(names):
    rows = []
    for name in names:
        if name in NEED_DATA and not datasets.FOLDER.is_dir():
            print(f"{name}: not run, as the public data sets are absent")
            continue
        begun, stolen, first = time.perf_counter(), _stolen(), len(rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows += PARTS[name]()
        took, lost = time.perf_counter() - begun, _stolen() - stolen
        found = " | ".join(row.found for row in rows[first:])
        print(
            f"{name}, {took:.0f} s, {lost:.0f} s of CPU lost to the host: {found}",
            file=sys.stderr,
            flush=True,
        )
    print("\n| Measure | Target | Found | Met |\n|---|---|---|---|")
    for row in rows:
        print(
            f"| {row.measure} | {row.target} | {row.found} | {'yes' if row.met else '**no**'} |", flush=True
        )
    return [row._replace(met=bool(row.met))._asdict() for row in rows]


if __name__ == "__main__":
    report(sys.argv[1:] or PARTS)
