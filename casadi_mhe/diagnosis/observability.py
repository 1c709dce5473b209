"""Which states and parameters the readings cannot determine."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core import square_root
from ..core.plan import Plan
from ..definition import covariance
from ..support import limits
from .finding import Finding, listed
from .trajectory import Trajectory

_WINDOWS = 25
_PART = 500  # samples or windows that are looked at in one go
_LONGEST_WINDOW = 3000  # samples, of a horizon that is worth advising
_BLIND = 1.0  # a direction is not determined if the readings leave it uncertain by more than its whole scale
_EXACTLY_BLIND = 1e7  # the same, on exact data, over the best seen direction
_LEARNT = 0.9  # with a prior: a direction that keeps more of its prior spread than this was not learnt
_OPEN = 0.25  # of a parameter's size: a narrower prior, as from a fit, leaves little to learn from any data
_SEEN = 0.1  # the share of an output's range that the nodes must cover


def blind_spots(plan: Plan, path: Trajectory) -> Iterator[Finding]:
    settings = plan.settings
    horizon = settings.horizon
    stride = settings.stride
    if settings.sampling is None and _misses_the_signal(path, horizon, stride):
        finer = next(
            finer for finer in range(max(stride // 4, 1), 0, -1) if not _misses_the_signal(path, horizon, finer)
        )
        names = tuple(name for name in plan.reported if name not in plan.model.output_names) or plan.reported
        cause = f"at stride={stride} the nodes land on nearly the same value each time, and miss how the outputs vary"
        yield Finding(
            "undetermined",
            names,
            f"The window cannot determine {listed(names)}: {cause}. Set stride={finer}, or use AdaptiveSampling.",
        )
        return
    if plan.prior.is_given:  # the arrival cost remembers, so the whole run counts
        if names := _not_learnt(plan, path):
            yield _undetermined(
                names, "over the whole run, so the estimate stays near the guess or may drift with the noise"
            )
        return
    names = _not_determined(plan, path, horizon, stride)
    if not names:
        return
    longer = horizon
    reach = min(len(path.estimates), max(_LONGEST_WINDOW, 2 * plan.schedule.span + 3))
    while (longer := longer + max(1, longer // 4)) * stride < reach and longer <= limits.HORIZON:
        if not _not_determined(plan, path, longer, stride):
            advice = f"Set horizon={longer} or more, or give prior_std so that the arrival cost remembers"
            yield Finding(
                "horizon", names, f"A horizon of {horizon} is too short to determine {listed(names)}. {advice}."
            )
            return
    lasting = _not_determined(plan, path, min((len(path.estimates) - 1) // stride, 10 * horizon + 50), stride)
    yield _undetermined(lasting or names, "at any horizon")


def _misses_the_signal(path: Trajectory, horizon: int, stride: int) -> bool:
    """The paper's failing case: the stride is close to a period of the outputs."""
    span = (max(horizon, 3) - 1) * stride
    starts = range(0, len(path.y) - span, stride)
    windows = [path.y[start : start + span + 1] for start in starts[:: len(starts) // _PART + 1]]
    seen = [(np.ptp(y[::stride], axis=0) >= _SEEN * np.ptp(y, axis=0))[np.ptp(y, axis=0) > 0] for y in windows]
    return 2 * sum(len(outputs) > 0 and not outputs.any() for outputs in seen) > len(windows)


def _undetermined(names: tuple[str, ...], when: str) -> Finding:
    cause = (
        "The outputs do not depend on it enough" if len(names) == 1 else "The outputs see at most a combination of them"
    )
    advice = "Fix a parameter, measure more, or excite the plant more"
    return Finding("undetermined", names, f"The readings cannot determine {listed(names)} {when}. {cause}. {advice}.")


def _not_determined(plan: Plan, path: Trajectory, horizon: int, stride: int) -> tuple[str, ...]:
    """The names that most windows leave uncertain, from the singular values of their sensitivities."""
    span = (horizon - 1) * stride
    size = plan.sizes.estimates
    starts = np.unique(np.linspace(0, (len(path.y) - 1 - span) // stride, _WINDOWS).astype(int)) * stride
    spreads = []
    for start in starts:
        transitions, gradients = path.linearised(start, start + span + 1)
        response = np.eye(plan.sizes.variables, size) * path.scale
        rows = [np.zeros((size, size))]
        with np.errstate(all="ignore"):
            for offset in range(span + 1):
                if offset % stride == 0:
                    rows.append(gradients[offset] @ response)
                response = transitions[offset] @ response
        _, singular, directions = np.linalg.svd(
            np.clip(np.nan_to_num(np.vstack(rows)), -1e100, 1e100), full_matrices=False
        )
        # Rounding blurs the blind directions, so they count only by their share above it.
        shares = np.where(np.abs(directions) > 1e-6, directions, 0)
        unit = 1 if path.is_noisy else max(singular[0], 1e-300)
        spreads.append(
            unit * np.linalg.norm(shares / np.maximum(singular, 1e-13 * singular[0] + 1e-100)[:, None], axis=0)
        )
    blind = np.median(spreads, axis=0) > (_BLIND if path.is_noisy else _EXACTLY_BLIND)
    return tuple(name for name, is_blind in zip(plan.names, blind, strict=True) if is_blind)


def _not_learnt(plan: Plan, path: Trajectory) -> tuple[str, ...]:
    """The names in directions of the prior that no reading narrows, and that the model does not forget."""
    size = plan.sizes.estimates
    prior = np.array(plan.prior.std)
    narrow = np.flatnonzero((np.arange(size) >= plan.sizes.states) & (prior > 0))
    prior[narrow] = np.fmax(prior, _OPEN * np.abs(plan.prior.guess[:size]))[narrow]
    response = prior[:, None] * covariance.root(covariance.correlation(plan.settings.prior_std, plan.names))
    # The joint root of (present estimate, first estimate over its prior std), through a Kalman filter.
    root = np.vstack([response, np.eye(size)])
    rows = np.r_[: plan.sizes.outputs, plan.sizes.channels : plan.sizes.channels + plan.sizes.equalities]
    for start in range(0, len(path.y), _PART):
        transitions, gradients = path.linearised(start, start + _PART)
        on_present = np.pad(gradients[:, rows, :size], [(0, 0), (0, 0), (0, size)])
        for index, transition in enumerate(transitions[:, :size, :size]):
            if (start + index) % plan.settings.stride == 0:
                root = square_root.measurement_update(root, on_present[index]).root
            root[:size] = transition @ root[:size]
            response = np.clip(transition @ response, -1e100, 1e100)
            if plan.noise.has_process_noise or plan.noise.is_shaped:
                root = square_root.widened(root, np.pad(path.noise_root(start + index), [(0, size), (0, 0)]))
        if not (names := _still_unknown(plan, prior, root, response)):  # and later samples cannot unlearn anything
            break
    return names


def _still_unknown(plan: Plan, prior: np.ndarray, root: np.ndarray, response: np.ndarray) -> tuple[str, ...]:
    size = plan.sizes.estimates
    directions, kept, _ = np.linalg.svd(root[size:], full_matrices=False)
    lasting = np.linalg.norm(response @ directions[:, kept > _LEARNT], axis=1)
    blind = (lasting > 0.05 * prior) & (np.linalg.norm(root[:size], axis=1) > 0.05 * prior) & (prior > 0)
    return tuple(plan.names[index] for index in plan.slots.reported if blind[index])  # a bias may well stay unknown
