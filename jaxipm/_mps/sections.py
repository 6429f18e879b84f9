"""The walk through a file: comments, section headers, and which format the data is in."""

import re
from collections.abc import Callable, Iterator

from jaxipm._mps.error import MPSError, quote
from jaxipm._mps.fields import fixed_fields, fixed_name, free_fields, keyword
from jaxipm._mps.tables import Tables

_READERS: dict[str, Callable[[Tables, list[str]], None]] = {
    "OBJSENSE": Tables.read_sense,
    "OBJNAME": Tables.read_objective,
    "ROWS": Tables.read_row,
    "LAZYCONS": Tables.read_row,  # Constraints like any other, which a solver may add late.
    "COLUMNS": Tables.read_column,
    "RHS": Tables.read_rhs,
    "RANGES": Tables.read_range,
    "BOUNDS": Tables.read_bound,
    "QUADOBJ": Tables.read_triangle,
    "QSECTION": Tables.read_triangle,
    "QMATRIX": Tables.read_quadratic,
}
_REFUSED = {
    **dict.fromkeys(["QUADS", "HESSIAN"], "quadratic terms outside QUADOBJ, QSECTION and QMATRIX"),
    **dict.fromkeys(["SOS", "SETS"], "special ordered sets"),
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
}
_HEADERS = {"NAME", "ENDATA", *_READERS, *_REFUSED}

# Headers that may have more words on their line, and the sections that come before the data.
_WITH_ARGUMENT = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_SINGLE_VALUED = ("OBJSENSE", "OBJNAME")
_PREAMBLE = ("", "NAME", *_SINGLE_VALUED)

# Unless asked for an OBJSENSE section, PuLP records a maximization only in this comment.
_PULP_MAXIMIZE = re.compile(r"^\*SENSE: *MAX", re.IGNORECASE | re.MULTILINE)
# Under that comment PuLP 4 negates the costs and earlier versions do not. Only their numbers tell
# them apart: PuLP 4 writes an exponent as e0 or e-1, and the others as e+00 or e-01.
_PULP_4_NUMBER = re.compile(r"\.\d{12}e(?:\d|-\d\b)", re.IGNORECASE)

_GLPK_HEADER = re.compile(r"^\* Format: +(Fixed|Free) MPS[^\S\n]*$", re.MULTILINE)

# These find the next line that means something, so that the others take no step in Python.
# A comment starts with a star in the first column, or with a star that is a word of its own.
_STATEMENT = re.compile(r"^(?!\*)[^\S\n]*+(?!\*(?!\S))\S.*", re.MULTILINE)
# After ENDATA only a header counts, other than the two that enclose a second part.
_LATE_HEADER = re.compile(
    r"^[^\S\n]*+(?=\S{3})(?:"
    + "|".join(
        header + (r"(?!\S).*" if header in _WITH_ARGUMENT else r"[^\S\n]*+$")
        for header in (*_READERS, *_REFUSED)
    )
    + ")",
    re.IGNORECASE | re.MULTILINE,
)


def parse(text: str, relax: bool) -> Tables:
    """Read as free format, and failing that as fixed, which differs only where names have spaces.

    If both fail, the format that got further is taken to be the file's.
    """
    try:
        return _Walk(relax, fixed=False).through(text)
    except MPSError as error:
        free_error = error.with_traceback(None)  # Lets go of the tables.
    try:
        return _Walk(relax, fixed=True).through(text)
    except MPSError as error:
        raise max(free_error, error, key=lambda e: e.line or 0) from None


class _Walk:
    def __init__(self, relax: bool, fixed: bool) -> None:
        self.tables, self.fixed = Tables(relax), fixed
        self.section = ""
        self.seen: set[str] = set()
        self.awaits_value = False
        self.sense_comment = 0  # Its line.
        self.column = ""  # The last one named.

    def through(self, text: str) -> Tables:
        tables = self.tables
        for tables.line, match in self._statements(text):
            if not self.section:
                self._read_opening_comments(text, match.start())
            try:
                self._read(match[0].rstrip())
            except MPSError as error:
                cut = match.end() == len(text) and self.section not in ("", "ENDATA")
                reason = error.reason + "; the file ends here, so it may be truncated" * cut
                raise MPSError(reason, tables.line) from None
        if self.section != "ENDATA":
            last = text.count("\n", 0, -1) + 1 if text else None
            if not self.section:
                raise MPSError("the file holds no MPS section", last)
            raise MPSError("the file ends without ENDATA, so it may be truncated", last)
        if self.sense_comment and "OBJSENSE" not in self.seen:
            self._maximize_by_comment(negated=bool(_PULP_4_NUMBER.search(text)))
        return tables

    def _statements(self, text: str) -> Iterator[tuple[int, re.Match[str]]]:
        """The lines to read, with their numbers."""
        number, end = 1, 0
        while match := (_LATE_HEADER if self.section == "ENDATA" else _STATEMENT).search(text, end):
            number += text.count("\n", end, match.start())
            end = match.end()
            yield number, match

    def _read_opening_comments(self, text: str, end: int) -> None:
        if sense := _PULP_MAXIMIZE.search(text, 0, end):
            self.sense_comment = text.count("\n", 0, sense.start()) + 1
        self.tables.by_glpk = bool(_GLPK_HEADER.search(text, 0, end))

    def _maximize_by_comment(self, negated: bool) -> None:
        self.tables.maximize, self.tables.negated = True, negated
        costs = "negated, as by PuLP 4" if negated else "not negated, as by PuLP 3"
        self.tables.warn(
            "sense",
            f"only a comment says to maximize, and the costs are taken to be {costs}; "
            "to leave no doubt, write the file with with_objsense=True",
            self.sense_comment,
        )

    def _read(self, line: str) -> None:
        words = free_fields(line)
        if keyword(words[0]) in _HEADERS and self._is_header(line, words):
            self._begin(keyword(words[0]), line, words[1:])
        elif self.section in _SINGLE_VALUED:
            self._read_value(words)
        elif self.section in _PREAMBLE:
            raise MPSError(f"expected an MPS section such as ROWS, but found {quote(line)}")
        elif self.section != "ENDATA":
            if len(words) == 1 and not line[0].isspace():
                raise MPSError(f"unknown section {quote(words[0])}")
            words = words[: self._before_comment(words)]
            fields = self._fixed_fields(line) if self.fixed else words
            _READERS[self.section](self.tables, fields)

    def _before_comment(self, words: list[str]) -> int:
        """A word that starts with `$` opens a comment, unless it is a name where one may stand."""
        for i, word in enumerate(words[2:], start=2):
            is_name = word in self.tables.rows or (
                self.section == "BOUNDS" and i == 2 and word in self.tables.columns
            )
            if word == "$" or (word[0] == "$" and not is_name):
                return i
        return len(words)

    def _is_header(self, line: str, words: list[str]) -> bool:
        """Headers may be indented and data need not be, and a column or set may be named `RHS`."""
        if len(words) == 1:
            return True
        if keyword(words[0]) not in _WITH_ARGUMENT:
            return False
        names_row = len(words) > 2 and words[1] in self.tables.rows
        return self.section in _PREAMBLE or not (line[0].isspace() or names_row)

    def _begin(self, section: str, line: str, arguments: list[str]) -> None:
        if section in _REFUSED:
            raise MPSError(f"section {section} ({_REFUSED[section]}) is not part of an LP or a QP")
        if self.section == "ENDATA":  # Some writers put quadratic terms in a second part.
            if section not in ("QUADOBJ", "QSECTION", "QMATRIX"):
                raise MPSError(f"section {section} comes after ENDATA")
            self.seen.remove("ENDATA")
        if self.awaits_value:
            raise MPSError(f"section {self.section} is empty")
        if section == "QSECTION" and section in self.seen:
            raise MPSError("a second QSECTION states quadratic constraints, which a QP has not")
        if section in self.seen:
            raise MPSError(f"section {section} appears twice")
        if section == "ENDATA" and not self.tables.columns:
            raise MPSError("the problem has no columns")
        self.section, self.awaits_value = section, section in _SINGLE_VALUED
        self.seen.add(section)
        if section == "NAME" and arguments:
            self.tables.name = fixed_name(line) or arguments[0]
        elif section == "QSECTION" and arguments:
            self.tables.quadratic_row = " ".join(arguments), self.tables.line
        elif arguments:
            self._read_value(arguments)

    def _read_value(self, words: list[str]) -> None:
        if not self.awaits_value:
            raise MPSError(f"section {self.section} has more than one value")
        self.awaits_value = False
        _READERS[self.section](self.tables, words)

    def _fixed_fields(self, line: str) -> list[str]:
        fields = fixed_fields(line)
        if not fields:
            raise MPSError("the line has no fields")
        if self.section == "COLUMNS":
            if self.column and not line[:12].strip():  # A blank name continues the column.
                fields.insert(0, self.column)
            self.column = fields[0]
        return fields
