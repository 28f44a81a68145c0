"""Named, weighted and resampled draws; and posteriors that lie askew or have many modes."""

import numpy as np
import pytest
from scipy import special, stats

import elmcvx as elm
from benchmarks import hard_evidence
from benchmarks.ablation import without
from elmcvx.bayes.densities.flows import Flow
from elmcvx.bayes.densities.modal import Modal
from elmcvx.bayes.densities.tree import Tree
from elmcvx.bayes.densities.turning import Turned
from elmcvx.bayes.posteriors.evidence import LEAST_ERROR
from tests.statistics import FALSE_ALARM, assert_covers, assert_mean

GAMMA = stats.gamma(3)


def log_density(scale, effects):
    return GAMMA.logpdf(scale) + stats.norm.logpdf(effects).sum(axis=(-2, -1))


def assert_holds(found, truth):
    low, high = found.interval(1 - FALSE_ALARM)
    assert low <= truth <= high, (found, truth)


@pytest.mark.parametrize("lead", [(1_200,), (4, 300)])
def test_named_draws_are_the_same_as_columns(lead, rng):
    scale, effects = GAMMA.rvs(lead, rng), rng.standard_normal((*lead, 2, 2))
    draws = {"effects": effects, "derived": 2 * scale, "scale": scale}
    columns = np.concatenate([scale[..., None], effects.reshape(*lead, 4)], axis=-1)
    plain = elm.evidence(
        columns,
        lambda x: log_density(x[:, 0], x[:, 1:].reshape(-1, 2, 2)),
        [(0, None)] + [None] * 4,
    )
    assert_holds(plain, 0.0)
    for vectorized in (True, False):
        named = elm.evidence(draws, log_density, {"scale": (0, None)}, vectorized=vectorized)
        assert named.log_evidence == pytest.approx(plain.log_evidence, abs=1e-9)
    with pytest.raises(elm.InputError, match="determine each other.*derived 4, scale 5"):
        elm.evidence(draws, lambda derived, **rest: log_density(**rest))
    with pytest.raises(elm.InputError, match="no variable 'scale'"):
        elm.evidence({"effects": effects}, log_density)


def test_a_dataset_and_a_tree(rng):
    xarray = pytest.importorskip("xarray")
    scale, effects = GAMMA.rvs((4, 300), rng), rng.standard_normal((4, 300, 2, 2))
    expected = elm.evidence({"scale": scale, "effects": effects}, log_density, {"scale": (0, None)})
    held = xarray.Dataset(
        {"scale": (("draw", "chain"), scale.T), "effects": (("chain", "draw", "i", "j"), effects)}
    )
    for draws in (held, xarray.DataTree.from_dict({"posterior": held})):
        assert (
            elm.evidence(draws, log_density, {"scale": (0, None)}).log_evidence
            == expected.log_evidence
        )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("form", ["weights", "shuffled repeats", "sorted repeats"])
def test_weights_and_repeats_do_not_bias(form, rng):
    law, found = stats.t(6), []
    for _ in range(12):
        x = 1.15 * law.rvs((1_500, 12), rng)
        weights = np.exp((law.logpdf(x) - law.logpdf(x / 1.15)).sum(axis=1))
        picks = rng.choice(len(x), 3_000, p=weights / weights.sum())
        options = {"weights": weights} if form == "weights" else {}
        draws = x if options else x[np.sort(picks) if form.startswith("sorted") else picks]
        found.append(elm.evidence(draws, lambda x: law.logpdf(x).sum(axis=1), rng=rng, **options))
    assert_mean([z.log_evidence for z in found], 0.0)
    assert_covers([z.interval()[0] <= 0 <= z.interval()[1] for z in found])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(9), "one for each"),
        (-np.ones(500), "For logs"),
        (np.eye(1, 500)[0], "worth only 1"),
    ],
)
def test_bad_weights_are_explained(weights, message, rng):
    with pytest.raises(elm.InputError, match=message):
        elm.evidence(rng.standard_normal(500), stats.norm.logpdf, weights=weights)


def test_a_bayes_factor_adds_the_errors(rng):
    one, two = (
        elm.evidence(rng.gumbel(size=500), lambda x, k=k: k + stats.gumbel_r.logpdf(x), rng=k)
        for k in (0, 2)
    )
    factor = two.log_bayes_factor(one)
    assert_holds(factor, 2.0)
    assert factor.std_error == pytest.approx(np.hypot(one.std_error, two.std_error))


@pytest.mark.parametrize(
    "problem",
    [hard_evidence.banana(8), hard_evidence.cauchy(12), hard_evidence.ring(12)],
    ids=["banana", "Cauchy", "ring"],
)
def test_hard_shapes(problem, rng):
    assert_holds(found := problem.evidence(4_000, 12_000, rng), problem.truth)
    assert found.std_error < 0.01


def test_many_modes_each_get_a_reference(rng):
    centres = rng.normal(0, 6, (15, 8))
    draws = centres[rng.integers(15, size=4_000)] + rng.normal(size=(4_000, 8))

    def log_modes(x):
        return special.logsumexp(stats.norm.logpdf(x[:, None] - centres).sum(axis=2), axis=1)

    assert_holds(found := elm.evidence(draws, log_modes), np.log(15))
    assert found.std_error < 0.01


def test_the_flexible_layers_make_a_density(rng):
    x = hard_evidence.ring(4).draw(3_000, rng)[:, :2]
    flow, grid = Flow.fitted(x, 1.0, (Modal, Tree, Turned), {}), np.linspace(-3, 3, 601)
    assert flow.layers[1].edges and flow.backward(flow.forward(x)[0]) == pytest.approx(x, abs=1e-6)
    logs = flow.forward(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2))[1]
    assert np.exp(logs).sum() * 1e-4 == pytest.approx(1, abs=0.005)


def test_a_perfect_reference_leaves_an_error_that_covers_its_rounding(rng):
    """Without its rivals, the regression makes the normal exact, and the draws show no variance."""
    for own in rng.spawn(3):
        draws = own.normal(size=(2_000, 10))[own.integers(2_000, size=6_000)]
        with without("elliptical_map", "copula_map", "autoregressive_map"):
            found = elm.evidence(draws, standard_normal, rng=own)
        assert_holds(found, 0.0)
        assert LEAST_ERROR <= found.std_error < 2 * LEAST_ERROR


def standard_normal(x):
    return -np.square(x).sum(axis=1) / 2 - x.shape[1] * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("kind", ["draws", "labelled", "unequal"])
def test_our_own_draws_and_chains_of_unequal_length(kind):
    x = np.random.default_rng(0).normal(size=(3_000, 2))
    draws = {
        "draws": elm.samplers.Draws(x),
        "labelled": elm.samplers.Draws(x, np.repeat([7, 3], [1_400, 1_600])),
        "unequal": np.split(x, [900, 1_900]),
    }[kind]
    assert abs(elm.evidence(draws, standard_normal).log_evidence) < 1e-3


def test_a_junk_row_is_named():
    x = np.random.default_rng(0).normal(size=(2_000, 4))
    x[0] = 1e6
    with pytest.raises(elm.InputError, match="Row 0 of the draws"):
        elm.evidence(x, standard_normal)


def test_single_precision_counts_in_the_error_bar_and_in_the_fit():
    x, offset = np.random.default_rng(0).normal(size=(4_000, 2)), -425_000.013

    def rounded(x):
        return np.float32(offset) + standard_normal(x).astype(np.float32)

    z = elm.evidence(x, rounded)
    assert 0.005 < abs(z.log_evidence - offset) < 2 * z.std_error < 0.1
    assert z.fit.rel_error["posterior"] == z.std_error
