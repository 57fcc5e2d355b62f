"""Give each node of a graph a plane, by alpha-expansion (3D BAG, "Graph-cut optimisation").

The nodes are cells at first, and pieces of the outline later. The label of a node is the index of
its plane. The energy to minimise is the cost of each node's label, plus a price for each border
between two labels, plus a price for each connected face.

1. Every node starts with its cheapest label.
2. Each label in turn, called alpha, is expanded: any set of nodes may switch to it at once. The
   best such set is one side of a minimum cut, which a maximum flow finds.
3. A cut cannot express the price of a face. So each face is then handed to its neighbours, if that
   raises the rest of the energy by less than its price.

The three steps share this file because a kernel may only call kernels of its own file. Nodes, arcs
and borders are records, so that the kernels pass few arrays. Indices are unsigned where possible,
which spares the kernels a test for negative ones.
"""

from typing import Annotated, NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Indices1D, Ints, Ints1D, Ints2D
from dsmbuild.model.arrays import Record, Records, record_type

#: A gain or a flow of at most this much energy is only rounding.
FLOW_TOLERANCE = 1e-9
#: Each label is expanded at most this often, and each face is tried for dissolving as often.
MAX_GRAPH_CUT_SWEEPS = 4
#: Within a face that is being dissolved, each neighbour's label is expanded at most this often.
MAX_DISSOLVE_SWEEPS = 2
#: A face with more neighbouring labels is kept, since each would be tried on each of its nodes.
MAX_DISSOLVE_NEIGHBOURS = 200
#: A search for paths ends once it has found this many times as much demand as there is supply.
SEARCH_DEMAND_FACTOR = 1.5
#: The cost of a label on a node that it may not take. It is finite, so that it can be subtracted.
FORBIDDEN_LABEL_COST = 1e6

#: The level of a node that takes no part in the present expansion.
LEVEL_INACTIVE = -2
#: The level of a node that takes part, but that the search from the source has not reached.
LEVEL_UNREACHED = -1

#: The border between two linked nodes, and what it costs if they have different planes.
BORDER_RECORD = record_type(
    # The ends in metres. The step between two planes is their mean gap at these two places.
    x1=np.float64,
    y1=np.float64,
    x2=np.float64,
    y2=np.float64,
    # The price between any two different planes.
    base_price=np.float64,
    # The price that a full step adds, and one divided by the height in metres of such a step. A
    # lower step pays in proportion.
    step_price=np.float64,
    step_scale=np.float64,
    # What is added to `step_price` if the step is lower than this height in metres.
    low_step_price=np.float64,
    low_step_height=np.float64,
)
BorderRecords = Annotated[Records, BORDER_RECORD, 1]

#: One direction of a link.
ARC_RECORD = record_type(
    # The node that the arc leads to, the arc that leads back, and the border that both cross.
    head=np.uint32,
    reverse=np.uint32,
    border=np.uint32,
    # The flow that the arc can still take in the present expansion.
    capacity=np.float64,
)
ArcRecords = Annotated[Records, ARC_RECORD, 1]

#: A node, and what each step of the method keeps for it.
NODE_RECORD = record_type(
    # The arcs that leave the node are ``range(first_arc, end_arc)``.
    first_arc=np.uint32,
    end_arc=np.uint32,
    # The most that all its borders can cost together.
    max_border_price=np.float64,
    # Its present label, and the cost of that label.
    label=np.int64,
    cost=np.float64,
    # The costs of its cheapest and its second cheapest label.
    min_cost=np.float64,
    second_cost=np.float64,
    # What it gains by switching to alpha. A gain is its remaining capacity from the source, and a
    # loss is its remaining capacity to the sink.
    supply=np.float64,
    # The number of arcs from the source, or `LEVEL_UNREACHED`. Between expansions, every node is
    # at `LEVEL_INACTIVE`.
    level=np.int64,
    # The first of its arcs that may still lead to the sink, and its arc back to the source.
    next_arc=np.uint32,
    back_arc=np.uint32,
    # The number of the last search for a face that met it, and the sweep in which its face is due.
    mark=np.int64,
    due_in_sweep=np.int64,
)
NodeRecords = Annotated[Records, NODE_RECORD, 1]


class NodeGraph(NamedTuple):
    """Nodes and the links between them. A graph cut works in these arrays, and may be repeated.

    Attributes
    ----------
    nodes : (n,) array of `NODE_RECORD`
        The nodes.
    arcs : (2 m,) array of `ARC_RECORD`
        Both directions of each link, sorted by the node that they leave.
    borders : (m,) array of `BORDER_RECORD`
        The border of each link.
    queue : (n,) uint32 array
        Room for a breadth-first search.
    """

    nodes: NodeRecords
    arcs: ArcRecords
    borders: BorderRecords
    queue: Indices1D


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

    first: Ints1D
    nodes: Indices1D
    costs: Floats1D


class _FaceSearch(NamedTuple):
    """Room for finding one connected face after another. Each search has a new, higher number.

    Attributes
    ----------
    members, neighbours : int array
        Room for the nodes of a face, and for the labels around it.
    label_marks : int array
        The number of the last search that met each label.
    """

    members: Ints
    neighbours: Ints
    label_marks: Ints


def plain_borders(prices: Floats) -> Records:
    """Return borders that have these prices (m,) between any two different planes."""
    borders = np.zeros(len(prices), BORDER_RECORD)
    borders["base_price"] = prices
    return borders


def build_graph(count: int, links: Ints, borders: Records) -> NodeGraph:
    """Build a graph of `count` nodes from pairs of nodes (m, 2) and their borders (m,)."""
    nodes = np.zeros(count, NODE_RECORD)
    arcs = np.empty(2 * len(links), ARC_RECORD)
    _link_nodes(nodes, arcs, np.ascontiguousarray(links, np.int64), borders)
    return NodeGraph(nodes, arcs, borders, queue=np.empty(count, np.uint32))


@kernel
def _link_nodes(
    nodes: NodeRecords, arcs: ArcRecords, links: Ints2D, borders: BorderRecords
) -> None:
    """Fill in the `arcs` of the `links` (m, 2), and what the blank `nodes` know of them."""
    # This is a counting sort, in which `end_arc` first counts the arcs of a node.
    for link in range(len(links)):
        nodes[links[link, 0]].end_arc += 1
        nodes[links[link, 1]].end_arc += 1
    total = 0
    for node in nodes:
        node.first_arc = total
        total += node.end_arc
        node.end_arc = node.first_arc

    for link in range(len(links)):
        for side in range(2):
            arc = arcs[nodes[links[link, side]].end_arc]
            arc.head = links[link, 1 - side]
            arc.reverse = nodes[arc.head].end_arc
            arc.border = link
        border = borders[link]
        for side in range(2):
            node = nodes[links[link, side]]
            node.end_arc += 1
            node.max_border_price += border.base_price + border.step_price + border.low_step_price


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
    return _minimise_energy(graph, options, planes, face_prices, sweeps)


@kernel
def _minimise_energy(
    graph: NodeGraph, options: LabelCosts, planes: Floats2D, face_prices: Floats1D, sweeps: int
) -> Ints:
    """Run the three steps of the method. See `label_nodes`."""
    nodes = graph.nodes
    first, offered, costs = options
    _take_cheapest_labels(nodes, options)

    # A label is settled once it has been expanded, until another label changes something.
    settled = 0
    for turn in range(sweeps * len(planes)):
        alpha = turn % len(planes)
        start, stop = first[alpha], first[alpha + 1]
        changed = _expand_label(graph, planes, alpha, offered[start:stop], costs[start:stop])
        settled = 1 if changed else settled + 1
        if settled >= len(planes):
            break

    _dissolve_weak_faces(graph, options, planes, face_prices, sweeps)
    labels = np.empty(len(nodes), np.int64)
    for i in range(len(nodes)):
        labels[i] = nodes[i].label
    return labels


@subkernel
def _take_cheapest_labels(nodes: Records, options: LabelCosts) -> None:
    """Clear what an earlier cut left in the nodes, and give each its cheapest label."""
    for node in nodes:
        node.label = 0
        node.cost = node.min_cost = np.inf
        node.second_cost = FORBIDDEN_LABEL_COST
        node.level = LEVEL_INACTIVE
        node.mark = node.due_in_sweep = 0
    first, offered, costs = options
    for label in range(len(first) - 1):
        for entry in range(first[label], first[label + 1]):
            node = nodes[offered[entry]]
            node.second_cost = min(node.second_cost, max(costs[entry], node.min_cost))
            if costs[entry] < node.min_cost:
                node.label = label
                node.cost = node.min_cost = costs[entry]


@subkernel
def _border_price(border: Record, planes: Floats, label: int, other_label: int) -> float:
    """Return the price of a border with these labels on its two sides."""
    if label == other_label:
        return 0.0
    a = planes[label, 0] - planes[other_label, 0]
    b = planes[label, 1] - planes[other_label, 1]
    c = planes[label, 2] - planes[other_label, 2]
    start_gap = abs(a * border.x1 + b * border.y1 + c)
    end_gap = abs(a * border.x2 + b * border.y2 + c)
    step = (start_gap + end_gap) / 2

    step_price = border.step_price
    if step < border.low_step_height:
        step_price += border.low_step_price
    return border.base_price + step_price * min(step * border.step_scale, 1.0)


@subkernel
def _expand_label(
    graph: NodeGraph, planes: Floats, alpha: int, offered: Ints, costs: Floats
) -> bool:
    """Switch the best subset of the `offered` nodes to `alpha`, and return whether any switched.

    `costs` holds the cost of alpha on each of those nodes.
    """
    nodes, arcs, borders, queue = graph
    active_count = 0
    for i in range(len(offered)):
        node = nodes[offered[i]]
        gain = node.cost - costs[i]
        # A node takes part only if a saving on its borders could pay for the switch.
        if node.label != alpha and gain + node.max_border_price > FLOW_TOLERANCE:
            node.supply = gain
            node.level = LEVEL_UNREACHED
            queue[active_count] = offered[i]
            active_count += 1
    active = queue[:active_count]
    _add_border_prices(nodes, arcs, borders, planes, alpha, active)

    # This is Dinic's algorithm for the maximum flow.
    queued = active_count
    while True:
        source_count = _restart_search(nodes, queue, queued)
        queued, reaches_sink = _assign_levels(nodes, arcs, queue, source_count)
        if not reaches_sink:
            break
        _push_blocking_flow(nodes, arcs, queue, source_count)

    # The nodes that the source still reaches are its side of the minimum cut.
    for i in range(len(offered)):
        node = nodes[offered[i]]
        if node.level >= 0:
            node.label = alpha
            node.cost = costs[i]
        node.level = LEVEL_INACTIVE
    return queued > 0


@subkernel
def _add_border_prices(
    nodes: Records, arcs: Records, borders: Records, planes: Floats, alpha: int, active: Ints
) -> None:
    """Set the capacities and supplies so that each cut costs what its move to `alpha` costs.

    The border between two active nodes has one of four prices: the present one if neither node
    switches, nothing if both do, and one each if only the node or only its neighbour does. One
    capacity for the link and a supply for each node reproduce all four, up to a constant.
    """
    for i in active:
        node = nodes[i]
        for slot in range(node.first_arc, node.end_arc):
            arc = arcs[slot]
            neighbour = nodes[arc.head]
            is_fixed = neighbour.level == LEVEL_INACTIVE
            # A link between two active nodes is handled once, from the lower of them.
            if not is_fixed and arc.head <= i:
                continue
            border = borders[arc.border]
            present = _border_price(border, planes, node.label, neighbour.label)
            node_switches = _border_price(border, planes, alpha, neighbour.label)
            if is_fixed:
                arc.capacity = 0.0
                node.supply += present - node_switches
            elif node.label == neighbour.label:
                # The general case below comes to this too, but within a face it is wasted work.
                arc.capacity = arcs[arc.reverse].capacity = node_switches
            else:
                neighbour_switches = _border_price(border, planes, alpha, node.label)
                # The price of a low step breaks the triangle inequality, which would give a
                # negative capacity. Understating the present price keeps every move a gain.
                present = min(present, node_switches + neighbour_switches)
                shared = (node_switches + neighbour_switches - present) / 2
                arc.capacity = arcs[arc.reverse].capacity = shared
                node.supply += present - node_switches + shared
                neighbour.supply += present - neighbour_switches + shared


@subkernel
def _restart_search(nodes: Records, queue: Ints, queued: int) -> int:
    """Keep only the nodes with a supply in ``queue[:queued]``, and return their number."""
    source_count = 0
    for i in range(queued):
        node = nodes[queue[i]]
        node.level = LEVEL_UNREACHED
        if node.supply > FLOW_TOLERANCE:
            node.level = 0
            node.next_arc = node.first_arc
            queue[source_count] = queue[i]
            source_count += 1
    return source_count


@subkernel
def _assign_levels(
    nodes: Records, arcs: Records, queue: Ints, source_count: int
) -> tuple[int, bool]:
    """Search breadth-first from the nodes with a supply, with which the `queue` starts.

    The search ends once it has found enough demand for all supply, and so stays near the few nodes
    that gain. The results are the new length of the queue, and whether flow can reach the sink.
    """
    supply = demand = 0.0
    queued = source_count
    done = 0
    while done < queued and demand <= SEARCH_DEMAND_FACTOR * supply:
        node = nodes[queue[done]]
        done += 1
        if node.supply > FLOW_TOLERANCE:
            supply += node.supply
        for slot in range(node.first_arc, node.end_arc):
            arc = arcs[slot]
            neighbour = nodes[arc.head]
            if neighbour.level == LEVEL_UNREACHED and arc.capacity > FLOW_TOLERANCE:
                neighbour.level = node.level + 1
                neighbour.next_arc = neighbour.first_arc
                queue[queued] = arc.head
                queued += 1
        if node.supply < -FLOW_TOLERANCE:
            demand -= node.supply
    return queued, demand > 0


@subkernel
def _push_blocking_flow(nodes: Records, arcs: Records, queue: Ints, source_count: int) -> None:
    """Push flow along the paths that go up one level with each arc, until none is left.

    This is a depth-first search from each of the first `source_count` nodes of the `queue`.
    """
    for i in range(source_count):
        source = node = nodes[queue[i]]
        while source.supply > FLOW_TOLERANCE:
            if node.supply < -FLOW_TOLERANCE:
                _augment_path(nodes, arcs, source, node)
                node = source
            elif node.next_arc < node.end_arc:
                arc = arcs[node.next_arc]
                neighbour = nodes[arc.head]
                if arc.capacity > FLOW_TOLERANCE and neighbour.level == node.level + 1:
                    neighbour.back_arc = arc.reverse
                    node = neighbour
                else:
                    node.next_arc += 1
            elif node.level > 0:
                # This node is a dead end, so the search steps back and skips the arc to it.
                node = nodes[arcs[node.back_arc].head]
                node.next_arc += 1
            else:
                break


@subkernel
def _augment_path(nodes: Records, arcs: Records, start: Record, end: Record) -> None:
    """Send as much as fits along the search's path, from a node with a gain to one with a loss."""
    flow = min(start.supply, -end.supply)
    node = start
    for _ in range(end.level):
        arc = arcs[node.next_arc]
        flow = min(flow, arc.capacity)
        node = nodes[arc.head]
    node = start
    for _ in range(end.level):
        arc = arcs[node.next_arc]
        arc.capacity -= flow
        arcs[arc.reverse].capacity += flow
        node = nodes[arc.head]
    start.supply -= flow
    end.supply += flow


@subkernel
def _dissolve_weak_faces(
    graph: NodeGraph, options: LabelCosts, planes: Floats, face_prices: Floats, sweeps: int
) -> None:
    """Hand each face that gains less than its price to its neighbours, then try those again.

    `sweeps` limits only the expansions within one face, and not the sweeps over all faces.
    """
    nodes, arcs, _, _ = graph
    search = _FaceSearch(
        members=np.empty(len(nodes), np.uint32),
        neighbours=np.empty(len(planes), np.int64),
        label_marks=np.zeros(len(planes), np.int64),
    )
    mark = 0
    for sweep in range(MAX_GRAPH_CUT_SWEEPS):
        # A node with at least this mark has had its face tried in this sweep.
        first_mark = mark + 1
        for seed in range(len(nodes)):
            if nodes[seed].due_in_sweep != sweep or nodes[seed].mark >= first_mark:
                continue
            mark += 1
            face, neighbours, energy = _find_face(graph, planes, face_prices, search, seed, mark)
            if not 0 < len(neighbours) <= MAX_DISSOLVE_NEIGHBOURS:
                continue
            if not _try_dissolving(graph, options, planes, face, neighbours, energy, sweeps):
                continue
            # The faces around have changed, so each is due again unless it is still waiting.
            for i in face:
                for slot in range(nodes[i].first_arc, nodes[i].end_arc):
                    neighbour = nodes[arcs[slot].head]
                    if neighbour.mark >= first_mark or neighbour.due_in_sweep != sweep:
                        neighbour.due_in_sweep = sweep + 1


@subkernel
def _find_face(
    graph: NodeGraph, planes: Floats, face_prices: Floats, search: _FaceSearch, seed: int, mark: int
) -> tuple[Ints, Ints, float]:
    """Flood the face of a seed, and return its nodes, the labels around it and its energy.

    The energy is the price of the face, the costs of its nodes and the price of its border.
    """
    nodes, arcs, borders, _ = graph
    members, neighbours, label_marks = search
    label = nodes[seed].label
    energy = face_prices[label]
    members[0] = seed
    nodes[seed].mark = mark
    size = 1
    neighbour_count = 0
    done = 0
    while done < size:
        node = nodes[members[done]]
        done += 1
        energy += node.cost
        for slot in range(node.first_arc, node.end_arc):
            arc = arcs[slot]
            neighbour = nodes[arc.head]
            if neighbour.label != label:
                energy += _border_price(borders[arc.border], planes, label, neighbour.label)
                if label_marks[neighbour.label] != mark:
                    label_marks[neighbour.label] = mark
                    neighbours[neighbour_count] = neighbour.label
                    neighbour_count += 1
            elif neighbour.mark != mark:
                neighbour.mark = mark
                members[size] = arc.head
                size += 1
    return members[:size], neighbours[:neighbour_count], energy


@subkernel
def _try_dissolving(
    graph: NodeGraph,
    options: LabelCosts,
    planes: Floats,
    face: Ints,
    neighbours: Ints,
    energy: float,
    sweeps: int,
) -> bool:
    """Share out the nodes of a face among the labels around it, if that lowers its `energy`.

    The result says whether it did. If not, the labelling is left as it was.
    """
    nodes = graph.nodes
    costs = np.empty((len(neighbours), len(face)))
    if not _look_up_costs(nodes, options, face, neighbours, energy, costs):
        return False

    # The first neighbour takes the whole face, and then all neighbours expand within it.
    old_label = nodes[face[0]].label
    old_costs = np.empty(len(face))
    for i in range(len(face)):
        node = nodes[face[i]]
        old_costs[i] = node.cost
        node.label = neighbours[0]
        node.cost = costs[0, i]
    settled = 1
    for turn in range(1, min(sweeps, MAX_DISSOLVE_SWEEPS) * len(neighbours)):
        j = turn % len(neighbours)
        changed = _expand_label(graph, planes, neighbours[j], face, costs[j])
        settled = 1 if changed else settled + 1
        if settled >= len(neighbours):
            break

    if _local_energy(graph, planes, face) < energy:
        return True
    for i in range(len(face)):
        node = nodes[face[i]]
        node.label = old_label
        node.cost = old_costs[i]
    return False


@subkernel
def _look_up_costs(
    nodes: Records, options: LabelCosts, face: Ints, labels: Ints, limit: float, costs: Floats
) -> bool:
    """Fill in the `costs` (labels, face), and return whether their best sum is below a limit.

    For most faces it is not. A lower bound that rises with each node shows that early.
    """
    lower_bound = 0.0
    for i in range(len(face)):
        lower_bound += _least_other_cost(nodes[face[i]])
    for i in range(len(face)):
        cheapest = np.inf
        for j in range(len(labels)):
            costs[j, i] = _label_cost(options, labels[j], face[i], len(nodes))
            cheapest = min(cheapest, costs[j, i])
        lower_bound += cheapest - _least_other_cost(nodes[face[i]])
        if lower_bound >= limit:
            return False
    return True


@subkernel
def _least_other_cost(node: Record) -> float:
    """Return the least that a node costs with any label but its present one."""
    return node.second_cost if node.cost == node.min_cost else node.min_cost


@subkernel
def _label_cost(options: LabelCosts, label: int, node: int, node_count: int) -> float:
    """Return the cost of a label on a node, by a binary search in the label's entries."""
    first, offered, costs = options
    # The nodes rise from entry to entry, so a label that few nodes lack leaves little to search.
    low = max(first[label], first[label + 1] - (node_count - node))
    high = min(first[label + 1], first[label] + node + 1)
    cost = FORBIDDEN_LABEL_COST
    while low < high:
        middle = (low + high) // 2
        if offered[middle] == node:
            cost = costs[middle]
        if offered[middle] < node:
            low = middle + 1
        else:
            high = middle
    return cost


@subkernel
def _local_energy(graph: NodeGraph, planes: Floats, face: Ints) -> float:
    """Return the costs of some nodes, plus the prices of the borders among and around them.

    A node's `level` is borrowed to mark that its borders are counted already.
    """
    nodes, arcs, borders, _ = graph
    energy = 0.0
    for i in face:
        node = nodes[i]
        energy += node.cost
        for slot in range(node.first_arc, node.end_arc):
            arc = arcs[slot]
            neighbour = nodes[arc.head]
            if neighbour.level == LEVEL_INACTIVE:
                energy += _border_price(borders[arc.border], planes, node.label, neighbour.label)
        node.level = LEVEL_UNREACHED
    for i in face:
        nodes[i].level = LEVEL_INACTIVE
    return energy
