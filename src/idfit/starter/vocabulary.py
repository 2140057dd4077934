"""What the name or title of a column, an axis or a histogram says that it holds."""

from __future__ import annotations

import re
from dataclasses import dataclass

SIGNALS = ("dedx", "m2", "beta", "invbeta", "nsigma", "mass", "tof", "signal")
"""The quantities that identify a particle. "tof" and "signal" leave the law open."""


def _words_in(text: str) -> frozenset[str]:
    return frozenset(text.split())


_GREEK = {"β": "Beta", "σ": "Sigma", "π": "Pi", "η": "Eta", "θ": "Theta", "φ": "Phi", "Δ": "Delta", "²": "2"}
_UNIT = r"(?i:[kmg]ev|a\.? ?u\.?|arb|cm|mm|ns|ps|adc|rad|deg|%)"
_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?<=^[fhmg]))"
# Terms that punctuation or case would tear apart, in the order in which they are replaced.
_COMPOUNDS = [
    (r"TPC|TOF|ITS|TRD|DCA|(?i:tpc|e?tof)", lambda match: f" {match[0].lower()} "),
    (r"(?i:d_?e[ _/]*d_?x|energy[ _]?loss|(?<![a-z])eloss)", " dedx "),
    (rf"{_START}(?i:n(um(ber[ _]?of)?)?[ _]?sig(mas?|(?!nal)))", " nsigma "),
    (r"(?i:(1|one)[ _]?(/|over)[ _]?beta|inv(erse)?[ _]?beta|beta[ _]?(inv(erse)?|\^?-1))", " invbeta "),
    (rf"{_START}(?i:m(ass)?[ _]?(\^|\*\*)?(2(?!\d)|sq(uared?|rd?)?)|sq(uared?)?[ _]?mass)", " m2 "),
    (r"(?i:(q|charge)[ _]?(/|over)[ _]?p(?![ _]?t))", " qoverp "),
    (r"(?i:signed1pt|(q|charge)[ _]?(/|over)[ _]?p_?t)", " qoverpt "),
    (r"(?i:inner[ _]?param|(?<![a-z])p ?[/*×] ?(z|q|charge|sign)(?![a-z])|(?<![a-z])q ?[*×] ?p\b)", " mom "),
    (rf"{_START}(?:[pP]_?T|[pP]_?t(?![a-z])|(?i:transverse[ _]?mom(entum)?|p_?perp))", " pt "),
    (r"(?i:chi\^?2|chisq)", " chi "),
    (r"(?i:vs)(?=[A-Z_ .]|p$)", " vs "),
]
_WORDS = {
    "dedx": "dedx ionisation ionization",
    "m2": "m2",
    "mass": "mass",
    "beta": "beta",
    "invbeta": "invbeta",
    "nsigma": "nsigma",
    "signal": "signal",
    "p": "p ptot mom momentum ptotal rigidity rig pin pinner pmag plab",
    "pt": "pt",
    "pz": "pz",
    "eta": "eta pseudorapidity",
    "theta": "theta",
    "tgl": "tgl",
    "qoverp": "qoverp",
    "qoverpt": "qoverpt",
    "charge": "charge sign q chg",
    "centrality": "cent centrality",
}
_QUANTITY = {word: quantity for quantity, words in _WORDS.items() for word in words.split()}
# Words that make a name mean something else, whatever stands beside them.
_OTHER = _words_in(
    "n nb num nhit nhits hit hits ncl ncls cls nclus ncluster nclusters cluster clusters points pts rows "
    "nom err error errors unc sigma res resolution chi ndf length len path exp expected pred diff delta "
    "pull prob probability likelihood disc discr discriminator ias bdt score flag flags status quality "
    "info map bit bits mask id index idx pdg dca phi vertex vtx position time run mult multiplicity "
    "refmult weight eff efficiency cov rapidity energy net "
)
_FILLERS = _words_in(
    "f m h hist histo my track tracks trk tr rec reco tot total abs mag inner tpc tof primary global lab "
    "vs all val value particle part log ln lg "
)
_LOGS = frozenset(("ln", "log", "lg"))
_SIMULATED = frozenset(("mc", "true", "truth", "gen", "sim"))
_SPECIES = {
    "e": "e el ele elec electron electrons positron positrons 11",
    "mu": "mu muon muons 13",
    "pi": "pi pion pions 211",
    "K": "k ka kaon kaons 321",
    "p": "p pr pro prot proton protons pbar antiproton antiprotons 2212",
    "d": "d de deu deut deuteron deuterons 1000010020",
}
_SPECIES_OF = {word: name for name, words in _SPECIES.items() for word in words.split()}
_EVENT = ("gid", "(event|evt|ev)(id|num|number|no|nr|index|idx)?", "i(event|evt|ev)", "index.*collisions?")


@dataclass(frozen=True)
class Meaning:
    """What a name says.

    Attributes
    ----------
    quantity
        One of `SIGNALS`, a kinematic quantity such as "p" or "eta", "other" for something that is neither,
        or "" if the name says nothing.
    score
        How sure that is, up to about 1.
    detector, hypothesis
        "tpc" or "tof", and the species of an nσ; empty if the name does not say.
    """

    quantity: str = ""
    score: float = 0.0
    detector: str = ""
    hypothesis: str = ""
    logarithmic: bool = False


def words(text: str) -> list[str]:
    """Split a name or a title into words in lower case, without ROOT's markup and units.

    Examples
    --------
    >>> words("fTPCNSigmaKa")
    ['f', 'tpc', 'nsigma', 'ka']
    """
    text = re.sub(r"[#\\](it|rm|bf|mathrm|text|langle|rangle|LT|GT)", "", text)
    text = re.sub(r"[#\\]([a-zA-Z])", lambda match: match[1].upper(), text)
    text = "".join(_GREEK.get(character, character) for character in re.sub("[{}$]", "", text))
    text = re.sub(rf"\s*[(\[,][\s(]*{_UNIT}.*", "", text)
    for pattern, replacement in _COMPOUNDS:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return [word.lower() for word in re.findall(r"\bm2\b|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", text)]


def _detector(found: list[str]) -> str:
    if {"tof", "etof"} & set(found):
        return "tof"
    if {"tpc", "dedx"} & set(found):
        return "tpc"
    return ""


def species_in(found: list[str]) -> str:
    """Return the last species that some words name, or "" if they name none.

    A lone "p" beside "vs" or another species is a momentum.
    """
    named = [
        _SPECIES_OF[word]
        for before, word, after in zip(["", *found], found, [*found[1:], ""], strict=False)
        if word in _SPECIES_OF and not (word == "p" and "vs" in (before, after) and before != "nsigma")
    ]
    return next((name for name in reversed(named) if name != "p"), named[0] if named else "")


def species_named_in(name: str) -> str:
    """Return the species that a file or a folder is named after in full, such as "Kaons", or else ""."""
    return species_in([word for word in words(name) if len(word) > 3 and word.isalpha()])


def _signal(found: list[str]) -> str:
    """Return the one of the `SIGNALS` that some words name, or "" if they name none."""
    quantities = {_QUANTITY.get(word) for word in found}
    quantity = next((name for name in ("nsigma", *SIGNALS) if name in quantities), "")
    if quantity == "signal" and {"tpc", "its"} & set(found):
        return "dedx"
    if quantity == "mass" and "tof" not in found and set(found) - _FILLERS != {"mass"}:
        return ""  # It is more likely an invariant mass.
    return "tof" if quantity == "signal" and "tof" in found else quantity


def meaning(name: str) -> Meaning:
    """Infer what a column or an axis holds from its name or title. Objects before a dot give context only."""
    parent, _, own = name.rpartition(".") if re.fullmatch(r"[\w.:]+", name) else ("", "", name)
    found = words(own)
    context = words(parent)
    if not [word for word in found if word not in ("f", "m")]:
        return Meaning()
    signal = _signal(found)
    if any(word in _OTHER and (word, signal) != ("exp", "nsigma") for word in found):
        return Meaning("other")
    unknown = [word for word in found if word not in _FILLERS and word not in _QUANTITY]
    score = 1 - 0.1 * min(len(unknown), 3)
    if _SIMULATED & {*found, *context}:
        score -= 0.5
    primary_bonus = 0.05 if "primary" in context else 0.0
    score += primary_bonus - 0.02 * parent.count(".")
    if signal:
        tpc_bonus = 0.1 if "tpc" in found else 0.0
        vague = signal in ("tof", "signal") or (signal == "mass" and "tof" not in found)
        score += tpc_bonus - (0.5 if vague else 0.0)
        return Meaning(
            quantity=signal,
            score=score,
            detector=_detector(found) or _detector(context),
            hypothesis=species_in(found) if signal == "nsigma" else "",
            logarithmic=bool(_LOGS & set(found)),
        )
    # Otherwise the last word decides: the pT of a proton is "p_pt", and "p_x" is no momentum.
    keywords = [word for word in found if word not in _FILLERS and not word.isdigit()]
    quantity = _QUANTITY.get(keywords[-1], "") if keywords else ""
    if not quantity and keywords and _QUANTITY.get(keywords[0]) == "centrality":
        quantity = "centrality"
    if quantity == "p" and re.search("(?i)tpc|inner|pin$", own):
        score += 0.2  # The momentum in the detector is the one that sets the signal.
    if quantity and quantity != "mass":
        return Meaning(quantity, score)
    return Meaning("signal", 0.2) if own == "x" else Meaning()


def meaning_in_title(text: str) -> Meaning:
    """Find the signal that the name or title of a histogram mentions, beside any other axes."""
    found = words(text)
    if "sigma" in found and species_in(found[found.index("sigma") :]):
        found[found.index("sigma")] = "nsigma"
    signal = _signal(found)
    if not signal:
        return Meaning()
    score = 0.3 if set(found).intersection(_OTHER) or signal in ("tof", "signal") else 0.8
    return Meaning(
        quantity=signal,
        score=score,
        detector=_detector(found),
        hypothesis=species_in(found) if signal == "nsigma" else "",
        logarithmic=bool(_LOGS & set(found)),
    )


def abscissa_in_title(text: str) -> str:
    """Return "p" or "pt" if a histogram's name or title mentions it, "other" for another variable, or ""."""
    found = words(text)
    quantities = {_QUANTITY.get(word) for word in found}
    other = "other" if {"eta", "centrality"} & quantities or "phi" in found else ""
    return next((name for name in ("pt", "p") if name in quantities), other)


def event_rank(name: str) -> int | None:
    """Rank a name as an event id: 0 for the most usual one, more for rarer ones, and None for other names."""
    bare = "".join(word for word in words(name.rpartition(".")[2]) if word not in ("f", "m", "track", "trk"))
    return next((rank for rank, pattern in enumerate(_EVENT) if re.fullmatch(pattern, bare)), None)
