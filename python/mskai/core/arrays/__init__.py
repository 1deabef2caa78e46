"""Array manifold models: the response of the channels to a plane wave from each direction.

An array is defined by its element positions; "line" and "ring" are shorthands for the ULA and the UCA. `factory`
selects the `ArrayModel` subclass, and code outside this package uses only the `ArrayModel` interface.
"""
