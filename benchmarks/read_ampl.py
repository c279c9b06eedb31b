"""Time the AMPL reader.

python -m benchmarks.read_ampl [NUMBERS ...]        on data files of growing size
python -m benchmarks.read_ampl --glpsol MODEL DATA  on a MathProg model, beside glpsol
python -m benchmarks.read_ampl --limits             on input that it must refuse
"""

import math
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import header, row
from pyomo_benders.errors import FormatError
from pyomo_benders.formats.ampl import read_ampl

MODEL = """
set I; set J;
param cost {I, J} >= 0;
var x {I} >= 0;
minimize total: sum {i in I} cost[i, 1] * x[i];
"""
TOO_LARGE = {
    "100,000 nested parentheses": f"var x >= {'(' * 100_000}1{')' * 100_000};",
    "100,000 nested conditions": f"var x >= {'if 1 then ' * 100_000}1;",
    "400 million coefficients": "var x {1..2e4}; c {i in 1..2e4}: sum {j in 1..2e4} (i + j) * x[j] >= 1;",
    "as many, under a condition": "var x {1..28284}; c {i in 1..28284}: sum {j in 1..28284: j <= i} x[j] >= 1;",
    "an endless loop": "param n default 0; repeat { let n := n + 1; }",
}


def data(form: str, side: int) -> str:
    """A square parameter with random values, as a table, in slices, or as one entry to a line."""
    generator = random.Random(0)
    labels = range(1, side + 1)

    def number() -> str:
        return f"{generator.uniform(0, 1000):.4f}"

    members = " ".join(map(str, labels))
    if form == "table":
        lines = [f": {members} :=", *(f"{i} " + " ".join(number() for _ in labels) for i in labels)]
    elif form == "slices":
        lines = [":=", *(f"[{i},*] " + " ".join(f"{j} {number()}" for j in labels) for i in labels)]
    else:
        lines = [":=", *(f"{i} {j} {number()}" for i in labels for j in labels)]
    return f"set I := {members};\nset J := {members};\nparam cost " + "\n".join(lines) + ";\n"


def seconds(form: str, side: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "cost.mod"), Path(folder, "cost.dat")]
        paths[0].write_text(MODEL)
        paths[1].write_text(data(form, side))
        start = time.perf_counter()
        model = read_ampl(paths)
        elapsed = time.perf_counter() - start
    assert len(model.cost) == side * side
    return elapsed


def beside_glpsol(model: str, values: str) -> None:
    """Processor time, the best of three. Each reading has a new process, so ours includes building the parser."""
    timed = "import sys, time; from pyomo_benders.formats.ampl import read_ampl; start = time.process_time(); "
    timed += "read_ampl(sys.argv[1:]); print(time.process_time() - start)"
    ours, theirs = [], []
    for _ in range(3):
        ours.append(float(subprocess.check_output([sys.executable, "-c", timed, model, values])))
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.check_output(["glpsol", "--check", "--model", model, "--data", values])
        theirs.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    print(f"pyomo-benders {min(ours):.2f} s, glpsol {min(theirs):.2f} s, ratio {min(ours) / min(theirs):.2f}")


def limits() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    header("input", "refused after, s")
    for name, text in TOO_LARGE.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "large.mod")
            path.write_text(text)
            start = time.process_time()
            try:
                read_ampl([path])
            except FormatError:
                row(name, time.process_time() - start)
            else:
                raise AssertionError(f"{name} was read")


def main() -> None:
    if sys.argv[1:2] == ["--glpsol"]:
        beside_glpsol(*sys.argv[2:])
    elif sys.argv[1:] == ["--limits"]:
        limits()
    else:
        growing_data()


def growing_data() -> None:
    print(f"Building the parser takes {seconds('table', 1):.2f} s, once in a process.")
    header("values", "as a table, s", "in slices, s", "one to a line, s")
    for count in map(int, sys.argv[1:] or [250_000, 500_000, 1_000_000]):
        side = math.isqrt(count)
        row(f"{side * side:,}", *(seconds(form, side) for form in ("table", "slices", "list")))


if __name__ == "__main__":
    main()
