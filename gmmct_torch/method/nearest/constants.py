"""Fix the numbers that this match's files and the NumPy reference share. Distances are in scaled Lab."""

BARELY_VISIBLE = 2.0
"""A chroma of less than this passes for gray, and ``coherent=True`` may stray so far from the example's hues."""

NEAR = 6.0
"""A picture has a color if one of its pixels lies within this distance of it."""

RARE_SHARE = 4
"""An example gets one rare color for so many colors of its palette."""
RARE_SEARCH = 1 << 20
"""Rare colors are looked for in at most so many pixels."""
RARE_GRID = 32
"""RGB is cut into so many boxes along each channel, and the first pixel in each box is a candidate."""
RARE_CANDIDATES = 4096
"""At most so many candidates are kept."""
RARE_SHUFFLE = 20251
"""The boxes' numbers are multiplied by this odd factor, so that those which are kept spread over all colors."""
RARE_ROUNDS = 4
"""The rare colors are picked in so many rounds, since picking one at a time would be slow on a GPU."""
RARE_SHORTLIST = 512
"""Each round picks among so many of the candidates that lie farthest from the palette."""

RARE_SAMPLES = 2048
"""So many pixels of a source tell whether a color is rare there too."""
CAPTURE_REACH = 2
"""A rare color captures a pixel if it lies within so many times the distance of the pixel's nearest common color."""
MOST_CAPTURED = 16
"""A rare color takes part only if it captures at most so many of the samples."""
FAR_AWAY = 2000.0
"""A rare color that takes no part gets this value in every channel, so that no pixel has it as a neighbor."""
