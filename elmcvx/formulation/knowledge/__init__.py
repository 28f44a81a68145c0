"""The language in which users state what they know.

Terms are built with ``ell``, ``log_ell`` and ``mean``, and comparing two gives a constraint. Every
constraint is an immutable value that belongs to no model, and comes down to a few scalar *parts*.
"""
