"""What has to be solved for: Radau's steps and algebraic states. It is all CasADi, which both engines can run."""
