"""Writes the files of simulation codes and halo finders, as their manuals describe them."""

from pathlib import Path

import h5py
import numpy as np
from samples import clumpy

BOX, H, REDSHIFT = 100.0, 0.7, 1.0
A = 1 / (1 + REDSHIFT)
KPC = 3.085678e21  # in cm, as Gadget rounds it
SWIFT_CGS = "Conversion factor to CGS (not including cosmological corrections)"

# Comoving positions in Mpc/h, and peculiar velocities in km/s.
POSITIONS = clumpy(600, BOX, 3)[:, :3]
VELOCITIES = np.random.default_rng(4).normal(0, 300, (600, 3))


def write_hdf5(path, groups):
    """`groups` maps a path to its attributes, or to an array and its attributes."""
    with h5py.File(path, "w") as file:
        for name, item in groups.items():
            if isinstance(item, dict):
                file.require_group(name).attrs.update(item)
            else:
                file.create_dataset(name, data=item[0]).attrs.update(item[1])
    return Path(path)


def header(here, total, files=1, kind=1, **more):
    counts = np.zeros((2, 6), np.uint32)
    counts[:, kind] = here, total
    return {
        "NumPart_ThisFile": counts[0],
        "NumPart_Total": counts[1],
        "NumPart_Total_HighWord": np.zeros(6, np.uint32),
        "NumFilesPerSnapshot": files,
        "BoxSize": BOX * 1000,
        "HubbleParam": H,
        "Redshift": REDSHIFT,
        "Time": A,
    } | more


def snapshot(code, rows=slice(None), files=1):
    """Returns the groups of one file of a snapshot."""
    x, v = POSITIONS[rows], VELOCITIES[rows]
    head = header(len(x), len(POSITIONS), files)
    gadget_x, gadget_v = x * 1000, v / np.sqrt(A)
    other = {}
    if code == "gadget2":  # it states no units
        coordinates, velocities = (gadget_x, {}), (gadget_v, {})
    elif code == "gadget4":
        coordinates = x, {"a_scaling": 1.0, "h_scaling": -1.0, "to_cgs": KPC * 1000}
        velocities = gadget_v, {"a_scaling": 0.5, "h_scaling": 0.0, "to_cgs": 1e5}
        other = {"Parameters": {"HubbleParam": head.pop("HubbleParam")}}
        head["BoxSize"] = BOX
    elif code == "gadget4 without h":
        coordinates = x / H, {"a_scaling": 1.0, "h_scaling": -1.0, "to_cgs": KPC * 1000}
        velocities = gadget_v, {"a_scaling": 0.5, "h_scaling": 0.0, "to_cgs": 1e5}
        head |= {"HubbleParam": 1.0, "BoxSize": BOX / H}
        units = {"UnitLength_in_cm": KPC * 1000, "UnitVelocity_in_cm_per_s": 1e5}
        other = {"Parameters": units | {"Hubble": 100 * H}}
    elif code == "gizmo":  # its header has the unit of length with h divided out
        coordinates, velocities = (gadget_x, {}), (gadget_v, {})
        head |= {"UnitLength_In_CGS": KPC / H, "UnitVelocity_In_CGS": 1e5}
    elif code == "arepo":  # the header alone states the units
        coordinates, velocities = (gadget_x, {}), (gadget_v * 1000, {})
        head |= {"UnitLength_in_cm": KPC, "UnitVelocity_in_cm_per_s": 100.0}
    elif code == "eagle":
        keys = "CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent"
        coordinates = x, dict(zip(keys, (KPC * 1000, 1.0, -1.0), strict=True))
        velocities = gadget_v, dict(zip(keys, (1e5, 0.5, 0.0), strict=True))
        head["BoxSize"] = BOX
    else:  # SWIFT has no h, keeps peculiar velocities, and writes numbers as arrays
        keys = SWIFT_CGS, "a-scale exponent", "h-scale exponent"
        coordinates = x / H, dict(zip(keys, ([3.08567758e24], [1.0], [0.0]), strict=True))
        velocities = v, dict(zip(keys, ([1e5], [0.0], [0.0]), strict=True))
        other = {"Cosmology": {"h": [head.pop("HubbleParam")]}}
        head |= {"BoxSize": [BOX / H] * 3, "Redshift": [REDSHIFT], "Code": "SWIFT"}
    name = "Velocity" if code == "eagle" else "Velocities"
    particles = {"PartType1/Coordinates": coordinates, f"PartType1/{name}": velocities}
    return {"Header": head, **other, **(particles if len(x) else {})}


def write_snapshot(folder, code, cuts=(0, 600), name="snap"):
    """Writes a snapshot with one file between each pair of `cuts`, and returns their paths."""
    files = len(cuts) - 1
    return [
        write_hdf5(
            Path(folder, f"{name}.{i}.hdf5"), snapshot(code, slice(cuts[i], cuts[i + 1]), files)
        )
        for i in range(files)
    ]


def write_groups(folder):
    """Writes a group catalogue of AREPO in three files. The first 100 points are also groups."""
    paths = []
    for i, (groups, subhalos) in enumerate(
        [(slice(0, 60), slice(0, 500)), (slice(60, 100), slice(500, 600)), (slice(0), slice(0))]
    ):
        head = {"NumFiles": 3, "Ngroups_Total": 100, "Nsubgroups_Total": 600, "BoxSize": BOX * 1000}
        content = {
            "Header": head | {"HubbleParam": H, "Redshift": REDSHIFT, "Time": A},
            "Parameters": {"UnitLength_in_cm": KPC, "UnitVelocity_in_cm_per_s": 1e5},
        }
        if i < 2:
            content |= {
                "Group/GroupPos": (POSITIONS[groups] * 1000, {}),
                "Group/GroupVel": (VELOCITIES[groups] * A, {}),
                "Group/GroupLen": (np.arange(600)[groups], {}),
                "Subhalo/SubhaloPos": (POSITIONS[subhalos] * 1000, {}),
                "Subhalo/SubhaloCM": (POSITIONS[subhalos] * 1000, {}),
                "Subhalo/SubhaloLenType": (np.arange(3600).reshape(600, 6)[subhalos], {}),
                "Subhalo/SubhaloGasMetallicitySfrWeighted": (np.ones(600)[subhalos], {}),
                "Subhalo/SubhaloVel": (VELOCITIES[subhalos], {}),
            }
        paths.append(write_hdf5(Path(folder, f"fof_subhalo_tab_099.{i}.hdf5"), content))
    return paths


def write_list(path, comments, columns, delimiter=" "):
    rows = (delimiter.join(map(repr, row)) for row in np.column_stack(columns).tolist())
    Path(path).write_text("\n".join([*comments, *rows, ""]))
    return Path(path)


def write_rockstar(path, rows=slice(None), bounds=None):
    comments = [
        "#ID Mvir X Y Z VX VY VZ b_to_a b_to_a(500c) A[x] A[x](500c) T/|U|",
        f"#a = {A:f}",
        *(
            [f"#Bounds: ({bounds[0]:f}, 0.0, 0.0) - ({bounds[1]:f}, 100.0, 100.0)"]
            if bounds
            else ()
        ),
        f"#Om = 0.300000; Ol = 0.700000; h = {H:f}",
        f"#Box size: {BOX:f} Mpc/h",
        "#Force resolution assumed: 0.001 Mpc/h",
        "#Units: Masses in Msun / h",
        "#Units: Positions in Mpc / h (comoving)",
        "#Units: Velocities in km / s (physical, peculiar)",
        "#Units: Halo Distances, Lengths, and Radii in kpc / h (comoving)",
    ]
    ids = np.arange(600.0)[rows]
    columns = [ids, ids, POSITIONS[rows], VELOCITIES[rows], ids % 2, ids % 3, ids, ids, ids]
    return write_list(path, comments, columns)


def write_hlist(path, after=()):
    comments = [
        "#scale(0) id(1) x(2) y(3) z(4) vx(5) vy(6) vz(7) b_to_a(8) b_to_a(500c)(9) "
        "Log_(Vmax/Vmax_max(Tdyn;Tmpeak))",
        f"#Omega_M = 0.300000; Omega_L = 0.700000; h0 = {H:f}",
        f"#Full box size = {BOX:f} Mpc/h",
        "#Rvir: Halo radius (kpc/h comoving).",
        "#X/Y/Z: Halo position (Mpc/h comoving).",
        "#VX/VY/VZ: Halo velocity (km/s physical).",
        *after,
    ]
    ids = np.arange(600.0)
    return write_list(path, comments, [ids * 0 + A, ids, POSITIONS, VELOCITIES, ids, ids % 3, ids])


def write_ahf(path, rows=slice(None), with_header=True):
    names = "ID hostHalo Mvir Xc Yc Zc VXc VYc VZc"
    line = "#" + "".join(f"{name}({i})\t" for i, name in enumerate(names.split(), 1))
    ids = np.arange(600.0)[rows]
    columns = [ids, ids, ids, POSITIONS[rows] * 1000, VELOCITIES[rows]]
    return write_list(path, [line] * with_header, columns, "\t")
