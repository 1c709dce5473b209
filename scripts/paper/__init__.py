"""The experiments of Oliva and Carnevale's paper."""
