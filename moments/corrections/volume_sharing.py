"""The test that a species follows the volume which the reference multiplicity measures.

For independent sources, cov(M, N)/(⟨M⟩⟨N⟩) equals the v₂ of the volume, and exceeds it if the reference M
counts some of the same particles. It falls short if M is wider than Poisson's distribution for another
reason, such as decays that give pairs, or if N is part of the count that defines the classes. The correction
would then remove too much.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from idfit.moments.corrections.volume import volume_cumulants
from idfit.moments.errors import MomentError
from idfit.moments.estimate import Estimate
from idfit.moments.multiplicities import Moments
from idfit.utilities import Message

_SIGNIFICANCE = 4.0
# The bias of the scaled variance that is tolerated, in units of its error.
_TOLERATED_BIAS = 0.5
_FEWEST_EVENTS = 15


def not_following(
    texts: tuple[str, ...],
    references: Mapping[int, Moments],
    sums: Mapping[str, np.ndarray],
    moments: Moments,
) -> dict[str, Message]:
    """The species of one class that must get no value, each with the reason.

    Parameters
    ----------
    texts, references
        The reference multiplicities, and their moments in the narrow classes.
    sums
        By species, ΣN and ΣMN: (all narrow classes, subsamples, 2). M is the sum of the references.
    moments
        The moments of the class, before the correction.
    """
    usable = {
        number: part
        for number, part in references.items()
        if part.events >= _FEWEST_EVENTS and (part.coefficients[part.basis.of_degree(1)] > 0).all()
    }
    v2 = {number: volume_cumulants(part.basis, part.coefficients)[0] for number, part in usable.items()}
    if not usable:
        return {}
    reasons = {}
    for species, by_class in sums.items():
        # Summed over the narrow classes: N, and N times the v₂ from cov(M, N) and from the reference alone.
        particles = from_covariance = from_reference = np.zeros(1)
        for number, part in usable.items():
            columns = part.columns
            events = part.replica_events
            total, product = columns.vary(by_class[number])[columns.event_rows].T
            reference = part.coefficients[part.basis.of_degree(1)].sum(axis=0)
            from_covariance = from_covariance + (product / reference - total) * events / np.maximum(
                events - 1, 1
            )
            from_reference = from_reference + total * v2[number]
            particles = particles + total
        try:
            mean = moments[f"mean({species})"]
            omega = moments[f"omega({species})"]
        except MomentError:  # The species is not reported, or has no yield.
            continue
        deficit = Estimate((from_reference - from_covariance) / particles, columns)
        if deficit.value > max(_SIGNIFICANCE * deficit.error, _TOLERATED_BIAS * omega.error / mean.value):
            names = " and ".join(f"'{text}'" for text in texts)
            reasons[species] = Message(
                "withheld",
                f"{species} has no value, since it does not follow the volume that {names} shows: v₂ is "
                f"{from_reference[0] / particles[0]:.3g} from the reference, but only "
                f"{from_covariance[0] / particles[0]:.3g} from its correlation with {species}",
                "If the reference holds pairs from decays, give two counts from separated regions, as in "
                'corrections.volume.reference = ["A", "B"]. A species '
                "that is part of the count which defines the classes cannot be corrected",
            )
    return reasons
