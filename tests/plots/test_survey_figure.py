"""The figure of a survey's nulling fractions."""

from pathlib import Path

from lunfit_hpc.plots.survey import survey_figures
from tests.helpers import read_csv

OLD_SURVEY = Path(__file__).parents[1] / "stored/survey-v1"


def test_the_figure_of_a_survey_draws_limits_as_limits():
    rows = {row["source"]: row for row in read_csv(OLD_SURVEY / "summary.csv")}
    lines = survey_figures(OLD_SURVEY / "summary.csv")["nulling_fractions"].axes[0].lines
    assert {line.get_marker(): list(line.get_xdata()) for line in lines} == {
        "o": [float(rows["bright"]["nulling_fraction"])],
        "<": [float(rows[name]["nulling_fraction_at_most"]) for name in ("steady", "faint")],
        ">": [float(rows["silent"]["nulling_fraction_at_least"])],
    }


def test_only_a_warning_about_its_estimate_marks_a_source(tmp_path):
    ends = ("", "_lower", "_upper", "_at_least", "_at_most")
    lines = ["source,kind,n_detected,method,fit_p_value,warnings"]
    lines[0] += "".join(f",nulling_fraction{end}" for end in ends)
    for number, checks in enumerate(
        (
            "flexible,0.5,poor_fit models_disagree",
            "flexible,0.001,poor_fit",
            "flexible,0.5,poor_selection_fit",
            "models,,poor_fit",
        )
    ):
        lines.append(f"J{number},measurement,90,{checks}" + f",0.{number}" * len(ends))
    (summary := tmp_path / "summary.csv").write_text("\n".join(lines))
    sound, marked = survey_figures(summary)["nulling_fractions"].axes[0].lines
    assert (list(sound.get_xdata()), list(marked.get_xdata())) == ([0.0], [0.1, 0.2, 0.3])
