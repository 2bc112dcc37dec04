"""Recolor by ``match="nearest"``: the method of the paper, whose EM starts from the source's own colors.

``exact.py`` runs it on every pixel, and ``quick.py`` on the nodes of a LUT. ``coherence.py`` mends the result of
either for ``coherent=True``. ``fitted_mixture.py`` is what ``functional.mixture`` returns.
"""
