"""A stirred tank in which A becomes B by way of a short-lived intermediate, and B pairs up at once: 2 B <-> D.

The intermediate lives for a millisecond, which makes the model stiff. The pairing is so fast that it is an algebraic
equilibrium. A photometer sees only the free B. Concentrations are in mol/L, and times in seconds.
"""

from typing import Any

from casadi_mhe import Model, Problem, Radau, Scenario, Settings


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    activation, decay = p.k * x.A, p.fast * x.intermediate
    return {
        "A": p.dilution * (u.feed - x.A) - activation,
        "intermediate": activation - decay - p.dilution * x.intermediate,
        "total": decay - p.dilution * x.total,  # of B, free or paired
    }


model = Model(
    states=["A", "intermediate", "total"],
    algebraics=["B", "D"],
    inputs=["feed"],
    parameters={"k": 0.05, "fast": 1000.0, "K": 4.0, "dilution": 0.05},
    dynamics=dynamics,
    equations=lambda x, u, p: [x.D - p.K * x.B**2, x.B + 2 * x.D - x.total],
    outputs=lambda x, u, p: {"absorbance": 3 * x.B},
)

settings = Settings(
    dt=1.0,
    horizon=10,
    integrator=Radau(tolerance=1e-5),
    guess={"A": 0.5, "total": 0.3, "B": 0.1},
    estimate=["k"],
    prior_std={"A": 0.2, "intermediate": 1e-4, "total": 0.2, "k": 0.03},
    process_std={"A": 0.002, "total": 0.001},
    measurement_std=0.005,
    bounds={"k": (0.0, None), "B": (0.0, None)},  # the equations have a negative solution too
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=200.0,
        initial={"A": 0.6, "intermediate": 0.0, "total": 0.2},
        parameters={"k": 0.08},
        inputs={"feed": lambda t: 1.5 if t % 80 < 40 else 0.5},
        process_std=settings.process_std,
    ),
    description="Stiff reactor: a rate constant, with an algebraic equilibrium",
)
