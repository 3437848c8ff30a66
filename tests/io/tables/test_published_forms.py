"""Tables as journals print them: LaTeX, values with errors, and cells of several lines."""

import contextlib
import csv
import io

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.pulses import read_pulses

DELUXETABLE = r"""
\begin{deluxetable*}{lcD@{$\pm$}c}[t!]
\tablecaption{Bursts of 2021 \& 2022 \label{tab:bursts}}
\tablehead{
\colhead{Burst} & \colhead{TOA\tablenotemark{a}} & \colhead{Peak} & \colhead{$\mathcal{F}$} \\
\colhead{} & \colhead{(MJD)} & \colhead{S/N} & \colhead{(Jy\,ms)}
}
\colnumbers
\startdata
\cutinhead{2021 September}
B1 & 59482.25 & 10 & $1.2\pm0.3$ \\   % the first; 5 & 6
B2\tablenotemark{b} & 59482.5 & \nodata &
   \phn$17^{+3}_{-2}$\tablenotemark{c} \\[2pt]
\hline
\multicolumn{4}{c}{2022} \\
B3 & 59600.75 & $>$20 & \textbf{4.5(3)}$^\dagger$
\enddata
\tablenotetext{a}{At 1.5 GHz & barycentric.}
\end{deluxetable*}
"""
TABULAR = r"""
Some text, with 3 & 4 in it.
\begin{table}\centering\caption{Bursts}\label{tab:bursts}
\begin{tabular}{@{}lccc@{}}
\toprule
 & & \multicolumn{2}{c}{Fluence} \\ \cmidrule(lr){3-4}
Burst & MJD & value & error \\
 & & Jy ms & Jy ms \\
(1) & (2) & (3) & (4) \\ \midrule
B1 & 59482.25 & 1.2 & 0.3 \\ B2 & 59482.5 & $1.7\times10^{1}$ & 3 \\
B3 & 59600.75 & $\sim 4.5$ & -- \\ \bottomrule
\multicolumn{4}{l}{$^a$ A note.}
\end{tabular}\end{table}
"""
LONGTABLE = r"""
\begin{longtable}{ccc}
\caption{Bursts}\\ \hline
Burst & MJD & \begin{tabular}[c]{@{}c@{}}Fluence\\ (Jy ms)\end{tabular} \\ \hline
\endfirsthead
\multicolumn{3}{c}{continued} \\ Burst & MJD & Fluence \\
\endhead
\hline \multicolumn{3}{r}{see over} \\
\endfoot
\multirow{2}{*}{B1} & 59482.25 & 1.0 \\
 & & 0.2 \\
B2 & 59482.5 & 17 \\
 & 59600.75 & 4 \\
\multirow{-2}{*}{B3} & & 0.5 \\
\end{longtable}
"""
BARE_ROWS = r"""Burst & MJD & Fluence (Jy ms)
B1 & 59482.25 & 1.2
B2 & 59482.5 & 17
B3 & 59600.75 & 4.5
"""


@pytest.mark.parametrize(
    "text",
    [DELUXETABLE, TABULAR, LONGTABLE, BARE_ROWS, BARE_ROWS.replace("\n", " \\\\ \\hline\n")],
    ids=["deluxetable", "tabular", "longtable", "bare rows", "rows with their ends"],
)
def test_latex_tables(saved, text):
    pulses = read_pulses(saved(text), unit="mJy ms", merge_by="Burst")
    assert pulses.brightness.tolist() == [1200, 17000, 4500]
    assert (pulses.mjd.tolist(), pulses.warnings) == ([59482.25, 59482.5, 59600.75], ())


@pytest.mark.parametrize("file_format", ["ascii.latex", "ascii.aastex"])
def test_latex_as_astropy_writes_it(tmp_path, file_format):
    table = Table({"id": ["a", "b"], "F": [1.5, 2e-5] * u.Jy * u.ms})
    table.write(path := tmp_path / "table.tex", format=file_format)
    assert read_pulses(path, unit="mJy ms").brightness.tolist() == [1500, 0.02]


def test_one_of_a_papers_tables_is_chosen_by_label_or_number(saved):
    path = saved(LONGTABLE + TABULAR)
    with pytest.raises(InputError, match="--sheet from: 1, tab:bursts"):
        read_table(path)
    assert [len(read_table(path, TableHints(sheet=s))) for s in ("1", "tab:bursts")] == [5, 3]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (DELUXETABLE, "Peak S/N", r":12: .*missing|:16: .*limit"),
        (BARE_ROWS.replace("17", "$>17$"), None, r":3: .*is a limit.*--where 'Fluence > 0'"),
        (BARE_ROWS.replace("& 17", ""), None, ":3: has 2 fields"),
        (BARE_ROWS.replace("17", r"\mymacro{17}"), None, ":3: .*not a number"),
        (BARE_ROWS + "Total & & 22.7", None, ":5: is a row of totals"),
    ],
)
def test_bad_latex_is_refused_by_its_line(saved, text, column, cause):
    with pytest.raises(InputError, match=cause):
        read_pulses(saved(text), column)


def test_an_ampersand_between_authors_is_not_latex(saved):
    for separator in ",;\t":
        text = "snr,ref\n3.5,Li & Wang 2021\n4.5,Li & Wang 2021\n".replace(",", separator)
        assert read_pulses(saved(text)).brightness.tolist() == [3.5, 4.5]


FORMS = [
    "{v}", "${v}$", r"${v}\pm{e}$", r"{v} $\pm$ {e}", "{v}({d})", "${v}^{{+{e}}}_{{-{e}}}$",
    "{v}$_{{-{e}}}^{{+{e}}}$", r"{v}\tablenotemark{{{d}}}", "{v}$^{{a}}$", r"\phn{v}\phd",
    r"\textbf{{{v}}}", r"$({v}\pm{e})\times10^{{0}}$", "{v} ± {e}", "{v}+/-{e}", "{v} +{e} -{e}",
    r"{v}\,$\pm$\,{e}$^{{\rm b,c}}$", "{v}*", r"$\approx${v}", "~{v}", "{v}×10⁰",
]  # fmt: skip
CELLS = st.tuples(st.floats(0.01, 999).map(lambda x: round(x, 2)), st.sampled_from(FORMS))


@given(
    cells=st.lists(CELLS, min_size=1, max_size=12),
    separator=st.sampled_from([" & ", "&", "\t", ";"]),
    error=st.sampled_from(["0.3", "12"]),
)
def test_a_value_is_read_without_its_error_and_its_marks(tmp_path_factory, cells, separator, error):
    rows = [("Burst", "Fluence", "Note")]
    rows += [(f"B{n}", form.format(v=v, e=error, d=3), "a") for n, (v, form) in enumerate(cells)]
    path = tmp_path_factory.getbasetemp() / "errors.txt"
    path.write_text("\n".join(map(separator.join, rows)))
    assert read_pulses(path).brightness.tolist() == [value for value, _ in cells]


@pytest.mark.parametrize(
    "cell", ["1.2±0.3e37", "5.2$^{2}$", "1.2-3.4", "(1.2)", "$12", "1.2 3.4", "1.2a", "3×4"]
)
def test_a_cell_with_two_readings_is_refused(cell):
    with pytest.raises(InputError, match="not a number"):
        read_pulses({"snr": ["3.5", cell]})


@settings(max_examples=200)
@given(
    text=st.sampled_from([DELUXETABLE, TABULAR, LONGTABLE, BARE_ROWS]),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(["", *"&{}$%\n\\", "\\\\"])),
        max_size=4,
    ),
)
def test_damaged_latex_is_read_or_refused(tmp_path_factory, text, edits):
    for place, length, insert in edits:
        start = int(place * len(text))
        text = text[:start] + insert + text[start + length :]
    (path := tmp_path_factory.getbasetemp() / "damaged.tex").write_text(text)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_pulses(path, unit="Jy ms").brightness).all()


PIECES = st.lists(st.sampled_from(["word", "two words", "\n", "\n\n", ",", ";", '"', "# x", "7"]))
NOTES = PIECES.map(lambda pieces: "".join(pieces) + "end")


@settings(max_examples=200)
@given(
    notes=st.lists(st.tuples(NOTES, NOTES), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_quoted_cells_may_hold_several_lines(tmp_path_factory, notes, separator, ending):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator=ending)
    rows = [(f"B{n}", first, n + 0.5, last) for n, (first, last) in enumerate(notes)]
    writer.writerows([("name", "note", "Fluence\n(Jy ms)", "remark"), *rows])
    (path := tmp_path_factory.getbasetemp() / "notes.csv").write_bytes(stream.getvalue().encode())
    table = read_table(path)
    assert table.numbers("Fluence (Jy ms)").tolist() == [row[2] for row in rows]
    assert table.text("remark") == [row[3].strip() for row in rows]
