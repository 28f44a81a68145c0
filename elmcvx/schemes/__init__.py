"""Schemes: for an event, a list of densities and what is known about their constants.

Our schemes give each weight relative to the nominal density f, since a factor that every row of a
column shares changes nothing. The target's log-weight is then just 0 or −inf.
"""
