"""How well the data determine what was fitted.

If the innovations are white and of the stated size, the covariance is C, the inverse of Fisher's information. If they
are not, it is the sandwich  C var(gradient) C.  That variance is estimated in two ways: from an autoregression of each
sensor's innovations, and from the gradient's own terms (Newey and West 1987). We report the largest of the three stds.
What that adds to C gets the correlations of C, so that no combination of the unknowns is narrower than in C.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....core import tuning
from ....diagnosis.finding import Finding, listed
from ....reporting.innovations import autocovariance
from .likelihood import Derivatives
from .search import Search

_LEARNT = 0.25  # the least information in a direction, over that of the prior or of the parameters' own size
_IN_DIRECTION = 0.05  # of the largest share
_LOOSE_NOISE = 0.5  # the std of a level's logarithm


def inverse(curvature: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A direction with no curvature at all gets a million scales."""
    regular = curvature + np.diag(1e-12 / scale**2 + 1e-14 * np.diag(curvature))
    sizes = np.sqrt(np.diag(regular))
    return np.asarray(np.linalg.inv(regular / np.outer(sizes, sizes)) / np.outer(sizes, sizes))


def covariance_of(derivatives: Derivatives, scale: np.ndarray, series: list[np.ndarray]) -> np.ndarray:
    """The spread of the gradient's own terms also sees errors that come in bursts."""
    covariance = inverse(derivatives.curvature, scale)
    effects = derivatives.of_errors @ covariance
    from_prior = np.diag(covariance @ derivatives.prior @ covariance)
    ends = np.cumsum([len(rows) for rows in series])[:-1]
    pairs = zip(np.split(effects, ends), np.split(derivatives.residuals, ends), strict=True)
    modelled = sum(_through_spectrum(part, errors) for part, errors in pairs if errors.any())
    terms = (
        effects * derivatives.residuals[:, None]
        + (derivatives.of_log_std @ covariance) * (1 - derivatives.residuals**2)[:, None]
    )
    by_sample = np.zeros((max(rows.max(initial=0) for rows in series) + 1, len(scale)))
    np.add.at(by_sample, np.concatenate(series), terms)
    observed = np.array([_variance_of_sum(column) for column in by_sample.T])
    excess = np.sqrt(np.maximum((np.maximum(modelled, observed) + from_prior) / np.diag(covariance) - 1, 0))
    return np.asarray(covariance * (1 + np.outer(excess, excess)))


def shares_of_logs(search: Search, derivatives: Derivatives) -> list[float]:
    """Each log's share of the information on the shared parameters, in the direction where that is largest."""
    likelihood = search.likelihood
    is_shared = (likelihood.unknowns.chosen("parameters") & (likelihood.unknowns.own_log < 0))[search.chosen]
    slopes = np.nan_to_num(derivatives.of_errors[:, is_shared])
    if len(likelihood.grids) == 1 or not slopes.any():
        return [1.0] * len(likelihood.grids)
    directions, sizes, _ = np.linalg.svd(slopes / (np.linalg.norm(slopes, axis=0) + 1e-300), full_matrices=False)
    parts = (directions[likelihood.log_of_reading == log][:, sizes > 1e-6] for log in range(len(likelihood.grids)))
    return [min(float(np.linalg.norm(part, 2)) ** 2, 1.0) for part in parts]


def _through_spectrum(effects: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The variance of effects' @ errors, with the order of the autoregression by Akaike's criterion."""
    count = len(errors)
    covariances = autocovariance(errors)
    terms = np.zeros(0)
    variance = covariances[0]
    best = count * np.log(variance), terms, variance
    for order in range(1, min(count // 10, 50) + 1):  # Levinson's recursion
        last = (covariances[order] - terms @ covariances[order - 1 : 0 : -1]) / variance
        terms = np.append(terms - last * terms[::-1], last)
        variance = max(variance * (1 - last**2), 1e-300)
        best = min(best, (count * np.log(variance) + 2 * order, terms, variance), key=lambda item: item[0])
    spectrum = best[2] / np.abs(np.fft.rfft(np.append(1, -best[1]), 4 * count)) ** 2
    lagged = np.fft.irfft(spectrum)[:count] * np.append(1, np.full(count - 1, 2))
    return np.array([count * autocovariance(column) @ lagged for column in effects.T])


def _variance_of_sum(terms: np.ndarray) -> float:
    """Newey and West's estimate. Its width follows from the correlation of successive terms."""
    if not terms.any():
        return 0.0
    count = len(terms)
    covariances = autocovariance(terms - terms.mean())
    rho = np.clip(covariances[min(1, count - 1)] / (covariances[0] or 1), -0.999, 0.999)
    width = min(max(1.15 * (count * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3), count**0.5), count / 4 + 1)
    weights = np.maximum(1 - np.arange(count) / width, 0)
    return float(count * (2 * weights @ covariances - covariances[0]))


def blind_parameters(search: Search, derivatives: Derivatives) -> Iterator[Finding]:
    """Directions in which the data say much less than the prior, or than the parameters' own size."""
    unknowns = search.likelihood.unknowns
    chosen = search.chosen
    is_parameter = unknowns.chosen("parameters")[chosen]
    scale = unknowns.scale[chosen]
    names = np.array(list(map(str, unknowns.parameters)))[chosen[unknowns.parts["parameters"]]]
    values = search.point[chosen][is_parameter]
    if not len(names):
        return
    sizes = np.maximum(scale[is_parameter], np.abs(values))
    others = np.diag(np.where(is_parameter, 0, np.diag(derivatives.prior)))
    covariance = inverse(derivatives.information + others, scale)[np.ix_(is_parameter, is_parameter)]
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    blind = directions[:, variances > 1 / _LEARNT]
    linked = np.abs(blind @ blind.T) > _IN_DIRECTION**2
    left = np.linalg.norm(blind, axis=1) > _IN_DIRECTION
    while left.any():
        group = linked[left.argmax()] & left
        left &= ~group
        members = tuple(names[group].tolist())
        part = blind[group]
        direction = part[:, np.linalg.norm(part, axis=0).argmax()] * sizes[group]
        is_single = np.linalg.matrix_rank(part, 0.5) == 1
        yield Finding("undetermined", members, _about(members, direction / values[group] if is_single else None))


def _about(names: tuple[str, ...], relative: np.ndarray | None) -> str:
    if len(names) == 1:
        return f"The data do not determine {names[0]}, so it rests on its guess. Excite the plant more, or fix it."
    seen = "only some combinations of them matter"
    if relative is not None and np.allclose(relative, relative[0], rtol=0.1):
        seen = "only their ratio matters" if len(names) == 2 else "only their ratios matter, and not their common scale"
    elif relative is not None and len(names) == 2 and np.isclose(relative[0], -relative[1], rtol=0.1):
        seen = "only their product matters"
    return f"The data do not determine {listed(names)}: {seen}. Fix one of them, or measure more."


def blind_noises(search: Search, derivatives: Derivatives) -> Iterator[Finding]:
    unknowns = search.likelihood.unknowns
    chosen = search.chosen
    std = np.zeros(len(chosen))
    live = ~search.vanished[chosen]
    std[chosen & ~search.vanished] = (
        np.diag(inverse(derivatives.curvature[np.ix_(live, live)], unknowns.scale[chosen][live])) ** 0.5
    )
    for index, (key, group) in enumerate(unknowns.noises.items(), unknowns.parts["noises"].start):
        level = group[0]
        what = level.in_words if len(group) == 1 else key
        factor = np.exp(search.point[index] - unknowns.start[index])
        if search.vanished[index]:
            advice = "It is left at a size that makes no difference on this log"
            yield Finding("vanished", (key,), f"{what[0].upper()}{what[1:]} runs to zero. {advice}.")
            continue
        if std[index] > _LOOSE_NOISE and not level.is_time:
            advice = "Other noise could stand in for it"
            yield Finding("undetermined", (key,), f"The data do not determine {what}. {advice}.")
        is_of_state = level.field in ("process_std", "process_density") and level.name in unknowns.plan.model.states
        if is_of_state and factor > tuning.FAR_ABOVE_GIVEN:
            yield Finding(
                "raised",
                (key,),
                f"The fit raised {what} {factor:.0f} times. If that was only a guess, all is well. But the readings "
                "cannot tell a state that wanders from an output that the model gets wrong, and in that case the error "
                f"bars of {level.name} are too narrow. If you trust its equation, hold {key}. If a log has its truth, "
                "give that as a reference.",
            )


def parameters_on_bounds(search: Search, std: np.ndarray) -> Iterator[Finding]:
    unknowns = search.likelihood.unknowns
    room = np.minimum(search.point - unknowns.lower, unknowns.upper - search.point)
    for index, name in enumerate(map(str, unknowns.parameters)):
        if room[index] < 0.01 * std[index]:
            yield Finding("bound", (name,), f"{name} rests on its bound, so its std means little.")
