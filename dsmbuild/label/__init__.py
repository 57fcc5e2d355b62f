"""Label the points of a cloud as ground, building or other, after Bloembergen.

The method is in `classify.py`. It compares each point with the terrain and the roofs
(`surfaces.py`, `terrain_correction.py`) and with the footprints (`footprint_distance.py`), and then
grows the buildings into their balconies and eaves (`region_growing.py`).

`run.py` applies the method to a file. It opens the inputs with `inputs.py`, and cuts the cloud into
tiles with `tasks.py`.
"""
