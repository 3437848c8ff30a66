"""The table reader gives the clean answer for every saved form, or says why it cannot."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table, write_csv, write_rows
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.inputs import read_injections
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.io.text import read_text

SNR = [3.5, 12.25, 7.0]
CLEAN = "time,snr,note\n1.5,3.5,a\n2.5,12.25,b\n4,7,c\n"


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'time,snr\n"1,5","3,5"\n"2,5","12,25"\n4,7\n',
    "one column of decimal commas": "SNR\n3,5\n12,25\n7,0\n",
    "bare decimal commas": "3,5\n12,25\n7\n",
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.replace(",a", ",été").encode("cp1252"),
    "gbk in an unused column": CLEAN.replace(",a", ",脉冲星").encode("gbk"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": "Pulses of J0012+5431, 2022\n\n" + CLEAN,
    "title that starts with a number": "2022 campaign\n" + CLEAN,
    "padded title": "Pulses,,\nExported:,2024-01-01,\nRows,3,\n,,\n" + CLEAN,
    "title over one column": "Pulses of J0012\nsnr\n3.5\n12.25\n7\n",
    "title and no header": "Pulses of J0012\n3.5\n12.25\n7\n",
    "comments": "# made today\n" + CLEAN.replace("\n2.5", "\n# next night\n2.5"),
    "remarks after values": "3.5 # faint\n12.25\n7\n",
    "commented header": "# a b c\n# time snr note\n# 3 rows\n1.5 3.5 a\n2.5 12.25 b\n4 7 c\n",
    "savetxt header": "# time, snr\n1.5 3.5\n2.5 12.25\n4 7\n",
    "blank rows": CLEAN.replace("\n", "\n \n") + ",,\n",
    "S/N": CLEAN.replace("snr", " S/N "),
    "signal to noise": CLEAN.replace("snr", "Signal-to-noise ratio"),
    "spaced names with units": "Time (s) Fluence (Jy ms)\n1.5 3.5\n2.5 12.25\n4 7\n",
    "aligned names": "Arrival time   Peak flux\n1.5 3.5\n2.5 12.25\n4 7\n",
    "units row": CLEAN.replace("note\n", "note\ns,,\n"),
    "units row of dashes": CLEAN.replace("note\n", "note\n-,-,\n"),
    "vizier": "#x\n\ntime;flux\ns;mJy\n----;----\n1;3.5\n2;12.25\n3;7\n",
    "markdown": "| time | snr |\n|---|---:|\n| 1 | 3.5 |\n| 2 | 12.25 |\n| 3 | 7 |\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "pandas index": ",power\n0,3.5\n1,12.25\n2,7\n",
    "pandas series": ",0\n0,3.5\n1,12.25\n2,7\n",
    "R index": '"time" "snr"\n"1" 1.5 3.5\n"2" 2.5 12.25\n"3" 4 7\n',
    "no header": "3.5\n12.25\n7\n",
    "junk in unused columns": "time,snr,note\n--,3.5,*\n*,12.25,\n,7,--\n",
    "single spaces and blanks": "time dm snr\n1  3.5\n2 5 12.25\n3  7\n",
    "single spaces, blanks and decimal commas": "time snr\n 3,5\n1 12,25\n 7,0\n",
    "single spaces, an index and an empty column": " snr dm\n0 3.5 \n1 12.25 \n2 7 \n",
    "aligned with blanks": "time   dm   snr\n1           3.5\n2      50   12.25\n3           7\n",
    "quoted line break": CLEAN.replace(",a", ',"a,\n# 1,2,3\nz"'),
    "inch mark": CLEAN.replace(",a", ',5" off'),
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("note,", "note"),
    "joined files": CLEAN.replace("4,7", "time,snr,note\n4,7"),
    "fortran and full width": "snr\n0.35D+01\n１２.２５\n+7.\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_one(saved, form):
    assert read_pulses(saved(FORMS[form])).brightness.tolist() == SNR


REFUSED = {
    "time,snr\n1,3.5\n2,\n3,4.5\n": r":3: .*missing",
    "time,snr\n1,--\n2,4.5\n": r":2: .*missing",
    "snr\n--\n3.5\n": r":2: .*missing",
    "--\n3.5\n4.5\n": r":1: .*missing",
    "nan\n3.5\n": r":1: .*missing",
    'snr\n3.5\n""\n4.5\n': r":3: .*missing",
    "snr\n3.5\n#N/A\n": r":3: .*missing",
    "snr,time\n#DIV/0!,1\n3.5,2\n": r":2: .*not a number",
    "snr\nfaint\n3.5\n": r":2: .*not a number",
    "<3.5\n4.5\n": r":1: .*not a number",
    "snr\n3.5\n1_0\n": r":3: .*not a number",
    "snr\n3.5\n10²\n": r":3: .*not a number",
    "snr\n3.5\ninf\n": r":3: .*infinite",
    "snr\n3.5\n1e999\n": r":3: .*infinite",
    "snr,time\n3.5,1\n4.5\n5.5,3\n": r":3: has 1 field, but the header on line 1 has 2",
    "time,snr\n1,5,3,5\n2,5,4,5\n": r":2: has 4 fields",
    "time dm snr\n1.25 3.5\n2 5 12.25\n": r":2: .*Mark an empty field",
    "3,5\n12,25\n": r":1: .*--decimal comma or --separator comma",
    "time\tsnr\n1\t1,234\n2\t3.5\n": r":2: .*--decimal",
    "time;snr\n1,5;1.234\n2,5;3,5\n": r":2: .*--decimal",
    "time;snr\n1;3.5\n2;4,5\n": r":3: .*Use one mark",
    "time,snr\n1,3.5\nTotal,3.5\n": r":3: is a row of totals",
    'snr,note\n3.5,"a\n4.5,b\n': r":2: a quote",
    'snr,note\n3.5,"\n4.5,"\n': r":2: a quote",
    "snr,SNR\n3.5,4.5\n": "columns 1 and 2",
    "flux,fluence\n3.5,4.5\n": "any of flux, fluence.*--column",
    "1.5,3.5\n2.5,4.5\n": "no header.*--column",
    "injected_snr,measured_snr,detected\n3,3.5,1\n": "goes with --injections",
    "time\n1.5\n": "no column snr",
    "": "is empty",
    "# nothing was found\n": "only comments",
    b"\x89HDF\r\n": "HDF5",
    bytes(range(256)): "binary",
    gzip.compress(CLEAN.encode())[:-9]: "gzip file is damaged",
    b"PK\x03\x04 and no more": "workbook",
}


@pytest.mark.parametrize("content", REFUSED, ids=range(len(REFUSED)))
def test_a_doubtful_file_is_refused_by_place_and_cause(saved, content):
    with pytest.raises(InputError, match=REFUSED[content]) as refusal:
        read_pulses(saved(content))
    assert "table.csv" in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "hints", "column", "expected"),
    [
        ("3,5\n12,25\n", {"decimal": "comma"}, None, [3.5, 12.25]),
        ("3,5\n12,25\n", {"separator": "comma"}, 2, [5, 25]),
        ("t\tsnr\n1\t1,234\n2\t3.5\n", {"decimal": "point"}, None, [1234, 3.5]),
        ("t;snr\n1;1.234\n2;3,5\n", {"decimal": ","}, None, [1234, 3.5]),
        ("t;snr\n1;1.234,5\n2;1\xa0234,5\n", {}, None, [1234.5, 1234.5]),
        ('t,snr\n1,"1,234.5"\n2,−3.5\n', {}, None, [1234.5, -3.5]),
        ("t;snr\n1;3,125\n2;4,250\n", {}, None, [3.125, 4.25]),
        ("1400\n3.5\n", {"header": "yes"}, None, [3.5]),
        ("Title\npower\n3.5\n", {"header": "2"}, None, [3.5]),
        ("0.5 3.5\n1.5 4.5\n", {"header": "no"}, "2", [3.5, 4.5]),
        ("t snr\n1 3.5\n", {"separator": ";", "decimal": ",", "header": "no"}, None, [3.5]),
        ("MJD Fluence (Jy ms) Width (ms)\n1 3.5 2\n", {}, None, [3.5]),
        ("First night\ntoa power\n1 3.5\n", {}, "power", [3.5]),
        ("t,snr\n", {}, None, []),
        ("# t snr\n", {}, None, []),
    ],
)
def test_flags_settle_what_is_ambiguous(saved, content, hints, column, expected):
    pulses = read_pulses(saved(content), column, hints=TableHints(**hints))
    assert pulses.brightness.tolist() == expected


@pytest.mark.parametrize("name", ["separator", "decimal", "header", "encoding"])
def test_a_bad_hint_names_its_flag(name):
    with pytest.raises(InputError, match=f"--{name} nonsense"):
        TableHints(**{name: "nonsense"})


def test_text_in_a_code_page_is_right_or_refused(saved):
    catalogue = "source,pulses\n{},a.csv\n"
    assert read_table(saved(catalogue.format("Créé").encode("cp1252"))).text("source") == ["Créé"]
    path = saved(catalogue.format("Пульсар").encode("cp1251"))
    with pytest.raises(InputError, match=r":2: .*--encoding"):
        read_table(path).text("source")
    assert read_table(path, TableHints(encoding="cp1251")).text("source") == ["Пульсар"]
    with pytest.raises(InputError, match=r":2: .*UTF-8"):
        read_text(path)
    assert read_text(saved("a = 1 # Пульсар\r\n".encode("cp1251"))).startswith("a = 1 #")


def test_copied_text_keeps_its_line_numbers(saved):
    assert read_text(saved("```toml\na =\xa01\n```\n")) == "\na = 1\n\n"


def test_a_table_of_text_alone_keeps_every_row(saved):
    table = read_table(saved("My survey\nSource; Pulses\nJ1, north; a.csv\nJ2; b.csv\n"))
    assert table.text(table.find("source")) == ["J1, north", "J2"]
    assert table.place(1).endswith("table.csv:4")


@pytest.mark.parametrize(
    "file_format", ["ascii.ecsv", "ascii.mrt", "ascii.ipac", "fits", "votable"]
)
def test_astronomers_formats_keep_units_and_blanks(tmp_path, file_format):
    table = Table({"injected_flux": SNR, "detected": [0, 1, 1]}, units={"injected_flux": "mJy"})
    table["measured_flux"] = MaskedColumn([0, 12.5, 6.5], mask=[True, False, False])
    path = tmp_path / "download"
    table.write(str(path), format=file_format)
    injections = read_injections(path)
    assert (injections.injected.tolist(), injections.unit) == (SNR, "mJy")
    assert injections.detected.tolist() == [False, True, True]
    np.testing.assert_array_equal(injections.measured, [np.nan, 12.5, 6.5])
    with pytest.raises(InputError, match=r"row 1: .*missing"):
        read_pulses(path, "measured_flux")


def test_one_of_several_fits_tables_is_chosen(tmp_path):
    units = [fits.BinTableHDU(Table({"snr": [x]}), name=n) for n, x in (("A", 1.0), ("B", 2.0))]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path := tmp_path / "two.fits")
    with pytest.raises(InputError, match="--sheet from: A, B"):
        read_table(path)
    assert read_pulses(path, hints=TableHints(sheet="b")).brightness.tolist() == [2]


def test_numpy_files(tmp_path):
    path = tmp_path / "pulses.npy"
    records = np.array(list(zip("abc", SNR, strict=True)), [("id", "S2"), ("SNR", ">f4")])
    for array, column in ((SNR, None), (np.c_[[1, 2, 3], SNR], 2), (records, None)):
        np.save(path, array)
        assert read_pulses(path, column).brightness.tolist() == SNR
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(InputError, match="NumPy"):
        read_table(path)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "pulses.xlsx"
    for row in (
        ["Pulses"],
        [],
        [None, "S/N", "note"],
        [None, 3.125, "1,5"],
        [],
        [None, "7", "2,5"],
    ):
        book.active.append(row)
    book.create_sheet("empty")
    book.create_sheet("Read me", 0).append(["Observed in", 2022])
    book.save(path)
    assert read_pulses(path).brightness.tolist() == [3.125, 7]
    book["empty"].append(["snr", "time"])
    book["empty"].append(["=1+1", 2])  # never calculated, so it has no value
    book.save(path)
    with pytest.raises(InputError, match="--sheet from: Sheet, empty"):
        read_table(path)
    with pytest.raises(InputError, match=r":2: .*missing"):
        read_pulses(path, hints=TableHints(sheet="3"))


def test_limits(saved, monkeypatch):
    with saved("").open("wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="bytes: 500,000,001 is above the limit of 500,000,000"):
        read_table(stream.name)
    with pytest.raises(InputError, match=r"columns: .* limit of 2,000"):
        read_table(saved("1.5 " * 2001))
    with pytest.raises(InputError, match=r"injections: .* limit of 10,000,000"):
        read_injections(saved("injected_snr,n_injected,n_detected\n5,1e12,3\n"))
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    assert len(read_table(saved("snr\n" + "1.5\n" * 1000))) == 1000
    with pytest.raises(InputError, match="rows: 1,001"):
        read_table(saved("snr\n" + "1.5\n" * 1001))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", " " * 20_000)
    for content in (gzip.compress(b" " * 20_000), packed.getvalue()):
        with pytest.raises(InputError, match="bytes"):
            read_table(saved(content))


def test_written_text_is_never_a_formula_or_a_comment(tmp_path):
    names = ["=1+1", "@SUM(A1)", "+x", "-x", "#1", 'a "b"; =c', "-3.5"]
    values = [0.1 + 0.2, None, np.nan, True, np.float32(0.5), -1e-300, 7]
    write_csv(path := tmp_path / "out.csv", {"source": names, "value": values})
    assert not [line for line in path.read_text().splitlines()[:-1] if line[0] in "=@+-#"]
    table = read_table(path)
    assert table.text("source") == names
    expected = [0.1 + 0.2, np.nan, np.nan, 1, 0.5, -1e-300, 7]
    np.testing.assert_array_equal(table.numbers("value", allow_blank=True), expected)
    rows = [{"source": name, "value": value} for name, value in zip(names, values, strict=True)]
    write_rows(other := tmp_path / "rows.csv", table.names, rows)
    assert other.read_bytes() == path.read_bytes()


def test_arrays_are_written_as_lists_are(tmp_path):
    columns = {"a": [0.1, np.nan], "b": [True, False], "c": ["=x", "y,z"], "d": [1, -2]}
    write_csv(path := tmp_path / "out.csv", {name: np.array(x) for name, x in columns.items()})
    assert path.read_text() == 'a,b,c,d\n0.1,1,\'=x,1\n,0,"y,z",-2\n'
