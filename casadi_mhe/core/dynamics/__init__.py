"""The model as CasADi functions: its equations, its integrators, its inputs and its constraints."""
