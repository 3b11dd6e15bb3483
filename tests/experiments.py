from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import vmlmm
from vmlmm._cli.main import main

TIMES = np.array([0, 15, 30, 60, 120])


def true_curves(times):
    """Rising, falling and peaking."""
    t = np.asarray(times) / 120
    return np.array([2 * t - 1, 1 - 2 * t, 2 * np.exp(-(((t - 0.3) / 0.25) ** 2)) - 1])


class Experiment(NamedTuple):
    table: pd.DataFrame
    sheet: pd.DataFrame
    labels: np.ndarray


def _experiment(n, seed):
    rng = np.random.default_rng(seed)
    sheet = pd.DataFrame(
        [(c, t, f"r{r}") for c in ("wt", "mut") for t in TIMES for r in (1, 2)],
        columns=["condition", "time", "replicate"],
    )
    sheet.insert(0, "sample", [f"S{i + 1}" for i in range(len(sheet))])
    labels = np.arange(n) % 3
    values = true_curves(sheet["time"])[labels] * np.where(sheet["condition"] == "wt", 1.0, 0.6)
    values += np.repeat(rng.normal(0, 0.15, (n, len(sheet) // 2)), 2, axis=1)
    values += rng.normal(0, 0.12, values.shape)
    ids = pd.Index([f"g{i}" for i in range(n)], name="gene")
    return Experiment(pd.DataFrame(values, index=ids, columns=list(sheet["sample"])), sheet, labels)


@pytest.fixture
def experiment():
    """Log ratios of 90 genes in three clusters: two conditions, five times, two replicates."""
    return _experiment(90, seed=1)


@pytest.fixture
def depths():
    return np.exp(np.random.default_rng(2).normal(0, 0.4, 20))


@pytest.fixture
def counts(depths):
    """Counts of 300 genes in the same layout. Genes from 90 on do not change, and the last ten are off."""
    table, sheet, labels = _experiment(300, seed=3)
    rng = np.random.default_rng(4)
    table.iloc[90:] = rng.normal(0, 0.12, (210, 20))
    means = 2 ** (table + rng.uniform(6, 12, (300, 1))) * depths
    means.iloc[-10:] = 0.5
    return Experiment(means.apply(rng.poisson), sheet, labels)


@pytest.fixture
def visits():
    """A long table of 90 subjects, each seen at times of its own, with the true cluster as `kind`."""
    rng = np.random.default_rng(5)
    parts = []
    for i in range(90):
        times = np.sort(rng.uniform(0, 120, rng.integers(6, 11))).round(2)
        score = true_curves(times)[i % 3] + rng.normal(0, 0.3) + rng.normal(0, 0.1, len(times))
        parts.append(pd.DataFrame({"subject": f"s{i}", "age": times, "score": score, "kind": i % 3}))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def fitted():
    """The result for `experiment`. Tests must not change it."""
    table, sheet, _ = _experiment(90, seed=1)
    return vmlmm.cluster(table, samples=sheet, patterns=2)


@pytest.fixture
def files(experiment, tmp_path, monkeypatch):
    """Work in a folder that holds `experiment` as table.csv and sheet.csv."""
    monkeypatch.chdir(tmp_path)
    experiment.table.to_csv("table.csv")
    experiment.sheet.to_csv("sheet.csv", index=False)
    return tmp_path


@pytest.fixture
def command(capsys):
    """Run the command line, and return its status, output and errors."""

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
