"""Problems made at random, each with an answer that does not come from elmcvx.

``python -m benchmarks.audit --seed N`` runs them through the public interface. Each module makes
one kind of problem, from a generator alone, so that a group's name and a seed repeat any of them.
"""
