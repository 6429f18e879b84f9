"""The reader on small files whose meaning is known: sections, dialects and faults."""

import bz2
import contextlib
import gzip
import lzma
import pickle
import random
import re
import sys
import tracemalloc
import types
import warnings

import jax
import numpy as np
import pytest

import jaxipm

pytestmark = pytest.mark.filterwarnings("error")

inf = np.inf

CLEAN = """\
NAME          PLAN
ROWS
 N  COST
 L  CAP
 G  NEED
 E  FLOW
 L  BAND
COLUMNS
    X1        COST               1.5   CAP                  2
    X1        NEED                 1
    X2        COST                -2   FLOW                -1
    X2        BAND               250
    X3        CAP                  1   FLOW                 1
RHS
    B         CAP                 10   NEED                 3
    B         FLOW                 7   BAND                 9
    B         COST                -4
RANGES
    R         BAND                 5
BOUNDS
 UP BND       X1                   8
 FR BND       X2
 LO BND       X3                  -1
ENDATA
"""
EXPECTED = {
    "c": [1.5, -2, 0],
    "A_ub": [[2, 0, 1], [-1, 0, 0], [0, 250, 0], [0, -250, 0]],
    "b_ub": [10, -3, 9, -4],
    "A_eq": [[0, -1, 1]],
    "b_eq": [7],
    "lb": [0, -inf, -1],
    "ub": [8, inf, inf],
    "offset": 4,
    "maximize": False,
}
FREE = re.sub(" +", " ", CLEAN)
SPACED = CLEAN.replace("X1 ", "X 1").replace("NEED", "N ED").replace("BND", "B D")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "model.mps"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxipm.read_mps(path, **options)

    return read


def edit(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new, 1)


def numbers(model):
    def plain(value):
        if isinstance(value, jaxipm.Sparse):
            dense = np.zeros(value.shape)
            np.add.at(dense, (value.rows, value.cols), value.values)
            value = dense
        return np.asarray(value).tolist()

    return {field: plain(getattr(model.lp, field)) for field in EXPECTED}


def test_clean_file(read, float32):
    model = read(CLEAN)
    assert numbers(model) == EXPECTED
    assert model.name == "PLAN"
    assert model.row_names == ("CAP", "NEED", "FLOW", "BAND")
    assert model.column_names == ("X1", "X2", "X3")
    assert isinstance(model.lp.A_ub, jaxipm.Sparse) and isinstance(model.lp.A_eq, jaxipm.Sparse)
    assert {np.asarray(leaf).dtype.name for leaf in jax.tree.leaves(model.lp)} == {"float64"}


def test_rows_map_back_with_the_files_signs(read):
    model = read(CLEAN)
    one = {"x": [1.0, 2.0, 3.0], "y_ub": [-1.0, -2.0, -3.0, -8.0], "y_eq": [6.0]}
    solution = types.SimpleNamespace(**one)
    assert model.activities(solution).tolist() == [5, 1, 1, 500]
    assert model.duals(solution).tolist() == [-1, 2, 6, 5]
    scales = np.arange(6.0).reshape(2, 3, 1)
    batch = types.SimpleNamespace(**{key: scales * value for key, value in one.items()})
    np.testing.assert_array_equal(model.activities(batch), scales * [5, 1, 1, 500])
    np.testing.assert_array_equal(model.duals(batch), scales * [-1, 2, 6, 5])


DIALECTS = {
    "free": FREE,
    "tabs": FREE.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "unindented": FREE.replace("\n ", "\n"),
    "indented": "  " + CLEAN.replace("\n", "\n  "),
    "trailing blanks": CLEAN.replace("\n", "   \n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN.rstrip() + "\x1a",
    "lower case": CLEAN.lower(),
    "comments": "* first\n\n" + CLEAN.replace("\n", "\n*ROWS\n\n  * indented\n"),
    "dollar comment without a space": edit("NEED 1", "NEED 1 $a remark", FREE),
    "lazy constraints": edit(" L BAND", "LAZYCONS\n L BAND", FREE),
    "dollar comment": edit("NEED 1", "NEED 1 $ a remark", FREE),
    "dollar comment, fixed": edit(
        "N ED                 1", "N ED                 1   $ so", SPACED
    ),
    "remarks after the end": CLEAN + "Written on a Monday.\n",
    "no name": edit("NAME          PLAN\n", ""),
    "empty name": edit("PLAN", ""),
    "spaces in names": SPACED,
    "card numbers": "".join(
        f"{line:<72}{i:08}\n" if line[0] == " " else f"{line}\n"
        for i, line in enumerate(SPACED.splitlines())
    ),
    "long number, fixed": edit("          250", " 250.0000000000000000000", SPACED),
    "number past the card": edit(" " * 11 + "2\n", "0" * 28 + "2\n", SPACED),
    "continued column": edit("X2        BAND", "          BAND"),
    "no set names": re.sub(" (B|R|BND) ", " ", FREE),
    "no set names, fixed": re.sub(" (B|R)  | B D", "    ", SPACED),
    "sets named like sections": FREE.replace("\n B ", "\nRHS ").replace(" R ", " RANGES "),
    "set named like a row": FREE.replace(" B ", " CAP ").replace("BND", "X1"),
    "column named like a section": FREE.replace("X1", "NAME").replace("\n ", "\n"),
    "numbers as names": FREE.replace("X1", "8").replace("X2", "1").replace("CAP", "10"),
    "column in two parts": edit("RHS\n", " X1 NEED 1\nRHS\n", edit(" X1 NEED 1\n", "", FREE)),
    "explicit zero": edit("NEED 1", "NEED 1 BAND 0", FREE),
    "value on a free bound": edit("FR BND X2", "FR BND X2 0", FREE),
    "repeated bound": edit("ENDATA", " UP BND X1 8\nENDATA"),
    "1e30": edit("FR BND X2", "LO BND X2 -1e30\n UP BND X2 1E+30\n UP BND X3 Infinity", FREE),
    "free rows": edit(" L CAP", " N MORE\n L CAP", FREE)
    .replace("NEED 1", "NEED 1 MORE 5")
    .replace("COST -4", "COST -4 MORE 1"),
    "objective by name": edit("ROWS\n", "OBJNAME\n COST\nROWS\n N FIRST\n"),
    "minimize": edit("ROWS", "OBJSENSE\n    MIN\nROWS"),
    "section outranks comment": "*SENSE:Maximize\n" + edit("ROWS", "OBJSENSE MIN\nROWS"),
    "bounds before the rhs": re.sub("(RHS.*)(BOUNDS.*)END", r"\2\1END", CLEAN, flags=re.S),
    "code page in a comment": ("* coût\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    **{word: edit("250", word, FREE) for word in ["2.5D2", ".25d+03", "25D1", "2.5+002", "+250."]},
    **{
        encoding + " with mark" * len(mark): (mark + CLEAN).encode(encoding)
        for encoding in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
        for mark in ["", "\ufeff"]
    },
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_clean_problem(read, dialect):
    assert DIALECTS[dialect] != CLEAN
    assert numbers(read(DIALECTS[dialect])) == EXPECTED


def test_names_keep_their_spaces(read):
    model = read(edit("PLAN", "MY PLAN  and a remark", SPACED))
    assert (model.name, model.column_names[0], model.row_names[1]) == ("MY PLAN", "X 1", "N ED")


@pytest.mark.parametrize("encoding, name", [("cp1252", "é€"), ("cp1251", "Яд"), ("cp850", "áà")])
def test_code_pages(read, encoding, name):
    content = FREE.replace("X1", f"a{name}b").encode(encoding)
    with pytest.warns(UserWarning, match="Windows-1252"):
        guessed = read(content)
    assert numbers(guessed) == EXPECTED
    assert (guessed.column_names[0] == f"a{name}b") == (encoding == "cp1252")
    assert read(content, encoding=encoding).column_names[0] == f"a{name}b"
    with pytest.raises(jaxipm.MPSError, match="line 9: the text is not valid utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize("lines", ["OBJSENSE\n    MAX\n", "OBJSENSE MAXIMIZE\n", "objsense\nmax\n"])
def test_maximize(read, lines):
    assert numbers(read(lines + CLEAN)) == EXPECTED | {"maximize": True}


@pytest.mark.parametrize(
    "version, cost", [(3, "2.500000000000e-01"), (4, "-2.500000000000e-1"), (3, "0.25")]
)
def test_pulps_comment_means_what_its_version_meant(read, version, cost):
    with pytest.warns(UserWarning, match=f"line 1: .* PuLP {version}"):
        lp = read(f"*SENSE:Maximize\nROWS\n N OBJ\nCOLUMNS\n x OBJ {cost}\nENDATA\n").lp
    assert (lp.maximize, lp.c.tolist()) == (True, [0.25])


@pytest.mark.parametrize(
    "kind, rhs, width, b_ub, b_eq",
    [
        ("L", 9, -5, [9, -4], []),
        ("G", 9, 5, [14, -9], []),
        ("G", 9, -5, [14, -9], []),
        ("E", 9, 5, [14, -9], []),
        ("E", 9, -5, [9, -4], []),
        ("L", 9, 0, [], [9]),
        ("E", 9, 1e30, [-9], []),
        ("L", 1e30, 1e30, [inf], []),
        ("G", -1e30, 1e30, [inf], []),
    ],
)
def test_ranges(read, kind, rhs, width, b_ub, b_eq):
    lp = read(f"ROWS\n{kind} r\nCOLUMNS\nx r 1\nRHS\nr {rhs}\nRANGES\nr {width}\nENDATA").lp
    assert (lp.b_ub.tolist(), lp.b_eq.tolist(), lp.c.tolist()) == (b_ub, b_eq, [0])


def with_bounds(lines, marker=""):
    return f"ROWS\nN c\nCOLUMNS\n{marker}\nx c 1\nBOUNDS\n{lines}\nENDATA"


@pytest.mark.parametrize(
    "lines, lb, ub",
    [
        ("", 0, inf),
        ("UP b x 0", 0, 0),
        ("FX b x -3", -3, -3),
        ("PL b x", 0, inf),
        ("MI b x", -inf, inf),
        ("UP b x -2\nMI b x", -inf, -2),
        ("LO b x 3\nUP b x 2", 3, 2),
    ],
)
def test_bounds(read, lines, lb, ub):
    lp = read(with_bounds(lines)).lp
    assert (lp.lb[0], lp.ub[0]) == (lb, ub)


@pytest.mark.parametrize(
    "marker, lines, lb, ub",
    [
        ("", "BV b x", 0, 1),
        ("", "BV x 1", 0, 1),
        ("", "LI b x 2\nUI b x 5", 2, 5),
        ("", "LO b x 2\nSC b x 5", 0, 5),
        ("m 'MARKER' 'INTORG'", "", 0, 1),
        ("m 'marker' 'intorg'", "LO b x 2", 2, inf),
        ("m 'MARKER' 'INTORG'\nm 'MARKER' 'INTEND'", "", 0, inf),
    ],
)
def test_integers_need_the_relaxation(read, marker, lines, lb, ub):
    with pytest.raises(jaxipm.MPSError, match=r"line \d+: .*relax=True"):
        read(with_bounds(lines, marker))
    lp = read(with_bounds(lines, marker), relax=True).lp
    assert (lp.lb[0], lp.ub[0]) == (lb, ub)


@pytest.mark.parametrize(
    "old, new, message, change",
    [
        ("X1 8", "X1 -8", "line 21: .* negative upper bound", {"ub": [-8, inf, inf]}),
        ("ENDATA", " UP BND X2 1\nENDATA", "line 24: column 'X2' already has", {}),
        ("ENDATA", " UP B2 X1 1\n UP B2 X3 2\nENDATA", "line 24: BOUNDS sets", {"ub": [8, inf, 2]}),
        ("RANGES", " B2 CAP 1\nRANGES", "line 18: RHS sets 'B' and 'B2'", {}),
    ],
)
def test_disputed_readings_warn(read, old, new, message, change):
    with pytest.warns(UserWarning, match=message):
        assert numbers(read(edit(old, new, FREE))) == EXPECTED | change


FAULTS = [
    ("X1        NEED", "X1        NEDD", 10, "unknown row 'NEDD'"),
    ("B         FLOW", "B         flow", 16, "unknown row 'flow'"),
    ("R         BAND", "R         BOND", 19, "unknown row 'BOND'"),
    *[("250", word, 12, "not a number") for word in ["2x0", "nan", "2_0", "2-1", "1e", "2,5"]],
    (" 250", "1e30", 12, "infinite"),
    ("               250", "", 12, "expected a column"),
    ("COST                -4", "COST", 17, "expected a set"),
    ("X1                   8", "X1", 21, "expected a type of bound"),
    ("X1                   8", "X1               -1e30", 21, "cannot reach -inf"),
    ("FLOW                 7", "FLOW              1e30", 16, "cannot reach inf"),
    ("  -4", "1e30", 17, "constant is infinite"),
    (" G  NEED", " Q  NEED", 5, "type must be"),
    (" G  NEED", " G  CAP", 5, "declared twice"),
    ("X1        NEED", "X1        CAP ", 10, "two values in row 'CAP'"),
    ("B         COST", "B         CAP ", 17, "two values in RHS"),
    (" FR ", " XX ", 22, "unknown type of bound"),
    ("RANGES", "RANGE", 18, "unknown section 'RANGE'"),
    ("RANGES", "RHS", 18, "twice"),
    ("ROWS\n", "", 2, "expected an MPS section"),
    ("ROWS", "OBJSENSE\n UP\nROWS", 3, "MAX or MIN"),
    ("ROWS", "OBJSENSE\nROWS", 3, "OBJSENSE is empty"),
    ("ROWS", "OBJSENSE\n MAX\n MIN\nROWS", 4, "more than one"),
    ("ROWS", "OBJNAME CAP\nROWS", 2, "not a row of type N"),
    ("BOUNDS", "ENDATA\nBOUNDS", 21, "after ENDATA"),
    ("ENDATA\n", "", 23, "truncated"),
    ("X2        BAND", "X2     \0  BAND", 12, "binary"),
    ("COLUMNS", "COLUMNS\n    S1        'MARKER'                 'SOSORG'", 9, "SOSORG"),
    ("ENDATA", "ENDATA\nNAME PLAN\nQCMATRIX CAP\n X1 X1 1\nENDATA", 26, "QCMATRIX"),
    *[
        ("ENDATA", f"{header}\n X1 X1 1\nENDATA", 24, f"section {header.split()[0]} ")
        for header in ["QCMATRIX CAP", "CSECTION K 0 QUAD", "SOS"]
    ],
]


@pytest.mark.parametrize("old, new, line, reason", FAULTS)
def test_faults_name_their_line(read, old, new, line, reason):
    with pytest.raises(jaxipm.MPSError, match=f"model.mps, line {line}: .*{reason}") as caught:
        read(edit(old, new), relax=True)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.line, str(copy)) == (line, str(caught.value))


def test_fault_among_names_with_spaces(read):
    with pytest.raises(jaxipm.MPSError, match="line 15: unknown row 'N EE'"):
        read(edit("N ED                 3", "N EE                 3", SPACED))


def test_every_truncation_is_refused(read):
    for size in range(1, len(CLEAN) - 1):
        with pytest.raises(jaxipm.MPSError) as caught:
            read(CLEAN[:size])
        assert caught.value.line == len(CLEAN[:size].splitlines())
    packed = gzip.compress(CLEAN.encode())
    for size in range(2, len(packed)):
        with pytest.raises(jaxipm.MPSError, match=r"line \d+: the gzip data is truncated"):
            read(packed[:size])


@pytest.mark.parametrize(
    "content, reason",
    [
        ("", "no MPS section"),
        ("ROWS\n N c\nENDATA", "no columns"),
        ("Minimize\n obj: x + y\nEnd\n", "expected an MPS section"),
        ("x" * 100_000, "expected an MPS section"),
        (b"PK\x03\x04\0\0", "zip archive"),
    ],
    ids=["empty", "no columns", "lp format", "one word", "zip"],
)
def test_other_files(read, content, reason):
    with pytest.raises(jaxipm.MPSError, match=reason) as caught:
        read(content)
    assert len(caught.value.reason) < 200


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit_counts_unpacked_bytes(read, pack):
    assert numbers(read(pack(CLEAN.encode()), max_bytes=len(CLEAN))) == EXPECTED
    with pytest.raises(jaxipm.MPSError, match=f"limit of {len(CLEAN) - 1} bytes"):
        read(pack(CLEAN.encode()), max_bytes=len(CLEAN) - 1)


def test_size_limit_stops_the_unpacking(read):
    gigabyte = gzip.compress(b" " * 2**20) * 2**10
    tracemalloc.start()
    try:
        with pytest.raises(jaxipm.MPSError, match="limit"):
            read(gigabyte, max_bytes=2**21)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def python_calls(function):
    events, before = [], sys.getprofile()
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(before)
    return len(events)


IDLE = ["\n", "\r", "\r\n", " \t\n", "\u3000\x0c\n", "*\n", "*ROWS\n", " * a remark\n"]


@pytest.mark.parametrize(
    "place, line",
    [
        *((place, line) for place in ("NAME", "RANGES", " ROWS") for line in IDLE),
        ("NAME", "* Format: Free MPS\n"),
        *((" ROWS", line) for line in ("x\n", "NAME\n", "NAME a\n", "endata\n", "RHS a\n")),
    ],
)
def test_lines_without_meaning_take_no_step_but_are_counted(read, place, line):
    def refuse(count):
        with pytest.raises(jaxipm.MPSError, match="ROWS comes after ENDATA") as caught:
            read(edit(place, line * count + place, CLEAN + " ROWS"))
        assert caught.value.line == CLEAN.count("\n") + count + 1

    refuse(1)
    assert python_calls(lambda: refuse(5000)) < python_calls(lambda: refuse(1)) + 100


@pytest.mark.parametrize(
    "old, new", [("X2 ", "{} "), (" L ", " {} "), ("FR", "{}"), ("ROWS", "OBJSENSE {}\nROWS")]
)
def test_a_long_word_takes_a_few_times_its_size(read, old, new):
    content = edit(old, new.format("\xe9" * 2**21), FREE).encode("latin-1")
    tracemalloc.start()
    try:
        with contextlib.suppress(jaxipm.MPSError):
            read(content, encoding="latin-1")
        assert tracemalloc.get_traced_memory()[1] < 8 * len(content)
    finally:
        tracemalloc.stop()


def mutate(content, rng):
    """Delete, repeat, swap or replace one byte, word or line."""
    pieces = re.findall(rng.choice([rb"(?s).", rb"\S+|\s+", rb"[^\n]*\n|[^\n]+"]), content) or [b""]
    i, j = rng.randrange(len(pieces)), rng.randrange(len(pieces))
    odd = b"1e30 -1e30 nan 0 -1 $ * 'MARKER' 'INTORG' OBJSENSE OBJNAME ENDATA BV SC MI N".split()
    match rng.randrange(5):
        case 0:
            del pieces[i]
        case 1:
            pieces.insert(i, pieces[j])
        case 2:
            pieces[i], pieces[j] = pieces[j], pieces[i]
        case 3:
            pieces[i] = rng.choice(odd)
        case 4:
            pieces[i] = rng.randbytes(1)
    return b"".join(pieces)


def test_mutated_files_give_a_problem_or_our_error(read):
    warnings.simplefilter("ignore", UserWarning)
    rng = random.Random(0)
    seeds = [text.encode() if isinstance(text, str) else text for text in DIALECTS.values()]
    trials, accepted = 4000, 0
    for _ in range(trials):
        content = rng.choice(seeds)
        for _ in range(rng.randint(1, 3)):
            content = mutate(content, rng)
        try:
            model = read(content, relax=rng.random() < 0.5)
        except jaxipm.MPSError as error:
            assert error.line or "no MPS section" in error.reason
            continue
        accepted += 1
        lp, n = model.lp, len(model.column_names)
        assert (lp.A_ub.shape, lp.A_eq.shape) == ((len(lp.b_ub), n), (len(lp.b_eq), n))
        for finite in lp.c, lp.A_ub.values, lp.A_eq.values, lp.b_eq, lp.offset:
            assert np.isfinite(finite).all()
        assert (lp.lb < inf).all() and (lp.ub > -inf).all() and (lp.b_ub > -inf).all()
    assert 0.05 * trials < accepted < 0.95 * trials


def test_a_name_may_start_with_a_dollar(read):
    model = read(FREE.replace("CAP", "$CAP").replace("X1", "$X1"))
    np.testing.assert_array_equal(model.lp.A_ub.todense(), EXPECTED["A_ub"])
    np.testing.assert_array_equal(model.lp.ub, EXPECTED["ub"])


def test_a_column_named_only_in_bounds_is_added_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 23: column 'X4' is named only in BOUNDS"):
        model = read(edit("BND       X3", "BND       X4"))
    assert model.column_names == ("X1", "X2", "X3", "X4") and model.lp.A_ub.shape == (4, 4)
    assert model.lp.lb.tolist() == [0, -inf, 0, -1] and model.lp.c[3] == 0


def test_the_constant_in_a_file_from_glpk_gets_a_warning(read):
    header = "* Class:      LP\n* Format:     Free MPS\n*\n"
    with pytest.warns(UserWarning, match="read as 4, but GLPK.* means -4"):
        assert read(header + FREE).lp.offset == 4
    assert read(header + edit(" B COST -4\n", "", FREE)).lp.offset == 0


def test_files_of_other_writers(data):
    optima = dict(dollar=-7, lazy=-7, pulp_added=1, glpk_const=-107, split_col=-7)
    for name, optimum in optima.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(GLPK|only in BOUNDS)")
            lp = jaxipm.read_mps(data / "mps" / f"{name}.mps").lp
        assert jaxipm.solve(lp).fun == pytest.approx(optimum), name


@pytest.mark.parametrize(
    "ending",
    [
        "QUADOBJ\n X1 X1 4\n X3 X1 -1\n X3 X3 2\nENDATA\n",
        "QMATRIX\n X1 X1 4\n X1 X3 -1\n X3 X1 -1\n X3 X3 2\nENDATA\n",
        "ENDATA\nNAME PLAN\nQUADOBJ\n X1 X1 4\n X1 X3 -1\n X3 X3 2\nENDATA\n",
        "QSECTION COST\n X1 X1 4\n X3 X1 -1\n X3 X3 2\nENDATA\n",
    ],
    ids=["triangle", "whole", "in a second part", "for the objective's row"],
)
def test_quadratic_terms(read, ending):
    qp = read(edit("ENDATA\n", ending, FREE)).lp
    assert isinstance(qp, jaxipm.QP) and qp.c.tolist() == EXPECTED["c"]
    np.testing.assert_array_equal(qp.P.todense(), [[4, 0, -1], [0, 0, 0], [-1, 0, 2]])


@pytest.mark.parametrize(
    ("lines", "repeated"),
    [
        ("QUADOBJ\n X1 X1 4\n X1 X3 -0.5\n X3 X1 -0.5\n X3 X3 2", " X3 X1 -0.5"),
        ("QUADOBJ\n X1 X1 4\n X1 X3 -0.25\n X3 X1 -0.75\n X3 X3 2", " X3 X1 -0.75"),
        ("QUADOBJ\n X1 X1 3\n X1 X3 -1\nQMATRIX\n X1 X1 1\n X3 X3 2", " X1 X1 1"),
    ],
    ids=["both triangles", "with different values", "both sections"],
)
def test_repeated_quadratic_terms_are_added_as_in_highs(read, lines, repeated):
    text = edit("ENDATA", f"{lines}\nENDATA", FREE)
    with pytest.warns(match=f"line {text.splitlines().index(repeated) + 1}: .* added"):
        qp = read(text).lp
    np.testing.assert_array_equal(qp.P.todense(), [[4, 0, -1], [0, 0, 0], [-1, 0, 2]])


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ("QUADOBJ\n X1 X9 1", "unknown column"),
        ("QUADOBJ\n X1 1", "expected two"),
        ("QMATRIX\n X1 X1 2\n X1 X3 1\n X3 X3 2", "QUADOBJ is the section for one triangle"),
        ("QSECTION CAP\n X1 X1 2", "quadratic constraints"),
        ("QSECTION COST\n X1 X1 2\nQSECTION CAP\n X1 X1 2", "quadratic constraints"),
    ],
)
def test_faulty_quadratic_terms(read, lines, fault):
    with pytest.raises(jaxipm.MPSError, match=fault):
        read(edit("ENDATA", f"{lines}\nENDATA", FREE))
