"""Label the points of a cloud as ground, building or other, after Bloembergen."""
