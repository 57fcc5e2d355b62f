"""Reconstruct buildings from heights and footprints.

From the outside in:

- `run` has the public function `reconstruct`, which opens and checks the inputs.
- `batching` and `batch` divide the footprints among the workers.
- `one_building` has the steps that turn one footprint into one building.
- `raster_method` and `point_method` find the roof plan of one outline. Start reading there.
- `fallbacks` extrudes the plan, and falls back to simpler roofs until the solid is valid.
- `attributes` and `doubts` measure the building and give it its warnings.
- `output` and `resume` write the buildings, and continue an interrupted run.
"""
