"""The pilot that finds an event and fits densities to it, in standard normal space.

Its stages are ``survey``, ``adaptation`` and ``flaws``. A black box runs it on the score, and the
surrogate family on a prediction of the score. ``regions`` finds a plane for each of many regions.
"""
