"""The pages and pictures of the commands `view`, `explain` and `edit`.

===================== ==========================================================================
Module                Job
===================== ==========================================================================
`view`                The page and the picture of a whole model.
`surroundings`        Gather the terrain, the photo and the place on the Earth of a model.
`terrain`, `photo`    Read the part of a surface model or of an orthophoto that is shown.
`explain`             The page and the sheet that show one building stage by stage.
`edit`                The page on which roofs are corrected, and the answers to its requests.
`recorder`            Build one building, and keep what each stage made.
`*_panels`            The picture and the caption of each stage.
`plot`                The frame, the legends and the colours of a panel.
`render`              Draw triangles as a picture, without a display.
`render_surroundings` Add the terrain, the photo and shadows to such a picture.
`scene_mesh`          Pack buildings into the buffers that ``assets/scene.js`` draws with WebGL.
`map_raster`          Pack heights and images for ``assets/ground.js``.
`pages`               Put a page together from the HTML, CSS and JavaScript in ``assets``.
`server`              Serve a page to the browser on this machine.
===================== ==========================================================================
"""
