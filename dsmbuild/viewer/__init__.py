"""The pages and pictures of the commands `view`, `explain` and `edit`.

================ ===============================================================================
Module           Job
================ ===============================================================================
`view`           The page and the picture of a whole model.
`explain`        The page and the sheet that show one building stage by stage.
`edit`           The page on which roofs are corrected, and the answers to its requests.
`recorder`       Build one building, and keep what each stage made.
`*_panels`       The picture and the caption of each stage.
`plot`           The frame, the legends and the colours of a panel.
`render`         Draw triangles as a picture, without a display.
`scene_mesh`     Pack buildings into the buffers that ``assets/scene.js`` draws with WebGL.
`pages`          Put a page together from the HTML, CSS and JavaScript in ``assets``.
`server`         Serve a page to the browser on this machine.
================ ===============================================================================
"""
