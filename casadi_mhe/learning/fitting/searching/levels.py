"""The noise levels of a problem by their keys for --set, and which of them `hold` and `tie` name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ....core.plan import Plan
from ....definition import vectors
from ....support import validation
from ....support.errors import InputError

STDS = ("measurement_std", "process_std", "input_std")


class Level(NamedTuple):
    """Such as ("sensors", "voltage", ".bias.tau"), or ("process_std", "speed", "")."""

    field: str
    name: str
    option: str
    value: float
    place: int  # in the plan's values

    @property
    def key(self) -> str:
        return f"{self.field}.{self.name}{self.option}"

    @property
    def is_time(self) -> bool:
        return self.option.endswith(".tau")

    @property
    def in_words(self) -> str:
        what = self.field
        if self.field in ("sensors", "disturbances"):
            what = ("disturbance" + self.option if self.field == "disturbances" else self.option[1:]).replace(
                ".", "'s "
            )
        return f"the {what} of {self.name}"

    @property
    def keys(self) -> list[str]:
        """All that stand for it, from the field alone down to its own key."""
        options = self.option.split(".")
        tails = [".".join(options[:count]) for count in range(1, len(options) + 1)]
        names = dict.fromkeys([vectors.stem(self.name), self.name])
        return [self.field, *(f"{self.field}.{name}{tail}" for name in names for tail in tails)]


def levels_of(plan: Plan) -> list[Level]:
    """Those of zero too. The plan must keep its `levels` adjustable."""
    slots = plan.slots
    found = []
    for field, names in zip(STDS, (slots.outputs, slots.estimates, slots.noisy_inputs), strict=True):
        for index, name in enumerate(names):
            if field != "process_std" or index not in slots.hidden:
                place = slots.parts[field].start + index
                found.append(Level(field, name, "", float(plan.values.vector[place]), place))
    for key, value in plan.levels.items():
        field, _, rest = key.partition(".")
        options = {"sensors": (".bias.std", ".bias.tau", ".relative_std"), "disturbances": (".std", ".tau")}
        option = next(option for option in options.get(field, [""]) if rest.endswith(option))
        found.append(Level(field, rest.removesuffix(option), option, value, slots.parameters.index(key)))
    return found


def check_keys(what: str, keys: Sequence[str], levels: Sequence[Level], parameters: Sequence[str]) -> None:
    for key in keys:
        if key in map(vectors.stem, parameters) or key in parameters:
            raise InputError(
                f"{what} names {key!r}, a parameter, but takes noise levels. To fix it, take it out of estimate"
            )
    choices = dict.fromkeys(key for level in levels for key in reversed(level.keys))
    validation.known(what, keys, choices, "a noise level of the settings")


def is_of_a_constant(level: Level, levels: Sequence[Level]) -> bool:
    """A constant bias is one draw, which says next to nothing of its std."""
    tau = level.key.removesuffix(".std") + ".tau"
    return level.option.endswith(".std") and all(other.key != tau for other in levels)


def groups(levels: Sequence[Level], tie: Sequence[str]) -> dict[str, list[Level]]:
    """Each is fitted by one factor. A key that stands for stds and for taus ties each kind among itself."""
    found: dict[str, list[Level]] = {}
    for level in levels:
        key = next((key for key in level.keys if key in tie), level.key)
        if not key.endswith(level.option):
            key = f"{key}{level.option.removeprefix('.bias') if key.endswith('.bias') else level.option}"
        found.setdefault(key, []).append(level)
    return found
