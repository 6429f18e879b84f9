"""Figures and tables as Markdown, and their places in a page."""

from collections.abc import Callable, Iterable

from benchmarks.isolation import Result

NONE = "–"


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def micros(seconds: float) -> str:
    return number(seconds * 1e6)


def ratio(value: float) -> str:
    return f"{number(value)}×"


def share(value: float) -> str:
    """A percentage that reads 100% only if it is."""
    return "100%" if value == 1 else f"{min(value, 0.999):.1%}".replace(".0%", "%")


def cells(result: Result, show: Callable[[Result], list[str]]) -> list[str]:
    """A result's cells, or its failure."""
    return [result["failure"]] if "failure" in result else show(result)


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    """The first column is set left and the others right. Short rows are filled out."""
    rule = ["---"] + ["--:"] * (len(header) - 1)
    filled = (row + [NONE] * (len(header) - len(row)) for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *filled))


def replace_section(page: str, name: str, text: str) -> str:
    """`page` with `text` between the section's two marker comments."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = page.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"the page lacks {begin} followed by {end}")
    return f"{before}{begin}\n\n{text}\n\n{end}{after}"
