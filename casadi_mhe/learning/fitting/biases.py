"""Gives a Gauss-Markov bias to each sensor whose errors call for one.

A filter that takes a slow error for white noise averages it away, and its error bars end far too narrow. So each sensor
whose innovations are correlated gets a bias on trial, and everything is fitted again. A bias is kept by Schwarz's
(1978) criterion: for its two unknowns, the log-likelihood of n readings must rise by log n, and we ask for a little
more.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...core import tuning
from ...core.dynamics import augmented
from ...definition import vectors
from ...definition.sensor import GaussMarkov, Sensor
from ...definition.settings import Settings
from ...diagnosis.finding import Finding, listed
from ...reporting import innovations
from .maximum import Maximum


def with_biases(plain: Maximum) -> Maximum:
    """The fit with the biases that are worth keeping, or else the plain one."""
    sizes = dict(_correlated_sensors(plain))
    price = math.log(plain.search.likelihood.n_readings) + tuning.FIT_CLEARLY_BETTER
    before = plain
    while sizes:
        trial = _with_biases_on(plain, sizes)
        _start(trial, before)
        trial.find_by_prediction(is_near=True)
        if not _untilted_cost(trial) < _untilted_cost(plain) - price:
            break
        losses = {name: _loss_without(trial, name) for name in sizes}
        if min(losses.values()) > price:
            return trial
        needed = {name: size for name, size in sizes.items() if losses[name] > price}
        if not needed:  # they may stand in for each other, so drop them one by one
            needed = {name: size for name, size in sizes.items() if name != min(losses, key=losses.__getitem__)}
        sizes = needed
        before = trial
    return plain


def _correlated_sensors(plain: Maximum) -> Iterator[tuple[str, float]]:
    """Each with the usual std of its innovations."""
    plan = plain.unknowns.plan
    if not plan.prior.is_given:
        return
    for name, pairs in plain.errors().items():
        sensor = plan.settings.sensors.get(name, Sensor())
        if sensor.bias or augmented.is_taken(plan.model, augmented.bias_name(name)):
            continue
        scaled = [errors / std for errors, std in pairs]
        if innovations.has_memory(scaled) or not innovations.verdict(scaled, False).is_white:
            usual_std = np.nanmedian(np.concatenate([std for _, std in pairs]))
            yield name, float(usual_std)


def _with_biases_on(plain: Maximum, sizes: Mapping[str, float]) -> Maximum:
    """The entries of a vector share their time constant."""
    problem = plain.problem
    settings = plain.unknowns.full.settings
    sensors = dict(settings.sensors)
    for name, size in sizes.items():
        sensors[name] = replace(sensors.get(name, Sensor()), bias=GaussMarkov(size, tau=settings.dt))
    ties = [f"{augmented.bias_key(vectors.stem(name))}.tau" for name in sizes]
    request = replace(plain.request, tie=(*plain.request.tie, *ties), added=tuple(sizes))
    return Maximum(replace(problem, settings=replace(problem.settings, sensors=sensors)), plain.logs, request)


def _start(trial: Maximum, before: Maximum) -> None:
    """From the fit before. If that had no biases, theirs is the most likely of a few starts."""
    unknowns = trial.unknowns
    start = unknowns.start.copy()
    start[unknowns.parts["parameters"]] = before.point[before.unknowns.parts["parameters"]]
    found = {level.key: value for level, value in before.unknowns.levels_at(before.point).items()}
    new_stds = np.zeros(len(start))
    new_taus = np.zeros(len(start))
    for index, (level, *_) in enumerate(unknowns.noises.values(), unknowns.parts["noises"].start):
        if level.key in found:
            start[index] = math.log(found[level.key])
        else:
            (new_taus if level.is_time else new_stds)[index] = 1
    trial.take_over(before, np.clip(start, unknowns.lower, unknowns.upper))
    if not new_taus.any():
        return

    is_process = np.isin(np.arange(len(start)), unknowns.of_kind("process_std", "process_density", "input_std"))
    longest = (unknowns.upper - start)[new_taus > 0].max()
    taus = np.arange(math.log(2), max(longest - 1, 1), math.log(tuning.TAU_STARTS_APART))
    points = [
        start + tau * new_taus + math.log(size) * new_stds + np.where(is_process, math.log(share), 0)
        for tau, size, share in itertools.product(
            taus, tuning.BIAS_STARTS, tuning.PROCESS_STARTS if is_process.any() else [1]
        )
    ]
    trial.search.point = min(
        (np.clip(point, unknowns.lower, unknowns.upper) for point in points), key=trial.search.likelihood
    )


def _untilted_cost(maximum: Maximum) -> float:
    return maximum.search.cost - maximum.search.likelihood.tilt.value_at(maximum.point)


def _loss_without(trial: Maximum, name: str) -> float:
    """Of likelihood, if that sensor's bias is dropped or, whichever is better, becomes white noise."""
    unknowns = trial.unknowns
    groups = enumerate(unknowns.noises.values(), unknowns.parts["noises"].start)
    places = {level.key: index for index, group in groups for level in group}
    bias = places[f"{augmented.bias_key(name)}.std"]
    dropped = trial.point
    dropped[bias] -= tuning.NOISE_RANGE
    whitened = dropped.copy()
    if (white := places.get(f"measurement_std.{name}")) is not None:
        whitened[white] = np.logaddexp(2 * dropped[white], 2 * trial.point[bias]) / 2
    return min(map(trial.search.likelihood, (dropped, whitened))) - trial.search.cost


def finding(names: Sequence[str], settings: Settings) -> Finding:
    """With a line for the user's own settings, which has all of their sensors."""

    def rounded(sensor: Sensor) -> Sensor:
        if sensor.bias is None:
            return sensor
        std, tau = (value and float(f"{value:.3g}") for value in (sensor.bias.std, sensor.bias.tau))
        return replace(sensor, bias=GaussMarkov(std or sensor.bias.std, tau))

    line = ", ".join(f"{name!r}: {rounded(sensor)}" for name, sensor in settings.sensors.items())
    return Finding(
        "bias",
        tuple(names),
        f"The errors of {listed(tuple(names))} are correlated in time, so the fit added a bias. Dynamics that the "
        f"model lacks would look the same. Beside the other levels, your settings need:\n    sensors={{{line}}},",
    )
