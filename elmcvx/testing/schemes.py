"""A test of a scheme's samplers against its weights and its knowledge."""

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Seed
from elmcvx.errors import InputError
from elmcvx.fits.fit import analysis_of
from elmcvx.rare.running.pooled import Pooled
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.testing.case import require


def check_scheme(scheme: Scheme, n: int = 20_000, rng: Seed = 0) -> None:
    """On n fresh draws, each sampler agrees with its weight, and the draws with what is known.

    A density can be checked only against another that overlaps it, or against two known constants.
    A scheme with neither is refused, since no fault could show.

    Parameters
    ----------
    scheme : Scheme
        The densities and the knowledge to test.
    n : int
        The number of draws.
    rng : seed or Generator
        The source of randomness.

    Raises
    ------
    AssertionError
        If the property does not hold.
    """
    if not isinstance(scheme, Scheme):
        raise InputError(f"check_scheme takes an elm.Scheme, not {type(scheme)}.")
    run, n = Pooled(scheme, 1, 0, None), whole(n, "n", 100)
    run.extend(n, n, generator(rng), int)
    reading = run.read()
    assert reading.fit is not None
    checks = analysis_of(reading.fit).checks.of_equations
    if (reading.fit.counts > 0).sum() < 2 and not any(
        len(c.varying) + len(c.broken) for c in checks
    ):
        raise InputError(
            "This scheme has one sampled density and nothing to check it against. Add a second "
            "that overlaps it, or an unsampled one whose constant you know."
        )
    for warning in reading.fit.warnings:
        require(warning.kind not in ("mismatch", "contradiction"), str(warning))
