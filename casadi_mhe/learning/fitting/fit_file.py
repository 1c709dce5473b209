"""What a fit leaves for later, and fitted.json, which keeps it. docs/fitting.md describes the format."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core import saved_file
from ...core.plan import Plan
from ...definition.model import Model
from ...definition.settings import Settings
from ...study.problem import Problem
from ...support import validation
from ...support.errors import InputError
from ...support.files import PathLike, write_json

FORMAT = "casadi-mhe fit"
VERSION = 1


@dataclass(frozen=True)
class Fitted:
    """`noise` has a dict by name for each kind. `dt` is the time over which the process noise builds up."""

    parameters: Mapping[str, float]
    parameter_std: Mapping[str, float]
    noise: Mapping[str, Mapping[str, float]]
    dt: float

    def applied(self, problem: Problem) -> Problem:
        """With these parameters and this noise in every variant. The scenario keeps its truth."""
        model = replace(problem.model, parameters={**problem.model.parameters, **self.parameters})
        scenario = problem.scenario
        if scenario:
            truth = {name: problem.model.parameters[name] for name in self.parameters}
            given = {name for key in scenario.parameters for name in truth if name == key or name.startswith(f"{key}[")}
            scenario = replace(
                scenario, parameters={k: v for k, v in truth.items() if k not in given} | {**scenario.parameters}
            )
        variants = {name: self._settings(problem.model, item) for name, item in problem.variants.items()}
        settings = self._settings(problem.model, problem.settings)
        return replace(problem, model=model, settings=settings, variants=variants, scenario=scenario)

    def _settings(self, model: Model, given: Settings) -> Settings:
        """A parameter that is still estimated starts from its fit, with that std as its prior."""
        plan = Plan(model, given)
        settings = plan.settings
        sensors = self.noise["measurement_std"]
        scale = math.sqrt(given.dt / self.dt)
        process = {name: scale * std for name, std in self.noise["process_std"].items() if name in plan.names}
        changes: dict[str, Any] = {
            "guess": {name: value for name, value in settings.guess.items() if name not in self.parameters},
            "process_std": process or settings.process_std,
            "input_std": dict(self.noise["input_std"]) or settings.input_std,
            "measurement_std": dict(sensors),
        }
        if settings.measurement_weights is not None:
            ratios = plan.noise.output_std / [sensors[name] for name in model.output_names]
            weights = np.array(settings.measurement_weights) * np.outer(ratios, ratios)
            changes |= {"measurement_std": None, "measurement_weights": weights}
        if plan.prior.is_given:
            prior = zip(plan.names, plan.prior.std.tolist(), strict=False)
            changes["prior_std"] = {name: self.parameter_std.get(name, std) for name, std in prior}
        return replace(settings, **changes)


def write(path: PathLike, model: Model, fitted: Fitted, report: Mapping[str, Any]) -> None:
    """`model` has the fitted parameters."""
    parameters = {
        name: {"value": value, "std": fitted.parameter_std[name]} for name, value in fitted.parameters.items()
    }
    document = {
        "format": FORMAT,
        "version": VERSION,
        "parameters": parameters,
        "dt": fitted.dt,
        **fitted.noise,
        **report,
    }
    write_json(path, document | {"model": saved_file.model_names(model) | {"probes": saved_file.model_probes(model)}})


def load_fitted(path: PathLike, problem: Problem) -> Problem:
    """The problem, with the parameters and the noise of a fitted.json that was written for its model."""
    validation.instance("problem", problem, Problem, "a Problem, such as Problem(model, settings)")
    document = saved_file.read_json(path, FORMAT, VERSION, "a saved fit")
    try:
        values, std = ({name: item[key] for name, item in document["parameters"].items()} for key in ("value", "std"))
        noise = {kind: dict(document[kind]) for kind in ("measurement_std", "process_std", "input_std")}
        fitted = Fitted(values, std, noise, validation.positive("dt", document["dt"]))
        saved = document["model"]
        _refuse_another_model(Path(path), problem.model, fitted, saved)
        return fitted.applied(problem)
    except InputError as error:
        raise (
            error if str(error).startswith(str(path)) else InputError(f"{path} does not suit the problem: {error}")
        ) from None
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _refuse_another_model(path: Path, model: Model, fitted: Fitted, saved: Mapping[str, Any]) -> None:
    """The first values of the fitted parameters may differ, and the file's own may have been edited."""
    ours = saved_file.model_names(model)
    for name in ours["parameters"].keys() & fitted.parameters.keys() & saved["parameters"].keys():
        ours["parameters"][name] = saved["parameters"][name]
    for field, value in ours.items():
        if saved[field] != value:
            raise InputError(f"{path} was fitted with another model: {field} was {saved[field]}, and is now {value}")
    for part, values in saved_file.model_probes(model, ours["parameters"]).items():
        if not saved_file.probes_match(np.array(saved["probes"][part], dtype=float), values):
            raise InputError(f"{path} was fitted with another model: the equations of its {part} differ")
