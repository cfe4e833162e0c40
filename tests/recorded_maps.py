"""The public motor maps, by person and by day or method."""

import numpy as np
from scipy.io import loadmat

from simulators.motor_map import MotorMap


def recorded_maps(data):
    maps, rows = {}, np.loadtxt(data / "mep/maps/grids.csv", delimiter=";")
    for person, day in np.unique(rows[:, :2], axis=0):
        own = rows[(rows[:, 0] == person) & (rows[:, 1] == day)]
        maps[f"{person:g}", f"day {day:g}"] = MotorMap.on_plane(own[:, 2:5], own[:, 5])
    for path in sorted(data.glob("mep/maps/*.mat")):
        held = loadmat(path)
        for method in ("GRID", "RAND", "USER"):
            places_cm, amplitudes_uv = held[f"NavData{method}"], held[f"MEPamp{method}"].ravel()
            maps[path.name.split("_")[0], method] = MotorMap.on_plane(10 * places_cm, amplitudes_uv)
    return maps
