"""This match's fixed numbers, shared with the reference. docs/method.md explains each."""

NEAR = 6.0
"""A picture has a color if one of its pixels lies within this distance."""
RARE_SHARE = 4
"""One rare color for this many of the palette."""
RARE_SEARCH = 1 << 20
"""The most pixels in which rare colors are looked for."""
RARE_GRID, RARE_CANDIDATES, RARE_SHUFFLE = 32, 4096, 20251
"""The candidates are the first pixels in the occupied boxes of an RGB grid, whose order the odd factor shuffles."""
RARE_ROUNDS, RARE_SHORTLIST = 4, 512
"""They are picked in so many rounds, each from so many of the farthest, since one at a time would be slow on a GPU."""
RARE_SAMPLES, MOST_CAPTURED, CAPTURE_REACH = 2048, 16, 2
"""A rare color takes part if it captures at most so many of so many source colors: those for which it is within
so many times the distance of the nearest common color."""
FAR_AWAY = 2000.0
"""Where a rare color that takes no part is put."""
