"""The speed benchmark's sections. Each is a function of a ``Setting``, whose docstring is its table's title."""
