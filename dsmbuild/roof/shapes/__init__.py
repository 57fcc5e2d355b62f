"""Fit roofs that have few parameters, by predicting what the sensor would record of them.

Growing planes fails where a face has too few cells, or where the sensor blurs it. This package is
the model-driven alternative: it proposes a shape, predicts the heights that the sensor would
record of it, and keeps the shape with the lowest cost. The cost is the *misfit* of the heights
plus a *price* for each part of the shape. A *pitch* is a rise in metres per metre, and a *box
angle* is a main direction of the outline in radians.

Whole roofs, for coarse cells and image matching. Start reading at `search.select_best_roof`.

==============  ===========================================================================
`blocks`        The model: a roof is a sequence of convex blocks, each of walls and slopes.
`samples`       The data: the cells inside the outline, each with its uncertainty.
`roof_types`    The roofs to start from: flat, shed, gable, hip, mansard and winged.
`rectangles`    The rectangles that those roofs stand on.
`profile`       The straight line through the heights along a slope.
`wings`         The wings and the annexes of an outline.
`grown`         One more roof to start from: the grown planes, written as blocks.
`predict`       The sensor model, and the fit of a roof's parameters.
`prices`        The price of a roof's parts.
`detail`        The misfit under smooth noise.
`objective`     The cost of a roof.
`simplify`      The changes that remove parts or tie parameters together.
`patches`       The places where a roof misfits.
`additions`     The changes that add a part there.
`search`        The competition between all these roofs.
`to_plan`       The roof plan of the winner.
==============  ===========================================================================

Towers and gabled dormers, which are put into a finished plan as whole parts.

==============  ===========================================================================
`overlay`       The plan laid over the cells, and the insertion of parts into it.
`towers`        Spires and cones, which are fitted by `pyramid`.
`dormers`       Gabled dormers, on the patches that `bumps` finds.
==============  ===========================================================================

To add a roof type, write one function in `roof_types` and list it in a table at the end of that
module, whose docstring has an example. The other modules work on any roof of blocks.
"""
