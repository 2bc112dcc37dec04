"""Recolor one photograph in each of the four ways: the paper's, the same made coherent, and the two other matches."""

from importlib.resources import files

import matplotlib.pyplot as plt
from skimage import data

import gmmct_torch as gmmct

source = gmmct.read_image(str(files(gmmct) / "cli/photographs/pagoda.jpg"))  # Or a photograph of your own.
example = data.rocket()

pictures = {
    "source": source,
    'match="nearest", the paper': gmmct.transfer(source, example),
    'match="grade"': gmmct.transfer(source, example, match="grade"),
    "example": example,
    "the paper with coherent=True": gmmct.transfer(source, example, coherent=True),
    'match="distribution"': gmmct.transfer(source, example, match="distribution"),
}

figure, grid = plt.subplots(2, 3, figsize=(15, 7.3), layout="constrained")
for axes, (title, picture) in zip(grid.flat, pictures.items(), strict=True):
    axes.imshow(picture)
    axes.set_title(title, fontsize=15)
    axes.axis("off")

figure.savefig("matches_side_by_side.jpg", pil_kwargs={"quality": 90})
print("Wrote matches_side_by_side.jpg")
