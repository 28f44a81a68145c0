"""An application: the probability of a rare event, as the constant of one density among several.

A *scheme* is a list of densities and what is known about their constants. Ours give each weight
relative to the inputs' own density f, since a factor that every row of a column shares changes
nothing. The target's log-weight is then just 0 or −inf.
"""
