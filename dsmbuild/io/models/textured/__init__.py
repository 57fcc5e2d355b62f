"""Write models that are draped with an orthophoto.

`TEXTURED_WRITERS` in `formats.py` names the writers, which take the place of the plain ones when a
run has an orthophoto. They read the photo themselves, so no worker needs to see it.

`draping` joins a writer to `dsmbuild.texture`, and `materials` names the plain colours. `meshes`
splits triangles by material for `glb`, `obj` and 3D Tiles. `cityjson` and `citygml` add appearances
to what the plain writers make.
"""
