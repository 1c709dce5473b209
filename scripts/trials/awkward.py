"""Small plants on which a linearisation at one point, or a fixed step, misleads."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from casadi_mhe import Model, Problem, Radau, Scenario, Settings


def friction(samples: int = 1500) -> Problem:
    """A mass creeps against Coulomb friction, whose rounded corner is as narrow as the speed's error bar."""
    model = Model(
        states=["q", "v"],
        inputs=["force"],
        dynamics=lambda x, u, p: {"q": x.v, "v": u.force - 0.2 * x.v - 0.2 * np.tanh(x.v / 0.02)},
        outputs=lambda x, u, p: {"q": x.q},
    )
    settings = Settings(
        dt=0.05, horizon=10, substeps=2, guess={"q": 0.0}, prior_std=0.05, process_std={"v": 0.01}, measurement_std=0.1
    )
    scenario = Scenario(duration=0.05 * samples, initial={"q": 0.0, "v": 0.0}, inputs={"force": 0.2})
    return Problem(model, settings, scenario=scenario)


def weak_rate() -> Problem:
    """Only noise drives this lag, and the sensor has more noise still. So its rate is barely observable."""
    model = Model(
        states=["level"],
        parameters={"rate": 1.0},
        discrete=True,
        dynamics=lambda x, u, p: {"level": x.level - 0.1 * p.rate * x.level},
        outputs=lambda x, u, p: {"level": x.level},
    )
    settings = Settings(
        dt=1.0,
        horizon=20,
        estimate=["rate"],
        guess={"level": 0.0},
        prior_std={"level": 0.2, "rate": 0.5},
        process_std={"level": 0.05},
        measurement_std=0.5,
    )
    return Problem(model, settings, scenario=Scenario(duration=2000, initial={"level": 0.1}, parameters={"rate": 1.3}))


def valve() -> Problem:
    """The guess of a valve's limit is above every command, where it has no effect."""
    model = Model(
        states=["flow"],
        inputs=["command"],
        parameters={"limit": 1.3},
        dynamics=lambda x, u, p: {"flow": np.clip(u.command, -p.limit, p.limit) - x.flow},
        outputs=lambda x, u, p: {"flow": x.flow},
    )
    settings = Settings(
        dt=0.1,
        horizon=10,
        estimate=["limit"],
        prior_std={"flow": 0.1, "limit": 0.3},
        process_std={"flow": 0.01},
        measurement_std=0.05,
    )
    inputs = {"command": lambda t: 1.2 * np.sin(t)}
    scenario = Scenario(duration=100.0, initial={"flow": 0.0}, parameters={"limit": 1.0}, inputs=inputs)
    return Problem(model, settings, scenario=scenario)


def saturating_gauge(is_sharp: bool) -> Problem:
    """A level wanders beyond the range of its gauge, which clips or levels off."""
    model = Model(
        states=["level"],
        discrete=True,
        dynamics=lambda x, u, p: {"level": 0.99 * x.level},
        outputs=lambda x, u, p: {"reading": np.clip(x.level, -1, 1) if is_sharp else np.tanh(1.5 * x.level)},
    )
    settings = Settings(dt=1.0, horizon=10, prior_std=0.5, process_std=0.15, measurement_std=0.02)
    return Problem(model, settings, scenario=Scenario(duration=600, initial={"level": 0.0}))


def cell(current: float, swing: float = 0.0) -> Problem:
    """A cell's resistance, from its voltage and a noisy current. A steady current says nothing of it."""
    model = Model(
        states=["charge"],
        inputs=["current"],
        parameters={"R": 0.08},
        dynamics=lambda x, u, p: {"charge": -u.current / 3600},
        outputs=lambda x, u, p: {"voltage": 3.2 + x.charge - p.R * u.current},
    )
    settings = Settings(
        dt=1.0,
        horizon=10,
        estimate=["R"],
        guess={"charge": 0.6},
        prior_std={"charge": 0.1, "R": 0.026},
        input_std={"current": 0.05},
        measurement_std=0.005,
    )
    inputs = {"current": lambda t: current + swing * np.sin(t / 30)}
    scenario = Scenario(duration=1000, initial={"charge": 0.65}, parameters={"R": 0.1}, inputs=inputs)
    return Problem(model, settings, scenario=scenario)


def heater(power: float, swing: float = 0.0) -> Problem:
    """The same in the dynamics: a heater's gain, with its power read by a noisy meter."""
    model = Model(
        states=["rise"],
        inputs=["power"],
        parameters={"gain": 2.0},
        dynamics=lambda x, u, p: {"rise": p.gain * u.power - 0.2 * x.rise},
        outputs=lambda x, u, p: {"rise": x.rise},
    )
    settings = Settings(
        dt=1.0,
        horizon=10,
        estimate=["gain"],
        prior_std={"rise": 1.0, "gain": 0.6},
        input_std={"power": 0.1},
        process_std={"rise": 0.02},
        measurement_std=0.05,
    )
    inputs = {"power": lambda t: power + swing * np.sin(t / 30)}
    scenario = Scenario(duration=1000, initial={"rise": 0.0}, parameters={"gain": 2.4}, inputs=inputs)
    return Problem(model, settings, scenario=scenario)


def thermometer(step: float) -> Problem:
    """It follows a bath whose temperature is read with noise. Only steps of that say anything of its time constant."""
    model = Model(
        states=["tip"],
        inputs=["bath"],
        parameters={"tau": 5.0},
        dynamics=lambda x, u, p: {"tip": (u.bath - x.tip) / p.tau},
        outputs=lambda x, u, p: {"tip": x.tip},
    )
    settings = Settings(
        dt=1.0,
        horizon=10,
        estimate=["tau"],
        guess={"tip": 0.0},
        prior_std={"tip": 0.1, "tau": 1.0},
        input_std={"bath": 0.1},
        process_std={"tip": 0.02},
        measurement_std=0.05,
    )
    inputs = {"bath": lambda t: step * (t % 400 >= 200)}
    scenario = Scenario(duration=1000, initial={"tip": 0.0}, parameters={"tau": 4.5}, inputs=inputs)
    return Problem(model, settings, scenario=scenario)


def noise_driven(stiffness: float, sensor_std: float) -> Problem:
    """A linear mass that only noise moves."""
    model = Model(
        states=["q", "v"],
        parameters={"stiffness": stiffness},
        dynamics=lambda x, u, p: {"q": x.v, "v": -p.stiffness * x.q - (0.1 + 0.2 * p.stiffness) * x.v},
        outputs=lambda x, u, p: {"q": x.q},
    )
    settings = Settings(dt=0.1, horizon=10, prior_std=0.3, process_std={"v": 0.02}, measurement_std=sensor_std)
    return Problem(model, settings, scenario=Scenario(duration=100.0, initial={"q": 0.0, "v": 0.0}))


def sliding_friction() -> Problem:
    """The mass goes back and forth, and the friction coefficient is unknown."""
    creeping = friction()
    model = replace(
        creeping.model,
        parameters={"coulomb": 0.25},
        dynamics=lambda x, u, p: {"q": x.v, "v": u.force - 0.2 * x.v - p.coulomb * np.tanh(x.v / 0.02)},
    )
    assert creeping.scenario is not None
    inputs = {"force": lambda t: 0.3 * np.sin(0.5 * t)}
    scenario = replace(creeping.scenario, inputs=inputs, parameters={"coulomb": 0.2})
    return Problem(model, replace(creeping.settings, estimate=["coulomb"]), scenario=scenario)


def dosing(integrator: Radau | None = None) -> Problem:
    """A drug is infused for a twentieth of a sample, at times that fall between the integrator's points."""
    model = Model(
        states=["amount"],
        parameters={"clearance": 0.12},
        dynamics=lambda x, u, p, t: {"amount": np.where((t + 5.1) % 7.3 < 0.05, 200, 0) - p.clearance * x.amount},
        outputs=lambda x, u, p: {"assay": x.amount},
    )
    settings = Settings(
        dt=1.0,
        horizon=8,
        estimate=["clearance"],
        guess={"amount": 1.0},
        prior_std={"amount": 0.3, "clearance": 0.03},
        process_std={"amount": 0.02},
        measurement_std=0.3,
        integrator=integrator,
    )
    scenario = Scenario(duration=150, initial={"amount": 1.2}, parameters={"clearance": 0.1})
    return Problem(model, settings, scenario=scenario)


def kinetic_energy() -> Problem:
    """It is derived from a speed that stays within its error bars of zero."""
    model = Model(
        states=["speed"],
        discrete=True,
        dynamics=lambda x, u, p: {"speed": 0.9 * x.speed},
        outputs=lambda x, u, p: {"speed": x.speed},
        derived=lambda x, u, p: {"energy": x.speed**2},
    )
    settings = Settings(dt=1.0, horizon=10, guess={"speed": 0.0}, prior_std=0.2, process_std=0.1, measurement_std=0.3)
    return Problem(model, settings, scenario=Scenario(duration=500, initial={"speed": 0.1}))
