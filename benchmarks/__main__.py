"""Time jaxipm beside other solvers. Tables go to stdout as Markdown, and progress to stderr."""

import argparse
import importlib.util
import json
from pathlib import Path

from benchmarks import chart
from benchmarks.markdown import replace_section
from benchmarks.options import Options
from benchmarks.peers import PEERS
from benchmarks.sections import (
    accelerator,
    building,
    cblib,
    cones,
    first,
    float32,
    gradients,
    growth,
    losses,
    machine,
    maros,
    million,
    models,
    netlib,
    quadratic,
    sweep,
    trust,
    units,
    vertices,
    warm,
    workloads,
)
from benchmarks.workloads import WORKLOADS

# Each has `measure(options)`, whose result is fit for JSON, and `render(result)`.
SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        machine,
        workloads,
        gradients,
        quadratic,
        cones,
        vertices,
        losses,
        first,
        float32,
        warm,
        growth,
        building,
        accelerator,
        sweep,
        million,
        trust,
        units,
        models,
        netlib,
        maros,
        cblib,
    )
}
FOLDERS = "netlib", "models", "maros", "cblib"  # The sections that read files.
DOCS = Path(__file__).parents[1] / "docs"
CHART = "images/benchmarks.png"


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    add("--netlib", type=Path, metavar="FOLDER", help="the MPS files of the netlib section")
    add("--models", type=Path, metavar="FOLDER", help="the MPS files of the models section")
    add("--maros", type=Path, metavar="FOLDER", help="the MAT files of the maros section")
    add("--cblib", type=Path, metavar="FOLDER", help="the CBF files of the cblib section")
    for flag, kind, names in ("--only", "WORKLOAD", [*WORKLOADS]), ("--peers", "PEER", [*PEERS]):
        add(flag, nargs="+", choices=names, default=names, metavar=kind, help=", ".join(names))
    add("--quick", action="store_true", help="tiny batches, to check that everything runs")
    add("--patience", type=float, default=1.0, metavar="FACTOR", help="multiply the time limits")
    add("--json", type=Path, metavar="FILE", help="save the raw results after each section")
    add("--load", type=Path, metavar="FILE", help="show saved results instead of measuring")
    add("--write", action="store_true", help="put the tables and the chart into the docs")
    add("--docs", type=Path, default=DOCS, metavar="FOLDER", help="where benchmarks.md is")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    for name in FOLDERS:
        folder = getattr(args, name)
        if folder and not netlib.files(folder):
            parser.error(f"no problems in {folder}")
        if name in args.sections and not (folder or args.load):
            parser.error(f"the {name} section needs --{name} FOLDER")
    if args.write and args.quick and args.docs == DOCS:
        parser.error("a quick run's times mean nothing: write them to another --docs FOLDER")
    if args.write and not importlib.util.find_spec("matplotlib"):
        parser.error("--write draws a chart: pip install matplotlib")
    for path in (
        args.load,
        args.write and args.docs / "benchmarks.md",
        args.json and args.json.parent,
    ):
        if path and not path.exists():
            parser.error(f"{path} does not exist")
    return args


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    folders = {name: getattr(args, name) for name in FOLDERS}
    options = Options(args.only, args.peers, quick=args.quick, patience=args.patience, **folders)
    results = json.loads(args.load.read_text()) if args.load else {}
    everything = list(results) or [name for name in SECTIONS if getattr(args, name, True)]
    for name in args.sections or everything:
        if name not in results:
            if args.load:
                raise SystemExit(f"{args.load} has no section {name}")
            results[name] = SECTIONS[name].measure(options)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1))
        text = SECTIONS[name].render(results[name])
        print(f"## {name}\n\n{text}\n", flush=True)
        if args.write:
            if name == "workloads":
                chart.draw(results[name], args.docs / CHART)
                text = f"![Time per LP of jaxipm and the fastest correct peer]({CHART})\n\n{text}"
            page = args.docs / "benchmarks.md"
            page.write_text(replace_section(page.read_text("utf-8"), name, text), "utf-8")


if __name__ == "__main__":
    main()
