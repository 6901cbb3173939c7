"""The study's data, read from Debian's packages or from the user's files."""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from studies.files import DataError, read_bytes, read_text

IMAGES = Path("/usr/share/datasets/fashion-mnist")
TEXT = Path("/usr/share/dictd/devil.dict.dz")
CONTEXT = 32
_GET_IMAGES = (
    "Install Debian's dataset-fashion-mnist, or fetch the four IDX files from"
    " github.com/zalandoresearch/fashion-mnist and name their folder with"
    " --fashion-mnist."
)
_GET_TEXT = "Install Debian's dict-devil, or name any UTF-8 text file with --text."

Examples = tuple[np.ndarray, np.ndarray]


class Splits(NamedTuple):
    """Each is (inputs, labels), with the examples along the first axis."""

    train: Examples
    validation: Examples
    test: Examples


def read_paths(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """The data's places, and the rest of the command line."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--fashion-mnist", type=Path, default=IMAGES)
    parser.add_argument("--text", type=Path, default=TEXT)
    return parser.parse_known_args(argv)


def load_images(folder: Path) -> Splits:
    """The last twelfth of the training images, 5,000 of Fashion-MNIST's, validates."""
    pairs = []
    for part in "train", "t10k":
        x, y = (
            _read_idx(folder, part, "images", 3),
            _read_idx(folder, part, "labels", 1),
        )
        if x.shape != (len(y), 28, 28) or len(y) < 12 or y.max() > 9:
            raise DataError(
                f"{folder} must hold 28×28 images with one of ten labels each, but its"
                f" {part} files have the shapes {x.shape} and {y.shape}. {_GET_IMAGES}"
            )
        pairs.append((x, y.astype(np.int32)))
    (x, y), test = pairs
    cut = len(y) - len(y) // 12
    return Splits((x[:cut], y[:cut]), (x[cut:], y[cut:]), test)


def load_text(path: Path) -> Splits:
    """Windows of characters, labelled with the next ones; split 90, 5 and 5%."""
    text = read_text(path, _GET_TEXT)
    if len(text) < (least := 20 * (CONTEXT + 1)):
        raise DataError(f"{path} has {len(text)} characters of {least}. {_GET_TEXT}")
    codes = np.unique([*map(ord, text)], return_inverse=True)[1].astype(np.int32)
    held = len(codes) // 20

    def windows(part: np.ndarray, stride: int) -> Examples:
        rows = np.lib.stride_tricks.sliding_window_view(part, CONTEXT + 1)[::stride]
        return rows[:, :-1], rows[:, 1:]

    return Splits(
        windows(codes[: -2 * held], 4),
        windows(codes[-2 * held : -held], CONTEXT),
        windows(codes[-held:], CONTEXT),
    )


def _read_idx(folder: Path, part: str, kind: str, rank: int) -> np.ndarray:
    found = sorted(folder.glob(f"{part}-{kind}[-.]idx{rank}-ubyte*"))
    default = folder / f"{part}-{kind}-idx{rank}-ubyte"
    path = next((p for p in found if p.is_file()), default)
    data, start = read_bytes(path, _GET_IMAGES), 4 + 4 * rank
    if len(data) < start or data[:4] != bytes([0, 0, 8, rank]):
        raise DataError(f"{path} is not an IDX file of {kind}. {_GET_IMAGES}")
    shape = np.frombuffer(data, ">u4", rank, 4).tolist()
    if len(data) != (size := start + math.prod(shape)):
        raise DataError(
            f"{path} is truncated or damaged: it has {len(data):,} bytes, and its"
            f" header promises {size:,}. {_GET_IMAGES}"
        )
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)
