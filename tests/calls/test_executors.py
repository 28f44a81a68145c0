"""One seed gives one answer, wherever the work runs."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from scipy import stats

import elmcvx as elm
from benchmarks.integrals import heat_bath, ising, paired_rosenbrock, spins
from benchmarks.problems import REFERENCE, total
from elmcvx import reference

BLACK_BOX, SUM = REFERENCE["RP22"].event, reference.cells()[0.8, 50].event
RUNS = [
    (BLACK_BOX, {"max_evaluations": 100}),
    (BLACK_BOX, {"method": "mixtures", "max_evaluations": 2_000}),
    (BLACK_BOX, {"method": "crude", "n": 20_000}),
    (SUM, {"n": 400_000}),
    (SUM, {"method": "A3", "n": 3_000}),
]


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as found,
    ):
        yield found


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


def numbers(executor):
    results = [elm.estimate(event, rng=3, executor=executor, **options) for event, options in RUNS]
    results += elm.replicate(
        BLACK_BOX, "mixtures", 2, executor=executor, max_evaluations=2_000
    ).results
    results += elm.replicate(SUM, "B", 3, executor=executor, n=2_000).results
    return [(result.log_probability, result.rel_error, result.evaluations) for result in results]


def test_every_executor_gives_the_serial_numbers(client, processes):
    serial = numbers(None)
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, processes, client.get_executor()):
            assert numbers(executor) == serial


def test_an_integral_has_the_same_digits_on_every_executor(client, processes):
    def digits(executor):
        options = {"max_evaluations": 8_000, "executor": executor}
        runs = (
            elm.integrate(paired_rosenbrock, [stats.norm(1, 0.3)] * 2, **options),
            elm.integrate(ising, partial(spins, side=4), move=heat_bath, **options),
        )
        return [(z.log_evidence, z.std_error, z.evaluations) for z in runs]

    serial = digits(None)
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, processes, client.get_executor()):
            assert digits(executor) == serial


def test_a_closed_dask_client_is_named(client):
    with Client(client.cluster, set_as_default=False) as other:
        executor = other.get_executor()
    for event, options in RUNS[1:4]:
        with pytest.raises(elm.SamplingError, match="shut down"):
            elm.estimate(event, executor=executor, **options)


@dataclass(frozen=True)
class DiesOnce:
    """A score that ends the first worker process to meet a large value."""

    marker: Path

    def __call__(self, x):
        if total(x).max() > 4.5 and not self.marker.exists():
            self.marker.write_text(str(os.getpid()))
            os._exit(1)
        return total(x)


def test_a_killed_worker_changes_nothing(client, tmp_path):
    marginals, marker = [stats.norm()] * 2, tmp_path / "died"
    serial = elm.estimate(elm.Exceeds(total, marginals, 5), "mixtures", max_evaluations=2_500)
    event = elm.Exceeds(DiesOnce(marker), marginals, 5)
    result = elm.estimate(event, "mixtures", max_evaluations=2_500, executor=client.get_executor())
    assert int(marker.read_text()) != os.getpid()
    assert (result.probability, result.rel_error) == (serial.probability, serial.rel_error)


@dataclass(frozen=True)
class ReadsAFile:
    path: Path

    def __call__(self, x):
        return total(x) + float(self.path.read_text())


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_dask_never_answers_from_memory(client, tmp_path):
    event = elm.Exceeds(ReadsAFile(tmp_path / "offset"), [stats.norm()], 0)
    for offset in (-9, 9) * 15:
        event.score.path.write_text(str(offset))
        result = elm.estimate(event, "crude", n=10, executor=client.get_executor())
        assert result.scored[1] == pytest.approx(result.scored[0][:, 0] + offset)


def test_a_marginal_that_does_not_pickle_reaches_a_process_pool(processes):
    event = elm.SumExceeds([stats.make_distribution(stats.gamma)(a=2.0)] * 2, 30)
    found = [elm.estimate(event, n=999, executor=e).probability for e in (None, processes)]
    assert found[0] == found[1]


def test_a_lambda_cannot_reach_a_process_pool(processes):
    with pytest.raises(elm.InputError, match="top level of a module"):
        elm.estimate(elm.Exceeds(lambda x: x[:, 0], [stats.norm()], 3), executor=processes)


def test_a_dask_client_is_not_an_executor(client):
    with pytest.raises(elm.InputError, match=r"client\.get_executor\(\)"):
        elm.estimate(SUM, executor=client)
