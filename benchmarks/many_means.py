"""The cost of many known means, beside one Gram product of their values."""

import numpy as np

import elmcvx as elm
from benchmarks.measure import best_time, table


def row(draws, means):
    rng = np.random.default_rng(0)
    values, asked = rng.normal(size=(draws, means)), rng.normal(size=draws)

    def solved():
        model = elm.Model(np.zeros((1, draws)), [draws])
        return model.solve([elm.mean(values, 0) == 0]).expectation(asked, 0)

    gram, whole = best_time(lambda: values.T @ values, 9)[0], best_time(solved, 3)[0]
    return draws, means, gram, whole, whole / gram


if __name__ == "__main__":
    header = ["draws", "known means", "Gram product, s", "solve and error bar, s", "ratio"]
    table("Many known means", header, [row(10_000, 500)])
