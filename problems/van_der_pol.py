"""The paper's first experiment: filters let a shorter buffer converge."""

from dataclasses import replace

from casadi_mhe import AdaptiveSampling, DirtyDerivative, LossyIntegrator, Model, Problem, Scenario, Settings

model = Model(
    states=["x1", "x2"],
    parameters={"mu": 0.9},
    dynamics=lambda x, u, p: {"x1": x.x2, "x2": -x.x1 + p.mu * (1 - x.x1**2) * x.x2},
    outputs=lambda x, u, p: {"y": x.x1},
)

# With no prior_std and no process_std, the cost is the paper's V_k.
standard = Settings(
    dt=0.05, horizon=7, stride=5, guess={"x1": 0.5, "x2": 0.3}, estimate=["mu"], measurement_std={"y": 0.01}
)
filtered = replace(standard, horizon=4, filters=[DirtyDerivative(0.1), LossyIntegrator(1.0)])
sampling = AdaptiveSampling()

problem = Problem(
    model,
    replace(standard, stride=1, horizon=11, prior_std={"x1": 1.0, "x2": 1.0, "mu": 0.5}, process_std={"x2": 1e-3}),
    variants={
        "standard": standard,
        "filtered": filtered,
        "adaptive": replace(standard, sampling=sampling),
        "filtered-adaptive": replace(filtered, sampling=sampling),
    },
    scenario=Scenario(duration=20.0, initial={"x1": 1.0, "x2": 1.0}, parameters={"mu": 0.5}),
    description="Van der Pol oscillator: velocity and damping from position",
)
