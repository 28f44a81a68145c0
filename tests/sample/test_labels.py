"""Shuffling any labelled argument changes nothing, or is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import elmcvx as elm
from elmcvx import along, ell, log_ell, mean, measured, variance

NAMES, COUNTS = ["a", "b", "c"], [50, 60, 70]
X = np.random.default_rng(0).normal(np.repeat([0, 1, 2], COUNTS))
LOG_WEIGHTS = -((X - np.c_[[0, 1, 2]]) ** 2) / 2
DRAWS = [f"draw {j}" for j in range(180)]
FRAME, VALUES = pd.DataFrame(LOG_WEIGHTS, NAMES, DRAWS), pd.Series(X, DRAWS)
MODEL = elm.Model(FRAME, COUNTS, NAMES)
FIT = MODEL.solve([ell("a") == 1])
RATIOS, BY_NAME = log_ell(["b", "c"]) - log_ell("a"), pd.Series({"b": 0.0, "c": 0.05})
COLUMNS = pd.DataFrame({"b": X, "c": X**2}, DRAWS)
TABLE = pd.DataFrame({"centre": [0.5, 1.0, 1.5], "seen": [0.6, 1.0, 1.4]}, index=[7, 3, 5])
FAMILY = along(lambda c: -((X - c) ** 2) / 2, TABLE["centre"])
INPUTS = {"u": stats.norm(), "v": stats.norm(0, 2), "w": stats.expon()}
CORRELATION = pd.DataFrame([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]], [*INPUTS], [*INPUTS])

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


def solved(model, *knowledge):
    fit = model.solve([ell("a") == 1, *knowledge])
    return [fit.log_ell["c"], fit.rel_error["c"], fit.expectation(VALUES, "b").value]


def rows(mix):
    return [FRAME.loc["a"], mix(FRAME.loc["b"]), mix(FRAME.loc["c"])]


def in_polars(frame):
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame})


def correlated(matrix):
    return elm.SumExceeds(INPUTS, 5, matrix).correlation


def both(frame):
    return frame.loc[frame.columns]


USES = {
    "matrix": lambda mix: solved(elm.Model(mix(mix(FRAME).T).T[DRAWS], COUNTS, NAMES)),
    "DataArray": lambda mix: solved(elm.Model(xr.DataArray(mix(FRAME)), COUNTS, NAMES)),
    "counts": lambda mix: solved(elm.Model(FRAME, mix(pd.Series(COUNTS, NAMES)), NAMES)),
    "counts beside names": lambda mix: solved(
        elm.Model(FRAME, mix(pd.Series(COUNTS, [5, 3, 9])), pd.Series(NAMES, [5, 3, 9]))
    ),
    "list of rows": lambda mix: solved(elm.Model(rows(mix), COUNTS, NAMES)),
    "dict of rows": lambda mix: solved(elm.Model(dict(zip(NAMES, rows(mix))), COUNTS)),
    "states": lambda mix: solved(
        elm.Model(FRAME, None, NAMES, states=mix(pd.Series(np.repeat(NAMES, COUNTS), DRAWS)))
    ),
    "chains": lambda mix: solved(
        elm.Model(FRAME, COUNTS, NAMES, mix(pd.Series(np.arange(180) // 3, DRAWS)))
    ),
    "reweight a list": lambda mix: FIT.reweight([*map(mix, rows(mix))], [*"xyz"]).log_ell["z"],
    "reweight a dict": lambda mix: FIT.reweight(dict(zip("xyz", rows(mix)))).log_ell["z"],
    "log-weights": lambda mix: FIT.estimate(mean(X, [*map(mix, rows(mix))])).value,
    "one density": lambda mix: FIT.estimate(mean(X, xr.DataArray(mix(FRAME.loc["b"])))).value,
    "family": lambda mix: FIT.estimate(ell(along(lambda c: mix(-VALUES / c), [8, 9]))).value,
    "measured": lambda mix: solved(MODEL, measured(RATIOS, mix(BY_NAME), mix(BY_NAME + 1e-4))),
    "dict": lambda mix: solved(MODEL, measured(RATIOS, dict(mix(BY_NAME)), 1e-4)),
    "by a family's index": lambda mix: solved(
        MODEL, measured(mean(X, FAMILY), mix(TABLE["seen"]), 0.1)
    ),
    "bounds": lambda mix: solved(MODEL, mix(BY_NAME - 0.3) >= RATIOS),
    "@ Series": lambda mix: FIT.estimate(RATIOS @ mix(BY_NAME)).value,
    "@ frame": lambda mix: FIT.estimate(RATIOS @ mix(COLUMNS[:3].T)).value,
    "estimate *": lambda mix: (FIT.estimate(RATIOS) * mix(BY_NAME)).value,
    "+ estimate": lambda mix: (mix(BY_NAME) + FIT.estimate(mean(COLUMNS, "a"))).value,
    "columns": lambda mix: FIT.estimate(mean(mix(mix(COLUMNS).T).T, ["b", "c"])).value,
    "polars": lambda mix: FIT.estimate(mean(in_polars(mix(COLUMNS.T).T), ["b", "c"])).value,
    "variance": lambda mix: FIT.estimate(variance(mix(mix(COLUMNS).T).T, ["b", "c"])).value,
    "quantile": lambda mix: FIT.quantile(mix(VALUES), 0.3, "b").value,
    "histogram": lambda mix: FIT.histogram(mix(VALUES), [0, 1, 2], "b").probability,
    "tail": lambda mix: FIT.tail_curve(mix(VALUES), [1], "b").probability,
    "costs": lambda mix: [*FIT.allocate(ell("c"), 100, mix(pd.Series([1, 2, 9], NAMES))).values()],
    "correlation": lambda mix: correlated(mix(mix(CORRELATION).T)),
    "polars correlation": lambda mix: correlated(in_polars(both(mix(CORRELATION).T))),
}


@pytest.mark.parametrize("use", USES)
@settings(max_examples=3)
@given(st.integers(0, 1_000))
def test_a_shuffle_changes_nothing(use, seed):
    rng = np.random.default_rng(seed)

    def shuffled(labelled):
        order = rng.permutation(len(labelled))
        return labelled.iloc[order if np.any(np.diff(order) < 0) else order[::-1]]

    assert USES[use](shuffled) == pytest.approx(USES[use](lambda labelled: labelled), rel=1e-9)


@pytest.mark.parametrize(
    "use",
    [
        lambda: elm.Model(pd.DataFrame(LOG_WEIGHTS[:2, :110]), COUNTS[:2], names=[1.0, 0.0]),
        lambda: elm.Model(LOG_WEIGHTS, pd.Series(COUNTS), names=[2, 0, 1]),
        lambda: log_ell([1, 0]) == pd.Series([0.1, 0.2]),
        lambda: log_ell(["b", "c"]) == pd.Series([0.1, 0.2], [1, 0]),
        lambda: np.diff(log_ell(NAMES)) <= BY_NAME,
        lambda: mean(COLUMNS, ["a", "b"]),
        lambda: FIT.estimate(RATIOS) * pd.Series({"x": 1, "y": 2}),
        lambda: elm.Model([pd.Series(X), pd.Series(X)[::-1]], [90, 90]),
    ],
)
def test_labels_that_could_mean_two_things_are_refused(use):
    with pytest.raises(elm.InputError, match="np.asarray"):
        use()


def test_pandas_is_not_left_to_multiply_terms_by_their_places():
    for labelled in (BY_NAME[::-1], COLUMNS[:3]):
        with pytest.raises(elm.ConstraintError, match="on the right"):
            labelled @ log_ell(["b", "c"])


STEPS = np.concatenate([*map(np.arange, COUNTS)])


@pytest.mark.parametrize(
    ("held", "plain"),
    [
        ({"chains": [f"chain {step // 3}" for step in STEPS]}, {"chains": STEPS // 3}),
        ({"families": pd.Series(STEPS % 20).astype(str)}, {"families": STEPS % 20}),
        ({"times": pd.to_datetime(STEPS, unit="s", utc=True)}, {"times": STEPS}),
        ({"states": xr.DataArray(np.repeat(NAMES, COUNTS).astype(object))}, {}),
    ],
    ids=["chains", "families", "times", "states"],
)
def test_labels_of_any_type_are_taken(held, plain):
    found, expected = (solved(elm.Model(FRAME, COUNTS, NAMES, **own)) for own in (held, plain))
    assert found == pytest.approx(expected)
