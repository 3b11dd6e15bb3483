import numpy as np
import pandas as pd
import pytest

from vmlmm import MLMM, Data, InputError, Priors, simulate

GOOD = {"y": np.arange(6.0), "indptr": [0, 2, 6], "X": np.ones((6, 1))}


def spoiled(shape, place, value):
    array = np.ones(shape)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indptr": [1, 2, 6]}, "indptr must run from 0"),
        ({"indptr": [0, 2, 7]}, r"len\(y\) = 6"),
        ({"indptr": [0, 4, 2, 6]}, "unit 1 ends before"),
        ({"indptr": [0, 2**63, 6]}, "must not decrease"),
        ({"indptr": [0, 2.5, 6]}, r"indptr\[1\] is 2.5"),
        ({"indptr": [[0, 2, 6]]}, "indptr must be a vector"),
        ({"indptr": []}, "indptr must be a vector"),
        ({"y": np.ones((6, 1))}, "y must be one-dimensional"),
        ({"y": spoiled(6, 3, np.inf), "ids": ["a", "b"]}, r"infinity at row 3 \(unit 'b'\)"),
        ({"y": spoiled(6, 0, 1e200)}, "rescale"),
        ({"y": list("abcdef")}, "y must be .* real numbers"),
        ({"y": np.ones(6, complex)}, "y must be .* real numbers"),
        ({"X": None}, "X must be"),
        ({"X": np.ones((5, 1))}, r"X must be a matrix with a row per observation \(6 rows\)"),
        ({"X": np.ones((6, 0))}, "X has no columns"),
        ({"X": spoiled((6, 2), (1, 1), np.nan)}, r"X has NaN at row 1 \(unit 0\), column 1"),
        ({"W": spoiled(6, 5, -np.inf)}, "W has an infinity"),
        ({"V": np.ones((6, 1000))}, "transposed"),
        ({"blocks": spoiled(6, 2, -1)}, r"blocks\[2\] is -1"),
        ({"blocks": spoiled(6, 2, 0.5)}, r"blocks\[2\] is 0.5"),
        ({"blocks": spoiled(6, 2, 1e12)}, "at most 999"),
        ({"U": np.ones((3, 1))}, "U must be a matrix with a row per unit"),
        ({"U": spoiled(2, 1, np.nan)}, "U has NaN at unit 1"),
        ({"ids": ["a"]}, "ids must hold one name for each of 2"),
    ],
)
def test_malformed_arrays_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Data(**{**GOOD, **change})


def test_errors_in_a_frame_name_the_unit_and_column():
    frame = pd.DataFrame({"t0": [1.0, 2.0], "t1": [3.0, np.inf]}, index=["g1", "g2"])
    with pytest.raises(InputError, match="unit 'g2', column t1"):
        MLMM().fit(frame)
    with pytest.raises(InputError, match="column 'name' of Y is not numeric"):
        MLMM().fit(frame.assign(t1=1.0, name=["a", "b"]))


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: np.asfortranarray(a, float),
        lambda a: a.tolist(),
        read_only,
    ],
    ids=["integer", "float32", "big-endian", "strided", "fortran", "list", "read-only"],
)
def test_form_of_the_arrays_changes_nothing(form):
    rng = np.random.default_rng(0)
    Y, X = rng.integers(0, 9, (30, 4)) + 20 * (np.arange(30) % 2)[:, None], np.vander(np.arange(4), 2)
    U, indptr = np.vander(np.arange(30) % 3, 2), 4 * np.arange(31)

    def evidence(data):
        return MLMM(random_state=0).fit(data).log_evidence_

    expected = evidence(Data.from_matrix(Y.astype(float), X=X, W=X, U=U))
    assert evidence(Data.from_matrix(form(Y), X=form(X), W=form(X), U=form(U))) == expected
    tall = form(np.tile(X, (30, 1)))
    assert evidence(Data(form(Y.ravel()), form(indptr), X=tall, W=tall, U=form(U))) == expected


def test_every_spelling_of_missing_is_missing():
    Y = np.array([[1.0, np.nan, 3.0], [4.0, 5.0, 6.0]])
    masked = np.ma.masked_array(np.nan_to_num(Y), np.isnan(Y))
    forms = [Data.from_matrix(y, X=np.ones(3)) for y in (Y, masked, pd.DataFrame(Y).astype("Float64"))]
    for data in [*forms, Data(Y.ravel(), [0, 3, 6], X=np.ones(6))]:
        assert data.y.tolist() == [1, 3, 4, 5, 6]
        assert data.indptr.tolist() == [0, 2, 5]


def test_data_cannot_change_after_its_checks():
    y = np.arange(6.0)
    data = Data(y, [0, 2, 6], X=np.ones(6))
    y[0] = np.inf
    assert data.y[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        data.indptr[1] = 99
    with pytest.raises(AttributeError, match="new Data"):
        data.indptr = np.array([0, 99])


def test_a_grid_is_stored_once():
    data = simulate.paper_study(n_units=5000, random_state=0).data
    assert data._rows.V.shape == (18, 18)
    assert len(data._schedules.rows) == 18


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"beta_variance": 0}, "beta_variance must be positive"),
        ({"scale_a": np.nan}, "scale_a must be positive"),
        ({"shape_b": [1, 2]}, "shape_b must be a number"),
        ({"delta_variance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"beta_variance": [1, 2]}, "X has 1 columns"),
        ({"scale_error": [1, 2]}, "1 error blocks"),
    ],
)
def test_bad_priors_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        MLMM(priors=Priors(**arguments)).fit(Data(**GOOD))
