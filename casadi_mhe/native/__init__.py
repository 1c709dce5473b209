"""The native engine: hand-written C99 in `c/`, around kernels that CasADi generates."""
