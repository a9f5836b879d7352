"""Decides every pixel of a pair, strip by strip, in bounded memory."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from datasets_ingest.schema.geometry import Box
from geosemi import console
from geosemi.changes.pair import Pair, PairReader
from geosemi.changes.radiometry import MARGIN, Comparison
from geosemi.changes.rules import Decide, Piece, Rule
from geosemi.engine.module_pass import DeviceWorker, Workers
from geosemi.inference.outputs.sieve import on_disk, release

UNOBSERVED = 65_535  # as a code, and as a magnitude
_ROWS, _PIECE_VALUES = 512, 1 << 22
_PICTURE_SIDE = 1200


class Strip(NamedTuple):
    box: Box
    codes: NDArray[np.uint16]
    percent: NDArray[np.uint16]  # the magnitude
    pictures: NDArray[np.float32]  # (dates, 3, H, W), standardised and thinned


class Mapped(NamedTuple):
    codes: NDArray[np.uint16]
    percent: NDArray[np.uint16]
    pixels: Counter[int]  # of each code
    pictures: NDArray[np.float32]


def read_piece(reader: PairReader, comparison: Comparison, box: Box) -> Piece:
    dates = reader.dates(around := box.grown(MARGIN).clip(reader.box))
    return Piece(box, *dates, comparison.magnitude(*dates), box.within(around))


def picture_step(whole: Box) -> int:
    return -(-max(whole[2:]) // _PICTURE_SIDE)


def _map_strip(
    pair: Pair, comparison: Comparison, view: list[int], decide: Decide, strip: Box
) -> Strip:
    codes, percent = np.full((2, strip.height, strip.width), UNOBSERVED, np.uint16)
    step, pictures = picture_step(pair.grid.box), []
    with pair.open() as reader:
        for box in strip.cut(_ROWS, max(128, _PIECE_VALUES // _ROWS // len(pair.band_names))):
            piece, place = read_piece(reader, comparison, box), box.within(strip)
            if (valid := piece.valid[piece.inside]).any():
                codes[place][valid] = decide(reader, piece)[valid]
                found = (100 * piece.magnitude[piece.inside][valid]).round()
                percent[place][valid] = found.clip(0, UNOBSERVED - 1)
            thinned = slice(-box.top % step, None, step), slice(-box.left % step, None, step)
            dates = (planes[:, *piece.inside][:, *thinned] for planes in piece[1:3])
            pictures.append([comparison.standardised(*date)[view] for date in enumerate(dates)])
    return Strip(strip, codes, percent, np.concatenate(pictures, axis=3))


def map_pair(
    pair: Pair, comparison: Comparison, rule: Rule, view: list[int], workers: Workers
) -> Mapped:
    whole, pictures, pixels = pair.grid.box, dict[int, Any](), Counter[int]()
    codes, percent = on_disk(whole, np.uint16), on_disk(whole, np.uint16)
    plan = workers.plan(strips := [*whole.cut(_ROWS, whole.width)])
    worker = DeviceWorker(rule.open, partial(_map_strip, pair, comparison, view), plan, True)
    with console.progress("Change", "{done} %") as advance:
        for strip in workers.executor.map(worker, strips, plan):
            codes[strip.box.within(whole)], percent[strip.box.within(whole)] = strip[1:3]
            release(codes, percent)
            counts = np.bincount(strip.codes.ravel())[:UNOBSERVED]
            pixels.update({code: int(counts[code]) for code in np.flatnonzero(counts).tolist()})
            pictures[strip.box.top] = strip.pictures
            advance(100 * len(pictures) // len(strips), 100)
    joined = np.concatenate([pictures[top] for top in sorted(pictures)], axis=2)
    return Mapped(codes, percent, pixels, joined)
