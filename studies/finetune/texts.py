"""Labelled texts, from Debian's fortunes or from the user's table."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from studies.files import DataError, read_text

FORTUNES = Path("/usr/share/games/fortunes")
TOPICS = """art computers drugs education food kids law literature love medicine
men-women politics science sports startrek work""".split()
FEWEST = 50
_GET_FORTUNES = "Install Debian's fortunes, or name your own table with --texts."
_GET_TABLE = "--texts takes a CSV or TSV file with the columns text and label."


class Texts(NamedTuple):
    """In one fixed shuffle, with each text once, so none is trained on and held out."""

    texts: list[str]
    labels: np.ndarray


def load_fortunes(folder: Path = FORTUNES) -> Texts:
    pairs = []
    for topic in TOPICS:
        entries = re.split(r"(?m)^%$", read_text(folder / topic, _GET_FORTUNES))
        pairs += [(entry, topic) for entry in entries if entry.strip()]
    return _collect(pairs, folder)


def load_table(path: Path) -> Texts:
    content = read_text(path, _GET_TABLE).lstrip("\n")
    delimiter = max(",;\t", key=content.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, strict=True)
    pairs = []
    try:
        header = [name.strip().lower() for name in next(reader, [])]
        if header.count("text") != 1 or header.count("label") != 1:
            raise DataError(f"{path} has the columns {header[:9]}. {_GET_TABLE}")
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(row) != len(header):
                raise csv.Error(f"it has {len(row)} fields, and not {len(header)}")
            text, label = (row[header.index(x)].strip() for x in ("text", "label"))
            if not (text and label):
                raise csv.Error("its text or its label is empty")
            pairs.append((text, label))
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}.") from None
    _refuse_twins({label for _, label in pairs}, path)
    return _collect(pairs, path)


def _refuse_twins(labels: set[str], path: Path) -> None:
    """Two spellings of one label would silently become two classes."""
    spellings: dict[str, str] = {}
    for label in sorted(labels):
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, label)) != label:
            raise DataError(
                f"{path} has the labels {other!a} and {label!a}. Spell them alike, or"
                " rename one if they are different classes."
            )


def _collect(pairs: list[tuple[str, str]], source: Path) -> Texts:
    """A text that is repeated keeps its first label."""
    unique: dict[str, str] = {}
    for text, label in pairs:
        unique.setdefault(" ".join(text.split()), label)
    names, labels = np.unique(list(unique.values()), return_inverse=True)
    if len(unique) < FEWEST or len(names) < 2:
        raise DataError(
            f"{source} has {len(unique)} different texts with {len(names)} labels."
            f" The study needs at least {FEWEST} texts and 2 labels."
        )
    order, texts = np.random.RandomState(0).permutation(len(unique)), list(unique)
    return Texts([texts[i] for i in order], labels[order].astype(np.int32))
