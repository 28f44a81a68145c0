"""The pilot that finds an event and fits densities to it, in standard normal space.

It has three stages: ``survey``, ``adaptation`` and ``doubts``. A black box runs it on the score,
and the surrogate family on a prediction of the score.
"""
