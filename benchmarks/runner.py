"""Run one solver on one graph in a process of its own, so that it can be weighed and stopped."""

import hashlib
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks import peers, product, stated_peers
from benchmarks.outcome import Outcome
from rotavg_ros import Edge

ROOT = Path(__file__).resolve().parents[1]
PEERS = {"iSAM2": peers.isam2, "GNC": peers.gnc, "COLMAP": peers.colmap}
SOLVERS = {
    "batch": product.batch,
    "online": product.online,
    "paper": product.paper,
    "lazy-iSAM2": stated_peers.lazy_isam2,
    "Cauchy": stated_peers.cauchy,
} | PEERS


@dataclass(frozen=True)
class Runner:
    """Calling it gives the outcome, or a few words for the table on why there is none."""

    timeout: float
    without: tuple[str, ...] = ()
    kept: Path | None = None  # A folder in which the peers' outcomes outlast the run.

    @property
    def too_long(self) -> str:
        return f"over {self.timeout:g} s"

    def __call__(self, solver: str, edges: list[Edge]) -> Outcome | str:
        if solver in self.without:
            return "not run"
        if not (self.kept and solver in PEERS):
            return self._run(solver, edges)
        graph = [(edge.source, edge.target, edge.quat_xyzw, edge.translation) for edge in edges]
        inputs = repr((solver, self.timeout, graph)).encode() + Path(peers.__file__).read_bytes()
        file = self.kept / hashlib.sha256(inputs).hexdigest()[:24]
        if file.exists():
            return pickle.loads(file.read_bytes())
        outcome = self._run(solver, edges)
        if outcome != "failed":
            self.kept.mkdir(parents=True, exist_ok=True)
            file.write_bytes(pickle.dumps(outcome))
        return outcome

    def _run(self, solver: str, edges: list[Edge]) -> Outcome | str:
        environment = {"OPENBLAS_NUM_THREADS": "1"} | os.environ
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "exchange"
            file.write_bytes(pickle.dumps(edges))
            command = [sys.executable, "-m", "benchmarks.runner", solver, str(file)]
            command.append(str(self.timeout))
            done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True)
            if done.returncode == -signal.SIGALRM:
                return self.too_long
            if done.returncode:
                cause = done.stderr.decode(errors="replace")[-2000:]
                print(f"{solver} ended with status {done.returncode}:\n{cause}", file=sys.stderr)
                return "failed"
            return pickle.loads(file.read_bytes())


def _work(solver: str, file: Path, timeout: float) -> None:
    edges = pickle.loads(file.read_bytes())
    signal.setitimer(signal.ITIMER_REAL, timeout)  # It ends this process, even in compiled code.
    outcome = SOLVERS[solver](edges)
    # Not getrusage: its peak starts from the size of the parent process.
    peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    outcome.peak_mb = int(peak_kb) / 1024
    file.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _work(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]))
