"""The sums over events, and the solvers that turn them into moments of the multiplicities.

The array shapes in this package use these terms:

level, ring
    A level is one of the nested acceptances of a scan, and the last is the whole acceptance. The ring of a
    track is the first level that contains it.
part, slot
    Part 0 is the plain count of particles. Further parts count each particle with a mark, such as its pT; for
    pair correlations, the parts are the bins. A slot is a pair of a part and a window.
variable
    A pair of a slot and a species, which is one variable t of the generating series.
owner
    A group of classes that share one response and one set of dual weights; see `Setup.owners`.
weighting
    One choice of the factor acceptance/efficiency on each track. Several species may share it.
selection
    The tracks of one level, owner, slot and weighting.
column
    The nominal result or one of its replicas; see `ReplicaLayout`.
"""
