"""Haseltine and Rawlings's (2005) gas-phase reactor, 2A -> B, where an EKF settles on a negative pressure."""

from dataclasses import replace

from casadi_mhe import Model, Problem, Scenario, Settings

model = Model(
    states=["PA", "PB"],
    parameters={"k": 0.16},
    dynamics=lambda x, u, p: {"PA": -2 * p.k * x.PA**2, "PB": p.k * x.PA**2},
    outputs=lambda x, u, p: {"P": x.PA + x.PB},
)

settings = Settings(
    dt=0.1,
    horizon=10,
    guess={"PA": 0.1, "PB": 4.5},
    prior_std=6.0,
    process_std=0.001,
    measurement_std=0.1,
    bounds={"PA": (0.0, None), "PB": (0.0, None)},
)

problem = Problem(
    model,
    settings,
    variants={"unbounded": replace(settings, bounds={})},
    scenario=Scenario(duration=10.0, initial={"PA": 3.0, "PB": 1.0}, process_std=0.001),
    description="Batch reactor: two partial pressures from their sum, with bounds",
)
