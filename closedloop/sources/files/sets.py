"""The files that make up one recording: which of them to open, and where the others are."""

import shutil
import tempfile
import weakref
from pathlib import Path

FOLDERS = (".mff", ".ds", ".mefd")
_MAIN_OF = {
    ".eeg": (".vhdr", ".ahdr"),
    ".dat": (".vhdr", ".lay"),
    ".seg": (".vhdr",),
    ".vmrk": (".vhdr", ".ahdr"),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
    **dict.fromkeys((".dap", ".rs3", ".cef", ".ceo", ".dpa", ".dpo"), (".dat", ".cdt")),
}
_PARTS_OF = {
    ".vhdr": (".eeg", ".dat"),
    ".ahdr": (".eeg",),
    ".set": (".fdt",),
    ".cdt": (".cdt.dpa", ".cdt.dpo"),
    **_MAIN_OF,
    ".dat": (".vhdr", ".lay", ".dap"),
}
SUFFIXES = (".vhdr", ".ahdr", ".edf", ".bdf", ".gdf", ".set", ".fif", ".xdf", ".xdfz", ".cnt", ".cdt", ".dap", ".mff")


def suffix_of(path: Path) -> str:
    """In lower case, and without `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def main_suffixes(path: Path) -> tuple[str, ...]:
    """Those of the header that this file may belong to."""
    return _MAIN_OF.get(path.suffix.lower(), ())


def beside(path: Path, name: str) -> Path | None:
    """The file of that name in the same folder, in any case: sets are often made on Windows."""
    if (exact := path.parent / name).is_file():
        return exact
    others = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    return next((other for other in others if other.name.lower() == name.lower() and other.is_file()), None)


def sibling(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    return next((found for suffix in suffixes if (found := beside(path, _stem(path) + suffix))), None)


def main_file(path: Path) -> Path:
    """What a reader is given for any file of a set, or for a link to one."""
    if path.is_symlink() and path.exists():
        target, parts = path.parent / path.readlink(), _PARTS_OF.get(suffix_of(path), ())
        # In a git-annex data set every file is a link, and the set is together only where the links are.
        if not path.suffix or (not sibling(path, parts) and sibling(target.resolve(), parts)):
            return main_file(target)
    if path.name in ("", "..") and path.resolve().suffix.lower() in FOLDERS:
        return path.resolve()
    if path.is_file() and path.parent.resolve().suffix.lower() == ".mff" and suffix_of(path) not in SUFFIXES:
        return path.parent.resolve()
    return (path.exists() and sibling(path, main_suffixes(path))) or path


def _stem(path: Path) -> str:
    """Curry's files are `a.cdt` and `a.cdt.dpa`."""
    return path.stem[:-4] if path.stem.lower().endswith(".cdt") else path.stem


class Readable:
    """A set under names that MNE takes: it insists on lower-case suffixes, and shortens `link/..` wrongly.

    Any links that this needs last as long as the object.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.parent.resolve() / path.name
        stem = _stem(path.with_suffix("") if path.suffix.lower() == ".gz" else path)
        own = [other for other in self.path.parent.iterdir() if other.name.lower().startswith(stem.lower() + ".")]
        names = {other: stem + other.name[len(stem) :].lower() for other in (self.path, *own)}
        parts = _PARTS_OF.get(suffix_of(path), ())
        if all(other.name == name for other, name in names.items() if other == self.path or name.endswith(parts)):
            return
        folder = Path(tempfile.mkdtemp(prefix="closedloop-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        for other, name in names.items():
            for link in (folder / name, folder / other.name):
                if not link.exists():
                    _link(link, other)
        self.path = folder / names[self.path]


def _link(link: Path, target: Path) -> None:
    try:
        link.symlink_to(target, target.is_dir())
    except OSError:  # Windows allows links only in developer mode
        (shutil.copytree if target.is_dir() else shutil.copyfile)(target, link)
