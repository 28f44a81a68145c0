"""Stage 2, sort the knowledge: the language in which users say what they know and what they want.

A *term* is a smooth function of the log constants and the means, which knows its value and its
gradient. Comparing two terms gives a *constraint*, an immutable value that belongs to no model.
Sorting breaks constraints into scalar *statements*, and says at which stage each is applied.
"""
