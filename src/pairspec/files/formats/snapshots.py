"""The HDF5 snapshots and group catalogues of Gadget, AREPO, GIZMO and SWIFT.

These codes share one layout: a group Header, and a group of arrays for each type of particle.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.files.formats.arrays import StoredArray, table_of
from pairspec.files.formats.metadata import as_sides, text_of
from pairspec.files.table import Scaling, Share, Table
from pairspec.units import MPC_IN_CM

# The attributes that give an array's unit, in the sequence of `Scaling`.
_SCALINGS = (
    ("to_cgs", "a_scaling", "h_scaling"),  # Gadget-4 and AREPO
    (
        "conversion factor to cgs (not including cosmological corrections)",
        "a-scale exponent",
        "h-scale exponent",
    ),  # SWIFT
    ("cgsconversionfactor", "aexp-scale-exponent", "h-scale-exponent"),  # EAGLE's Gadget-3
)
# The groups that these codes write. An array elsewhere is the user's own, and has no conventions.
_GROUPS = re.compile(r"PartType\d|\w+Particles|Groups?|Subhalo|FOF|InputHalos")
_POSITIONS = {"Coordinates", "GroupPos", "SubhaloPos", "Centres", "HaloCentre"}
_POSITIONS |= {"CentreOfPotential", "GroupCentreOfPotential"}  # EAGLE
_OTHER_POSITIONS = {"GroupCM", "SubhaloCM"}
# Without such attributes Gadget's convention holds: the peculiar velocity is the stored one times
# this power of a.
_VELOCITIES = {"Velocities": 0.5, "Velocity": 0.5, "GroupVel": -1, "SubhaloVel": 0}
_PART = re.compile(r"(.*\.)\d+(\.\w+)")
# The keys of the Header that count the rows of each table of haloes, over all files.
_HALO_TOTALS = {
    "Group": ("ngroups_total",),
    "Subhalo": ("nsubhalos_total", "nsubgroups_total"),
    "Groups": ("numgroups_total",),
    "InputHalos": ("numsubhalos_total",),
}


def scaling_of(attributes: Mapping[str, Any]) -> Scaling | str | None:
    """Returns the unit that the attributes of an array state, or None if they state none.

    Attributes that are no numbers give a text, which is refused as a unit if the array is used.
    """
    for keys in _SCALINGS:
        if any(key in attributes for key in keys):
            # A factor that is not stated is NaN, until the header gives it.
            try:
                cgs, of_a, of_h = (
                    float(np.asarray(attributes.get(x, np.nan)).item()) for x in keys
                )
            except (TypeError, ValueError):
                return ", ".join(f"{key}={attributes.get(key)}" for key in keys)
            is_physical = np.any(attributes.get("value stored as physical", 0))
            return Scaling(cgs, 0 if is_physical else of_a, of_h)
    return None


@dataclass(frozen=True)
class Snapshot:
    """What the header of a simulation's file states.

    Attributes:
        path: The file.
        header: The attributes of the groups that describe the run, with their names in lower case.
        groups: The names of the file's groups.
    """

    path: Path
    header: dict[str, Any]
    groups: list[str]

    @classmethod
    def of(cls, path: Path, file: Any) -> "Snapshot | None":
        """Reads the header of an open HDF5 file. Returns None if no simulation wrote the file."""
        if "Header" not in file:
            return None
        groups = [x for x in ("Parameters", "Units", "Cosmology", "Header") if x in file]
        header = {key.lower(): value for x in groups for key, value in file[x].attrs.items()}
        marks = {"numpart_total", "numpart_thisfile", *sum(_HALO_TOTALS.values(), ())}
        own = [name for name in file if _GROUPS.fullmatch(name)]
        has_particles = any(name.startswith("PartType") for name in own)
        # One part of a catalogue may have no rows at all, and then has only its header.
        is_bare = not own and not any(_has_rows(file[name]) for name in file if name != "Cells")
        is_marked = marks & header.keys() and (own or is_bare)
        return cls(path, header, list(file)) if is_marked or has_particles else None

    def completed(self, name: str, source: StoredArray) -> StoredArray:
        """Marks the positions and velocities, and completes their units from the header."""
        folder, _, last = name.rpartition("/")
        unit = source.units.get("", "")
        if _GROUPS.fullmatch(folder) and last in {*_POSITIONS, *_OTHER_POSITIONS, *_VELOCITIES}:
            usual = self._usual_unit(last)
            if isinstance(unit, Scaling):
                unit = Scaling(*np.where(np.isnan(unit), usual, unit).tolist())
            elif not unit and not np.isnan(usual.cgs):
                unit = usual
            role = "pos" if last in _POSITIONS else "vel" if last in _VELOCITIES else ""
            source = replace(source, role=role)
        if isinstance(unit, Scaling) and self._hubble != (h := self._number("hubbleparam", "h")):
            unit = Scaling(unit.cgs * (h or 1) ** unit.of_h, unit.of_a, 0)
        return replace(source, units={**source.units, "": unit})

    def is_elsewhere(self, table: str) -> bool:
        """Says whether this file has none of a table's rows because its other parts have them."""
        return self._files > 1 and table.strip("/").lower() in map(str.lower, self._totals)

    def table(self, sources: dict[str, StoredArray], part: str | int | None) -> Table:
        """Returns the Table of the arrays that were chosen with `part`."""
        shares = self._shares(sources, part)
        is_empty = not any(
            x.array.shape[1:] == (3,) for y, x in sources.items() if "Cells/" not in y
        )
        if shares and is_empty and not any(share.holds for share in shares.values()):
            table = Table(str(self.path), "HDF5", [], lambda columns: iter(()), 0)
        else:
            table = table_of(self.path, "HDF5", sources | self._masses(sources))
        found = _PART.fullmatch(self.path.name)
        is_part = any(share.holds != share.whole for share in shares.values())
        numbers = range(min(self._files, 2**17)) if found and is_part and self._files > 1 else ()
        # With positions as integers, the box is in another unit than they are.
        has_integers = any(name.endswith("IntCoordinates") for name in sources)
        return replace(
            table,
            format=f"HDF5 of {text_of(self.header.get('code')) or 'the Gadget family'}",
            box=None if has_integers else as_sides(self.header.get("boxsize")),
            is_simulation=True,
            hubble=self._hubble,
            omega_m=self._number("omega0", "omega_m"),
            redshift=self._number("redshift"),
            siblings=[self.path.with_name(f"{found[1]}{i}{found[2]}") for i in numbers if found],
            shares=shares,
        )

    def _masses(self, sources: dict[str, StoredArray]) -> dict[str, StoredArray]:
        """Returns an array Masses for each type of particle that has its mass in another place."""
        stated, masses = np.ravel(self.header.get("masstable", [])), {}
        for name in (x for x in sources if x.endswith("/Coordinates")):
            folder, shape = name.rpartition("/")[0], sources[name].array.shape[:1]
            number = int(folder[-1]) if re.fullmatch(r"PartType\d", folder) else len(stated)
            if f"{folder}/Masses" in sources:
                continue
            if own := sources.get(f"{folder}/DynamicalMasses") or sources.get(f"{folder}/Mass"):
                masses[f"{folder}/Masses"] = replace(own, is_link=True)  # SWIFT and EAGLE
            elif stated[number : number + 1].any():
                masses[f"{folder}/Masses"] = StoredArray(np.broadcast_to(stated[number], shape))
        return masses

    def _shares(self, sources: dict[str, StoredArray], part: str | int | None) -> dict[str, Share]:
        """Returns how much this file holds of each table that was chosen with `part`."""
        folders = {name.rpartition("/")[0] for name in sources}
        has_total = any(x in self._totals or x.endswith("Particles") for x in folders)
        if self._files > 1 and not has_total and any(map(_GROUPS.fullmatch, folders)):
            return dict.fromkeys(folders, Share(1, self._files, "files"))
        chosen = None if part is None else str(part).strip("/").lower()
        shares = {
            folder: Share(0, total, f"rows of {folder}")
            for folder, total in self._totals.items()
            if self._files > 1 and chosen in (None, folder.lower())
        }
        for name, source in sources.items():
            folder, file = name.rpartition("/")[0], source.array.file
            if source.role == "pos" or name.endswith("IntCoordinates"):
                for own, total in self._totals.items():  # SWIFT's DMParticles links to PartType1
                    if own in file and file[own] == file[folder]:
                        shares[folder] = Share(len(source.array), total, f"rows of {own}")
        return shares

    def _usual_unit(self, name: str) -> Scaling:
        """Returns the unit of the positions or the velocities by the conventions of the code."""
        length = self._number("unitlength_in_cm", "unitlength_in_cgs", "unit length in cgs (u_l)")
        is_swift = "unit length in cgs (u_l)" in self.header
        if name not in _VELOCITIES:
            if length and "unitlength_in_cm" not in self.header and not is_swift:
                length *= self._hubble or 1  # GIZMO has divided its unit by h already
            return Scaling(length or np.nan, 1, 0 if is_swift else -1)
        if is_swift:
            time = self._number("unit time in cgs (u_t)")
            return Scaling(length / time if length and time else np.nan, 0, 0)
        speed = self._number("unitvelocity_in_cm_per_s", "unitvelocity_in_cgs")
        # A run without expansion has redshift 0, so the power of a does no harm there.
        return Scaling(speed or 1e5, _VELOCITIES[name], 0)

    @cached_property
    def _hubble(self) -> float | None:
        """The h of the run.

        Gadget-4 may run without h in its units. HubbleParam is then 1, and Hubble holds H0 in the
        code's units.
        """
        stated, rate = self._number("hubbleparam", "h"), self._number("hubble")
        length, speed = self._number("unitlength_in_cm"), self._number("unitvelocity_in_cm_per_s")
        if not (stated and rate and length and speed):
            return stated
        ratio = rate * speed / 1e5 * MPC_IN_CM / length / 100
        return stated if math.isclose(ratio, 1, rel_tol=1e-3) else round(stated * ratio, 6)

    @cached_property
    def _files(self) -> int:
        return int(self._number("numfiles", "numfilespersnapshot") or 1)

    @cached_property
    def _totals(self) -> dict[str, int]:
        """The number of rows of each table that has any, over all files."""
        low = np.ravel(self.header.get("numpart_total", [])).tolist()
        high = np.ravel(self.header.get("numpart_total_highword", [0] * len(low))).tolist()
        # Older codes store a count as two numbers of 32 bits, which may have been given a sign.
        counts = (
            x if x >= 2**32 else x % 2**32 + y * 2**32 for x, y in zip(low, high, strict=False)
        )
        totals = {f"PartType{i}": int(count) for i, count in enumerate(counts)}
        halos = {folder: int(self._number(*keys) or 0) for folder, keys in _HALO_TOTALS.items()}
        if any(halos.values()) and not any(x.startswith("PartType") for x in self.groups):
            totals = halos
        return {folder: total for folder, total in totals.items() if total}

    def _number(self, *keys: str) -> float | None:
        """Returns the value of the first of these keys that the header has, or None."""
        if (key := next((x for x in keys if x in self.header), None)) is None:
            return None
        try:
            return float(np.asarray(self.header[key]).item())
        except (TypeError, ValueError):
            raise InputError(
                f"{self.path}: the attribute {self.header[key]!r} of {key} should be one number"
            ) from None


def _has_rows(item: Any) -> bool:
    """Says whether a dataset, or one directly within a group, has several rows of numbers."""
    arrays = item.values() if isinstance(item, Mapping) else [item]
    return any(getattr(x, "shape", None) and len(x) > 1 and x.dtype.kind in "fV" for x in arrays)
