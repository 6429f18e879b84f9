"""One line of an MPS file: its fields, in free or fixed format, and its numbers."""

import math
import re

from jaxipm._mps.error import MPSError, quote
from jaxipm._types.problem import NO_LIMIT

# No valid line has as many words, so the rest of a longer one need not be split.
_MOST_WORDS = 7
# Python takes up to 16 bytes for each letter that it capitalizes, and a word may fill the file.
_LONGEST_KEYWORD = 100

# Fortran writes the exponent of a double with D, and one of three digits with no letter.
_FORTRAN_DOUBLE = re.compile(r"([-+]?(?:\d++(?:\.\d*+)?|\.\d++))[dD]([-+]?\d++)")
_FORTRAN_WIDE = re.compile(r"([-+]?\d*+\.\d++)([-+]\d{3})")

# The six fields of fixed format start in columns 2, 5, 15, 25, 40 and 50. A number may overflow
# its field if it ends the line. Columns 73 to 80 of a punched card hold its sequence number.
_CARD_WIDTH = 72
_NUMBERED_CARD = re.compile(r"(.{61} {11}).{1,8}")
_CARD = re.compile(r" (..) (.{8})  (.{8})(?: (.{14})  (.{8}) (.*)| +(\S+) *)")


def free_fields(line: str) -> list[str]:
    """The words of a line."""
    return line.split(maxsplit=_MOST_WORDS)


def fixed_fields(line: str) -> list[str]:
    """The fields of a line by their columns, so that names may hold spaces. Blanks are left out."""
    for start in (14, 39):  # A dollar sign at the start of field 3 or 5 opens a comment.
        if line[start - 1 : start + 2] == " $ ":
            line = line[:start]
    if numbered := _NUMBERED_CARD.fullmatch(line):
        line = numbered[1]
    card = _CARD.fullmatch(line.ljust(_CARD_WIDTH))
    if card is None:
        raise MPSError("the fields are not in the columns of fixed format (2, 5, 15, 25, 40, 50)")
    return [field for text in card.groups("") if (field := text.strip())]


def fixed_name(line: str) -> str:
    """The name on a section's own line, if it fills no more than field 3. A remark may follow."""
    return line[14:22].strip() if line[13:14] == " " and not line[22:23].strip() else ""


def keyword(word: str) -> str:
    """A word in capitals, to compare with the format's own."""
    return word[:_LONGEST_KEYWORD].upper()


def number(word: str) -> float:
    """The value of a field, infinite from `NO_LIMIT` on."""
    try:
        value = float(word)
    except ValueError:
        fortran = _FORTRAN_DOUBLE.fullmatch(word) or _FORTRAN_WIDE.fullmatch(word)
        value = float("e".join(fortran.groups())) if fortran else math.nan
    if value != value or "_" in word:  # Python's float takes "nan" and "1_0".
        hint = "; write a decimal point and no thousands separator" * ("," in word)
        raise MPSError(f"{quote(word)} is not a number{hint}")
    return value if -NO_LIMIT < value < NO_LIMIT else math.copysign(math.inf, value)
