"""The other side of benches/fluid.rs: LINE's fluid solver, and phasedist's EM.

Reads one JSON question on standard input and prints one JSON answer.
"""

import contextlib
import json
import statistics
import sys
import time
from typing import Any

import line_solver as line
import numpy as np
import phasedist
from scipy.linalg import expm

# Log-likelihoods this close are equal for any statistical purpose.
EQUAL_LIKELIHOOD = 0.1
PATIENCE_SECONDS = 30.0


def closed_cycle() -> Any:
    """The network of examples/networks/closed-cycle.yaml."""
    network = line.Network("closed-cycle")
    think = line.Delay(network, "q1")
    steady = line.Queue(network, "q2", line.SchedStrategy.PS)
    variable = line.Queue(network, "q3", line.SchedStrategy.PS)
    steady.setNumberOfServers(4)
    variable.setNumberOfServers(8)
    clients = line.ClosedClass(network, "clients", 50, think)
    think.setService(clients, line.Exp(0.2))
    steady.setService(clients, line.Erlang(4.0, 2))
    variable.setService(clients, line.Coxian([2.0, 0.1], [0.95, 1.0]))
    network.link(line.Network.serialRouting(think, steady, variable))
    return network


def solve_with_line() -> dict[str, Any]:
    """The median of five warm solves, leaving out the imports and building the network."""
    seconds = []
    for _ in range(6):
        solver = line.SolverFluid(closed_cycle())
        start = time.perf_counter()
        populations = solver.getAvgQLen()
        seconds.append(time.perf_counter() - start)
    return {
        "seconds": statistics.median(seconds[1:]),
        "populations": np.ravel(populations).tolist(),
    }


def log_likelihood(samples: list[float], phases: list[list[float]]) -> float:
    """Judges our Coxian fit by the matrix exponential, which its EM does not use."""
    rates, onward = np.array(phases).T
    generator = np.diag(-rates) + np.diag((rates * onward)[:-1], 1)
    exits = -generator.sum(axis=1)
    return sum(float(np.log(expm(generator * x)[0] @ exits)) for x in samples)


def fit_with_phasedist(
    samples: list[float], phases: list[list[float]]
) -> dict[str, Any]:
    """Runs phasedist's EM until it is as likely as our fit, or until patience runs out."""
    ours = log_likelihood(samples, phases)
    common = {"obs": np.array(samples), "nphases": len(phases), "fixediter": 10}
    start = time.perf_counter()
    fit = phasedist.fit(dtype="coxian", seed=1, **common)
    while (
        fit.getloglik() < ours - EQUAL_LIKELIHOOD
        and time.perf_counter() - start < PATIENCE_SECONDS
    ):
        fit = phasedist.fit(
            dtype="custom",
            randominit=False,
            initdist=fit.getinitdist(),
            initphgen=fit.getphasegen(),
            initexitrates=fit.getexitrates(),
            **common,
        )
    seconds = time.perf_counter() - start
    theirs = float(fit.getloglik())
    gave_up = theirs < ours - EQUAL_LIKELIHOOD
    return {"seconds": seconds, "ours": ours, "theirs": theirs, "gave_up": gave_up}


def main() -> None:
    question = json.load(sys.stdin)
    with contextlib.redirect_stdout(sys.stderr):
        answer = fit_with_phasedist(**question) if question else solve_with_line()
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
