"""Generators of test problems: tomography, and the sets that the methods were published with."""
