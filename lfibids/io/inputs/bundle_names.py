"""What a bundle's path says: whose it is, and what it is called."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from lfibids.io.inputs.scans import Entities

# The entities that tie a file to some scans and not others.
_TELLING = ("sub", "ses", "acq", "dir", "run", "space")
_ENTITY = re.compile(r"([a-z]+)-(.+)")
# Words that say what kind of file it is, and nothing of the bundle.
_GENERIC = ("dwi", "streamlines", "tractography", "tractogram", "tracts", "bundle")
# Parts of the name of DSI Studio's reconstruction, to which it appends a dot and the bundle's.
_RECONSTRUCTION = ("fib", "src", "gqi", "qsdr", "dti", "fz", "sz")


def stated_entities(path: Path) -> Entities:
    """Those of the file's name, and of the subject's and session's folders that it lies in."""
    stated: Entities = {}
    for folder in reversed(path.parents):
        if re.fullmatch(r"(sub|ses)-[a-zA-Z0-9+]+(_[a-z]+-[a-zA-Z0-9+]+)*", folder.name):
            # A subject's folder starts afresh, whatever folders hold the dataset.
            stated = ({} if folder.name.startswith("sub-") else stated) | _entities(folder.name)
    return stated | _entities(path.name.split(".")[0])


def belongs_to(path: Path, entities: Entities) -> bool:
    """Whether nothing in the name or the folders contradicts a scan's `entities`."""
    in_folders = stated_entities(path.with_name("nameless"))
    pairs = [*in_folders.items(), *stated_entities(path).items()]
    return all(entities.get(key, value) == value for key, value in pairs)


def title_of(path: Path) -> str:
    """The bundle's name as its tool wrote it, such as AF_left in sub-01_AF_left.tck."""
    # pyAFQ 0.x ends its desc with the bundle's name, underscores and all.
    if early := re.search(r"_desc-\w+-(?:afq|reco\d*)-(.+)_tractography\.", path.name, re.I):
        return early[1]
    stem, *dotted = re.sub(r"\.(tck|trk|trx)(\.gz)?$", "", path.name).split(".")
    words = [word for word in stem.split("_") if word]
    names_a_scan = stem.endswith("dwi") or stem.isdigit() or all(map(_ENTITY.fullmatch, words))
    if dotted and (names_a_scan or set(dotted) & set(_RECONSTRUCTION)):
        return dotted[-1]
    if not any(map(_ENTITY.fullmatch, words)):
        return stem
    # pyAFQ 1.0 keeps the scan's own desc, and appends a second.
    for key in ("bundle-", "desc-"):
        if starts := [i for i, word in enumerate(words) if word.startswith(key)]:
            return "_".join([words[starts[-1]].removeprefix(key), *_sides(words[starts[-1] + 1 :])])
    own = [word for word in words if not _ENTITY.fullmatch(word) and word not in _GENERIC]
    return "_".join(own) or words[-1]


def label_of(title: str) -> str:
    """A title as a BIDS label, which has only letters and digits."""
    return re.sub("[^a-zA-Z0-9]", "", title) or "bundle"


def matching(title: str, patterns: Sequence[str]) -> list[str]:
    """The shell patterns that match a bundle's title or its label."""
    names = title, label_of(title)
    return [pattern for pattern in patterns if any(fnmatchcase(name, pattern) for name in names)]


def _entities(name: str) -> Entities:
    pairs = re.findall(r"(?:^|_)([a-z]+)-([^_]+)", name)
    # pyAFQ's space-RASMM names the coordinates, not an image.
    return {key: value for key, value in pairs if key in _TELLING and value.upper() != "RASMM"}


def _sides(words: list[str]) -> list[str]:
    """The words that go on with a bundle's name, as L does in bundle-AF_L_streamlines."""
    own = []
    for word in words:
        is_suffix = word.isalpha() and word.islower() and word not in ("left", "right")
        if is_suffix or _ENTITY.fullmatch(word):
            break
        own.append(word)
    return own
