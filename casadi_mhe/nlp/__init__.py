"""The reference engine: each window is a symbolic NLP. It needs no compiler. native/c/ is its twin, file by file."""
