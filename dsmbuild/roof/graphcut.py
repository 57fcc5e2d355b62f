"""Give each node of a graph a plane, by alpha-expansion (3D BAG, "Graph-cut optimisation").

The nodes are cells at first, and pieces of the outline later. The label of a node is the index of
its plane. The energy to minimise is the cost of each node's label, plus a price for each border
between two labels, plus a price for each connected face.

1. Every node starts with its cheapest label.
2. Each label in turn, called alpha, is expanded: any set of nodes may switch to it at once. The
   best such set is one side of a minimum cut, which a maximum flow finds.
3. A cut cannot express the price of a face. So each face is then handed to its neighbours, if that
   raises the rest of the energy by less than its price.

The three steps share this file because a kernel may only call kernels of its own file. Indices are
unsigned where possible, which spares the kernels a test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Ints
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT

#: A gain or a flow of at most this much energy is only rounding.
FLOW_TOLERANCE = 1e-9
#: Each label is expanded at most this often, and each face is tried for dissolving as often.
MAX_GRAPH_CUT_SWEEPS = 4
#: Within a face that is being dissolved, each neighbour's label is expanded at most this often.
MAX_DISSOLVE_SWEEPS = 2
#: A face with more neighbouring labels is kept, since each would be tried on each of its nodes.
MAX_DISSOLVE_NEIGHBOURS = 200
#: The cost of a label on a node that it may not take. It is finite, so that it can be subtracted.
FORBIDDEN_LABEL_COST = 1e6

# The columns of a table of borders, which `border_table` explains.
BORDER_X1, BORDER_Y1, BORDER_X2, BORDER_Y2 = range(4)
BORDER_BASE_PRICE, BORDER_STEP_PRICE, BORDER_STEP_SCALE, BORDER_LOW_STEP_PRICE = range(4, 8)

#: The level of a node that takes no part in the present expansion.
LEVEL_INACTIVE = -2
#: The level of a node that takes part, but that no flow from the source can reach.
LEVEL_UNREACHED = -1


class NodeGraph(NamedTuple):
    """Nodes and the links between them.

    Link i consists of the arcs ``2 i`` and ``2 i + 1``, one in each direction. So ``arc // 2`` is
    the link of an arc, and ``arc ^ 1`` is its reverse.

    Attributes
    ----------
    first, arcs : int array
        The arcs that leave a node are ``arcs[first[node]:first[node + 1]]``. An index into `arcs`
        is called a slot.
    head : (2 m,) int array
        The node that each arc leads to.
    borders : (m, 8) array
        The place and the prices of each link's border, from `border_table`.
    min_step_height : float
        A step of fewer metres is too low to be a real one.
    """

    first: Ints
    arcs: Ints
    head: Ints
    borders: Floats
    min_step_height: float


class LabelCosts(NamedTuple):
    """The nodes that each label may take, and its cost on each.

    Attributes
    ----------
    first : (labels + 1,) int array
        A label has the entries from ``first[label]`` up to ``first[label + 1]``.
    nodes : int array
        The node of each entry, in rising order within each label.
    costs : array
        The cost of each entry.
    """

    first: Ints
    nodes: Ints
    costs: Floats


class _Labelling(NamedTuple):
    """The present solution, and two bounds that save work. Each array has one value per node.

    Attributes
    ----------
    labels, costs : array
        The node's present label, and the cost of that label.
    min_costs : array
        The cost of the node's cheapest label.
    max_border_prices : array
        The most that all the node's borders can cost together.
    """

    labels: Ints
    costs: Floats
    min_costs: Floats
    max_border_prices: Floats


class _FlowNetwork(NamedTuple):
    """The flow problem of one expansion. The arrays are allocated once and reused.

    Attributes
    ----------
    supply : (n,) array
        What a node gains by switching to alpha. A gain is its remaining capacity from the source,
        and a loss is its remaining capacity to the sink.
    capacity : (2 m,) array
        The remaining capacity of each arc.
    level : (n,) int array
        The number of arcs from the source to a node, `LEVEL_UNREACHED` or `LEVEL_INACTIVE`. Between
        expansions, every node is inactive.
    next_slot : (n,) int array
        The slot of a node's first arc that may still lead to the sink.
    active, queue, path : (n,) int array
        Room for the nodes that take part, a breadth-first search, and the arcs of a path.
    """

    supply: Floats
    capacity: Floats
    level: Ints
    next_slot: Ints
    active: Ints
    queue: Ints
    path: Ints


class _FaceSearch(NamedTuple):
    """Room for finding one connected face after another. Each search has a new, higher number.

    Attributes
    ----------
    nodes, neighbours : int array
        Room for the nodes of a face, and for the labels around it.
    node_marks, label_marks : int array
        The number of the last search that met each node and each label.
    """

    nodes: Ints
    neighbours: Ints
    node_marks: Ints
    label_marks: Ints


def border_table(
    starts: Floats,
    ends: Floats,
    *,
    base_price: Floats | float,
    step_price: Floats | float = 0.0,
    step_scale: float = 0.0,
    low_step_price: Floats | float = 0.0,
) -> Floats:
    """Return the (m, 8) table that says what the border of each link costs.

    Parameters
    ----------
    starts, ends : (m, 2) array
        The ends of each border in metres. The step between two planes is their mean gap there.
    base_price : float or (m,) array
        The price of the border between any two different planes.
    step_price : float or (m,) array
        The price that a full step adds. A lower step pays in proportion.
    step_scale : float
        One divided by the height in metres from which a step pays in full.
    low_step_price : float or (m,) array
        What is added to `step_price` if the step is too low to be a real one.
    """
    borders = np.empty((len(starts), 8))
    borders[:, BORDER_X1], borders[:, BORDER_Y1] = starts.T
    borders[:, BORDER_X2], borders[:, BORDER_Y2] = ends.T
    borders[:, BORDER_BASE_PRICE] = base_price
    borders[:, BORDER_STEP_PRICE] = step_price
    borders[:, BORDER_STEP_SCALE] = step_scale
    borders[:, BORDER_LOW_STEP_PRICE] = low_step_price
    return borders


def build_graph(count: int, links: Ints, borders: Floats) -> NodeGraph:
    """Build a graph of `count` nodes from pairs of nodes (m, 2) and their borders (m, 8)."""
    arcs, first = group_by_key(links.ravel(), count)
    head = links[:, ::-1].astype(np.uint32).ravel()
    return NodeGraph(
        first=first, arcs=arcs, head=head, borders=borders, min_step_height=MIN_STEP_HEIGHT
    )


def label_nodes(
    graph: NodeGraph,
    options: LabelCosts,
    planes: Floats,
    face_prices: Floats,
    sweeps: int = MAX_GRAPH_CUT_SWEEPS,
) -> Ints:
    """Return the label of each node that gives a low energy.

    Parameters
    ----------
    graph : NodeGraph
        The nodes and their borders.
    options : LabelCosts
        The labels that the nodes may take. Every node needs at least one.
    planes : (k, 3) array
        The plane of each label, which decides how high the steps are.
    face_prices : (k,) array
        The price of one connected face with each label.
    sweeps : int
        The most times that each label is expanded.
    """
    return _minimise_energy(graph, options, planes, face_prices, sweeps).astype(np.int64)


@kernel
def _minimise_energy(
    graph: NodeGraph, options: LabelCosts, planes: Floats, face_prices: Floats, sweeps: int
) -> Ints:
    """Run the three steps of the method. See `label_nodes`."""
    labelling = _cheapest_labels(graph, options, len(planes))
    network = _empty_network(graph)
    # A label is settled once it has been expanded, until another label changes something.
    settled = 0
    for turn in range(sweeps * len(planes)):
        alpha = turn % len(planes)
        nodes = options.nodes[options.first[alpha] : options.first[alpha + 1]]
        costs = options.costs[options.first[alpha] : options.first[alpha + 1]]
        changed = _expand_label(graph, planes, labelling, network, alpha, nodes, costs)
        settled = 1 if changed else settled + 1
        if settled >= len(planes):
            break
    _dissolve_weak_faces(graph, options, planes, face_prices, labelling, network, sweeps)
    return labelling.labels


@subkernel
def _cheapest_labels(graph: NodeGraph, options: LabelCosts, label_count: int) -> _Labelling:
    """Give each node its cheapest label, whatever its borders cost."""
    node_count = len(graph.first) - 1
    labels = np.zeros(node_count, np.uint32)
    costs = np.full(node_count, np.inf)
    for label in range(label_count):
        for entry in range(options.first[label], options.first[label + 1]):
            node = options.nodes[entry]
            if options.costs[entry] < costs[node]:
                labels[node] = label
                costs[node] = options.costs[entry]

    borders = graph.borders
    max_border_prices = np.zeros(node_count)
    for arc in range(len(graph.head)):
        link = arc // 2
        max_border_prices[graph.head[arc]] += (
            borders[link, BORDER_BASE_PRICE]
            + borders[link, BORDER_STEP_PRICE]
            + borders[link, BORDER_LOW_STEP_PRICE]
        )
    return _Labelling(labels, costs, costs.copy(), max_border_prices)


@subkernel
def _empty_network(graph: NodeGraph) -> _FlowNetwork:
    node_count = len(graph.first) - 1
    return _FlowNetwork(
        supply=np.zeros(node_count),
        capacity=np.zeros(len(graph.head)),
        level=np.full(node_count, LEVEL_INACTIVE),
        next_slot=np.zeros(node_count, np.uint32),
        active=np.zeros(node_count, np.uint32),
        queue=np.zeros(node_count, np.uint32),
        path=np.zeros(node_count, np.uint32),
    )


@subkernel
def _border_price(
    graph: NodeGraph, planes: Floats, arc: int, label: int, other_label: int
) -> float:
    """Return the price of the border that an arc crosses, with these labels on its two sides."""
    if label == other_label:
        return 0.0
    borders = graph.borders
    link = arc // 2
    a = planes[label, 0] - planes[other_label, 0]
    b = planes[label, 1] - planes[other_label, 1]
    c = planes[label, 2] - planes[other_label, 2]
    start_gap = abs(a * borders[link, BORDER_X1] + b * borders[link, BORDER_Y1] + c)
    end_gap = abs(a * borders[link, BORDER_X2] + b * borders[link, BORDER_Y2] + c)
    step = (start_gap + end_gap) / 2

    step_price = borders[link, BORDER_STEP_PRICE]
    if step < graph.min_step_height:
        step_price += borders[link, BORDER_LOW_STEP_PRICE]
    share = min(step * borders[link, BORDER_STEP_SCALE], 1.0)
    return borders[link, BORDER_BASE_PRICE] + step_price * share


@subkernel
def _expand_label(
    graph: NodeGraph,
    planes: Floats,
    labelling: _Labelling,
    network: _FlowNetwork,
    alpha: int,
    nodes: Ints,
    costs: Floats,
) -> bool:
    """Switch the best subset of `nodes` to `alpha`, and return whether any node switched.

    `costs` holds the cost of alpha on each of the `nodes`.
    """
    count = 0
    for i, node in enumerate(nodes):
        gain = labelling.costs[node] - costs[i]
        # A node takes part only if a saving on its borders could pay for the switch.
        could_pay = gain + labelling.max_border_prices[node] > FLOW_TOLERANCE
        if labelling.labels[node] != alpha and could_pay:
            network.supply[node] = gain
            network.level[node] = LEVEL_UNREACHED
            network.active[count] = node
            count += 1
    active = network.active[:count]
    _add_border_prices(graph, planes, labelling.labels, network, alpha, active)

    # This is Dinic's algorithm for the maximum flow.
    while _assign_levels(graph, network, active):
        _push_blocking_flow(graph, network, active)

    # The nodes that the source still reaches are its side of the minimum cut.
    changed = False
    for i, node in enumerate(nodes):
        if network.level[node] >= 0:
            labelling.labels[node] = alpha
            labelling.costs[node] = costs[i]
            changed = True
        network.level[node] = LEVEL_INACTIVE
    return changed


@subkernel
def _add_border_prices(
    graph: NodeGraph, planes: Floats, labels: Ints, network: _FlowNetwork, alpha: int, active: Ints
) -> None:
    """Set the capacities and supplies so that each cut costs what its move to `alpha` costs.

    The border between two active nodes has one of four prices: the present one if neither node
    switches, nothing if both do, and one each if only the node or only its neighbour does. One
    capacity for the link and a supply for each node reproduce all four, up to a constant.
    """
    supply = network.supply
    capacity = network.capacity
    for node in active:
        label = labels[node]
        for slot in range(graph.first[node], graph.first[node + 1]):
            arc = graph.arcs[slot]
            neighbour = graph.head[arc]
            is_fixed = network.level[neighbour] == LEVEL_INACTIVE
            # A link between two active nodes is handled once, from the lower of them.
            if not is_fixed and neighbour <= node:
                continue
            present = _border_price(graph, planes, arc, label, labels[neighbour])
            node_switches = _border_price(graph, planes, arc, alpha, labels[neighbour])
            if is_fixed:
                capacity[arc] = 0.0
                supply[node] += present - node_switches
            elif label == labels[neighbour]:
                # The general case below comes to this too, but within a face it is wasted work.
                capacity[arc] = capacity[arc ^ 1] = node_switches
            else:
                neighbour_switches = _border_price(graph, planes, arc, alpha, label)
                # The price of a low step breaks the triangle inequality, which would give a
                # negative capacity. Understating the present price keeps every move a gain.
                present = min(present, node_switches + neighbour_switches)
                shared = (node_switches + neighbour_switches - present) / 2
                capacity[arc] = capacity[arc ^ 1] = shared
                supply[node] += present - node_switches + shared
                supply[neighbour] += present - neighbour_switches + shared


@subkernel
def _assign_levels(graph: NodeGraph, network: _FlowNetwork, active: Ints) -> bool:
    """Search breadth-first from the source, and return whether any flow can reach the sink."""
    level = network.level
    queue = network.queue
    queued = 0
    for node in active:
        network.next_slot[node] = graph.first[node]
        level[node] = LEVEL_UNREACHED
        if network.supply[node] > FLOW_TOLERANCE:
            level[node] = 0
            queue[queued] = node
            queued += 1

    reaches_sink = False
    done = 0
    while done < queued:
        node = queue[done]
        done += 1
        if network.supply[node] < -FLOW_TOLERANCE:
            reaches_sink = True
        for slot in range(graph.first[node], graph.first[node + 1]):
            arc = graph.arcs[slot]
            neighbour = graph.head[arc]
            if level[neighbour] == LEVEL_UNREACHED and network.capacity[arc] > FLOW_TOLERANCE:
                level[neighbour] = level[node] + 1
                queue[queued] = neighbour
                queued += 1
    return reaches_sink


@subkernel
def _push_blocking_flow(graph: NodeGraph, network: _FlowNetwork, active: Ints) -> None:
    """Push flow along the paths that go up one level with each arc, until none is left.

    This is a depth-first search from each node with a supply. ``path[:depth]`` holds its arcs.
    """
    supply, capacity, level, next_slot, _, _, path = network
    for source in active:
        node = source
        depth = 0
        while supply[source] > FLOW_TOLERANCE:
            if supply[node] < -FLOW_TOLERANCE:
                _augment_path(supply, capacity, path[:depth], source, node)
                node = source
                depth = 0
            elif next_slot[node] < graph.first[node + 1]:
                arc = graph.arcs[next_slot[node]]
                if capacity[arc] > FLOW_TOLERANCE and level[graph.head[arc]] == level[node] + 1:
                    path[depth] = arc
                    depth += 1
                    node = graph.head[arc]
                else:
                    next_slot[node] += 1
            elif depth > 0:
                # This node is a dead end, so the search steps back and skips the arc to it.
                depth -= 1
                node = graph.head[path[depth] ^ 1]
                next_slot[node] += 1
            else:
                break


@subkernel
def _augment_path(supply: Floats, capacity: Floats, path: Ints, start: int, end: int) -> None:
    """Send as much as fits along the arcs of a path, from a node with a gain to one with a loss."""
    flow = min(supply[start], -supply[end])
    for arc in path:
        flow = min(flow, capacity[arc])
    for arc in path:
        capacity[arc] -= flow
        capacity[arc ^ 1] += flow
    supply[start] -= flow
    supply[end] += flow


@subkernel
def _dissolve_weak_faces(
    graph: NodeGraph,
    options: LabelCosts,
    planes: Floats,
    face_prices: Floats,
    labelling: _Labelling,
    network: _FlowNetwork,
    sweeps: int,
) -> None:
    """Hand each face that gains less than its price to its neighbours, then try those again.

    `sweeps` limits only the expansions within one face, and not the sweeps over all faces.
    """
    node_count = len(labelling.labels)
    search = _FaceSearch(
        nodes=np.zeros(node_count, np.uint32),
        neighbours=np.zeros(len(planes), np.uint32),
        node_marks=np.zeros(node_count, np.int64),
        label_marks=np.zeros(len(planes), np.int64),
    )
    # This holds the sweep in which each node's face is to be tried. All are due in the first.
    due_in_sweep = np.zeros(node_count, np.int64)
    mark = 0
    for sweep in range(MAX_GRAPH_CUT_SWEEPS):
        # A node with at least this mark has had its face tried in this sweep.
        first_mark = mark + 1
        for seed in range(node_count):
            if due_in_sweep[seed] != sweep or search.node_marks[seed] >= first_mark:
                continue
            mark += 1
            face, neighbours, energy = _find_face(
                graph, planes, face_prices, labelling, search, seed, mark
            )
            if not 0 < len(neighbours) <= MAX_DISSOLVE_NEIGHBOURS:
                continue
            if not _try_dissolving(
                graph, options, planes, labelling, network, face, neighbours, energy, sweeps
            ):
                continue
            # The faces around have changed, so each is due again unless it is still waiting.
            for node in face:
                for slot in range(graph.first[node], graph.first[node + 1]):
                    neighbour = graph.head[graph.arcs[slot]]
                    was_tried = search.node_marks[neighbour] >= first_mark
                    if was_tried or due_in_sweep[neighbour] != sweep:
                        due_in_sweep[neighbour] = sweep + 1


@subkernel
def _find_face(
    graph: NodeGraph,
    planes: Floats,
    face_prices: Floats,
    labelling: _Labelling,
    search: _FaceSearch,
    seed: int,
    mark: int,
) -> tuple[Ints, Ints, float]:
    """Flood the face of a seed, and return its nodes, the labels around it and its energy.

    The energy is the price of the face, the costs of its nodes and the price of its border.
    """
    label = labelling.labels[seed]
    energy = face_prices[label]
    search.nodes[0] = seed
    search.node_marks[seed] = mark
    size = 1
    neighbour_count = 0
    done = 0
    while done < size:
        node = search.nodes[done]
        done += 1
        energy += labelling.costs[node]
        for slot in range(graph.first[node], graph.first[node + 1]):
            arc = graph.arcs[slot]
            neighbour = graph.head[arc]
            neighbour_label = labelling.labels[neighbour]
            if neighbour_label != label:
                energy += _border_price(graph, planes, arc, label, neighbour_label)
                if search.label_marks[neighbour_label] != mark:
                    search.label_marks[neighbour_label] = mark
                    search.neighbours[neighbour_count] = neighbour_label
                    neighbour_count += 1
            elif search.node_marks[neighbour] != mark:
                search.node_marks[neighbour] = mark
                search.nodes[size] = neighbour
                size += 1
    return search.nodes[:size], search.neighbours[:neighbour_count], energy


@subkernel
def _try_dissolving(
    graph: NodeGraph,
    options: LabelCosts,
    planes: Floats,
    labelling: _Labelling,
    network: _FlowNetwork,
    face: Ints,
    neighbours: Ints,
    energy: float,
    sweeps: int,
) -> bool:
    """Share out the nodes of a face among the labels around it, if that lowers its `energy`.

    The result says whether it did. If not, the labelling is left as it was.
    """
    costs = np.empty((len(neighbours), len(face)))
    if not _look_up_costs(options, labelling.min_costs, face, neighbours, energy, costs):
        return False

    # The first neighbour takes the whole face, and then all neighbours expand within it.
    old_label = labelling.labels[face[0]]
    old_costs = np.empty(len(face))
    for i, node in enumerate(face):
        old_costs[i] = labelling.costs[node]
        labelling.labels[node] = neighbours[0]
        labelling.costs[node] = costs[0, i]
    settled = 1
    for turn in range(1, min(sweeps, MAX_DISSOLVE_SWEEPS) * len(neighbours)):
        j = turn % len(neighbours)
        changed = _expand_label(graph, planes, labelling, network, neighbours[j], face, costs[j])
        settled = 1 if changed else settled + 1
        if settled >= len(neighbours):
            break

    if _local_energy(graph, planes, labelling, network.level, face) < energy:
        return True
    for i, node in enumerate(face):
        labelling.labels[node] = old_label
        labelling.costs[node] = old_costs[i]
    return False


@subkernel
def _look_up_costs(
    options: LabelCosts, min_costs: Floats, nodes: Ints, labels: Ints, limit: float, costs: Floats
) -> bool:
    """Fill in the `costs` (labels, nodes), and return whether their best sum is below a limit.

    For most faces it is not. A lower bound that rises with each node shows that early.
    """
    lower_bound = 0.0
    for node in nodes:
        lower_bound += min_costs[node]
    for i, node in enumerate(nodes):
        cheapest = np.inf
        for j, label in enumerate(labels):
            costs[j, i] = _label_cost(options, label, node)
            cheapest = min(cheapest, costs[j, i])
        lower_bound += cheapest - min_costs[node]
        if lower_bound >= limit:
            return False
    return True


@subkernel
def _label_cost(options: LabelCosts, label: int, node: int) -> float:
    """Return the cost of a label on a node, by a binary search in the label's entries."""
    low = np.int64(options.first[label])
    high = np.int64(options.first[label + 1])
    while low < high:
        middle = (low + high) // 2
        if options.nodes[middle] == node:
            return options.costs[middle]
        if options.nodes[middle] < node:
            low = middle + 1
        else:
            high = middle
    return FORBIDDEN_LABEL_COST


@subkernel
def _local_energy(
    graph: NodeGraph, planes: Floats, labelling: _Labelling, level: Ints, nodes: Ints
) -> float:
    """Return the costs of some nodes, plus the prices of the borders among and around them.

    The network's `level` is borrowed to mark the nodes whose borders are counted already.
    """
    labels = labelling.labels
    energy = 0.0
    for node in nodes:
        energy += labelling.costs[node]
        for slot in range(graph.first[node], graph.first[node + 1]):
            arc = graph.arcs[slot]
            neighbour = graph.head[arc]
            if level[neighbour] == LEVEL_INACTIVE:
                energy += _border_price(graph, planes, arc, labels[node], labels[neighbour])
        level[node] = LEVEL_UNREACHED
    for node in nodes:
        level[node] = LEVEL_INACTIVE
    return energy
