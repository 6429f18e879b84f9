"""The `jaxipm` command. The models share one pattern, so that they share compiled programs."""

import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import highspy
import jax
import pytest

import jaxipm
from jaxipm.__main__ import main

# Each kind of row is active, the range on its lower side, and two columns are at a bound.
MODEL = """\
NAME MIX
ROWS
 N COST
 G NEED
 L CAP
 E FLOW
 L BAND
COLUMNS
 A COST 2 NEED 1
 B COST 3 NEED 3
 B CAP 1
 C COST 5 FLOW 2
 D COST 4 BAND 1
 E COST -7 FLOW 1
 F COST 9 NEED 1
RHS
 RHS NEED 9 CAP 2
 RHS FLOW 8 BAND 6
 RHS COST -10
RANGES
 RNG BAND 5
BOUNDS
 UP BND E 4
ENDATA
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with the model, and no cache: that would outlast the test in process."""
    monkeypatch.chdir(tmp_path)
    Path("mix.mps").write_text(MODEL)
    before = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    yield
    jax.config.update("jax_enable_compilation_cache", before)


@pytest.fixture
def run(capsys):
    def run(*options, text=MODEL):
        Path("mix.mps").write_text(text, encoding="utf-8")
        return main(["solve", "mix.mps", *options]), *capsys.readouterr()

    return run


def start(*options):
    """The command in a process of its own, with JAX's defaults."""
    env = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    env |= {
        "XDG_CACHE_HOME": str(Path("cache").resolve()),
        "PYTHONPATH": str(Path(jaxipm.__file__).parents[1]),
    }
    # A test run in the background ignores SIGINT, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        command = [sys.executable, "-m", "jaxipm", "solve", "mix.mps", *options]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, env=env, stdout=pipe, stderr=pipe, text=True)
    finally:
        signal.signal(signal.SIGINT, before)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_table_then_summary(run):
    code, out, err = run()
    lines = out.splitlines()
    summary = dict(line.split(maxsplit=1) for line in lines[-4:])
    assert (code, err) == (0, "")
    assert lines[0] == "MIX: minimize, 4 rows, 6 columns, 7 nonzeros"
    assert summary["status"] == "OPTIMAL"
    assert float(summary["objective"]) == pytest.approx(8, abs=1e-6)
    numbered = [int(words[0]) for words in map(str.split, lines) if words and words[0].isdigit()]
    assert numbered[-1] == int(summary["iterations"]) > 0
    assert signal.getsignal(signal.SIGINT) != signal.SIG_DFL
    assert len(run("--quiet")[1].splitlines()) == 5


@pytest.mark.parametrize("maximize", [False, True])
def test_json_and_solution_file_agree_with_highs(run, maximize):
    text = MODEL
    if maximize:
        text = text.replace("COST ", "COST -").replace("--", "")
        text = text.replace("ROWS", "OBJSENSE\n MAX\nROWS")
    code, out, _ = run("--json", "--solution", "out.csv", text=text)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel("mix.mps")
    highs.run()
    lp, expected = highs.getLp(), highs.getSolution()

    result, (status, objective, *lines) = json.loads(out), read_csv("out.csv")
    assert (code, result["status"], status["name"]) == (0, "OPTIMAL", "OPTIMAL")
    assert result["objective"] == pytest.approx(highs.getObjectiveValue(), abs=1e-6)
    assert float(objective["value"]) == result["objective"]
    assert max(result["residuals"].values()) <= 1e-8
    for kind, names, field, values in [
        ("column", lp.col_names_, "value", expected.col_value),
        ("column", lp.col_names_, "reduced_cost", expected.col_dual),
        ("row", lp.row_names_, "value", expected.row_value),
        ("row", lp.row_names_, "dual", expected.row_dual),
    ]:
        in_json = {name: entry[field] for name, entry in result[f"{kind}s"].items()}
        assert in_json == pytest.approx(dict(zip(names, values, strict=True)), abs=1e-6)
        assert {e["name"]: float(e[field]) for e in lines if e["kind"] == kind} == in_json


def test_names_stay_text(run):
    names = ["=1+1", "+B", "-C", "@SUM(1,2)", "'E", "＝é"]
    text = MODEL.replace("MIX", "=\x1b[2J").replace("BND E", "BND 'E").replace("CAP", 'a;="b"')
    for old, new in zip("ABCDEF", names, strict=True):
        text = text.replace(f"\n {old} COST", f"\n {new} COST")
    code, out, _ = run("--quiet", "--solution", "out.csv", text=text.replace("\n B ", "\n +B "))
    written = [line["name"] for line in read_csv("out.csv")]
    assert code == 0 and "\x1b" not in out
    assert written[1:8] == ["'=\x1b[2J", *["'" + name for name in names]]
    assert written[8:] == ["NEED", 'a;="b"', "FLOW", "BAND"]


@pytest.mark.parametrize(
    "old, new, status, exit_code",
    [("CAP 2", "CAP -2", "INFEASIBLE", 12), ("A COST 2", "A COST -2", "UNBOUNDED", 13)],
)
def test_no_point_is_reported_without_one(run, old, new, status, exit_code):
    code, out, _ = run("--json", "--solution", "out.csv", text=MODEL.replace(old, new))
    result = json.loads(out)
    assert (code, result["status"]) == (exit_code, status)
    assert result["objective"] is result["columns"] is result["rows"] is None
    assert [line["name"] for line in read_csv("out.csv")] == [status]


def test_iteration_limit(run):
    code, out, _ = run("--max-iter", "1")
    assert code == 11 and "ITERATION_LIMIT" in out and "best iterate" in out


def test_a_time_limit_ends_with_the_best_iterate(run):
    code, out, _ = run("--time-limit", "0", "--json")
    result = json.loads(out)
    assert (code, result["status"], result["iterations"]) == (11, "ITERATION_LIMIT", 1)
    assert result["objective"] is not None and run("--time-limit", "600")[0] == 0


def test_a_large_file_shows_progress(run):
    large = MODEL + "* A remark.\n" * 1000
    lines = [line.removeprefix("jaxipm: progress: ") for line in run(text=large)[2].splitlines()]
    assert lines == [
        "reading mix.mps",
        "ordering",
        "compiling for a factor of order 5 with 15 entries",
    ]
    assert run("--quiet", text=large)[2] == ""


def test_a_quadratic_program_agrees_with_highs(run):
    text = MODEL.replace("ENDATA", "QUADOBJ\n A A 2\n A B 1\n B B 4\n E E 3\nENDATA")
    code, out, _ = run("--json", text=text)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel("mix.mps")
    highs.run()
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(highs.getObjectiveValue())
    code, _, err = run(text=text.replace("E E 3", "E E -3"))
    assert code == 1 and "not convex" in err


def test_options_reach_the_solver(run, monkeypatch):
    calls = []

    def out_of_memory(lp, options):
        calls.append(vars(options))
        raise MemoryError("the factor needs 9 TB")

    monkeypatch.setattr("jaxipm._cli.solve.solve_with", out_of_memory)
    code, _, err = run("--method=predictor-corrector", "--tol=1e-3", "--backend=sparse")
    assert (code, err) == (1, "jaxipm: error: the factor needs 9 TB\n")
    assert isinstance(calls[0]["method"], jaxipm.methods.PredictorCorrector)
    assert (calls[0]["tol"], calls[0]["backend"]) == (1e-3, "sparse")


def test_another_method_and_its_plot(run):
    code, out, err = run("--method", "PathFollowing", "--json", "--plot", "mix.svg")
    result = json.loads(out)
    assert (code, err) == (0, "")
    assert result["objective"] == pytest.approx(8, abs=1e-6)
    assert result["iterations"] != json.loads(run("--json")[1])["iterations"]
    picture = Path("mix.svg").read_text(encoding="utf-8")
    assert all(word in picture for word in ["<svg", "MIX", "gap"])


def test_relaxation_and_warnings(run):
    text = MODEL.replace("UP BND E 4", "UI BND E 4\n UP BND E 5")
    code, _, err = run(text=text)
    assert code == 1 and "line 23" in err and "--relax" in err
    code, out, err = run("--relax", "--json", text=text)
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(8, abs=1e-6)
    assert err.startswith("jaxipm: warning: mix.mps, line 24: ") and err.count("\n") == 1


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("absent.mps", "absent.mps: No such file"),
        (".", "Is a directory"),
        ("typo.mps", "typo.mps, line 11: unknown row 'CUP'"),
        ("mix.mps --max-bytes 100", "limit of 100 bytes"),
        ("mix.mps --encoding utf-32", "not valid utf-32"),
        ("mix.mps --solution ./mix.mps", "already uses"),
        ("mix.mps --solution a.svg --plot a.svg", "already uses"),
        ("mix.mps --solution absent/out.csv", "no folder absent"),
        ("mix.mps --solution .", "is a folder"),
        ("mix.mps --plot out.doc", "must end in"),
        ("mix.mps --plot out.png", "pip install matplotlib"),
    ],
)
def test_mistakes_get_one_line_before_the_solve(capsys, monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    Path("typo.mps").write_text(MODEL.replace("B CAP", "B CUP"))
    assert main(["solve", *arguments.split()]) == 1
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1
    assert Path("mix.mps").read_text() == MODEL


@pytest.mark.parametrize(
    "option",
    [
        *["--tol=0", "--tol=nan", "--tol=x", "--max-iter=-1", "--max-iter=1.5", "--backend=gpu"],
        *["--method=simplex", "--method=Method", "--encoding=hex"],
    ],
)
def test_wrong_usage(run, capsys, option):
    with pytest.raises(SystemExit) as caught:
        run(option)
    assert caught.value.code == 2
    assert f"argument {option.split('=')[0]}: " in capsys.readouterr().err


@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    def run_once():
        with start() as process:
            out, err = process.communicate()
        assert (process.returncode, err) == (0, "")
        files = {path: path.stat().st_mtime_ns for path in Path("cache/jaxipm").glob("*-cache")}
        return out.splitlines()[:-1], files

    lines, files = run_once()
    assert float(lines[-2].split()[1]) == pytest.approx(8, abs=1e-6)
    assert files
    assert run_once() == (lines, files)


def test_ctrl_c_ends_the_process_without_a_traceback():
    with start() as process:
        process.stdout.readline()  # The heading; compilation comes next.
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert (process.returncode, err) == (-signal.SIGINT, "")
    assert "status" not in out


def test_ctrl_c_while_jax_is_imported(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    with start() as process:
        next(line for line in process.stderr if "jaxlib" in line)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT


def test_a_closed_pipe_is_no_error():
    with start() as process:
        process.stdout.close()
        assert process.stderr.read() == ""
    assert process.returncode == 141


def test_a_vertex_is_exact_and_is_reported(capsys):
    assert main(["solve", "mix.mps", "--vertex", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["vertex"] is True
    assert [result["columns"][name]["value"] for name in "EF"] == [4, 0]
