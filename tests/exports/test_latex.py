"""The tables compile with plain LaTeX, and stay on the page."""

import shutil
import subprocess

import pytest

from idfit.exports.latex import Line, write_latex, write_table
from idfit.exports.rows import Row
from idfit.exports.tex_text import escape

NAMES = ["pi.pos", "pi.neg", "K.pos", "K.neg", "p.pos", "p.neg"]
QUANTITIES = [
    *NAMES,
    " ".join(f"{name}^2" for name in NAMES),
    "nu_dyn(pi, K)",
    "cumulant(p.pos - p.neg, 4) / cumulant(p.pos - p.neg, 2) / canonical(p.pos, p.neg, 4, 370, 20)",
    "an_observable_of_π⁺_that_stays_text/and/has/no/space/anywhere/in/it/at/all",
]
ODD = "αβγδεζηθικλμνξοπρςστυφχψω ΓΔΘΛΞΣΦΨΩΑ µ ϕ ±≤≥×°√ ⁺⁻²₄ p̄ é ñ Å ß ł 質量 😀 <b>$x_1& [a]* \\input{x}%~^"


@pytest.fixture
def pages(tmp_path):
    """Compile files in an article, and return its number of pages."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")

    def compiled(*names):
        body = "\n\n".join(rf"\noindent\input{{{name}}}" for name in names)
        (tmp_path / "paper.tex").write_text(
            rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
        )
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        log = (tmp_path / "paper.log").read_text("latin-1")
        assert process.returncode == 0 and "Overfull" not in log and "Missing character" not in log, log
        return int(log.rpartition("paper.pdf (")[2].split()[0])

    return compiled


def test_any_text_becomes_ascii():
    assert escape("2σ, K⁺, p̄, é, 質") == r"2$\sigma$, K$^{\mathrm{+}}$, \={p}, \'{e}, {[}U+8CEA{]}"
    assert escape(ODD).isascii()


def test_a_small_table_is_one_tabular_and_odd_names_compile(rows, pages, tmp_path):
    write_latex(rows, tmp_path / "small.tex", ["pi", "K"], "The variation +1σ failed.")
    write_latex([Row(ODD, 1.0, {ODD: 0.1}, {ODD: 1})], tmp_path / "odd.tex", note=ODD * 20)
    assert (tmp_path / "small.tex").read_text().count(r"\begin{tabular}") == 1
    assert pages("small", "odd") <= 2


def test_a_paper_of_results_runs_over_pages(pages, tmp_path):
    errors, beside = {"stat": 2.1e-6, "syst": (1.2e-6, 3.4e-6)}, {"uncorrected": (-1.5e-5, 2e-6)}
    rows = [
        Row(quantity, -1.234e-5, errors, {"cent": [5.0 * i, 5.0 * i + 5]}, acceptance, beside=beside)
        for i in range(9)
        for acceptance in ({}, {"abs(rapidity(pT, eta))": 0.25})
        for quantity in QUANTITIES
    ]
    write_latex(rows, tmp_path / "long.tex", NAMES, "INCOMPLETE: the systematic errors lack a variation.")
    text = (tmp_path / "long.tex").read_text()
    assert text.count("-1.23") == text.count("-1.50") == len(rows)
    assert pages("long") > 3


@pytest.mark.parametrize("sources", [1, 4, 5, 6, 14])
def test_many_sources_are_spread_over_several_tabulars(pages, tmp_path, sources):
    header = [f"WWW_track_selection_{i}" if i % 2 else "cuts" for i in range(sources)]
    cells = [rf"${{}}^{{+0.00{i}1}}_{{-0.0012}}$" if i % 3 else f"$-1234.{i}1$" for i in range(sources)]
    for name, quantities in (("short", NAMES), ("long", QUANTITIES)):
        lines = [Line(("cent 0–5",), quantity, cells) for quantity in quantities]
        write_table(tmp_path / f"{name}.tex", [], header, lines, NAMES, side="r")
        assert all((tmp_path / f"{name}.tex").read_text().count(cell) == len(lines) for cell in cells)
    assert pages("short", "long")
