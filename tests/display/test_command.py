"""The elmcvx command."""

import json
import subprocess
import sys

import pytest

from elmcvx.cli import main

TAIL = ["tail", "weibull_min(0.9)", "--terms", "10", "--gamma", "90"]


def test_the_demo_prints_an_estimate_with_its_interval():
    done = subprocess.run([sys.executable, "-m", "elmcvx", *TAIL], capture_output=True, check=True)
    assert b"1.56" in done.stdout and b"95% interval" in done.stdout and not done.stderr


def test_json_output(capsys):
    assert main([*TAIL, "--json", "--bounds", "--method", "B", "--level", "0.9999"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["interval"][0] < 1.5612e-19 < found["interval"][1]
    assert found["log_bounds"][0] < -43.3037 < found["log_bounds"][1]
    assert (found["method"], found["warnings"]) == ("B", [])


def test_json_stays_valid_when_nothing_hits(capsys):
    main([*TAIL, "--json", "--method", "crude"])
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert found["rel_error"] is None and found["warnings"]


def test_unlike_and_correlated_terms(capsys):
    main(
        ["tail", "norm", "stats.norm(loc=1, scale=1)", "-g", "7", "--correlation", "0.5", "--json"]
    )
    found = json.loads(capsys.readouterr().out)
    assert found["probability"] == pytest.approx(2.66003e-4, rel=4 * found["rel_error"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["weibul_min(1)"], "Did you mean 'weibull_min'"),
        (["weibull_min"], "weibull_min(c, loc=0, scale=1)"),
        (["weibull_min(-1)"], "out of range"),
        (["weibull_min('a')"], "real number"),
        (["weibull_min(0.9"], "Cannot read"),
        (["expon(len('abc'))"], "Cannot read"),
        (["expon", "--count", "norm"], "must take the values"),
        (["expon", "-d", "2", "--count", "poisson(3)"], "one MARGINAL"),
        (["expon", "--terms", "0"], "--terms"),
        (["expon", "--terms", "3", "--correlation", "-0.9"], "semidefinite"),
        (["expon", "--method", "best"], "Unknown method"),
        (["expon", "--level", "95"], "--level"),
    ],
)
def test_bad_input_gives_one_line(capsys, arguments, message):
    assert main(["tail", *arguments, "--gamma", "5"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_reproduce_shows_all_three_tables(capsys):
    assert main(["reproduce", "--quick", "--runs", "2", "--progress"]) == 0
    output = capsys.readouterr()
    rows = [
        line.split() for line in output.out.splitlines() if line.startswith(("A ", "A3 ", "B "))
    ]
    assert {row[0] for row in rows} == {"A", "A3", "B"} and "rows" in output.err
    assert all(abs(float(row[4]) / float(row[3]) - 1) < 0.15 for row in rows)
    assert rows[0][5::2] == ["1.54e-19", "3.33e-03", "1.92", "2.17e-05"]
