"""``gmmct video`` against ffmpeg's lut3d, and its memory as the clip grows."""

import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import psutil

import gmmct_torch as gmmct

from ..tables import Row
from ..timing import side_by_side
from .setting import Setting

_SHORT, _LONG = 20, 200  # frames


def video(setting: Setting) -> list[Row]:
    """A 1080p pan, in whole processes; the time for a frame is what a clip ten times as long adds"""
    if not shutil.which("ffmpeg"):
        return [{"job": "left out, as ffmpeg is not installed"}]
    picture, rows = setting.large(2.6 * 1920 * 1080 / 1e6, 2.6 * 16 / 9), []
    height = len(picture) // 2 * 2
    with tempfile.TemporaryDirectory() as name:
        folder, ffmpeg = Path(name), ["ffmpeg", "-v", "error", "-nostdin", "-y"]
        gmmct.write_image(folder / "wide.png", picture)
        gmmct.fit_look(picture, setting.example, match="grade").to_cube(folder / "a.cube")
        for count in (_SHORT, _LONG):
            pan = f"loop=-1:1,crop={height * 8 // 9 * 2}:{height}:n*{height / 100}:0,format=yuv420p"
            _run([*ffmpeg, "-i", "wide.png", "-vf", pan, "-frames", str(count), f"{count}.mp4"], folder)

        for preset in ("medium", "ultrafast"):
            ours = [sys.executable, "-m", "gmmct_torch", "video", "{}.mp4", f"--preset={preset}", "-o", "out.mp4"]
            encoder = ["-pix_fmt", "yuv420p", "-crf", "18", "-preset", preset, "out.mp4"]
            lines = {
                "ffmpeg lut3d": [*ffmpeg, "-i", "{}.mp4", "-vf", "lut3d=a.cube", *encoder],
                "--look": [*ours, "--look=a.cube"],
                "--follow": [*ours, "{}.mp4", "--follow"],
                "--paired": [*ours, "{}.mp4", "--paired"],
            }
            peaks: dict[str, int] = {}

            def run(key: str, line: list[str], peaks: dict[str, int] = peaks) -> None:
                peaks[key] = _run(line, folder)

            calls = {
                f"{job} {count}": partial(run, f"{job} {count}", [word.format(count) for word in line])
                for job, line in lines.items()
                for count in (_SHORT, _LONG)
            }
            calls[f"--follow {_SHORT}"]()  # compiles
            times = side_by_side(calls, min(setting.repeats, 3))
            costs = {job: (times[f"{job} {_LONG}"] - times[f"{job} {_SHORT}"]) / (_LONG - _SHORT) for job in lines}
            for job, cost in costs.items():
                memory = {f"MB for {count} frames": peaks[f"{job} {count}"] / 1e6 for count in (_SHORT, _LONG)}
                ratio = cost / costs["ffmpeg lut3d"]
                rows.append({"preset": preset, "job": job, "ms for a frame": 1e3 * cost, "ratio": ratio, **memory})
    return rows


def _run(line: list[str], folder: Path) -> int:
    """The process's largest resident size."""
    process, peak = psutil.Popen(line, cwd=folder, stderr=subprocess.DEVNULL), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, line)
    return peak
