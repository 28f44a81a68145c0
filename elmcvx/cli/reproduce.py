"""``elmcvx reproduce``: the thesis's three tables, redone beside the printed figures."""

import argparse
from typing import Any

from elmcvx import reference
from elmcvx.arguments import generator, streams, whole
from elmcvx.display.tables import Summary, Table
from elmcvx.rare.running.progress import progress_bar
from elmcvx.rare.running.replicate import replicate
from elmcvx.rare.thesis.variational import lower_bound

TABLES = {
    1: ("scheme A, with four densities", 40_000),
    2: ("scheme A3, with three densities", 30_000),
    3: ("scheme B, with its lower bound", 40_000),
}
QUICK_CELLS = {(0.9, 90), (0.8, 150), (0.6, 1000), (0.2, 1e6), (0.1, 1e11)}
HEADER = ["method", "α", "γ", "truth", "estimate", "printed", "error", "printed"]
HEADER += ["seconds", "printed", "RTVP", "printed"]
NOTE = """\
Each estimate is the mean of {runs} runs. Our error, seconds and RTVP are those of one run.
The printed ELM errors are those of the mean of 100 runs, a tenth of one run's, so the printed
ELM RTVPs are 100 times too small. The printed MCIS errors are twice one run's, and the printed
times are from a computer of 2013. A * marks runs that warned about their own error bar."""


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="redo the three tables of the thesis",
        description="Redo the thesis's tables for ten Weibull terms. In full: some 15 minutes.",
    )
    add = parser.add_argument
    add("--quick", action="store_true", help="five cells and five runs, in some ten seconds")
    add("--table", type=int, choices=sorted(TABLES), help="only this table")
    add("--runs", type=int, help="runs for each cell (default 100, or 5 if quick)")
    add("--seed", type=int, default=0, help="the random seed (default 0)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> str:
    runs = (
        (5 if options.quick else 100) if options.runs is None else whole(options.runs, "--runs", 2)
    )
    cells = reference.cells()
    rng = generator(whole(options.seed, "--seed", 0))
    work = [
        (table, cells[key], row)
        for table in ([options.table] if options.table else TABLES)
        for row in reference.printed(table)
        if (key := (float(row["alpha"]), float(row["gamma"]))) in QUICK_CELLS or not options.quick
    ]
    rows: dict[int, list[list[str]]] = {}
    with progress_bar(options.progress, " rows", len(work)) as bar:
        for (table, cell, printed), seed in zip(work, streams(rng, len(work))):
            rows.setdefault(table, []).append(_row(cell, printed, TABLES[table][1], runs, seed))
            bar.update()
    texts = [
        Summary(f"Table {k}: {TABLES[k][0]}; n = {TABLES[k][1]:,}", [Table(HEADER, found)]).text()
        for k, found in rows.items()
    ]
    return "\n\n".join([*texts, NOTE.format(runs=runs)])


def _row(cell: reference.Cell, printed: dict[str, str], n: int, runs: int, seed: Any) -> list[str]:
    method = printed["method"]
    place = [f"{cell.alpha:g}", f"{cell.gamma:g}", f"{cell.probability:.3e}"]
    if method == "lower bound":
        return [
            method,
            *place,
            f"{lower_bound(cell.event).lower:.3e}",
            printed["estimate"],
            *[""] * 6,
        ]
    study = replicate(cell.event, method, runs, seed, n=n, progress=False)
    ours = (
        f"{study.probability:.3e}",
        f"{study.rel_error:.2e}",
        f"{study.seconds:.3f}",
        f"{study.rtvp:.2e}",
    )
    theirs = (printed[name] for name in ("estimate", "rel_error", "seconds", "rtvp"))
    return [
        method + "*" * bool(study.warnings),
        *place,
        *(x for pair in zip(ours, theirs) for x in pair),
    ]
