"""One word for a whole roof, from the parts of its topology graph."""

from dsmbuild.roof.topology import HIP_EDGE, STEP_EDGE, VALLEY_EDGE, Topology

MINOR = 0.2  # of the largest slope: a smaller face is a dormer or the like, unless it is a hip end
SLOPING = (
    0.15,
    0.33,
)  # of the roof: with less it is flat, and with more its flat faces are mere extensions
MAIN = 0.7  # of the slopes: what one shape must cover
MANSARD = 45.0  # degrees: the least for the lower slopes of a mansard
MOST_FACES = 40  # that are not minor

SHAPES = (  # the first whose parts a roof has
    ("complex", {"gutter"}),
    ("mansard", {"break", "mansard corner"}),
    ("cross", {"valley", "L junction", "T junction", "crossing"}),
    ("hip", {"hip end", "hip"}),
    ("pyramid", {"apex"}),
    ("gable", {"gable"}),
    ("shed", {"shed", "kink"}),
)


def roof_shape(graph: Topology) -> str:
    """flat, shed, gable, hip, pyramid, mansard, cross or complex."""
    areas = {k: node.area for k, node in enumerate(graph.nodes) if not node.is_flat}
    total = sum(node.area for node in graph.nodes)
    if sum(areas.values()) < SLOPING[0] * total:
        return "flat"
    least = MINOR * max(areas.values())
    main = {k for k, area in areas.items() if area >= least}
    if len(main) > MOST_FACES:
        return "complex"
    for edge in graph.edges:
        for ours, theirs in ((edge.one, edge.other), (edge.other, edge.one)):
            if areas.get(ours, 0) >= least and edge.kind != STEP_EDGE:
                is_top = (
                    graph.nodes[theirs].is_flat
                    and edge.kind != VALLEY_EDGE
                    and graph.nodes[ours].slope >= MANSARD
                )
                main |= {theirs} if is_top or (edge.kind == HIP_EDGE and theirs in areas) else set()

    covered: dict[str, float] = {}
    for nodes, names in _roofs(graph, main):
        if max(graph.nodes[node].slope for node in nodes) < MANSARD:
            names = {
                {"break": "kink", "mansard corner": "hip end"}.get(name, name) for name in names
            }
        shape = next((shape for shape, parts in SHAPES if names & parts), "flat")
        covered[shape] = covered.get(shape, 0.0) + sum(graph.nodes[node].area for node in nodes)
    shape = max(covered, key=covered.__getitem__)
    if covered[shape] < max(MAIN * sum(covered.values()), SLOPING[1] * total):
        return "complex"
    if shape == "shed" and (
        ways := {graph.facing(max(areas, key=areas.__getitem__), k) for k in main} - {"alike"}
    ):
        return (
            "gable" if ways == {"opposite"} else "complex"
        )  # slopes with a step where they should meet
    return shape


def _roofs(graph: Topology, among: set[int]) -> list[tuple[set[int], set[str]]]:
    """The nodes that hang together, with the names of their parts."""
    roofs: list[tuple[set[int], set[str]]] = []
    for part in graph.parts(sorted(among)):
        nodes, names = set(part.nodes), {part.name}
        for other in [roof for roof in roofs if roof[0] & nodes]:
            roofs.remove(other)
            nodes, names = nodes | other[0], names | other[1]
        roofs.append((nodes, names))
    return roofs
