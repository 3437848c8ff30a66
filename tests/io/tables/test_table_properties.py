"""Properties of the parsers, and a seeded fuzz: a value is right or refused; nothing crashes."""

import contextlib
import csv
import io
import random

import numpy as np
import openpyxl
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import to_number
from lunfit_hpc.io.tables.files import read_table, write_csv
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.inputs import read_curve, read_injections
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.io.tables.rotations import read_rotations
from lunfit_hpc.io.text import read_text

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
BRIGHTNESS = st.lists(st.floats(0.01, 999).map(lambda x: round(x, 2)), min_size=1, max_size=80)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table"


@settings(max_examples=400)
@given(
    values=BRIGHTNESS,
    separator=st.sampled_from([",", ";", "\t", " ", "|"]),
    mark=st.sampled_from(".,"),
    others=st.lists(st.sampled_from(["time", "DM", "Width (ms)", "remark"]), unique=True),
    position=st.integers(0, 4),
    junk=st.sampled_from(["--", "*", "", "17", "a b", "x;y,z"]),
    above=st.sampled_from(["", "Pulses\n", "J0012+5431, May 2022\n\n", "# one\n# two 2\n"]),
    name=st.sampled_from(["snr", "S/N", "SNR", "Fluence (Jy ms)"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_mix_of_forms_gives_the_same_pulses(
    path, values, separator, mark, others, position, junk, above, name, ending, encoding, quoting
):
    rows = [[*others[:position], name, *others[position:]]]
    for index, value in enumerate(values):
        rest = [junk if index % 2 else str(index)] * len(others)
        rows.append([*rest[:position], repr(value).replace(".", mark), *rest[position:]])
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    path.write_bytes((above + stream.getvalue()).replace("\n", ending).encode(encoding))
    assert read_pulses(path).brightness.tolist() == values


@settings(max_examples=200)
@given(
    values=BRIGHTNESS,
    row=st.integers(0, 79),
    blank=st.sampled_from(["", "--", "*", "nan", "n/a", "#N/A", "#VALUE!", "?", "-"]),
    separator=st.sampled_from([",", ";", "\t", " "]),
    first=st.booleans(),
    header=st.booleans(),
)
def test_a_missing_brightness_is_never_dropped(path, values, row, blank, separator, first, header):
    cells = [repr(value) for value in [*values, 5.5]]
    cells[row % len(cells)] = blank
    rows = [("snr", "time")] * header + [(cell, "1.25") for cell in cells]
    path.write_text("".join(separator.join(pair[:: 1 if first else -1]) + "\n" for pair in rows))
    with pytest.raises(InputError):
        read_pulses(path, 1 if first else 2)


@given(st.lists(st.tuples(st.text(st.sampled_from('ab1 ,;"#=-@|\né')), FLOATS), min_size=1))
def test_what_is_written_reads_back(path, rows):
    names, values = zip(*rows, strict=True)
    write_csv(path, {"source": names, "snr": np.array(values)})
    table = read_table(path)
    assert table.numbers("snr").tolist() == list(values)
    assert table.text("source") == [name.strip() for name in names]


@given(FLOATS, st.sampled_from(["{!r}", "{:,.3f}", "{:+E}"]))
def test_numbers_under_either_mark(value, spelling):
    text = spelling.format(value)
    expected = float(text.replace(",", ""))
    assert to_number(text, ".") == expected
    assert to_number(text.translate(str.maketrans(".,", ",.")), ",") == expected


def _seeds():
    rows = [["injected_snr", "detected", "on", "off"], [2.5, 0, 1.5, -0.5], [4.5, 1, 2.5, 0.5]]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    table, book = Table(rows=rows[1:], names=rows[0]), openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    packed = [io.BytesIO() for _ in range(3)]
    book.save(packed[0])
    table.write(packed[1], format="fits")
    np.save(packed[2], table.as_array())
    table.write(ecsv := io.StringIO(), format="ascii.ecsv")
    texts = [text, text.replace(",", " "), "# snr\n3,5\n4,5\n", "1 0\n2 1\n", '"a\nb";2\n']
    return [each.encode() for each in texts] * 12 + [
        text.encode("utf-16"),
        ecsv.getvalue().encode(),
        *(stream.getvalue() for stream in packed),
    ]


def test_damaged_files_are_read_or_refused(path):
    rng, seeds, read = random.Random(int(np.random.default_rng(7).integers(2**32))), _seeds(), 0
    pieces = [bytes([sign]) for sign in b',;|\t \n\r"#%-.e09\0\xff\xc3()'] + [b"sep=", b"nan", b""]
    for _ in range(2000):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 5)):
            start = rng.randrange(len(content) + 1)
            content[start : start + rng.choice([0, 0, 1, 1, 9, 99])] = rng.choice(pieces)
        path.write_bytes(content)
        hints = NO_HINTS
        if rng.random() < 0.3:
            hints = TableHints(
                *(rng.choice([None, *each]) for each in (",; ", ".,", ["no", "yes", "2"]))
            )
        with contextlib.suppress(InputError):
            brightness = read_pulses(path, rng.choice([None, 1]), hints=hints).brightness
            assert np.isfinite(brightness).all()
            read += 1
        with contextlib.suppress(InputError):
            injections = read_injections(path, hints=hints)
            assert len(injections.injected) == len(injections.detected)
        with contextlib.suppress(InputError):
            assert (read_curve(path, hints)[1] <= 1).all()
        with contextlib.suppress(InputError):
            rotations = read_rotations([str(path)], None, None, hints)
            # NaN marks a missing rotation, in both columns.
            assert (np.isfinite(rotations.on) == np.isfinite(rotations.off)).all()
            assert not np.isinf(rotations.on).any()
        with contextlib.suppress(InputError):
            assert "\r" not in read_text(path)
    assert 200 < read < 1800
