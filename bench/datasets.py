"""The real data sets, in the designs of the paper."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from vmlmm import Data

FOLDER = Path(os.environ.get("VMLMM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def table(name):
    return pd.read_csv(FOLDER / name, index_col=0)


def cell_cycle(Y, U=None):
    """18 samples 7 minutes apart: a harmonic of period 53, a baseline per gene, a cluster effect per time."""
    angle = 2 * np.pi * 7 * np.arange(18) / 53
    X = np.column_stack([np.cos(angle), np.sin(angle)])
    return Data.from_matrix(Y, X=X, W=np.ones((18, 1)), V=np.eye(18), U=U)


def spellman(*, all_genes=False):
    """The expression matrix and each gene's phase."""
    Y, labels = table("spellman_alpha800/expression.csv"), table("spellman_alpha800/labels.csv")
    keep = np.ones(len(Y), bool) if all_genes else labels["in_paper_612"].to_numpy() == 1
    return Y.to_numpy()[keep], labels["phase"].to_numpy()[keep]


def simulated(number):
    name = f"simulation/sim{number:02}"
    return cell_cycle(table(f"{name}.csv").to_numpy()), table(f"{name}_labels.csv")["label"].to_numpy()


def galactose(*, covariates=False, blanked=0.0):
    """The data, with W = X and an error variance per experiment, and each gene's GO class."""
    Y = table("galactose205/expression.csv").to_numpy().copy()
    Y[np.random.default_rng(0).random(Y.shape) < blanked] = np.nan
    classes = table("galactose205/labels.csv")["go_class"].to_numpy()
    experiment = pd.factorize(table("galactose205/samples.csv")["experiment"])[0]
    X, U = np.eye(20)[experiment], np.eye(4)[classes - 1] if covariates else None
    return Data.from_matrix(Y, X=X, W=X, V=np.eye(80), blocks=experiment, U=U), classes


def lake():
    """X = W = V = I, an error variance per depth, and weights that are cubic in the day."""
    Y = table("sparkling_lake/temperature.csv").to_numpy()
    powers = np.arange(1.0, len(Y) + 1)[:, None] ** np.arange(1, 4)
    U = np.column_stack([np.ones(len(Y)), 2 * (powers - powers.min(axis=0)) / np.ptp(powers, axis=0) - 1])
    identity = np.eye(Y.shape[1])
    return Data.from_matrix(Y, X=identity, W=identity, V=identity, blocks=np.arange(Y.shape[1]), U=U)
