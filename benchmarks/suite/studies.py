"""The studies: scripts that measure something other than one solve beside a peer, and print their own tables.

A script writes Markdown to standard output, checks its answers, and exits with 1 if one of them is wrong.
"""

import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Study:
    """`command` follows `python -m benchmarks.`, and may have the fields {instances}, {limit} and {pictures}.

    `program` and `module` are what it needs beyond the package's own requirements.
    """

    name: str
    command: str
    program: str | None = None
    module: str | None = None

    def words(self, instances, limit, pictures):
        fields = {"instances": instances, "limit": f"{limit:g}", "pictures": pictures}
        return ["-m", *(word.format(**fields) for word in f"benchmarks.{self.command}".split())]

    def shown(self, limit):
        """The command as the page shows it."""
        return shlex.join(["python", *self.words("INSTANCES", limit, "doc")])

    def is_settled_by(self, report, limit):
        """Whether a new run with this limit would tell nothing new."""
        return "{limit}" not in self.command or report.limit >= limit

    def missing(self, instances):
        """What it needs and does not find, or None."""
        if "{instances}" in self.command and not (instances / "optima.csv").exists():
            return instances / "optima.csv"
        if self.program and not shutil.which(self.program):
            return f"program {self.program}"
        return f"module {self.module}" if self.module and not find_spec(self.module) else None

    def run(self, instances, limit, pictures):
        """The script's exit code and its output."""
        words = [sys.executable, "-X", "utf8", *self.words(instances.resolve(), limit, pictures.resolve())]
        ended = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8")
        return ended.returncode, ended.stdout.strip()


STUDIES = [
    Study("huge_largest", "huge --table largest --limit {limit}"),
    Study("huge_ipm", "huge --table ipm --limit {limit}"),
    Study("huge_simplex", "huge --table simplex --limit {limit}"),
    Study("robust_relief", "robust relief extensive --limit {limit}"),
    Study("robust_network", "robust network --limit {limit}"),
    Study("frontier_families", "frontier families --limit {limit}"),
    Study("frontier_scenarios", "frontier scenarios --limit {limit}"),
    Study("dantzig_wolfe", "dantzig_wolfe --time-limit {limit}"),
    Study("saa_coverage", "saa coverage"),
    Study("saa_published", "saa published {instances} --size 500 --replications 6 --evaluation 5000"),
    Study("saa_reuse", "saa reuse {instances} 20term/20 ssn/ssn --size 100 --replications 6"),
    Study("sddp", "sddp {instances} --limit {limit}"),
    Study("cut_rules", "cut_rules {instances} --limit {limit} --plot {pictures}/cut-rules.png", module="matplotlib"),
    Study("classical_cuts", "cut_rules {instances} --limit {limit} --classical"),
    Study("threads", "threads {instances}"),
    Study("sweeps", "sweep"),
    Study("regret", "regret {instances}"),
    Study("overhead", "overhead {instances}", program="py-spy"),
    Study("read_smps", "read_smps {instances} stormg2/stormg2-1000"),
    Study("read_ampl", "read_ampl"),
    Study("ampl_limits", "read_ampl --limits"),
    Study("fuzzer", "fuzz --models 20016 --seed 2100000 --jobs 2"),
]
