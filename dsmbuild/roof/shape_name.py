"""Name the shape of a whole roof in one word, from the parts of its topology graph.

Dormers and other minor faces are set aside. The main faces that hang together form one roof, which
is named after its most complex part. The building takes that name if the roofs with it cover
enough.
"""

from collections import defaultdict

from dsmbuild.roof.topology import HIP_EDGE, STEP_EDGE, VALLEY_EDGE, Topology

#: A roof of which a smaller share slopes is flat.
MIN_SLOPING_ROOF_SHARE = 0.15
#: A face with less than this share of the largest slope's area is minor, unless it is a hip end.
MIN_MAIN_FACE_SHARE = 0.2
#: A roof with more main faces than this is complex.
MAX_MAIN_FACES = 40
#: One shape must cover this share of the main faces to name the roof.
MIN_SHAPE_SHARE_OF_MAIN_FACES = 0.7
#: It must also cover this share of the whole roof, so that the flat faces are mere extensions.
MIN_SHAPE_SHARE_OF_ROOF = 0.33
#: The lower slopes of a mansard are at least this many degrees steep.
MIN_MANSARD_SLOPE_DEGREES = 45.0

#: A roof has the first shape of which it has any part.
PARTS_BY_ROOF_SHAPE = {
    "complex": {"gutter"},
    "mansard": {"break", "mansard corner"},
    "cross": {"valley", "L junction", "T junction", "crossing"},
    "hip": {"hip end", "hip"},
    "pyramid": {"apex"},
    "gable": {"gable"},
    "shed": {"shed", "kink"},
}
#: The parts of a mansard count as these parts on a roof that is too gentle to be one.
GENTLE_MANSARD_PARTS = {"break": "kink", "mansard corner": "hip end"}


def roof_shape(graph: Topology) -> str:
    """Return "flat", "shed", "gable", "hip", "pyramid", "mansard", "cross" or "complex"."""
    total_area = sum(node.area for node in graph.nodes)
    slope_areas = {index: node.area for index, node in enumerate(graph.nodes) if not node.is_flat}
    if sum(slope_areas.values()) < MIN_SLOPING_ROOF_SHARE * total_area:
        return "flat"
    largest = max(slope_areas, key=lambda node: slope_areas[node])
    min_area = MIN_MAIN_FACE_SHARE * slope_areas[largest]
    large_slopes = {node for node, area in slope_areas.items() if area >= min_area}
    if len(large_slopes) > MAX_MAIN_FACES:
        return "complex"
    main_faces = large_slopes | _hip_ends_and_mansard_tops(graph, large_slopes)

    shape_areas: dict[str, float] = defaultdict(float)
    for nodes, part_names in _connected_roofs(graph, main_faces):
        area = sum(graph.nodes[node].area for node in nodes)
        shape_areas[_name_roof(graph, nodes, part_names)] += area
    shape = max(shape_areas, key=lambda name: shape_areas[name])
    if shape_areas[shape] < MIN_SHAPE_SHARE_OF_MAIN_FACES * sum(shape_areas.values()):
        return "complex"
    if shape_areas[shape] < MIN_SHAPE_SHARE_OF_ROOF * total_area:
        return "complex"

    if shape == "shed":
        # Sheds that face different ways are slopes with a step where they should meet.
        facings = {graph.facing(largest, node) for node in main_faces} - {"alike"}
        if facings:
            return "gable" if facings == {"opposite"} else "complex"
    return shape


def _hip_ends_and_mansard_tops(graph: Topology, large_slopes: set[int]) -> set[int]:
    """Return the faces beside the large slopes that shape the roof, however small or flat."""
    found = set()
    for edge in graph.edges:
        for slope, neighbour in ((edge.one, edge.other), (edge.other, edge.one)):
            if slope not in large_slopes:
                continue
            if graph.nodes[neighbour].is_flat:
                is_steep = graph.nodes[slope].slope >= MIN_MANSARD_SLOPE_DEGREES
                if is_steep and edge.kind not in (STEP_EDGE, VALLEY_EDGE):
                    found.add(neighbour)
            elif edge.kind == HIP_EDGE:
                found.add(neighbour)
    return found


def _connected_roofs(graph: Topology, among: set[int]) -> list[tuple[set[int], set[str]]]:
    """Group some nodes into the roofs that hang together, each with the names of its parts."""
    roofs: list[tuple[set[int], set[str]]] = []
    for part in graph.parts(sorted(among)):
        nodes = set(part.nodes)
        names = {part.name}
        separate = []
        for roof_nodes, roof_names in roofs:
            if roof_nodes.isdisjoint(part.nodes):
                separate.append((roof_nodes, roof_names))
            else:
                nodes = nodes | roof_nodes
                names = names | roof_names
        roofs = [*separate, (nodes, names)]
    return roofs


def _name_roof(graph: Topology, nodes: set[int], part_names: set[str]) -> str:
    """Return the shape of one connected roof."""
    if max(graph.nodes[node].slope for node in nodes) < MIN_MANSARD_SLOPE_DEGREES:
        part_names = {GENTLE_MANSARD_PARTS.get(name, name) for name in part_names}
    for shape, parts in PARTS_BY_ROOF_SHAPE.items():
        if part_names & parts:
            return shape
    return "flat"
