"""CSV and TSV as people and spreadsheets write them."""

import gzip

import pytest

from idfit.events import InputError

PLAIN = "gid,x,note\n1,10.5,a\n1,20.25,b\n3,30.75,c\n"
SEMICOLONS = PLAIN.replace(",", ";")
VARIANTS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("a", "é").encode("cp1252"),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": 'gid,x\n1,"10,5"\n1,"20,25"\n3,"30,75"\n',
    "separator line": "sep=;\n" + SEMICOLONS,
    "spaces": PLAIN.replace(",", "   "),
    "title": "Tracks of run 12, pass 2\n\n" + PLAIN,
    "padded title": "Tracks,,\n" + PLAIN,
    "comments": "# made by hand\n" + PLAIN.replace("3,30", "# next, 2, 3\n3,30"),
    "commented header": "# " + PLAIN,
    "units": PLAIN.replace("note\n", "note\n-,a.u.,-\n"),
    "blank rows": PLAIN.replace("\n", "\n\n,,\n"),
    "padded": PLAIN.replace(",", " , "),
    "cased header": PLAIN.replace("gid,x", "GID, X"),
    "quoted": '"gid","x","note"\n"1","10.5","a,\nb"\n"1","20.25","""b"""\n"3","30.75",""\n',
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "index column": ",gid,x\n0,1,10.5\n1,1,20.25\n2,3,30.75\n",
    "exponents": "gid,x\n1.0,1.05E+01\n1.0,+2.025e1\n3.0,30.75\n",
    "missing values": PLAIN + "3,,d\n3,NA,e\n3,nan,f\n",
}


@pytest.fixture
def signals(tmp_path, files, read_signal):
    def of(content, **layout):
        (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_signal(files(tmp_path / "a.csv", event="gid", **layout), "(x - 10) * 4")

    return of


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(signals, name):
    assert signals(VARIANTS[name]) == [[2, 41], [83]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "4,12.5 keV,d\n", "line 5: '12.5 keV' in column 'x' is not a number"),
        (PLAIN + "\n4,12.5\n", "line 6: the row has 2 of 3 cells; is the file cut short"),
        (PLAIN + "4,12,5,d\n", "line 5: the row has 4 of 3 cells; is a delimiter inside a value"),
        ("gid,x\n1,10,5\n1,20,25\n", "line 2: the row has 3 of 2 cells"),
        (PLAIN + PLAIN, "line 5: 'gid' in column 'gid' is not a number"),
        (PLAIN + ",12.5,d\n", "line 5: the event id 'gid' is missing"),
        (PLAIN + '4,12.5,"d\n5,13.5,e\n', "line 5: a quote is not closed"),
        ("gid;x\n1;10,500\n2;20,250\n", "line 2: '10,500' in column 'x' is ambiguous; set `decimal"),
        ("gid;x\n1;10,5\n2;11,5\n2;1.020,25\n", "line 4: '1.020,25' in column 'x' has a point"),
        ("gid,x,x\n1,10,11\n", "line 1: 'x' may mean"),
        ("1,10.5\n2,11.5\n", "has no header"),
        ("gid,x\n1.23457E+18,10\n", "has lost its last digits"),
        (b"PK\3\4\0\0", "save a spreadsheet as CSV"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(signals, content, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        signals(content)


def test_the_decimal_mark_can_be_given(signals):
    assert signals("gid;x\n1;10,500\n2;20,250\n", decimal=",") == [[2], [41]]


def test_a_gzipped_table_is_known_by_its_name(tmp_path, files, read_signal, signals):
    packed = gzip.compress(PLAIN.encode("utf-16"))
    (tmp_path / "a.csv.gz").write_bytes(packed)
    assert read_signal(files(tmp_path / "a.csv.gz", event="gid"), "(x - 10) * 4") == [[2, 41], [83]]
    with pytest.raises(InputError, match=r"name a gzipped table \*\.csv\.gz"):
        signals(packed)
