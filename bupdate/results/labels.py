"""Names for the axes of sites, and labels along them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bupdate.core.errors import SettingError
from bupdate.core.points import Array

RESERVED = ("chain", "draw", "run", "point")


@dataclass(frozen=True)
class Labels:
    coords: dict[str, Array] = field(default_factory=dict)
    dims: dict[str, tuple[str | None, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, coords: Any, dims: Any) -> "Labels":
        example = 'coords={"storey": ["ground", "first"]}, dims={"k": ["storey"]}'
        if not all(isinstance(given, Mapping | None) for given in (coords, dims)):
            raise SettingError(f"coords and dims must be dicts, as in {example}.")
        axes = {site: _axes(site, names) for site, names in (dims or {}).items()}
        return cls({name: _labels(name, given) for name, given in (coords or {}).items()}, axes)

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Against the shapes of a model's sites."""
        sizes = {name: len(labels) for name, labels in self.coords.items()}
        for site, names in self.dims.items():
            if site not in shapes:
                raise SettingError(f"dims names {site!r}, which is not among {list(shapes)}.")
            if len(names) > len(shapes[site]):
                raise SettingError(
                    f"dims gives {site!r} the axes {list(names)}, but its shape is {shapes[site]}."
                )
            for name, size in zip(names, shapes[site]):
                if name in shapes:
                    raise SettingError(f"In dims, {name!r} is both an axis and a site. Rename one.")
                if name and sizes.setdefault(name, size) != size:
                    raise SettingError(
                        f"Axis {name!r} has {sizes[name]} entries in coords or another site, and "
                        f"{size} in {site!r}, whose shape is {shapes[site]}."
                    )

    def axes(self, site: str, variable: str, shape: tuple[int, ...]) -> dict[str, Array]:
        """A name and labels for each axis. A site's repeats may have fewer, which go unnamed."""
        found = {}
        for i, (name, size) in enumerate(
            zip((*self.dims.get(site, ()), *[None] * len(shape)), shape)
        ):
            labels = self.coords.get(name or "", np.arange(size))
            if not name or len(labels) != size:
                name, labels = f"{variable}_dim_{i}", np.arange(size)
            found[name] = labels
        return found


def _axes(site: str, given: Any) -> tuple[str | None, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    for name in (name for name in names if name is not None):
        if not isinstance(name, str) or name in RESERVED or "/" in name or names.count(name) > 1:
            raise SettingError(
                f"dims gives {site!r} the axis {name!r}. Axes need names of their own, with no "
                f"slash, and other than {', '.join(RESERVED)}."
            )
    return names


def _labels(name: str, given: Any) -> Array:
    """As numbers, dates or text, which are what netCDF keeps."""
    try:
        index = pd.Index(given.tolist() if hasattr(given, "numpy") else given, tupleize_cols=False)
    except (TypeError, ValueError):
        raise SettingError(f"coords[{name!r}] must be a list of labels, not {given!r}.") from None
    labels = index.to_numpy()
    if labels.dtype.kind not in "iufM":
        labels = np.array([str(label) for label in index], object)
    if (repeated := pd.Index(labels).duplicated()).any():
        raise SettingError(f"coords[{name!r}] has the label {labels[repeated][0]!r} twice.")
    return labels
