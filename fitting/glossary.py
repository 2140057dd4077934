"""What the names of a fit's parameters mean, in words."""

from __future__ import annotations

import re
from collections.abc import Collection

# The first stem that matches is taken, so "width_mix" must stand before "width".
_STEMS = {
    "mean": "peak position",
    "peak": "peak position",
    "width_mix": "balance between the two contributions to the width",
    "width": "width",
    "scale": "scale of the signal",
    "offset": "offset of the signal",
    "resolution": "resolution",
    "steepness": "steepness of the 1/β² fall",
    "rise": "size of the relativistic rise",
    "plateau": "height of the Fermi plateau",
    "narrowing": "narrowing of the peaks with the ionisation",
    "charge_power": "power of the charge in the energy loss",
    "bend": "curvature of nσ against the signal",
    "delay": "offset of the time of flight",
    "mass_scale": "scale of the squared mass",
    "broad_spline": "broad form of the line shape",
    "narrow_spline": "form of the peak's core",
    "momentum_tail_power": "slope of the tail from wrong momenta",
    "momentum_tail_side": "asymmetry of the tail from wrong momenta",
    "momentum_tail": "share of tracks with a wrong momentum",
    "mismatch_form": "form of the mismatched tracks' spectrum",
    "mismatch_hidden": "mismatched tracks under the peaks",
    "mismatch": "share of mismatched tracks",
    "missing": "share of tracks without the second signal",
    "impurity": "impurity of the calibration sample",
    "tail_share": "share of the wide tail",
    "tail_width": "width of the wide tail",
    "tail_shift": "position of the wide tail",
    "tail_heaviness": "heaviness of the wide tail",
}
_TRENDS = {"p": "momentum", "signal": "the ionisation", "speed": "βγ"}
_NAME = re.compile(r"(?P<second>second\.)?(?P<key>[^.\[]+)(?:\.(?P<term>\d+))?(?:\[(?P<place>.*)\])?")


def meaning_of(name: str, species: Collection[str]) -> str:
    """Describe a fit parameter in words, given its name and the names of the species.

    A parameter of a named shape, or of the user's own, keeps the name that it has in the config.

    Examples
    --------
    >>> meaning_of("K.width_in_p.2", ["pi", "K"])
    'K: width, against momentum (term 2)'
    """
    owner = max((each for each in species if name.startswith(f"{each}.")), key=len, default="")
    match = _NAME.fullmatch(name[len(owner) + 1 :] if owner else name)
    if match is None:
        return name
    key, _, trend = match["key"].partition("_in_")
    stem = next((stem for stem in _STEMS if key == stem or key.startswith(f"{stem}_")), None)
    words = _STEMS[stem] if stem else f"parameter {key}"
    if match["second"]:
        words += " on the second signal"
    if trend:
        words += f", against {_TRENDS.get(trend, trend)}"
    term = match["term"] or key.rpartition("_")[2]
    details = [f"term {term}" if term.isdecimal() else "", match["place"]]
    if any(details):
        words += f" ({', '.join(filter(None, details))})"
    return f"{owner}: {words}" if owner else words
