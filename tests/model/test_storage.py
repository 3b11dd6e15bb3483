import errno
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ALGORITHMS

import vmlmm
from vmlmm import MLMM, Data, InputError, Priors, simulate
from vmlmm._model import storage

SAVED = Path(__file__).parents[1] / "saved"
FITTED = [
    "n_components_",
    "labels_",
    "responsibilities_",
    "converged_",
    "lower_bounds_",
    "log_evidence_",
    "evidence_by_k_",
    "df_",
    "tree_",
    "n_patterns_",
    "unit_weights_",
    "unit_effects_",
    "unit_effect_variances_",
    "gating_probabilities_",
    "ids_",
    "evidence_change_",
]


def small_data():
    X = np.repeat(np.eye(3), 2, axis=0)
    design = {"X": X, "W": X, "V": X, "blocks": [0, 0, 0, 0, 1, 1], "U": np.vander(np.linspace(-1, 1, 40), 2)}
    Y = simulate.draw(
        np.arange(40) // 20, beta=[[0, 4, 8], [6, 2, 0]], missing=0.1, random_state=0, **design
    ).Y
    return Data.from_matrix(Y, ids=["NA", "007", "é", *(f"g{i}" for i in range(37))], **design)


@pytest.fixture(scope="module")
def data():
    return small_data()


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.npz"
    MLMM(df=5, random_state=0).fit(data).save(path)
    return path


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_model_comes_back_whole(data, tmp_path, algorithm):
    model = MLMM(
        np.int64(2), algorithm=algorithm, priors=Priors(beta_variance=9 * np.eye(3)), random_state=3
    ).fit(data)
    model.save(tmp_path / "no_suffix")
    loaded = MLMM.load(tmp_path / "no_suffix")
    assert loaded.get_params() == model.get_params()
    for name in FITTED:
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name), err_msg=name)
    np.testing.assert_equal(vars(loaded.posterior_), vars(model.posterior_))
    np.testing.assert_array_equal(loaded.predict_proba(data), model.predict_proba(data))
    assert loaded.merge(0, 1, data=data).log_evidence_ == model.merge(0, 1).log_evidence_


def test_moves_of_a_loaded_model_need_its_data(data, saved):
    with pytest.raises(InputError, match="data="):
        MLMM.load(saved).split(0)
    with pytest.raises(InputError, match="differs"):
        MLMM.load(saved).split(0, data=data._take(np.arange(39)))


@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_a_file_of_each_format_still_opens(version):
    model = MLMM.load(SAVED / f"format{version}.npz")
    with np.load(SAVED / f"format{version}_units.npz") as units:
        data = Data.from_matrix(units["Y"], **{name: units[name] for name in ("X", "W", "V", "blocks", "U")})
        np.testing.assert_allclose(model.score_samples(data), units["scores"], rtol=1e-9)
    np.testing.assert_allclose(model.predict_proba(data), model.responsibilities_, atol=1e-9)
    assert model.ids_[:3].tolist() == ["NA", "007", "é"]


@pytest.mark.parametrize(("name", "log_likelihood"), [("learned", -268.114927), ("cohort", -2812.373836)])
def test_the_models_of_tables_that_format_2_added_still_open(name, log_likelihood):
    result = vmlmm.predict(SAVED / f"format2_{name}.npz", SAVED / f"format2_{name}.tsv")
    np.testing.assert_allclose(result.probabilities, result.model.responsibilities_, atol=1e-4)
    assert result.summary["covariance"] == "learned"
    assert result.summary["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-4)


def contents(path):
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def rewrite(path, header, arrays):
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def test_a_newer_file_asks_for_an_upgrade(saved, tmp_path):
    header, arrays = contents(saved)
    rewrite(tmp_path / "new.npz", {**header, "format_version": 99}, arrays)
    with pytest.raises(InputError, match=r"newer vmlmm \(format 99"):
        MLMM.load(tmp_path / "new.npz")


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    (tmp_path / "empty.npz").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a vmlmm model"):
            MLMM.load(path)


@given(st.data())
@settings(max_examples=150)
def test_changed_bytes_give_the_same_model_or_an_error(saved, source):
    content, path = bytearray(saved.read_bytes()), saved.with_name("bytes.npz")
    place = source.draw(st.integers(0, len(content) - 1))
    content[place : place + source.draw(st.sampled_from([1, 1, 9, len(content)]))] = source.draw(
        st.binary(max_size=2)
    )
    path.write_bytes(content)
    try:
        found = MLMM.load(path)
    except InputError as error:
        message = str(error)
    else:
        np.testing.assert_equal(vars(found.posterior_), vars(MLMM.load(saved).posterior_))
        assert found._solution.grid is not None
        return
    assert "bytes.npz" in message


@given(st.data())
@settings(max_examples=150)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_changed_contents_give_a_usable_model_or_an_error(data, saved, source):
    (header, arrays), path = contents(saved), saved.with_name("contents.npz")
    name = source.draw(st.sampled_from([*header, *arrays]))
    if name in header:
        header[name] = source.draw(st.sampled_from([None, -1, 0, 1e300, "x", [], {}, [[1]], True]))
    else:
        old = arrays.pop(name)
        for new in source.draw(
            st.sampled_from([[], [old[1:]], [old[..., :0]], [old.T], [-old], [0 * old], [old * np.nan]])
        ):
            arrays[name] = new
    rewrite(path, header, arrays)
    try:
        model = MLMM.load(path)
        q, patterns = model.predict_proba(data), model.pattern_labels()
    except InputError:
        return
    np.testing.assert_allclose(q.sum(axis=1), 1)
    assert len(patterns) == 40


def test_a_full_disk_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    def fill_up(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    model, path = MLMM.load(saved), tmp_path / "model.npz"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", fill_up)
    with pytest.raises(OSError, match=r"No space.*model\.npz"):
        model.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]
