"""Real PyMC and NumPyro fits against closed forms and quadrature, for ``make test-newest``."""

import warnings

import numpy as np
import pytest
from scipy import integrate, special, stats

import elmcvx as elm
from benchmarks.posteriors import EFFECTS, ERRORS, SCHOOLS_TRUTH
from tests.statistics import FALSE_ALARM

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RNG = np.random.default_rng(0)
COUNTS, ALPHA = np.array([12, 5, 9, 1]), np.array([1.0, 2.0, 0.7, 1.5])
PAIRS, SCALED = RNG.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 15), 2 * RNG.normal(size=8)
X = RNG.normal(size=(30, 2))
Y = X @ [1.0, 0.3] + RNG.normal(size=30)
STEEP = ("schools", "ordered", "cut")
"""NUTS needs short steps on these, or it diverges now and then."""


def by_quadrature(log_density, low, high):
    return np.log(integrate.quad(lambda t: np.exp(log_density(t)), low, high, epsabs=0)[0])


def log_lkj(r):
    prior = (2 - 1) * np.log1p(-r * r) - 3 * np.log(2) - special.betaln(2, 2)
    return prior + stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(PAIRS).sum()


TRUTHS = {
    "dirichlet": stats.dirichlet_multinomial.logpmf(COUNTS, ALPHA, COUNTS.sum()),
    "lkj": by_quadrature(log_lkj, -0.999, 0.999),
    "lkj of three": 0.0,
    "bounded": by_quadrature(lambda s: stats.norm(0, s).logpdf(SCALED).sum() - np.log(2.5), 0.5, 3),
    "nested": 0.0,
    "schools": SCHOOLS_TRUTH,
    "centred schools": SCHOOLS_TRUTH,
    **{
        f"regression {k}": stats.multivariate_normal(cov=np.eye(30) + X[:, :k] @ X[:, :k].T).logpdf(
            Y
        )
        for k in (1, 2)
    },
}


def in_pymc(name):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        if name == "dirichlet":
            pm.Multinomial("y", COUNTS.sum(), pm.Dirichlet("p", ALPHA), observed=COUNTS)
        elif name == "lkj":
            r = pm.LKJCorr("r", n=2, eta=2)  # A vector in PyMC 5, and later a Cholesky factor.
            r = r[0] if r.ndim == 1 else r[1, 0]
            pm.Normal("x", 0, 1, observed=PAIRS[:, 0])
            pm.Normal("y", r * PAIRS[:, 0], pm.math.sqrt(1 - r**2), observed=PAIRS[:, 1])
        elif name == "lkj of three":
            pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Exponential.dist(1.0))
        elif name == "bounded":
            pm.Normal("y", 0, pm.Uniform("s", 0.5, 3), observed=SCALED)
        elif name == "nested":
            pm.Uniform("inner", 0, pm.Gamma("outer", 3, 1))
            pm.ZeroSumNormal("contrasts", shape=3)
        elif name.endswith("schools"):
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            if name == "schools":
                theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", shape=8))
            else:
                theta = pm.Normal("theta", mu, tau, shape=8)
            pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        elif name == "ordered":
            pm.Normal(
                "x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
            )
        elif name == "potential":
            pm.Potential("extra", -(pm.Normal("x") ** 2))
        elif name == "cut":
            pm.Normal("x", transform=pm.distributions.transforms.log, initval=1.0)
        else:
            k = int(name[-1])
            pm.Normal("y", X[:, :k] @ pm.Normal("b", shape=k), 1, observed=Y)
        if not model.observed_RVs and name in TRUTHS:  # The prior is the posterior.
            draws = pm.draw(model.free_RVs, 2_000, random_seed=0)
            return {rv.name: own for rv, own in zip(model.free_RVs, draws)}, model
        options = {
            "progressbar": False,
            "compute_convergence_checks": False,
            "target_accept": 0.98 if name in STEEP else 0.8,
        }
        return pm.sample(1_000, tune=500, chains=2, cores=1, random_seed=0, **options), model


def in_numpyro(name):
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    laws, sample = numpyro.distributions, numpyro.sample

    def model():
        if name == "dirichlet":
            sample(
                "y", laws.Multinomial(COUNTS.sum(), sample("p", laws.Dirichlet(ALPHA))), obs=COUNTS
            )
        elif name == "lkj":
            root = sample("root", laws.LKJCholesky(2, 2.0))
            sample("y", laws.MultivariateNormal(np.zeros(2), scale_tril=root), obs=PAIRS)
        elif name == "lkj of three":
            sample("c", laws.LKJ(3, 2.0))
        elif name == "bounded":
            sample("y", laws.Normal(0, sample("s", laws.Uniform(0.5, 3))), obs=SCALED)
        elif name == "nested":
            sample("inner", laws.Uniform(0, sample("outer", laws.Gamma(3.0))))
            sample("contrasts", laws.ZeroSumNormal(1.0, (3,)))
        elif name.endswith("schools"):
            mu, tau = sample("mu", laws.Normal(0, 5)), sample("tau", laws.HalfCauchy(5))
            with numpyro.plate("schools", 8):
                if name == "schools":
                    theta = numpyro.deterministic("theta", mu + tau * sample("eta", laws.Normal()))
                else:
                    theta = sample("theta", laws.Normal(mu, tau))
                sample("y", laws.Normal(theta, ERRORS), obs=EFFECTS)
        elif name == "potential":
            numpyro.factor("extra", -(sample("x", laws.Normal()) ** 2))
        elif name == "flat":
            sample(
                "y",
                laws.Normal(sample("x", laws.ImproperUniform(laws.constraints.real, (), ()))),
                obs=1.0,
            )
        else:
            k = int(name[-1])
            sample("y", laws.Normal(X[:, :k] @ sample("b", laws.Normal(np.zeros(k)))), obs=Y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, target_accept_prob=0.98 if name in STEEP else 0.8),
        num_warmup=500,
        num_samples=2_000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    return mcmc, model


def assert_holds(found, truth, most_error):
    low, high = found.interval(1 - FALSE_ALARM)
    # Single precision leaves a log-density of this size a few parts in a million.
    assert low - 1e-5 <= truth <= high + 1e-5 and found.std_error < most_error, (found, truth)


FRAMEWORKS = pytest.mark.parametrize("fitted", [in_pymc, in_numpyro])


@FRAMEWORKS
@pytest.mark.parametrize(
    "name", ["dirichlet", "lkj", "lkj of three", "bounded", "nested", "schools"]
)
def test_a_fit_gives_its_evidence(fitted, name):
    assert_holds(elm.evidence(*fitted(name)), TRUTHS[name], 0.02)


@FRAMEWORKS
def test_centred_schools_are_mended_though_the_chains_miss_the_neck(fitted):
    with pytest.warns(elm.ElmWarning, match="mended the evidence"):
        found = elm.evidence(*fitted("centred schools"))
    # The interval is opened upwards by what the chains missed. The mended fit holds without that.
    assert_holds(found.fit.log_estimate("posterior"), SCHOOLS_TRUTH, 0.01)
    assert found.interval()[0] < SCHOOLS_TRUTH < found.interval()[1]


@FRAMEWORKS
def test_a_bayes_factor(fitted):
    one, two = (elm.evidence(*fitted(f"regression {k}")) for k in (1, 2))
    assert_holds(two.log_bayes_factor(one), TRUTHS["regression 2"] - TRUTHS["regression 1"], 0.005)


@pytest.mark.parametrize(
    ("fitted", "name", "message", "truth"),
    [
        (in_pymc, "ordered", r"add 1\.7918", -np.log(6)),
        (in_pymc, "potential", "extra", -np.log(3) / 2),
        (in_pymc, "cut", "rules out", -np.log(2)),
        (in_numpyro, "potential", "extra", -np.log(3) / 2),
    ],
)
def test_a_density_that_is_not_normalised_warns(fitted, name, message, truth):
    with pytest.warns(elm.ElmWarning, match=message):
        assert_holds(elm.evidence(*fitted(name)), truth, 0.02)


def test_pymc_refusals():
    pm = pytest.importorskip("pymc")
    for make, message in [
        (lambda: pm.Flat("x"), "improper"),
        (lambda: pm.Poisson("x", 3), "discrete"),
    ]:
        with pm.Model() as model:
            make()
        with pytest.raises(elm.InputError, match=message):
            elm.evidence({"x": np.zeros((2, 500))}, model)


def test_numpyro_refusals():
    mcmc, model = in_numpyro("flat")
    with pytest.raises(elm.InputError, match="improper"):
        elm.evidence(mcmc, model)
    with pytest.raises(elm.InputError, match="no arguments"):
        elm.evidence(mcmc, lambda y: model())


def sampled(pm, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(500, tune=300, chains=2, cores=1, random_seed=0, **quiet, **options)


def test_a_pymc_model_must_be_the_one_that_was_sampled():
    pm = pytest.importorskip("pymc")

    def model_of(width):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 0, width), 1, observed=pm.Data("data", [0.3, 1.0]))
        return model

    with model_of(1) as model:
        fit, trace = sampled(pm), sampled(pm, return_inferencedata=False)
    truth = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf([0.3, 1.0])
    for draws in (fit, trace):
        assert_holds(elm.evidence(draws, model), truth, 0.01)
        with pytest.raises(elm.InputError, match="not from this model"):
            elm.evidence(draws, model_of(1.1))
    pm.set_data({"data": [0.3, 1.1]}, model)
    for draws in (fit, trace):
        with pytest.raises(elm.InputError, match="set_data"):
            elm.evidence(draws, model)


def prior_draws(pm, model):
    draws = pm.draw(model.free_RVs, 2_000, 0, mode="FAST_COMPILE")
    return dict(zip([rv.name for rv in model.free_RVs], draws))


def test_a_prior_that_lacks_its_constant_is_mended_or_warned_of():
    pm, path = pytest.importorskip("pymc"), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    with pm.Model() as model:
        pm.Normal("y", pm.CAR("x", np.zeros(3), path, 0.5, 1.0), 1, observed=[0.3, -0.5, 1])
        fit = sampled(pm)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC's draws from a CAR are wrong too, in some versions.
        found = elm.evidence(fit, model)
    assert [w.kind for w in found.warnings] == [
        "unnormalised"
    ] or found.log_evidence == pytest.approx(-4.145, abs=0.01)
    with pm.Model() as model:
        pm.CustomDist(
            "x",
            logp=lambda x: -(x**2) / 2,
            random=lambda rng=None, size=None: rng.normal(size=size),
            shape=2,
        )
    assert_holds(elm.evidence(prior_draws(pm, model), model), 0.0, 0.01)
    with pm.Model() as model:
        pm.CustomDist(
            "x",
            pm.Gamma("width", 20, 20),
            logp=lambda x, width: -((x / width) ** 2) / 2,
            random=lambda width, rng=None, size=None: width * rng.normal(size=size),
        )
    with pytest.warns(elm.ElmWarning, match="does not integrate to 1"):
        elm.evidence(prior_draws(pm, model), model)


@pytest.mark.parametrize(("width", "is_normalised"), [(1.0, True), (2.0, False)])
def test_a_custom_prior_is_integrated(width, is_normalised, recwarn):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda x: -((x / width) ** 2) / 2 - np.log(2 * np.pi) / 2, shape=2)
    found = elm.evidence({"x": width * RNG.normal(size=(2, 500, 2))}, model)
    assert [w.kind for w in found.warnings] == ["unnormalised"] * (not is_normalised)


def test_flat_priors_are_found_by_their_flatness():
    pm = pytest.importorskip("pymc")
    for make in [
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2),
        lambda: pm.CustomDist("x", logp=lambda x: 0 * x, shape=3),
    ]:
        with pm.Model() as model:
            make()
        with pytest.raises(elm.InputError, match="improper"):
            elm.evidence({"x": RNG.normal(size=(2, 500, 3))}, model)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=[0.0, 0.0], total_size=8)
    with pytest.warns(elm.ElmWarning, match="total_size"):
        elm.evidence({"x": RNG.normal(size=(2, 500)) / 3}, model)


def run_numpyro(model, *arguments, kernel=lambda nuts: nuts):
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    nuts = kernel(numpyro.infer.NUTS(model))
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=200, num_samples=1_000, progress_bar=False)
    mcmc.run(jax.random.key(0), *arguments)
    return mcmc


def test_a_numpyro_model_must_be_bound_as_it_was_run():
    numpyro, az = pytest.importorskip("numpyro"), pytest.importorskip("arviz")
    normal = numpyro.distributions.Normal

    def model(y=0.0):
        numpyro.sample("y", normal(numpyro.sample("mu", normal())), obs=y)

    mcmc = run_numpyro(model, 1.5)
    with pytest.raises(elm.InputError, match="Bind the arguments"):
        elm.evidence(mcmc, model)
    for draws in (mcmc, mcmc.get_samples(), az.from_numpyro(mcmc)):
        assert_holds(
            elm.evidence(draws, lambda: model(1.5)), stats.norm(0, 2**0.5).logpdf(1.5), 0.01
        )


@pytest.mark.filterwarnings("ignore:The draws seem to miss")  # The unused entries overflow.
@pytest.mark.parametrize("is_positive", [False, True])
def test_numpyros_missing_observations_are_summed_out(is_positive):
    numpyro = pytest.importorskip("numpyro")
    laws, y, is_seen = numpyro.distributions, np.array([0.3, 9.0, 1.1]), np.array([1, 0, 1], bool)

    def model():
        law = (laws.LogNormal if is_positive else laws.Normal)(numpyro.sample("mu", laws.Normal()))
        with numpyro.plate("data", 3):
            numpyro.sample("y", law, obs=np.exp(y) if is_positive else y, obs_mask=is_seen)

    truth = stats.multivariate_normal(cov=1 + np.eye(2)).logpdf(y[is_seen])
    truth -= is_positive * y[is_seen].sum()
    assert_holds(elm.evidence(run_numpyro(model), model), truth, 0.02)


@pytest.mark.parametrize("kind", ["scored elsewhere", "angle", "true mask"])
def test_proper_priors_that_look_flat_are_taken(kind):
    numpyro = pytest.importorskip("numpyro")
    laws, sample = numpyro.distributions, numpyro.sample

    def model():
        if kind == "scored elsewhere":
            sample("prior", laws.Normal(), obs=sample("x", laws.Normal().mask(False)))
        elif kind == "angle":
            with numpyro.handlers.reparam(config={"x": numpyro.infer.reparam.CircularReparam()}):
                sample("x", laws.VonMises(1.0, 2.0))
        else:
            sample("x", laws.Uniform(np.zeros(2), 1).mask(np.array([True, True])))

    assert_holds(elm.evidence(run_numpyro(model), model), 0.0, 0.03)


def test_a_subsampled_model_is_refused():
    numpyro = pytest.importorskip("numpyro")
    normal = numpyro.distributions.Normal

    def model():
        mu = numpyro.sample("mu", normal())
        with numpyro.plate("rows", 30, subsample_size=10):
            numpyro.sample("y", normal(mu), obs=numpyro.subsample(np.asarray(Y) + 0 * mu, 0))

    with pytest.raises(elm.InputError, match="subsample"):
        elm.evidence(run_numpyro(model, kernel=numpyro.infer.HMCECS), model)
