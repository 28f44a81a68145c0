"""The model that users build, and the network of several."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import numeric
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError, emit
from elmcvx.fits.fit import Fit, fit_of
from elmcvx.formulation.affine import AffineRows, has_expressions
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.formulation import Formulation, samples_of, with_mentioned
from elmcvx.formulation.samples import Sample, Samples
from elmcvx.inference.driver import analyse
from elmcvx.inference.premises import Weighing
from elmcvx.knowledge.constraints import as_list
from elmcvx.labels import labels_of
from elmcvx.noise.burn_in import BurnIn
from elmcvx.progress import showing_passes
from elmcvx.sample import layouts
from elmcvx.sample.guess import first_guess
from elmcvx.sample.intake import Form, Layout, checked_counts, weight_matrix
from elmcvx.sample.names import checked_names
from elmcvx.sample.observed import per_draw
from elmcvx.sample.sources import Computed


class Solvable(Formulation):
    """What a model and a network can both do."""

    def solve(
        self, knowledge: Any = (), solver: str = "auto", *, control_variates: bool = False
    ) -> Fit:
        """Maximise the empirical likelihood subject to what is known.

        Parameters
        ----------
        knowledge : list of constraints
            Built with ``ell``, ``log_ell``, ``mean``, ``measured`` and ``homogeneous``, or in CVXPY
            on this model's ``z`` and ``log_ell``.
        solver : {"auto", "newton", "conic", "jacobi"}
            "auto" is Newton's method, which takes any convex constraint.
        control_variates : bool
            Also use the moment equations of the known densities, and weigh dependent draws by their
            measured noise. To first order this never raises the variance.
        """
        weighing = Weighing.MEASURED if control_variates else Weighing.LIKELIHOOD
        with showing_passes():
            fit = solve_quietly(self, knowledge, solver, weighing)
        emit(fit.warnings)
        return fit


def solve_quietly(
    model: Formulation,
    knowledge: Any = (),
    solver: str = "auto",
    weighing: Weighing = Weighing.LIKELIHOOD,
) -> Fit:
    """Solve, leaving the warnings on the fit for the caller to issue."""
    knowledge = as_list(knowledge)
    samples, densities = with_mentioned(model, knowledge)
    # An unknown's own sign or bounds, as in cp.Variable(nonneg=True), are knowledge too.
    knowledge += tuple(bound for variable in densities.unknowns for bound in variable.domain)
    return fit_of(analyse(samples, densities, knowledge, solver, weighing))


class Network(Solvable):
    """Independent samples that share some constants. ``Model.join`` makes one."""


class Model(Solvable):
    """Draws pooled from several unnormalised densities w_t, whose constants ℓ_t are wanted.

    Parameters
    ----------
    log_weights : array, shape (s, n)
        log w_t(X_j); ``-inf`` is an exact zero. Columns are grouped by the density that drew them,
        unless ``states`` says who did. A row may be an affine CVXPY expression, whose variables are
        then estimated with the constants.
        A memory map, or an array of Dask, Zarr or HDF5, is read in blocks and never copied, so
        leave it unchanged while it is in use.
    counts : array, shape (s,)
        How many columns each density drew. A count may be 0. With ``states`` this may be None.
    names : list, optional
        One for each density. By default they are a dict's keys, or else 0 … s − 1.
    chains : array, shape (n,), optional
        Within one density, columns with the same label are one Markov chain, in order. By default
        the draws are independent.
    families : array, shape (n,), optional
        In place of ``chains``, for dependence across densities: columns with the same label may
        depend on each other in any way, as the descendants of one particle do in splitting.
    states : array, shape (n,), optional
        The name, or else the row, of the density that drew each column. Values for each draw are
        always in your own order of the columns.
    times : array, shape (n,), optional
        Columns near in time may depend on each other, across densities too, as in replica exchange.
        This covers any ``chains``.

    Notes
    -----
    Series, frames, DataArrays and dicts are aligned by their labels: to ``names`` for what is given
    by density, and to the matrix's own columns for what is given by draw.
    """

    _kept: Array | None = None

    def __init__(
        self,
        log_weights: ArrayLike,
        counts: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> None:
        self._take(
            log_weights, "log-weight", Layout(counts, names, chains, families, states, times)
        )

    def _take(self, values: Any, form: Form, layout: Layout) -> Self:
        affine = AffineRows.of(values, form) if has_expressions(values) else None
        with showing_passes():
            matrix, links = weight_matrix(affine.constants if affine else values, form, layout)
        sample = Sample(matrix, Graph.of(matrix, links))
        if affine:
            sample = replace(sample, matrix=affine.attached(matrix), variables=affine.variables)
        super().__init__(Samples((sample,)))
        self._is_named = layout.names is not None or isinstance(values, Mapping)
        return self

    @classmethod
    def from_weights(
        cls,
        w: ArrayLike,
        counts: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """Build a model from plain weights w_t(X_j) ≥ 0, shape (s, n), which may be sparse."""
        layout = Layout(counts, names, chains, families, states, times)
        return cls.__new__(cls)._take(w, "weight", layout)

    @classmethod
    def from_function(
        cls,
        log_weights: Callable[[Any], ArrayLike],
        points: Any,
        counts: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """Build a model whose matrix is computed in each pass, and never stored.

        ``points`` has a row for each draw. ``log_weights`` takes some of those rows, and returns an
        array with a row for each density and a column for each of them.
        """
        layout = Layout(counts, names, chains, families, states, times, labels_of(points))
        return cls.__new__(cls)._take(Computed.of(log_weights, points), "log-weight", layout)

    @classmethod
    def from_potentials(
        cls,
        u_kn: ArrayLike,
        N_k: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """Build a model from pymbar's reduced potentials u = −log w, as ``u_kn`` or ``u_kln``.

        A free energy difference f_b − f_a is then ``fit.log_ratio(a, b)``.
        """
        is_array = not (isinstance(u_kn, Mapping) or has_expressions(u_kn))
        is_array = is_array and len(getattr(u_kn, "shape", ())) != 2  # That may be on disk.
        if is_array and (values := numeric(u_kn, "u_kn")).ndim == 3:
            u_kn, N_k = layouts.from_cube(values, checked_counts(N_k))
        layout = Layout(N_k, names, chains, families, states, times)
        return cls.__new__(cls)._take(u_kn, "potential", layout)

    @classmethod
    def from_frame(
        cls, u_nk: Any, *, independent: bool = False, names: Iterable[Name] | None = None
    ) -> Self:
        """Build a model from alchemlyb's frame of reduced potentials, with its rows in any order.

        The columns give the names, and the index gives each draw's time and state. Draws near in
        time may depend on each other, unless they are declared ``independent``, as pymbar assumes.
        ``names``, one for each column, keep the states of different legs apart in ``join``.
        """
        values, columns, rows, times = layouts.from_frame(u_nk)
        known = checked_names(columns if names is None else names, len(columns))
        layout = Layout(
            counts=None,
            names=known,
            chains=None,
            families=None,
            states=np.fromiter(known, object, len(known))[rows],
            times=None if independent else times,
            draw_labels=u_nk.index,
        )
        return cls.__new__(cls)._take(values, "potential", layout)

    @staticmethod
    def join(models: "Iterable[Model] | Mapping[Name, Model]") -> Network:
        """Join independent samples, each in its own space and on its own scale, into a network.

        A name that several have is one constant, so every cycle closes. The keys of a dict label
        the parts; those of a list are 0, 1, …. The network has ``solve``, ``problem`` and ``show``.
        """
        if not isinstance(models, Iterable):
            raise InputError("join takes a list of models, or a dict whose keys label them.")
        parts = dict(models if isinstance(models, Mapping) else enumerate(models))
        if not parts:
            raise InputError("join needs at least one model.")
        labels: dict[int, Name] = {}
        for label, model in parts.items():
            if not isinstance(model, Model):
                raise InputError(
                    f"Part {label!r} is a {type(model).__name__}. Join the models themselves."
                )
            if not model._is_named:
                raise InputError(
                    f"Part {label!r} has the default names 0, 1, …, which would tie every part to "
                    "every other. Give it names=, alike only where the constant is the same."
                )
            if labels.setdefault(id(model), label) != label:
                raise InputError(
                    f"Parts {labels[id(model)]!r} and {label!r} are one model, whose draws would "
                    "be counted twice. Parts must be independent samples."
                )
        samples = Samples(tuple(map(sample_of, parts.values())), labels=tuple(parts))
        return Network(samples.in_common_units())

    def equilibrated(self, values: ArrayLike | None = None) -> "Model":
        """Return the model without each chain's burn-in. Its ``kept`` masks this one's columns.

        The cut leaves the most effective draws of the log ratios to the nearest densities, and of
        any ``values``, of shape (n,) or (n, k). Give the new model's fit ``values[model.kept]``.
        """
        sample = sample_of(self)
        matrix, z = sample.matrix, first_guess(sample.matrix)
        more = None
        if values is not None:
            table = numeric(values, "values").T
            more = per_draw(matrix, table, "values", rows=True, labels=labels_of(values))
            if not np.isfinite(more).all():
                raise InputError("values holds NaN or infinity; give numbers.")
        is_kept = np.concatenate(
            [BurnIn.of(matrix, z, row, more).is_kept for row in matrix.sampled]
        )
        found = type(self).__new__(type(self))
        Solvable.__init__(found, Samples((sample.keeping(is_kept),)))
        found._is_named, found._kept = self._is_named, matrix.as_given(is_kept)
        return found

    @property
    def kept(self) -> Array:
        """Which columns this model has, of the one that was ``equilibrated`` to make it."""
        return np.ones(self.counts.sum(), bool) if self._kept is None else self._kept.copy()

    @property
    def chains(self) -> Array | None:
        matrix = sample_of(self).matrix
        return None if matrix.chains is None else matrix.as_given(matrix.chains)

    @property
    def log_weights(self) -> Array:
        """The whole (s, n) matrix in float64, read-only, with any unknowns at 0."""
        matrix = sample_of(self).matrix
        values = matrix.as_given(matrix.read(slice(None)))
        values.flags.writeable = False
        return values


def sample_of(model: Formulation) -> Sample:
    samples = samples_of(model)
    if samples.is_network:
        raise InputError("This needs one model's own draws, and not a network. Give it a part.")
    return samples.parts[0]
