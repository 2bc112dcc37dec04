"""Speed and memory: the reference and every backend on every device, side by side in one run."""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage.color import rgb2lab

from . import fresh, report
from .sections import cuda_counts, kernel_counts, limit, matches, sizes, start_up, switches, training, video
from .sections.setting import Setting
from .stages import stage_seconds
from .tables import Row
from .timing import all_runners, side_by_side, timed


def whole_calls(setting: Setting) -> list[Row]:
    """The whole warm call on each pair"""
    rows = []
    for runner in all_runners():
        runner.transfer(runner.place(setting.pairs[0].source[:32]), runner.place(setting.pairs[0].example))
    for pair in setting.pairs:
        for runner in all_runners():
            call = partial(runner.transfer, runner.place(pair.source), runner.place(pair.example))
            seconds, result = timed(call)
            if seconds < 2:  # A longer call averages out the machine's moods by itself.
                seconds = side_by_side({"": call}, setting.repeats)[""]
            lab = rgb2lab(runner.fetch(result))
            if runner.backend == "reference":
                expected, baseline = lab, seconds
            errors = np.linalg.norm(lab - expected, axis=2)
            figures = {"seconds": seconds, "speed-up": baseline / seconds, "mean Delta E": float(errors.mean())}
            rows.append(
                {"pair": pair.name, "runner": str(runner), **figures, "within 1 (%)": 100 * float((errors <= 1).mean())}
            )
    return rows


def summarize(rows: list[Row]) -> list[Row]:
    summary = []
    for runner in dict.fromkeys(row["runner"] for row in rows):
        column = {key: [row[key] for row in rows if row["runner"] == runner] for key in rows[0]}
        summary.append(
            {
                "runner": runner,
                "median seconds": statistics.median(column["seconds"]),
                "median speed-up": statistics.median(column["speed-up"]),
                "least speed-up": min(column["speed-up"]),
                "worst mean Delta E": max(column["mean Delta E"]),
                "least within 1 (%)": f"{min(column['within 1 (%)']):.3f}",
            }
        )
    return summary


def by_stage(setting: Setting) -> list[Row]:
    """Seconds by stage, the first call in a new process, and its peak memory, on the first pair"""
    pair, rows = setting.pairs[0], []
    for runner in all_runners():
        if runner.backend != "reference":
            runner.transfer(runner.place(pair.source[:32]), runner.place(pair.example))
        rows.append(
            {"runner": str(runner), **stage_seconds(runner, pair), **fresh.measure(runner, pair.source, pair.example)}
        )
    return rows


SECTIONS: dict[str, Callable[[Setting], list[Row]]] = {
    "pairs": whole_calls,
    "stages": by_stage,
    "distribution": matches.distribution_cost,
    "threads": sizes.threads,
    "scaling": sizes.scaling,
    "memory": sizes.memory,
    "batch": matches.small_images,
    "augment": training.augmentation,
    "worker": training.worker,
    "gradients": training.gradients,
    "inexact": training.inexact,
    "looks": matches.looks,
    "grade": matches.grade_against_mkl,
    "regions": matches.regions,
    "search": switches.searches,
    "semantic": switches.semantic,
    "local": switches.local,
    "video": video.video,
    "command": start_up.command,
    "first": start_up.first_command,
    "counts": cuda_counts.counts,
    "kernels": kernel_counts.counts,
    "limit": limit.share_of_limit,
    "vectors": start_up.instruction_sets,
}


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    for runner in dict.fromkeys(row["runner"] for row in rows):
        axes.plot(
            *zip(*[(row["pair"], row["seconds"]) for row in rows if row["runner"] == runner], strict=True),
            "o",
            label=runner,
        )
    axes.set(yscale="log", xlabel="pair", ylabel="seconds for a whole warm call")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=130)


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to run")
    flags.add_argument("--repeats", type=int, default=5, help="timings whose median is taken")
    flags.add_argument("--scale", type=float, default=1.0, help="a factor on the pixels of the large images")
    arguments = flags.parse_args()
    setting, tables = Setting(report.start(flags, arguments), arguments.repeats, arguments.scale), {}
    for name in arguments.only:
        tables[name] = SECTIONS[name](setting)
        report.print_table(SECTIONS[name].__doc__ or name, tables[name])
        if name == "pairs":
            tables["summary"] = summarize(tables[name])
            report.print_table("Over all pairs", tables["summary"])
            plot(tables[name], arguments.output / "speed.png")
        report.write_json(arguments.output / "speed.json", tables)
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
