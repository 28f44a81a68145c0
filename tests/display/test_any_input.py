"""Whatever is typed or found on disk gives a result or an error of our own."""

import sqlite3
from contextlib import closing, suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import elmcvx as elm
from elmcvx.cli import main
from tests.calls.test_store import SAMPLE, event

WHOLE = SAMPLE.read_bytes()
USED = [k for k, byte in enumerate(WHOLE) if byte or k < 120]
SHARED_FOLDER = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]


def resume(path):
    with suppress(elm.ElmError):
        result = elm.estimate(event(on_failure="safe"), "crude", 30, store=path)
        fresh = elm.estimate(event(on_failure="safe"), "crude", 30)
        sound = result.scored[1] == result.scored[1]  # The sample's failed calls stay failed.
        assert result.scored[1][sound] == pytest.approx(fresh.scored[1][sound])


@settings(max_examples=300, suppress_health_check=SHARED_FOLDER)
@given(
    st.dictionaries(st.sampled_from(USED), st.integers(0, 255), max_size=3),
    st.just(len(WHOLE)) | st.integers(0, len(WHOLE)),
)
def test_a_store_with_damaged_bytes(tmp_path, changes, length):
    path = tmp_path / "calls.db"
    path.write_bytes(bytes(changes.get(k, byte) for k, byte in enumerate(WHOLE[:length])))
    resume(path)


@settings(max_examples=100, suppress_health_check=SHARED_FOLDER)
@given(
    st.sampled_from(
        ["calls SET point", "calls SET score", "calls SET checksum", "about SET inputs"]
    ),
    st.binary(max_size=24)
    | st.floats()
    | st.sampled_from(["", "[]", "3", "{}", '{"quantiles": [[]]}', '{"quantiles": {"a": 1}}']),
)
def test_a_store_with_altered_rows(tmp_path, column, value):
    (path := tmp_path / "calls.db").write_bytes(WHOLE)
    with closing(sqlite3.connect(path)) as file, suppress(sqlite3.IntegrityError), file:
        file.execute(f"UPDATE {column} = ? WHERE rowid = 1", [value])
    resume(path)


FAMILIES = {
    0: ["norm", "expon", "uniform", "cauchy", "gumbel_r"],
    1: [
        "weibull_min",
        "lognorm",
        "gamma",
        "lomax",
        "t",
        "genpareto",
        "poisson",
        "bernoulli",
        "geom",
    ],
    2: ["beta", "burr12", "binom", "nbinom", "randint"],
}
NUMBERS = st.sampled_from(
    [
        "0",
        "1",
        "2",
        "-1",
        "0.5",
        "0.3",
        "7",
        "1e-9",
        "1e9",
        "1e-300",
        "1e300",
        "1e999",
        "True",
        "1j",
    ]
    + ["None", "'a'", "[1, 2]", "9" * 30, "9" * 400]
)


@st.composite
def typed(draw):
    count = draw(st.sampled_from([*FAMILIES]))
    values = draw(st.lists(NUMBERS, min_size=count, max_size=count + 1))
    named = draw(st.dictionaries(st.sampled_from(["loc", "scale", "size"]), NUMBERS, max_size=1))
    written = ", ".join([*values, *map("=".join, named.items())])
    text = f"{draw(st.sampled_from(FAMILIES[count]))}({written})"
    return (
        f"layer({text}, {draw(NUMBERS)}, {draw(NUMBERS)})" if draw(st.integers(0, 5)) == 5 else text
    )


@settings(max_examples=200)
@given(typed() | st.text("nor(m)1,.=*-[]' \\\0é", max_size=12))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_marginal_on_the_command(text):
    assert main(["tail", "--terms", "2", "--gamma", "9", "-n", "200", "--", f" {text}"]) in (
        0,
        1,
        2,
    )
