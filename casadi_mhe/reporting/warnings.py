"""What a person should be told about a run, each thing with its remedy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core import tuning
from ..core.doubt import Doubt
from ..core.results import History
from ..core.status import Status
from ..definition.settings import Settings
from ..definition.vectors import expanded_names
from ..study.recording import Log
from . import innovations, scoring

_FAR_TOO_LARGE = 3.0  # stated noise over the errors that are seen
_ENOUGH_READINGS = 30  # to tell that


def about_statuses(history: History) -> Iterator[str]:
    statuses = history.status
    for status in Status:
        hits = statuses == status
        if hits.any() and (not status.usable or status is Status.INFINITE_READING):
            first = history.t[hits][0]
            yield f"{hits.sum()} samples, the first at t = {first:g}, have the status {status}. {status.message}"


def doubted(history: History) -> dict[Doubt, np.ndarray]:
    """For each reason that came up, the usable samples at which it holds."""
    codes = history.doubt.astype(int) * history.usable
    return {reason: hits for reason in Doubt if (hits := (codes & int(reason)) != 0).any()}


def settling_samples(history: History, settings: Settings) -> int:
    """How many come before the first window's worth with no doubt. Zero if that is too late to be just the start."""
    window = settings.horizon * settings.stride
    latest = min(tuning.LONGEST_LATCH * window, len(history) // 2)
    count = 0
    for index in np.flatnonzero(~history.consistent[: latest + window]).tolist():
        if index - count >= window:
            break
        count = index + 1
    return count if count <= latest else 0


def about_doubts(history: History, settings: Settings, remedies: dict[Doubt, str]) -> Iterator[str]:
    """Doubt is to be expected while it settles. So is a little later, unless at the end or of too coarse a step."""
    reasons = doubted(history)
    settling = settling_samples(history, settings)
    for hits in reasons.values():
        hits[:settling] = False
    if Doubt.UNDETERMINED in reasons:  # as any window is while it grows
        reasons[Doubt.UNDETERMINED][: min(settings.horizon * settings.stride, len(history) - 1)] = False
    is_common = np.any([np.zeros(len(history), bool), *reasons.values()], axis=0).mean() > tuning.TOLERATED_DOUBT
    for reason, hits in reasons.items():
        if hits.any() and (is_common or hits[-1] or reason is Doubt.COARSE_STEP):
            first, last = history.t[hits][[0, -1]]
            yield (
                f"{hits.sum()} of {len(history)} samples, from t = {first:g} to {last:g}, are in doubt ({reason}). "
                f"{reason.message} {remedies.get(reason) or reason.remedy}"
            )


def about_sensors(history: History, log: Log, settings: Settings) -> Iterator[str]:
    y = log.y[: len(history)]
    later = slice(len(history) // 5, None)
    is_node = history.solved | (history.status == Status.SKIPPED)
    outputs = history._layout.output_names
    misses = scoring.prediction_errors(history, log)
    is_gated = scoring.gated(history, log)
    for index, name in enumerate(outputs):
        read = np.isfinite(y[:, index]) & history.usable
        is_filtered = any(name in expanded_names(item.outputs or outputs, outputs) for item in settings.filters)
        if read.any() and not (read & is_node).any():
            also = ", which is also where its filters are compared" if is_filtered else ""
            yield (
                f"None of the {read.sum()} readings of {name} was used: at stride={settings.stride} they all fall "
                f"between the nodes{also}. Set stride=1, or start the log at one of them."
            )
        if (gated := int(is_gated[:, index].sum())) > tuning.TOLERATED_DOUBT * read.sum():
            yield f"Its gate left out {gated} of the {read.sum()} readings of {name}. Check that they are outliers."
        sensor = history._layout.sensors[index]
        if sensor.range or sensor.resolution:  # it may rightly give the predicted reading again and again
            continue
        with np.errstate(all="ignore"):
            errors = (misses / history.predicted_std)[later, index]
            errors = errors[np.isfinite(errors) & history.solved[later]]
            size = float(np.sqrt(np.mean(errors**2))) if len(errors) >= _ENOUGH_READINGS else 1.0
        if size < 1 / _FAR_TOO_LARGE:
            remark = ""
            if not innovations.verdict([errors], expects_outliers=False).is_white:
                remark = " They are also correlated, so the states' error bars may be too narrow all the same."
            yield (
                f"The stated noise is far too large: the prediction errors of {name} are {size:.2g} times their "
                f"expected size, so faults go unnoticed.{remark} `casadi-mhe fit` finds the noise."
            )
