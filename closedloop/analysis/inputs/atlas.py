"""Where the regions are."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from closedloop.analysis.inputs import matrices
from closedloop.analysis.inputs.series import numbered
from closedloop.analysis.settings import RegionSettings
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import MOST_CHANNELS, TABLE_BYTES, WHOLE_FILE_BYTES, check_file
from closedloop.core.text import read_text
from closedloop.sources.tables import Row, Table, has_number, read_table

_POINTS = 12
_AXES = (("x", "x_mm", "mni_x", "r"), ("y", "y_mm", "mni_y", "a"), ("z", "z_mm", "mni_z", "s"))
_TRIPLE = re.compile(r"[\[(]\s*(\S+?)[\s,]+(\S+?)[\s,]+(\S+?)\s*[\])]")


@dataclass(frozen=True)
class Atlas:
    """Named regions with their places."""

    labels: list[str]
    points_mm: list[Array] = field(default_factory=list)
    """For each region, `(points, 3)` in MNI coordinates. Empty if the places are not known."""
    columns: dict[str, Array] = field(default_factory=dict)
    """The table's other numbers."""

    @property
    def centroids_mm(self) -> Array | None:
        return np.array([points.mean(axis=0) for points in self.points_mm]) if self.points_mm else None

    def following(self, labels: list[str]) -> "Atlas":
        """In the order of a series' regions: by name where both have names."""
        order = order_by_name(self.labels, labels, "the atlas")
        own = self.labels if labels == numbered(len(labels)) else labels
        return Atlas(
            own, [self.points_mm[at] for at in order], {key: values[order] for key, values in self.columns.items()}
        )


def order_by_name(own: list[str], wanted: list[str], what: str) -> list[int]:
    if len(own) != len(wanted):
        raise InputError(f"{what} has {len(own)} regions, and the series have {len(wanted)}: it is of the wrong size")
    if numbered(len(own)) in (own, wanted):
        return list(range(len(own)))
    for spelling in (str.lower, lambda label: re.sub(r"[-_.][lr]h$", "", label.lower())):
        places = {spelling(label): at for at, label in enumerate(own)}
        if not (missing := [label for label in wanted if spelling(label) not in places]) and len(places) == len(own):
            return [places[spelling(label)] for label in wanted]
    cause = f"has no region {missing[0]!r}" if missing else "has a name twice"
    raise InputError(f"{what} {cause}, so its order cannot be matched to the series")


def read_atlas(settings: RegionSettings) -> Atlas:
    path = Path(settings.atlas)
    atlas = (
        _from_volume(path)
        if ".nii" in path.name.lower() or path.suffix == ".mgz"
        else _from_table(read_table(path, _has_place))
    )
    centroids_mm = np.array([points.mean(axis=0) for points in atlas.points_mm])
    if not 2 <= len(atlas.labels) <= MOST_CHANNELS:
        raise InputError(f"{path} has {len(atlas.labels)} regions; the limit is 2 to {MOST_CHANNELS}")
    if not 5 < np.abs(centroids_mm).max() < 130:
        raise InputError(f"{path}: its places are not MNI coordinates in millimetres")
    labels = _read_labels(Path(settings.labels)) if settings.labels else atlas.labels
    if len(labels) != len(atlas.labels):
        raise InputError(f"regions.labels: {len(labels)} names for the {len(atlas.labels)} regions of {path}")
    return Atlas(labels, atlas.points_mm, atlas.columns)


def _read_labels(path: Path) -> list[str]:
    if path.suffix.lower() in matrices.SUFFIXES:
        return matrices.texts_in(matrices.read_arrays(path))
    return [line.strip() for line in read_text(path, TABLE_BYTES).splitlines() if line.strip()]


def _has_place(row: Row) -> bool:
    return has_number(row) or any(map(_TRIPLE.fullmatch, row))


def _from_table(table: Table) -> Atlas:
    width = range(len(table.rows[0]))
    numeric = [at for at in width if table.is_numeric(at)]
    triples = [at for at in width if all(map(_TRIPLE.fullmatch, table.column(at)))]
    axes = [at for names in _AXES if (at := table.find(*names)) is not None]
    if len(axes) < 3 and triples:
        rows = [list(match.groups()) for match in map(_TRIPLE.fullmatch, table.column(triples[0])) if match]
        places_mm = Table(table.path, " ", [], rows).numbers(range(3))
    elif len(axes) == 3 or len(numeric) in (3, 4):
        places_mm = table.numbers(axes if len(axes) == 3 else numeric[-3:])
    else:
        raise InputError(f"{table.path} needs columns x, y and z")
    names = [
        table.column(at)
        for at in width
        if at not in (*numeric, *triples) and len({*table.column(at)}) == len(table.rows)
    ]
    columns = {table.header[at]: table.numbers([at])[:, 0] for at in numeric if table.header and table.header[at]}
    return Atlas(names[0] if names else numbered(len(places_mm)), list(places_mm[:, None]), columns)


def _from_volume(path: Path) -> Atlas:
    """A region for each whole number above 0, as a few of its voxels."""
    import nibabel

    check_file(path, WHOLE_FILE_BYTES)
    try:
        image = nibabel.load(path)
        volume = np.asarray(image.dataobj).squeeze()
    except Exception as error:  # nibabel raises every kind on a damaged file
        raise InputError(f"cannot read {path} as a volume: {error}") from None
    values = np.unique(volume[volume > 0])
    if volume.ndim != 3 or (values % 1).any() or not 2 <= len(values) <= MOST_CHANNELS:
        raise InputError(f"{path} is not one volume of 2 to {MOST_CHANNELS} whole numbers that label regions")
    rng = np.random.default_rng(0)
    voxels = [rng.permutation(np.argwhere(volume == value))[:_POINTS] for value in values]
    return Atlas(numbered(len(values)), [own @ image.affine[:3, :3].T + image.affine[:3, 3] for own in voxels])
