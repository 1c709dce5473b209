"""Gives each contender a process of its own, and has them take turns."""

from __future__ import annotations

import multiprocessing
import os
import re
import tempfile
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from casadi_mhe import GaussNewton, Ipopt

from . import acados_peer, do_mpc_peer, ours
from .cases import Case, Pass

EKF = "EKF in C"
RTI, RTI_AFRESH, CONVERGED = "ours RTI, in run", "ours RTI, relinearise=0", "ours converged, in run"
RTI_STEP, IPOPT_STEP = "ours RTI, step", "ours IPOPT, step"
ACADOS_RTI, ACADOS_SQP, DO_MPC = "acados SQP_RTI", "acados SQP", "do-mpc"
CONTENDERS = (EKF, RTI, RTI_AFRESH, ACADOS_RTI, CONVERGED, ACADOS_SQP, RTI_STEP, IPOPT_STEP, DO_MPC)


@dataclass(frozen=True)
class Result:
    median: float
    p99: float
    worst: float  # of the steps, each at its quickest over the rounds
    setup_time: float
    peak_mib: float
    error: float
    detail: str


def race(problem: str, contenders: list[str], rounds: int, acados_folder: str | None) -> dict[str, Result]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle threads spin, and would slow whoever is being timed
    case = Case.named(problem)
    context, pipes, setups = multiprocessing.get_context("spawn"), {}, {}
    for name in contenders:
        pipes[name], far_end = context.Pipe()
        context.Process(target=_serve, args=(far_end, name, problem, acados_folder), daemon=True).start()
        far_end.close()
        setups[name] = _receive(pipes[name], name)
    passes: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, pipe in pipes.items():
            pipe.send(True)
            passes[name].append(_receive(pipe, name))
    results = {}
    for name, pipe in pipes.items():
        pipe.send(False)
        times = np.concatenate([times for times, _ in passes[name]])
        worst = float(np.min([times for times, _ in passes[name]], axis=0).max())
        (setup_time, detail), error = setups[name], case.error(passes[name][0][1])
        results[name] = Result(
            float(np.median(times)), float(np.percentile(times, 99)), worst, setup_time, pipe.recv(), error, detail
        )
    return results


def _receive(pipe: Connection, name: str) -> tuple:
    try:
        return pipe.recv()
    except EOFError:
        raise SystemExit(f"{name} stopped; its error is above") from None


def _serve(pipe: Connection, name: str, problem: str, acados_folder: str | None) -> None:
    case = Case.named(problem, 1 if name == ACADOS_RTI else 100)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the peers print as they build
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["CASADI_MHE_CACHE"] = folder  # so that set-up includes compiling
        one_pass, *setup = _prepare(case, name, acados_folder)
        pipe.send(tuple(setup))
        while pipe.recv():
            pipe.send(one_pass())
        os.chdir("/")
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    pipe.send(int(peak[1]) / 1024 if peak else np.nan)


def _prepare(case: Case, name: str, acados_folder: str | None) -> tuple[Pass, float, str]:
    if name in (ACADOS_RTI, ACADOS_SQP):
        version = acados_peer.load(str(acados_folder))
        one_pass, setup_time, choice = acados_peer.fastest(case, name.split()[1])
        return one_pass, setup_time, f"{version}: {choice}"
    if name == DO_MPC:
        return do_mpc_peer.most_accurate(case)
    start = time.perf_counter()
    if name == EKF:
        one_pass = ours.ekf(case)
    else:
        solvers = {
            IPOPT_STEP: Ipopt(),
            CONVERGED: GaussNewton(),
            RTI_AFRESH: GaussNewton(max_iterations=1, relinearise=0),
        }
        solver = solvers.get(name, GaussNewton(max_iterations=1))
        one_pass = ours.estimator(case, solver, from_python=name in (RTI_STEP, IPOPT_STEP))
    return one_pass, time.perf_counter() - start, ""
