"""What an MPS file says, gathered line by line: a method for each section's data."""

import math
from array import array
from collections.abc import Iterator

from jaxipm._mps.error import MPSError, quote
from jaxipm._mps.fields import keyword, number

_SENSES = {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_SENSES |= {"MIN": False, "MINIMIZE": False, "MINIMISE": False}

# What each type of bound sets, as (lower, upper): the line's value, a constant, or nothing.
_VALUE = math.nan
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "LO": (_VALUE, None),
    "UP": (None, _VALUE),
    "FX": (_VALUE, _VALUE),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (_VALUE, None),
    "UI": (None, _VALUE),
    "SC": (None, _VALUE),
    "SI": (None, _VALUE),
}
_INTEGER_BOUNDS = ("BV", "LI", "UI")
_SEMICONTINUOUS_BOUNDS = ("SC", "SI")


class Tables:
    """The file's content in its own terms. Rows and columns are numbered as they appear."""

    def __init__(self, relax: bool) -> None:
        self.relax = relax
        self.line = 0  # The line being read.
        self.warnings: dict[str, str] = {}  # The first of each kind.

        self.name = ""
        self.maximize = False
        self.negated = False  # Whether the objective's row holds minus the objective.
        self.by_glpk = False  # Whether the comments at the top are those that GLPK writes.
        self.objective: tuple[str, int] | None = None  # OBJNAME's row, and its line.
        self.rows: dict[str, int] = {}
        self.row_types: list[str] = []
        self.columns: dict[str, int] = {}
        self.entry_rows, self.entry_columns = array("q"), array("q")
        self.entry_values, self.entry_lines = array("d"), array("q")
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.row_lines: dict[int, int] = {}  # Where each row's limits last changed.
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.column_lines: dict[int, int] = {}  # Where each column's bounds last changed.
        self.quadratic: dict[tuple[int, int], float] = {}  # The entries of `P`.
        self.unmirrored: dict[tuple[str, str], int] = {}  # In QMATRIX, with their lines.
        self.quadratic_row: tuple[str, int] | None = None  # QSECTION's row, and its line.
        self.integer: set[int] = set()
        self.semicontinuous: set[int] = set()

        self._sets: dict[str, str] = {}  # The first set that each section names.
        self._in_integer_block = False

    def warn(self, kind: str, message: str, line: int | None = None) -> None:
        """Record a reading on which solvers differ."""
        self.warnings.setdefault(kind, f"line {line or self.line}: {message}")

    def read_sense(self, fields: list[str]) -> None:
        """`MAX` or `MIN`."""
        sense = " ".join(fields)
        if keyword(sense) not in _SENSES:
            raise MPSError(f"the objective's sense must be MAX or MIN, not {quote(sense)}")
        self.maximize = _SENSES[keyword(sense)]

    def read_objective(self, fields: list[str]) -> None:
        """`row`."""
        self.objective = " ".join(fields), self.line

    def read_row(self, fields: list[str]) -> None:
        """`type row`."""
        if len(fields) != 2:
            raise _expected("a row's type and name", fields)
        kind, name = keyword(fields[0]), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise MPSError(f"a row's type must be N, E, L or G, not {quote(fields[0])}")
        if name in self.rows:
            raise MPSError(f"row {quote(name)} is declared twice")
        self.rows[name] = len(self.rows)
        self.row_types.append(kind)

    def read_column(self, fields: list[str]) -> None:
        """`column row value [row value]`, or `name 'MARKER' kind`."""
        if len(fields) > 1 and fields[-2] not in self.rows and _bare(fields[-2]) == "MARKER":
            return self._read_marker(_bare(fields[-1]))
        if len(fields) not in (3, 5):
            raise _expected("a column, then one or two pairs of a row and a value", fields)
        column = self.columns.setdefault(fields[0], len(self.columns))
        if self._in_integer_block:
            self.integer.add(column)
        for name, row, value in self._pairs(fields[1:]):
            if math.isinf(value):
                raise MPSError(f"column {quote(fields[0])} is infinite in row {quote(name)}")
            self.entry_rows.append(row)
            self.entry_columns.append(column)
            self.entry_values.append(value)
            self.entry_lines.append(self.line)

    def read_rhs(self, fields: list[str]) -> None:
        """`[set] row value [row value]`."""
        self._read_vector("RHS", self.rhs, fields)

    def read_range(self, fields: list[str]) -> None:
        """`[set] row value [row value]`."""
        self._read_vector("RANGES", self.ranges, fields)

    def read_bound(self, fields: list[str]) -> None:
        """`type [set] column [value]`."""
        kind, rest = keyword(fields[0]), fields[1:]
        if kind not in _BOUNDS:
            raise MPSError(f"unknown type of bound {quote(fields[0])}")
        needs_value = any(rule is _VALUE for rule in _BOUNDS[kind])
        named = len(rest) == 3
        if len(rest) == 2:  # A set and a column, or a column and a value, which any type may carry.
            first, second = (name in self.columns for name in rest)
            named = (second and not first) if needs_value else (second or not first)
        set_name, rest = (rest[0], rest[1:]) if named else ("", rest)
        if not 1 + needs_value <= len(rest) <= 2:
            raise _expected("a type of bound, a set, a column" + ", a value" * needs_value, fields)
        value = number(rest[1]) if rest[1:] else math.nan
        if rest[0] not in self.columns:  # PuLP writes a variable that is in no row this way.
            self.columns[rest[0]] = len(self.columns)
            self.warn(
                "unknown",
                f"column {quote(rest[0])} is named only in BOUNDS, and is added without entries; "
                "check that the name is not mistyped",
            )
        self._set_bounds(kind, rest[0], value, self._is_later_set("BOUNDS", set_name))

    def read_quadratic(self, fields: list[str]) -> None:
        """`column column value`: one entry of `P`, whose mirror image has a line of its own."""
        value = self._add_quadratic(fields)
        first, second = fields[:2]
        if first != second and value and not self.unmirrored.pop((second, first), 0):
            self.unmirrored[first, second] = self.line

    def read_triangle(self, fields: list[str]) -> None:
        """The same, for an entry that also stands for its mirror image."""
        self._add_quadratic(fields)
        if fields[0] != fields[1]:
            self._add_quadratic([fields[1], fields[0], fields[2]])

    def _add_quadratic(self, fields: list[str]) -> float:
        if len(fields) != 3:
            raise _expected("two columns and a value", fields)
        for name in fields[:2]:
            if name not in self.columns:
                raise MPSError(f"unknown column {quote(name)}")
        place, value = (self.columns[fields[0]], self.columns[fields[1]]), number(fields[2])
        product = f"the product of {quote(fields[0])} and {quote(fields[1])}"
        if math.isinf(value):
            raise MPSError(f"{product} is infinite")
        if place in self.quadratic:
            self.warn("quadratic", f"{product} was given before, and the values are added")
        self.quadratic[place] = self.quadratic.get(place, 0.0) + value
        return value

    def _set_bounds(self, kind: str, name: str, value: float, later_set: bool) -> None:
        column = self.columns[name]
        if kind in _INTEGER_BOUNDS:
            self._require_relax(f"bound {kind} makes column {quote(name)} integer")
        if kind in _SEMICONTINUOUS_BOUNDS:
            self._require_relax(f"bound {kind} makes column {quote(name)} semi-continuous")
            self.semicontinuous.add(column)
        lower, upper = (rule if rule is not _VALUE else value for rule in _BOUNDS[kind])
        if lower == math.inf or upper == -math.inf:
            raise MPSError(f"column {quote(name)} cannot reach {value}")
        given = [
            (old, new) for old, new in [(self.lower, lower), (self.upper, upper)] if new is not None
        ]
        if not any(column in old for old, _ in given):
            for old, new in given:
                old[column] = new
            self.column_lines[column] = self.line
        elif not later_set and any(old.get(column) != new for old, new in given):
            self.warn("bound", f"column {quote(name)} already has this bound: the line is ignored")

    def _read_marker(self, kind: str) -> None:
        if kind in ("SOSORG", "SOSEND"):
            raise MPSError(f"marker {kind} (special ordered sets) is not part of a linear program")
        if kind not in ("INTORG", "INTEND"):
            raise MPSError(f"unknown marker {quote(kind)}")
        self._in_integer_block = kind == "INTORG"
        if self._in_integer_block:
            self._require_relax("marker INTORG starts integer columns")

    def _read_vector(self, section: str, values: dict[int, float], fields: list[str]) -> None:
        named = len(fields) % 2
        lacks_value = not named and fields[0] not in self.rows and fields[1] in self.rows
        if lacks_value or not 2 <= len(fields) <= 5:
            raise _expected("a set, then one or two pairs of a row and a value", fields)
        later_set = self._is_later_set(section, fields[0] if named else "")
        for name, row, value in self._pairs(fields[named:]):
            if row not in values:
                values[row], self.row_lines[row] = value, self.line
            elif values[row] != value and not later_set:
                raise MPSError(f"row {quote(name)} has two values in {section}")

    def _pairs(self, fields: list[str]) -> Iterator[tuple[str, int, float]]:
        for name, value in zip(fields[::2], fields[1::2], strict=True):
            if name not in self.rows:
                raise MPSError(f"unknown row {quote(name)}")
            yield name, self.rows[name], number(value)

    def _is_later_set(self, section: str, name: str) -> bool:
        """Whether a line belongs to a set after the first, which only fills that one's gaps."""
        if not name or self._sets.setdefault(section, name) == name:
            return False
        sets = f"{quote(self._sets[section])} and {quote(name)}"
        self.warn(section, f"{section} sets {sets} are merged; where they differ, the first holds")
        return True

    def _require_relax(self, fact: str) -> None:
        if not self.relax:
            raise MPSError(f"{fact}; to read the LP relaxation, use relax=True (--relax)")


def _bare(word: str) -> str:
    return keyword(word.strip("'\""))


def _expected(what: str, fields: list[str]) -> MPSError:
    return MPSError(f"expected {what}, but found {quote(' '.join(fields))}")
