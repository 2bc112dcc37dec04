import pickle

import numpy as np
import PyOpenColorIO as ocio
import pytest

from gmmct_torch import Look


def rows(count, seed=0):
    return "".join(
        "{:.6f} {:.6f} {:.6f}\n".format(*row) for row in np.random.default_rng(seed).uniform(0, 1, (count, 3))
    )


CUBES = {
    "3D": 'TITLE "a look"\n# a comment\nLUT_3D_SIZE 5\n\n' + rows(125),
    "3D with a domain": "LUT_3D_SIZE 4\nDOMAIN_MIN -0.1 0.0 0.2\nDOMAIN_MAX 1.5 0.8 1.0\n" + rows(64),
    "1D": "LUT_1D_SIZE 7\n" + rows(7),
    "1D with a domain": "DOMAIN_MIN 0.1 0.1 0\nDOMAIN_MAX 2 1 0.5\nLUT_1D_SIZE 6\n" + rows(6),
    "Resolve": "LUT_3D_SIZE 3\nLUT_3D_INPUT_RANGE 0.0 2.0\n" + rows(27),
    "Resolve with a shaper": "LUT_1D_SIZE 4\nLUT_1D_INPUT_RANGE 0 1.25\nLUT_3D_SIZE 3\nLUT_3D_INPUT_RANGE 0 0.8\n"
    + rows(31),
}
COLORS = np.random.default_rng(1).uniform(0, 1, (20, 30, 3)).astype(np.float32)


def by_opencolorio(path):
    ocio.ClearAllCaches()
    transform, result = ocio.FileTransform(str(path), interpolation=ocio.INTERP_LINEAR), COLORS.copy()
    ocio.Config.CreateRaw().getProcessor(transform).getOptimizedCPUProcessor(ocio.OPTIMIZATION_NONE).applyRGB(result)
    return result.clip(0, 1)


@pytest.mark.parametrize("kind", CUBES)
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_cube_does_what_opencolorio_does_and_survives_storing(kind, backend, tmp_path):
    (tmp_path / "a.cube").write_text(CUBES[kind])
    look, expected = Look.load(tmp_path / "a.cube"), by_opencolorio(tmp_path / "a.cube")
    look.save(tmp_path / "b.look")
    look.to_cube(tmp_path / "b.cube")
    for each in (
        look,
        Look.load(tmp_path / "b.look"),
        Look.load(tmp_path / "b.cube"),
        pickle.loads(pickle.dumps(look)),
    ):
        assert np.abs(each(COLORS, backend=backend) - expected).max() < 1e-3
    assert np.abs(by_opencolorio(tmp_path / "b.cube") - expected).max() < 1e-3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", "  # note\n\n"])
def test_any_editor_may_have_saved_it(encoding, line_end, tmp_path):
    (tmp_path / "a.cube").write_text(CUBES["3D"])
    text = "# © café\nLUT_IN_VIDEO_RANGE\n" + CUBES["3D"].replace(" ", "\t").rstrip()
    (tmp_path / "B.CUBE").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert Look.load(tmp_path / "B.CUBE").table.equal(Look.load(tmp_path / "a.cube").table)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("LUT_3D_SIZE 2\n" + rows(7), "calls for 8 rows, but it has 7"),
        ("LUT_3D_SIZE 2\n" + rows(9), "calls for 8 rows, but it has more"),
        ("LUT_3D_SIZE 2\n", "calls for 8 rows, but it has 0"),
        ("LUT_3D_SIZE 4000\n", "LUT_3D_SIZE .* limit of 129"),
        ("LUT_1D_SIZE 70000\n", "LUT_1D_SIZE .* limit of 65536"),
        (rows(8), "neither LUT_3D_SIZE"),
        ("LUT_1D_SIZE 2\n0 0 0\nnan 1 1\n", "finite"),
        ("LUT_1D_SIZE 2\n0 0 0\n1,0 1,0 1,0\n", "three numbers"),
        ("LUT_1D_SIZE 2\nDOMAIN_MAX 0 1 1\n" + rows(2), "DOMAIN_MIN must lie below"),
    ],
)
def test_a_bad_cube_is_refused_by_name(text, cause, tmp_path):
    (tmp_path / "a.cube").write_text(text)
    with pytest.raises(ValueError, match=cause):
        Look.load(tmp_path / "a.cube")


def test_a_curve_is_clipped_after_it_is_interpolated(tmp_path):
    (tmp_path / "a.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n2 2 2\n")
    result = Look.load(tmp_path / "a.cube")(np.float32([[[0.25, 0.5, 0.75]]]))
    assert result.ravel().tolist() == pytest.approx([0.5, 1, 1], abs=1e-5)
