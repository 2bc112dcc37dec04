"""The other matches, and looks, against the paper and the peers."""

import statistics
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageFilter

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES, MatchName

from .. import fresh, peers
from ..pairs import brighter_copy, crops, mosaic
from ..tables import Row
from ..timing import fastest_runners
from .setting import Setting, size_of


def distribution_cost(setting: Setting) -> list[Row]:
    """The cost of match="distribution" against "nearest", over the pairs"""
    rows = []
    for runner in fastest_runners():
        times = []
        for pair in setting.pairs:
            call = partial(runner.transfer, runner.place(pair.source), runner.place(pair.example))
            times.append(setting.compare({match: partial(call, match=match) for match in MATCHES}))
        ratios = [each["distribution"] / each["nearest"] for each in times]
        medians = {f"{match} seconds": statistics.median(each[match] for each in times) for match in MATCHES}
        rows.append(
            {"runner": str(runner), **medians, "median ratio": statistics.median(ratios), "worst ratio": max(ratios)}
        )
    return rows


def grade_against_mkl(setting: Setting) -> list[Row]:
    """A whole grade of one 8-bit frame; MKL runs on the CPU"""
    frame, calls = setting.frame, dict[str, Any]()
    copy = brighter_copy(frame)
    if peers.missing("MKL") is None:
        calls["MKL"] = partial(peers.PEERS["MKL"].run, frame, setting.example)
    for runner in fastest_runners():
        grade = partial(runner.transfer, runner.place(frame), match="grade")
        calls[f"auto, a shared scene, {runner}"] = partial(grade, runner.place(copy))
        calls[f"auto, an unrelated example, {runner}"] = partial(grade, runner.place(setting.example))
        calls[f"different, {runner}"] = partial(grade, runner.place(setting.example), scene="different")
    times = setting.compare(calls)
    rival = times.get("MKL")
    return [{"scene": name, "seconds": each, "times faster": rival and rival / each} for name, each in times.items()]


def small_images(setting: Setting) -> list[Row]:
    """A batch of small images against one image of as many pixels; a grade for different scenes"""
    batch = np.stack(crops(setting.pairs, max(2, round(64 * setting.scale)), 224))
    images, rows = {"batch": batch, "large": mosaic(setting.pairs, batch[..., 0].size / 1e6)}, []
    for runner in fastest_runners():
        for match in MATCHES:
            options = {"scene": "different"} if match == "grade" else {}
            call = partial(runner.transfer, example=runner.place(setting.example), match=match, **options)
            times = setting.compare({name: partial(call, runner.place(each)) for name, each in images.items()})
            rows.append({"runner": str(runner), "match": match, **times, "ratio": times["batch"] / times["large"]})
    return rows


def regions(setting: Setting) -> list[Row]:
    """Eight regions against none on a large image, each in a process of its own"""
    source, rows = setting.large(12), []
    for runner in fastest_runners():
        for match in MATCHES:
            measure = partial(fresh.measure, runner, source, setting.example, setting.repeats, match=match)
            none, eight = measure(regions=0), measure(regions=8)
            row: Row = {"runner": str(runner), "match": match, "image": size_of(source)}
            for key in ("warm", "bytes per pixel"):
                row |= {f"{key}, none": none[key], f"{key}, eight": eight[key], f"{key}, ratio": eight[key] / none[key]}
            rows.append(row)
    return rows


def looks(setting: Setting) -> list[Row]:
    """Looks on one 8-bit frame; the peers run on the CPU"""
    frame = setting.frame
    table = gmmct.fit_look(frame, setting.example, device="cpu").table.clamp(0, 1).numpy()
    calls: dict[str, Any] = {
        "Pillow's Color3DLUT": partial(Image.fromarray(frame).filter, ImageFilter.Color3DLUT(len(table), table))
    }
    if peers.missing("MKL") is None:
        calls["color-matcher's MKL"] = partial(peers.PEERS["MKL"].run, frame, setting.example)
    rivals = {}

    def fit_and_apply(source: torch.Tensor, example: torch.Tensor, match: MatchName) -> None:
        gmmct.fit_look(source, example, match=match)(source)

    for runner in fastest_runners():
        source, example = runner.place(frame), runner.place(setting.example)
        for match in MATCHES:
            calls[name := f"fit and apply, {match}, {runner}"] = partial(fit_and_apply, source, example, match)
            rivals[name] = "color-matcher's MKL"
        look = gmmct.fit_look(source, example)
        calls[f"apply with the blur, {runner}"] = partial(look, source)
        calls[name := f"apply the table alone, {runner}"] = partial(look, source, blur=False)
        rivals[name] = "Pillow's Color3DLUT"
    times = setting.compare(calls)
    rows: list[Row] = [{"job": name, "image": size_of(frame), "seconds": each} for name, each in times.items()]
    for row in rows:
        if (rival := rivals.get(row["job"])) in times:
            row |= {"times faster": times[rival] / row["seconds"], "than": rival}
    return rows
