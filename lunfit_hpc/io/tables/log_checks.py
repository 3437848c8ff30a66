"""Signs that an observing log holds more, or other, time than the pulses were drawn from."""

from collections.abc import Iterator

from lunfit_hpc.core.conditions import parse_condition
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.names import keys, words

_SOURCE = {"source", "src", "target", "object", "sourcename", "frb", "psr", "pulsar"}
_INSTRUMENT = {"telescope", "dish", "station", "observatory", "instrument", "receiver", "band"}
_OBSERVATION = {"mjd", "bmjd", "jd", "toa", "date", "utc", "night", "session", "epoch", "year"}
_WHOLE_NAMES = {"observation", "obs", "obsid", "scan", *_SOURCE, *_INSTRUMENT}
_SENSITIVITY = {"threshold", "thresh", "completeness", "sensitivity"}
_VALUES_SHOWN = 4


def unfiltered_log(log: Table, rows: RowCounts | None) -> Iterator[Notice]:
    """A `--where` that drops whole nights or telescopes leaves their time in the log."""
    for step in rows.steps if rows else ():
        if step.step != "where" or not step.removed:
            continue
        column = parse_condition(step.text).column
        name = keys(column)[1]
        if name in _WHOLE_NAMES - _SOURCE - _INSTRUMENT or _OBSERVATION & set(words(column)):
            at_fault = True
        else:
            # A log without such a column, or with one value in it, is that telescope's own.
            same = [each for each in log.value_names if keys(each)[1] == name]
            at_fault = name in _WHOLE_NAMES and any(len(_values(log, each)) > 1 for each in same)
        if at_fault:
            message = (
                f"--where {step.text!r} removed {step.removed:,} pulse(s), but all the time in "
                f"{log.path} still counts. If it lists their observations, the rates are too low: "
                "leave those out with --where-groups."
            )
            yield Notice("log_not_filtered", message)


def unused_columns(log: Table, one_selection: bool) -> Iterator[Notice]:
    """Columns which show that the log's rows differ in their source or in their sensitivity."""
    for name in log.value_names:
        if len(values := _values(log, name)) < 2:
            continue
        found = f"Column {name!r} of {log.path} holds {listed(values, _VALUES_SHOWN, ', ')}, but"
        keep = f"keep one with --where-groups {f'{name} = {values[0]}'!r}"
        if keys(name)[1] in _SOURCE:
            advice = f"all rows count as time on this source. If they are not, {keep}."
        elif one_selection and keys(name)[1] in _INSTRUMENT:
            advice = f"all rows have one selection. Add a column threshold, or {keep}."
        elif one_selection and _SENSITIVITY & set(words(name)):
            advice = "all rows have one selection. To use it, call it threshold, with its unit."
        else:
            continue
        yield Notice("mixed_log", f"{found} {advice}")


def _values(log: Table, name: str) -> list[str]:
    return [label[:40] for label in dict.fromkeys(log.labels(name)) if label]
