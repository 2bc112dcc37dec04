"""``gmmct video``."""

import contextlib
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from ..config import Config
from . import options, paths
from .messages import say, say_notes, showing_notes, shows_progress
from .options import PATH

_PRESETS = "ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow"


@click.command()
@click.argument("clip", type=PATH)
@click.argument("example", type=PATH, required=False)
@options.output_option("The result: .mp4, .mov, .mkv, .webm, or a numbered sequence such as frame%04d.png.")
@click.option("--look", type=PATH, help="Apply this look or .cube file, in place of a transfer to EXAMPLE.")
@click.option("--follow", is_flag=True, help="Change the LUT from frame to frame, to undo drift.")
@click.option("--paired", is_flag=True, help="EXAMPLE is the original clip: match each frame to the one at its time.")
@click.option("--source-mask", type=PATH, help="A picture, or a clip, that is white where to recolor.")
@click.option("--sdr", is_flag=True, help="Write BT.709; HDR is tone-mapped.  [default: the clip's own space]")
@click.option("--fps", type=click.FloatRange(0.01, 1000), help="The frame rate of numbered sequences.  [default: 25]")
@click.option("--crf", type=click.IntRange(0, 51), help="The quality; lower is better.  [default: 18; for VP9 22]")
@click.option("--preset", type=click.Choice(_PRESETS), help="The speed of H.264 and HEVC.  [default: medium]")
@options.method_options_for("grade")
@options.run_options
@options.overwrite_option
def video(clip: Path, example: Path | None, output: Path, look: Path | None, **flags: Any) -> None:
    """Recolor CLIP in the colors of EXAMPLE, which is a picture, a clip's first frame, or with --paired a clip."""
    config = options.config_from(flags, match="grade")
    if (example is None) == (look is None):
        raise ValueError("give either an EXAMPLE or --look")
    changes_fit = flags["follow"] or flags["paired"] or flags["example_mask"]
    if look and (changes_fit or config != Config(match="grade", strength=config.strength)):
        raise ValueError("a look is fixed when it is fitted; with --look, only --strength can change it")

    from ..files.video import sequences, writing
    from ..files.video.reading import open_clip
    from .video_job import VideoJob

    writing.check_name(output)
    inputs = [clip, example, look, flags["source_mask"], flags["example_mask"], flags["config"]]
    paths.check_outputs(
        sequences.files_of(output),
        [file for path in inputs if path for file in sequences.files_of(path)],
        flags["overwrite"],
    )
    settings = writing.Settings(flags["crf"], flags["preset"], flags["sdr"])
    with open_clip(clip, flags["fps"]) as opened:
        losses = writing.rehearse(output, opened, settings)

    with contextlib.ExitStack() as stack:
        job = VideoJob(stack.enter_context(open_clip(clip, flags["fps"])), flags, stack)
        recolor = job.with_example(example, config) if example else job.with_look(look, config.strength)
        with writing.writing(output, job.clip, settings) as writer, showing_notes(once=True):
            say_notes(output, [*writer.notes, *losses])
            already_said = len(writer.notes)
            with tqdm(total=job.clip.length, unit="frame", disable=not shows_progress(flags["quiet"])) as bar:
                job.run(recolor, writer, bar.update)
        say_notes(clip, job.clip.notes)
        say_notes(output, writer.notes[already_said:])
        for note in job.closing_notes():
            say(f"note: {note}")
