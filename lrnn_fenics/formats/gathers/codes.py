"""What a trace holds, by SEG-Y's trace identification codes. Other formats are mapped to them."""

SEISMIC = 1
DEAD = 2
DUMMY = 3
UPHOLE = 5
OTHER = -1
COMPONENTS = {
    "seismic": SEISMIC,
    "pressure": 11,
    "vertical": 12,
    "crossline": 13,
    "inline": 14,
    "rotated vertical": 15,
    "transverse": 16,
    "radial": 17,
}
# Time breaks, sweeps and gun signatures; a vibrator's signals, tables of velocities, and sensors of
# other fields; and the spectra and packed traces of Seismic Unix.
AUXILIARY = (*range(4, 11), *range(18, 42), *range(109, 131), 201, 202)

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "in": 0.0254}
