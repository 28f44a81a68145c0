"""An application: a posterior's normalising constant, the evidence, from its draws.

Reference densities, whose constants are 1, are fitted to the earlier draws. The later draws are
pooled with fresh ones from the references, in one ``Model``.
"""
