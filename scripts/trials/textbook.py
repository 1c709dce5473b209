"""Textbook plants from many fields. Each true value lies within about one prior std of its guess."""

from __future__ import annotations

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings


def square_wave(period: float, low: float, high: float) -> Any:
    return lambda t: high if (t + 1e-9) % period < period / 2 else low


def epidemic() -> Problem:
    """An SIRS epidemic, in shares of the population. The contact rate follows from the reported new cases."""
    model = Model(
        states=["susceptible", "infected"],
        parameters={"contact": 0.35},
        dynamics=lambda x, u, p: {
            "susceptible": 0.01 * (1 - x.susceptible - x.infected) - p.contact * x.susceptible * x.infected,
            "infected": (p.contact * x.susceptible - 0.1) * x.infected,
        },
        outputs=lambda x, u, p: {"cases": p.contact * x.susceptible * x.infected},
    )
    settings = Settings(
        dt=1.0,
        horizon=14,
        estimate=["contact"],
        guess={"susceptible": 0.95, "infected": 0.015},
        prior_std={"susceptible": 0.03, "infected": 0.005, "contact": 0.08},
        process_std={"susceptible": 1e-3, "infected": 2e-4},
        measurement_std=5e-4,
    )
    initial = {"susceptible": 0.97, "infected": 0.012}
    return Problem(model, settings, scenario=Scenario(duration=300.0, initial=initial, parameters={"contact": 0.3}))


def predators() -> Problem:
    """Lotka and Volterra's model with a carrying capacity. Only the prey are counted."""
    model = Model(
        states=["prey", "predators"],
        parameters={"death": 0.9},
        dynamics=lambda x, u, p: {
            "prey": x.prey * (1 - 0.03 * x.prey - 0.5 * x.predators),
            "predators": x.predators * (0.25 * x.prey - p.death),
        },
        outputs=lambda x, u, p: {"count": x.prey},
    )
    settings = Settings(
        dt=0.2,
        horizon=10,
        estimate=["death"],
        guess={"prey": 5.0, "predators": 1.3},
        prior_std={"prey": 1.0, "predators": 0.5, "death": 0.2},
        process_std={"prey": 0.04, "predators": 0.02},
        measurement_std=0.3,
    )
    initial = {"prey": 5.5, "predators": 1.0}
    return Problem(model, settings, scenario=Scenario(duration=100.0, initial=initial, parameters={"death": 0.75}))


def chemostat() -> Problem:
    """Monod growth. The substrate and the greatest growth rate follow from the turbidity."""

    def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
        growth = p.most * x.substrate / (0.5 + x.substrate) * x.cells
        return {"cells": growth - u.dilution * x.cells, "substrate": u.dilution * (5 - x.substrate) - 2 * growth}

    model = Model(
        states=["cells", "substrate"],
        inputs=["dilution"],
        parameters={"most": 0.45},
        dynamics=dynamics,
        outputs=lambda x, u, p: {"turbidity": x.cells},
    )
    settings = Settings(
        dt=0.25,
        horizon=10,
        substeps=2,
        estimate=["most"],
        guess={"cells": 0.6, "substrate": 3.0},
        prior_std={"cells": 0.3, "substrate": 1.0, "most": 0.1},
        process_std={"cells": 0.005, "substrate": 0.01},
        measurement_std=0.03,
        bounds={"substrate": (0.0, None)},
    )
    scenario = Scenario(
        duration=100.0,
        initial={"cells": 0.5, "substrate": 3.6},
        parameters={"most": 0.5},
        inputs={"dilution": square_wave(30.0, 0.4, 0.2)},
    )
    return Problem(model, settings, scenario=scenario)


def generator() -> Problem:
    """The swing equation of a machine on an infinite bus. Its inertia follows from the electrical power."""
    model = Model(
        states=["angle", "slip"],
        inputs=["turbine"],
        parameters={"inertia": 0.025},
        dynamics=lambda x, u, p: {
            "angle": x.slip,
            "slip": (u.turbine - 1.6 * np.sin(x.angle) - 0.02 * x.slip) / p.inertia,
        },
        outputs=lambda x, u, p: {"power": 1.6 * np.sin(x.angle)},
    )
    settings = Settings(
        dt=0.02,
        horizon=10,
        estimate=["inertia"],
        guess={"angle": 0.5},
        prior_std={"angle": 0.2, "slip": 1.0, "inertia": 0.005},
        process_std={"slip": 0.02},
        measurement_std=0.03,
    )
    scenario = Scenario(
        duration=10.0,
        initial={"angle": 0.4, "slip": 0.5},
        parameters={"inertia": 0.028},
        inputs={"turbine": square_wave(5.0, 0.7, 1.0)},
    )
    return Problem(model, settings, scenario=scenario)


def motor() -> Problem:
    """A permanent-magnet motor with no encoder: its angle and speed follow from the two phase currents."""
    model = Model(
        states=["ia", "ib", "speed", "angle"],
        inputs=["ua", "ub"],
        dynamics=lambda x, u, p: {
            "ia": (u.ua - 2 * x.ia + 0.1 * x.speed * np.sin(x.angle)) / 0.003,
            "ib": (u.ub - 2 * x.ib - 0.1 * x.speed * np.cos(x.angle)) / 0.003,
            "speed": 75 * (x.ib * np.cos(x.angle) - x.ia * np.sin(x.angle)) - 0.5 * x.speed,
            "angle": x.speed,
        },
        outputs=lambda x, u, p: {"ia": x.ia, "ib": x.ib},
    )
    settings = Settings(
        dt=0.002,
        horizon=10,
        substeps=3,
        prior_std={"ia": 0.3, "ib": 0.3, "speed": 1.0, "angle": 0.3},
        process_std={"ia": 0.002, "ib": 0.002, "speed": 0.02},
        measurement_std=0.05,
    )
    scenario = Scenario(
        duration=1.5,
        initial={"ia": 0.0, "ib": 0.0, "speed": 0.5, "angle": 0.2},
        inputs={"ua": lambda t: 2 * np.sin(2 * np.pi * t), "ub": lambda t: 2 * np.cos(2 * np.pi * t)},
    )
    return Problem(model, settings, scenario=scenario)


def reentry() -> Problem:
    """A body falls into thickening air, and a radar to one side has its range. Lengths are in km."""
    model = Model(
        states=["height", "speed"],
        parameters={"drag": 2.5},
        dynamics=lambda x, u, p: {"height": -x.speed, "speed": 0.0098 - p.drag * np.exp(-x.height / 6.1) * x.speed**2},
        outputs=lambda x, u, p: {"range": np.sqrt(30**2 + (x.height - 30) ** 2)},
    )
    settings = Settings(
        dt=0.25,
        horizon=20,
        substeps=2,
        estimate=["drag"],
        guess={"height": 91.0, "speed": 6.0},
        prior_std={"height": 0.5, "speed": 0.3, "drag": 1.0},
        process_std={"speed": 1e-3},
        measurement_std=0.03,
    )
    initial = {"height": 91.4, "speed": 6.1}
    return Problem(model, settings, scenario=Scenario(duration=40.0, initial=initial, parameters={"drag": 3.3}))


def building() -> Problem:
    """A room and its walls, with the time in hours. The heat loss follows from one thermometer."""
    model = Model(
        states=["air", "wall"],
        inputs=["heater", "outside"],
        parameters={"loss": 0.06},
        dynamics=lambda x, u, p: {
            "air": 0.8 * (x.wall - x.air) + u.heater,
            "wall": 0.1 * (x.air - x.wall) + p.loss * (u.outside - x.wall),
        },
        outputs=lambda x, u, p: {"air": x.air},
    )
    settings = Settings(
        dt=0.25,
        horizon=12,
        estimate=["loss"],
        guess={"wall": 16.0},
        prior_std={"air": 1.0, "wall": 3.0, "loss": 0.03},
        process_std={"air": 0.05, "wall": 0.02},
        measurement_std=0.1,
    )
    scenario = Scenario(
        duration=120.0,
        initial={"air": 19.0, "wall": 14.0},
        parameters={"loss": 0.04},
        inputs={"heater": square_wave(24.0, 1.0, 5.0), "outside": lambda t: 5 + 4 * np.sin(2 * np.pi * t / 24)},
    )
    return Problem(model, settings, scenario=scenario)


def neuron() -> Problem:
    """FitzHugh and Nagumo's spiking neuron. The recovery variable and the drive follow from the voltage."""
    model = Model(
        states=["voltage", "recovery"],
        parameters={"drive": 0.4},
        dynamics=lambda x, u, p: {
            "voltage": x.voltage - x.voltage**3 / 3 - x.recovery + p.drive,
            "recovery": 0.08 * (x.voltage + 0.7 - 0.8 * x.recovery),
        },
        outputs=lambda x, u, p: {"electrode": x.voltage},
    )
    settings = Settings(
        dt=0.5,
        horizon=10,
        substeps=2,
        estimate=["drive"],
        guess={"voltage": -0.7},
        prior_std={"voltage": 0.5, "recovery": 0.5, "drive": 0.2},
        process_std={"voltage": 0.05, "recovery": 0.005},
        measurement_std=0.2,
    )
    initial = {"voltage": -1.0, "recovery": 0.3}
    return Problem(model, settings, scenario=Scenario(duration=300.0, initial=initial, parameters={"drive": 0.5}))


def glucose() -> Problem:
    """Bergman's minimal model, with the time in minutes. The insulin sensitivity follows from a glucose monitor."""
    model = Model(
        states=["glucose", "action"],
        inputs=["insulin", "meal"],
        parameters={"sensitivity": 4e-4},
        dynamics=lambda x, u, p: {
            "glucose": 0.015 * (100 - x.glucose) - x.action * x.glucose + u.meal,
            "action": 0.03 * (p.sensitivity * u.insulin - x.action),
        },
        outputs=lambda x, u, p: {"monitor": x.glucose},
    )
    settings = Settings(
        dt=5.0,
        horizon=12,
        estimate=["sensitivity"],
        guess={"glucose": 110.0},
        prior_std={"glucose": 20.0, "action": 0.003, "sensitivity": 2e-4},
        process_std={"glucose": 1.0, "action": 2e-4},
        measurement_std=6.0,
    )
    scenario = Scenario(
        duration=2880.0,
        initial={"glucose": 100.0, "action": 0.0},
        parameters={"sensitivity": 5.5e-4},
        inputs={"meal": lambda t: 3.0 * (t % 360 < 40), "insulin": lambda t: 40.0 * (20 <= t % 360 < 100)},
    )
    return Problem(model, settings, scenario=scenario)


def ship() -> Problem:
    """Norrbin's steering model, with a cubic in the rate of turn. The rudder's gain follows from the compass."""
    model = Model(
        states=["heading", "turn"],
        inputs=["rudder"],
        parameters={"gain": 0.15},
        dynamics=lambda x, u, p: {"heading": x.turn, "turn": (p.gain * u.rudder - x.turn - 400 * x.turn**3) / 20},
        outputs=lambda x, u, p: {"compass": x.heading},
    )
    settings = Settings(
        dt=1.0,
        horizon=10,
        estimate=["gain"],
        prior_std={"heading": 0.2, "turn": 0.02, "gain": 0.06},
        process_std={"turn": 1e-3},
        measurement_std=0.01,
    )
    scenario = Scenario(
        duration=600.0,
        initial={"heading": 0.1, "turn": 0.01},
        parameters={"gain": 0.2},
        inputs={"rudder": square_wave(120.0, -0.3, 0.3)},
    )
    return Problem(model, settings, scenario=scenario)


def convection(samples: int = 2000) -> Problem:
    """Lorenz's chaotic convection under much noise, with the Rayleigh number unknown."""
    model = Model(
        states=["a", "b", "c"],
        parameters={"rho": 27.0},
        dynamics=lambda x, u, p: [10 * (x.b - x.a), x.a * (p.rho - x.c) - x.b, x.a * x.b - 8 / 3 * x.c],
        outputs=lambda x, u, p: {"a": x.a},
    )
    start = {"a": 1.0, "b": 1.0, "c": 20.0}
    settings = Settings(
        dt=0.02,
        horizon=10,
        substeps=2,
        estimate=["rho"],
        guess=start,
        prior_std=1.0,
        process_std=0.5,
        measurement_std=2.0,
    )
    return Problem(model, settings, scenario=Scenario(duration=0.02 * samples, initial=start, parameters={"rho": 28.0}))


def buckled_beam(samples: int = 2000) -> Problem:
    """Duffing's forced oscillator with two wells, and the cubic stiffness unknown."""
    model = Model(
        states=["q", "v"],
        inputs=["force"],
        parameters={"cubic": 1.05},
        dynamics=lambda x, u, p: {"q": x.v, "v": u.force + x.q - p.cubic * x.q**3 - 0.25 * x.v},
        outputs=lambda x, u, p: {"q": x.q},
    )
    start = {"q": 1.0, "v": 0.5}
    settings = Settings(
        dt=0.1, horizon=10, estimate=["cubic"], guess=start, prior_std=0.1, process_std={"v": 0.05}, measurement_std=0.2
    )
    inputs = {"force": lambda t: 0.3 * np.cos(t)}
    scenario = Scenario(duration=0.1 * samples, initial=start, parameters={"cubic": 1.0}, inputs=inputs)
    return Problem(model, settings, scenario=scenario)
