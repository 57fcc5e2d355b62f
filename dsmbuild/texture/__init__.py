"""Drape an orthophoto over the faces of a model that look upwards.

An orthophoto is a map, so the place of a corner in the photo follows from its x and y alone.

1. `faces.py` finds the faces that are seen from above.
2. `patches.py` groups them, and cuts a rectangular *patch* around each group from the photo.
3. `atlas.py` packs many patches into one image, an *atlas*.
4. `walls.py` chooses a plain colour for the walls under a roof.

`drape.py` does this for a stream of objects. The package opens no file and knows no format.
"""
