"""What each agent decides, as pure functions of its own numbers.

The SimPy processes call them as they are, and the compiled engine compiles them. So they keep to
what Numba understands: arithmetic, `math`, loops, and the fields of the state that they are given.
"""
