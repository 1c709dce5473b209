"""Builds exports and replays logs through them."""

import io
from dataclasses import replace

import numpy as np
from helpers import built_in, shell

from casadi_mhe import export

STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror"


def variant_of(name, variant=None, **changes):
    problem = built_in(name)
    return replace(problem, settings=replace(problem.variant(variant), **changes), variants={})


def build(problem, folder, flags="-Og", **options):
    export(problem, folder, **options)
    shell("make", "-j2", f"CFLAGS={STRICT} {flags}", cwd=folder)
    return folder


def lines(log):
    return "".join(",".join(map(repr, row)) + "\n" for row in np.column_stack([log.t, log.u, log.y]).tolist())


def table(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2)


def replay(folder, log):
    """The estimates, whether a solve ran, and the status codes."""
    rows = table(shell(folder / "replay", "--status", input=lines(log)))
    np.testing.assert_array_equal(rows[:, 0], log.t)
    return rows[:, 1:-2], rows[:, -2], rows[:, -1]
