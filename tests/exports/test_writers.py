import csv
import re
from pathlib import Path

import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

from idfit.exports.hepdata import write_hepdata
from idfit.exports.latex import write_latex
from idfit.exports.notation import typeset
from idfit.exports.root import write_root
from idfit.exports.rows import Row, safe_names
from idfit.exports.tidy import write_csv

SAMPLES = Path(__file__).parent / "samples"
ODD = [
    "<b>$x_1&",
    "=1+1",
    "@a",
    "-x",
    "a/b;1",
    "a:b",
    "../up",
    'q"u,o\nte',
    r"\input{x}%",
    "π⁺",
    "null",
    "1e3",
]


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def root_content(path):
    with uproot.open(path) as file:
        return {
            key: (h.title, h.axis(0).edges(), h.axis(0).labels(), h.values(), h.errors())
            for key, h in file.items(filter_classname="TH*", cycle=False)
        } | {"format": str(file["format"])}


def test_the_layout_of_format_1_is_kept(rows, tmp_path):
    write_csv(rows, tmp_path / "results.csv")
    write_latex(rows, tmp_path / "results.tex", ["pi", "K"])
    write_hepdata(rows, tmp_path / "hepdata")
    write_root(rows, tmp_path / "results.root", "stat", ["pi^2 K", "nu_dyn(pi, K)"], "")
    texts = [path for path in SAMPLES.rglob("*.*") if path.suffix != ".root"]
    assert len(texts) == 6
    for sample in texts:
        written, kept = (path.read_text("utf-8") for path in (tmp_path / sample.relative_to(SAMPLES), sample))
        if sample.suffix == ".tex":  # LaTeX chooses the widths of the columns around these rows.
            written, kept = (
                text[text.index(r"\hline") : text.index(r"\end{tabular}")] for text in (written, kept)
            )
        assert written == kept
    np.testing.assert_equal(root_content(tmp_path / "results.root"), root_content(SAMPLES / "results.root"))


def test_csv_keeps_every_digit_and_leaves_undefined_values_empty(rows, tmp_path):
    write_csv(rows, tmp_path / "a.csv")
    first, second, _, undefined, step, _ = read_csv(tmp_path / "a.csv")
    assert (float(first["value"]), float(first["syst_down"]), float(first["syst_up"])) == (
        168.1234,
        1.25,
        2.5,
    )
    assert float(second["value"]) == -1.234e-5
    assert (undefined["value"], undefined["stat"], undefined["note"]) == ("", "", "the mean of K is zero")
    assert (float(step["class_cent_high"]), float(step["acceptance_limit"])) == (5, 0.25)


def test_hepdata_has_the_values_bins_and_signed_errors(rows, tmp_path, hepdata_tables):
    write_hepdata(rows, tmp_path)
    tables = hepdata_tables(tmp_path)
    moment, observable = tables["class_pi2_K"], tables["class_nu_dyn_pi_K"]
    assert moment["independent_variables"][0]["values"] == [{"low": 0, "high": 5}, {"low": 5, "high": 20}]
    assert moment["dependent_variables"][0]["values"][0] == {
        "value": 168.12,
        "errors": [
            {"symerror": 0.5, "label": "stat"},
            {"asymerror": {"minus": -1.25, "plus": 2.5}, "label": "syst"},
        ],
    }
    assert [point["value"] for point in observable["dependent_variables"][0]["values"]] == [-1.234e-5, "-"]
    assert tables["acceptance_pi2_K"]["independent_variables"][0]["values"] == [
        {"value": 0.25},
        {"value": 0.5},
    ]


def test_root_bins_are_the_classes_and_centred_on_the_limits(rows, tmp_path):
    write_root(rows, tmp_path / "a.root", "stat", ["pi^2 K", "nu_dyn(pi, K)"], "Warning: x")
    with uproot.open(tmp_path / "a.root") as file:
        by_class, scan = file["class/pi2_K"], file["acceptance/cent_0_5/pi2_K"]
        assert (by_class.title, by_class.axis().member("fTitle")) == ("pi^2 K", "cent")
        assert by_class.axis().edges().tolist() == [0, 5, 20]
        assert (by_class.values().tolist(), by_class.errors().tolist()) == ([168.1234, 99], [0.5, 0.25])
        assert (scan.axis().centers().tolist(), scan.values().tolist()) == ([0.25, 0.5], [25, 50])
        np.testing.assert_equal(file["values"].values(), [[168.1234, 99], [-1.234e-5, np.nan]])
        assert str(file["warnings"]) == "Warning: x"


@pytest.mark.parametrize(
    ("value", "errors", "expected"),
    [
        (168.1234, [0.5, (1.25, 2.5)], r"$168.1 \pm 0.5\,{}^{+2.5}_{-1.2}$"),
        (-1.234e-5, [2e-6, 1e-6], r"$(-1.23 \pm 0.20 \pm 0.10) \times 10^{-5}$"),
        (3.14159, [0.002, 0.15], r"$3.142 \pm 0.002 \pm 0.150$"),
        (2.0, [0.0, 0.0], r"$2 \pm 0 \pm 0$"),
        (2.0, [0.1, float("nan")], r"$2.00 \pm 0.10 \pm ?$"),
        (None, [], "---"),
    ],
)
def test_latex_rounds_to_the_errors(value, errors, expected, tmp_path):
    write_latex([Row("x", value, dict(zip("ab", errors, strict=False)))], tmp_path / "a.tex")
    assert rf"x & {expected} \\" in (tmp_path / "a.tex").read_text().splitlines()


@pytest.mark.parametrize(
    ("quantity", "expected"),
    [
        ("pi^2 K-", r"\langle N_{\pi}^{2} N_{K^{-}}\rangle"),
        ("nu_dyn(pi, K-)", r"\nu_{dyn}(\pi, K^{-})"),
        ("cumulant(p.a - p.b, 4)", r"\kappa_{4}(p_{a} - p_{b})"),
        ("skellam(p.a, p.b + pi, 2)", r"\kappa_{2}^{Skellam}(p_{a} - (p_{b} + \pi))"),
        ("1 / (omega(p) * 2) - (3 - variance(p))", r"1\,/\,(\omega(p) \cdot 2) - (3 - Var(p))"),
        ("canonical(p.a, p.b, 4, [370, 99], 20)", r"\kappa_{4}^{CE}(p_{a} - p_{b})"),
        ("(-omega(p))^2", r"{(-\omega(p))}^{2}"),
        ("factorial_moment(pi, 2, p)", r"F_{2,1}(\pi, p)"),
        ("sqrt(abs(central_moment(2 * pi, 3)))", r"\sqrt{|\mu_{3}(2 \cdot \pi)|}"),
    ],
)
def test_formulae_keep_their_meaning(quantity, expected):
    formula = typeset(quantity, ["pi", "K-", "p.a", "p.b"])
    assert re.sub(r"\\mathrm\{(\w+)\}", r"\1", formula) == expected
    assert MathTextParser("path").parse(f"${formula}$").width > 0


def test_names_stay_text_in_every_format(tmp_path, hepdata_tables):
    rows = [Row(name, 1.0 + i, {"stat": 0.1}, {"=<i>$": k}) for k in (1, 2) for i, name in enumerate(ODD)]
    write_csv(rows, tmp_path / "a.csv")
    for row, name in zip(read_csv(tmp_path / "a.csv"), ODD, strict=False):
        assert row["quantity"] == "'" * (name[0] in "=@-") + name
        assert row["class"].startswith("'=")

    write_latex(rows, tmp_path / "a.tex", ODD, note="100% & more")
    text = (tmp_path / "a.tex").read_text("utf-8")
    assert r"$<$b$>$\$x\_1\&" in text and r"\textbackslash{}input\{x\}\%" in text and r"100\% \& more" in text

    write_root(rows, tmp_path / "a.root", "stat", ODD, "")
    content = root_content(tmp_path / "a.root")
    assert content["values"][2] == ODD
    assert [each[0] for key, each in content.items() if re.fullmatch(r"class/\w+", key, re.ASCII)] == ODD

    write_hepdata(rows, tmp_path / "hepdata")
    names = [
        table["dependent_variables"][0]["header"]["name"]
        for table in hepdata_tables(tmp_path / "hepdata").values()
    ]
    assert names == [r"&lt;b>\$x_1&", *ODD[1:]]
    assert len(list(tmp_path.iterdir())) == 4


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("aA_2 /.-π", max_size=5) | st.text(), max_size=12))
def test_safe_names_are_plain_and_distinct(texts):
    names = safe_names(texts)
    assert len({name.lower() for name in names.values()}) == len(set(texts))
    assert all(re.fullmatch(r"\w{1,52}", name, re.ASCII) for name in names.values())
