"""The reference engine: each window is a symbolic NLP. It needs no compiler."""
