"""Give each node of a graph a plane, by alpha-expansion (3D BAG, "Graph-cut optimisation").

The energy is the misfit of each node's plane, plus a price for each border between two planes,
plus a price for each connected face. The nodes are cells at first, and pieces of the outline later.
"""

from typing import Any, NamedTuple

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints

EPSILON = 1e-9
MAX_SWEEPS = 4
MOST_NEIGHBOURS = (
    200  # a face with more is kept, since each of them would be tried on each of its nodes
)
LOW_STEP = 0.15  # m

# The columns of a border: x1, y1, x2, y2, and then
BASE_BORDER = 4  # what any two different planes pay
STEP = 5  # what a step adds to that
STEEPNESS = 6  # 1 / the height from which a step pays in full
LOW = 7  # what a step adds again if it is too low to be a real one


class Graph(NamedTuple):
    """Link `e` has the arcs `2 e` and `2 e + 1`, one each way."""

    first: Ints  # (n + 1,) where each node's arcs start in `arcs`
    arcs: Ints  # (2 m,)
    head: Ints  # (2 m,) the node that each arc leads to
    borders: Floats  # (m, 8), by the columns above


class LabelCosts(NamedTuple):
    """The nodes that each plane may take, in rising order, and its misfit there."""

    first: Ints  # (k + 1,) where each plane's entries start
    nodes: Ints
    costs: Floats


class _State(NamedTuple):
    labels: Ints
    costs: Floats  # of each node's present label
    supply: Floats  # per node: what it gains by switching, and so its capacity from the source
    capacity: Floats  # per arc
    level: (
        Ints  # per node: -2 outside the present problem, -1 not reached, else steps from the source
    )
    active: Ints
    cursor: Ints
    queue: Ints
    at_stake: Floats  # per node: the most that its borders can cost
    least: Floats  # per node: its lowest misfit under any plane


def build_graph(count: int, links: Ints, borders: Floats) -> Graph:
    """A graph of `count` nodes, with `links` (m, 2) and a row of `borders` for each."""
    arcs, first = group_by_key(links.ravel(), count)
    return Graph(first, arcs, links[:, ::-1].astype(np.uint32).ravel(), borders)


def label_nodes(
    graph: Graph, options: LabelCosts, planes: Floats, face_prices: Floats, sweeps: int = MAX_SWEEPS
) -> Ints:
    """The plane of each node, after at most `sweeps` expansions of each. One plane must be open to every node."""
    # numba takes in plain tuples much faster than named ones.
    return _minimise(tuple(graph), tuple(options), planes, face_prices, sweeps)


@kernel
def _minimise(
    graph_fields: Any, options_fields: Any, planes: Floats, face_prices: Floats, sweeps: int
) -> Ints:
    graph, options = Graph(*graph_fields), LabelCosts(*options_fields)
    n, arcs = len(graph.first) - 1, len(graph.head)
    whole, real = np.zeros((4, n), np.uint32), np.zeros((4, n))
    labels, active, cursor, queue, level = (
        whole[0],
        whole[1],
        whole[2],
        whole[3],
        np.zeros(n, np.int64),
    )
    costs, supply, at_stake, least = real[0], real[1], real[2], real[3]
    state = _State(
        labels, costs, supply, np.zeros(arcs), level, active, cursor, queue, at_stake, least
    )
    for node in range(n):
        level[node], costs[node] = -2, np.inf
    for arc in range(arcs):
        link = arc // 2
        at_stake[graph.head[arc]] += (
            graph.borders[link, BASE_BORDER] + graph.borders[link, STEP] + graph.borders[link, LOW]
        )
    for label in range(len(planes)):
        for k in range(options.first[label], options.first[label + 1]):
            node = options.nodes[k]
            if options.costs[k] < costs[node]:
                labels[node], costs[node], least[node] = label, options.costs[k], options.costs[k]
    idle = 0
    for turn in range(sweeps * len(planes)):
        label = turn % len(planes)
        start, end = options.first[label], options.first[label + 1]
        changed = _expand(
            graph, planes, state, label, options.nodes[start:end], options.costs[start:end]
        )
        idle = 1 if changed else idle + 1
        if idle >= len(planes):
            break
    _dissolve_faces(graph, options, planes, face_prices, state, sweeps)
    signed = np.zeros(n, np.int64)
    for node in range(n):
        signed[node] = labels[node]
    return signed


@kernel
def _border(borders: Floats, planes: Floats, link: int, one: int, other: int) -> float:
    if one == other:
        return 0.0
    a, b, c = (
        planes[one, 0] - planes[other, 0],
        planes[one, 1] - planes[other, 1],
        planes[one, 2] - planes[other, 2],
    )
    step = (
        abs(a * borders[link, 0] + b * borders[link, 1] + c)
        + abs(a * borders[link, 2] + b * borders[link, 3] + c)
    ) / 2
    extra = borders[link, STEP] + (borders[link, LOW] if step < LOW_STEP else 0.0)
    return borders[link, BASE_BORDER] + extra * min(step * borders[link, STEEPNESS], 1.0)


@kernel
def _expand(
    graph: Graph, planes: Floats, state: _State, alpha: int, nodes: Ints, costs: Floats
) -> bool:
    """Switch to `alpha` the subset of `nodes` that lowers the energy most. Whether any did."""
    first, arcs, head, borders = graph
    labels, present, supply, capacity, level, active = state[:6]
    count = 0
    for k in range(len(nodes)):
        node = nodes[k]
        # Otherwise no saving on borders could pay for the switch.
        if labels[node] != alpha and present[node] - costs[k] + state.at_stake[node] > EPSILON:
            active[count], level[node], supply[node], count = (
                node,
                -1,
                present[node] - costs[k],
                count + 1,
            )

    for node in active[:count]:
        for slot in range(first[node], first[node + 1]):
            arc = arcs[slot]
            link, neighbour = arc // 2, head[arc]
            one, other = labels[node], labels[neighbour]
            if level[neighbour] != -1:
                capacity[arc] = 0.0
                supply[node] += _border(borders, planes, link, one, other) - _border(
                    borders, planes, link, alpha, other
                )
            elif node < neighbour:  # both arcs of a link at once
                if one == other:
                    capacity[arc] = capacity[arc ^ 1] = _border(borders, planes, link, alpha, one)
                    continue
                to_other, to_one = (
                    _border(borders, planes, link, alpha, other),
                    _border(borders, planes, link, alpha, one),
                )
                # A low step's price is no metric; understating it keeps every move a gain.
                now = min(_border(borders, planes, link, one, other), to_other + to_one)
                capacity[arc] = capacity[arc ^ 1] = (to_other + to_one - now) / 2
                supply[node] += now - to_other + capacity[arc]
                supply[neighbour] += now - to_one + capacity[arc]

    _max_flow(graph, state, active[:count])
    changed = False
    for k in range(len(nodes)):
        if level[nodes[k]] >= 0:
            labels[nodes[k]], present[nodes[k]], changed = alpha, costs[k], True
        level[nodes[k]] = -2
    return changed


@kernel
def _max_flow(graph: Graph, state: _State, active: Ints) -> None:
    """Dinic's algorithm on the active nodes. Afterwards those with a level are the source's side of the cut."""
    first, arcs, head, _ = graph
    supply, capacity, level, _, cursor, queue = state[2:8]
    while True:
        size, done, reached = 0, 0, False
        for node in active:
            level[node], cursor[node] = -1, first[node]
            if supply[node] > EPSILON:
                level[node], queue[size], size = 0, node, size + 1
        while done < size:
            node, done = queue[done], done + 1
            reached |= supply[node] < -EPSILON
            for slot in range(first[node], first[node + 1]):
                neighbour = head[arcs[slot]]
                if level[neighbour] == -1 and capacity[arcs[slot]] > EPSILON:
                    level[neighbour], queue[size], size = level[node] + 1, neighbour, size + 1
        if not reached:
            return

        path = queue
        for source in active:
            node, depth = source, 0
            while supply[source] > EPSILON:
                if supply[node] < -EPSILON:
                    flow = min(supply[source], -supply[node])
                    for step in range(depth):
                        flow = min(flow, capacity[path[step]])
                    for step in range(depth):
                        capacity[path[step]] -= flow
                        capacity[path[step] ^ 1] += flow
                    supply[source] -= flow
                    supply[node] += flow
                    node, depth = source, 0
                elif cursor[node] < first[node + 1]:
                    arc = arcs[cursor[node]]
                    if capacity[arc] > EPSILON and level[head[arc]] == level[node] + 1:
                        path[depth], node, depth = arc, head[arc], depth + 1
                    else:
                        cursor[node] += 1
                elif depth == 0:
                    break
                else:
                    node, depth = head[path[depth - 1] ^ 1], depth - 1
                    cursor[node] += 1


@kernel
def _dissolve_faces(
    graph: Graph, options: LabelCosts, planes: Floats, prices: Floats, state: _State, sweeps: int
) -> None:
    """Hand each face that gains less than its price to its neighbours, and then look at those again."""
    first, arcs, head, borders = graph
    labels, mark = state.labels, 0
    seen, face = np.zeros(len(labels), np.int64), np.zeros(len(labels), np.uint32)
    around, met = np.zeros(len(planes), np.uint32), np.zeros(len(planes), np.int64)
    due = np.zeros(len(labels), np.int64)  # the sweep in which a node's face is to be looked at
    for sweep in range(MAX_SWEEPS):
        earlier = mark
        for seed in range(len(labels)):
            if due[seed] != sweep or seen[seed] > earlier:
                continue
            label, mark, size, done, neighbours = labels[seed], mark + 1, 1, 0, 0
            face[0], seen[seed], limit = seed, mark, prices[label]
            while done < size:
                node, done = face[done], done + 1
                limit += state.costs[node]
                for slot in range(first[node], first[node + 1]):
                    other = head[arcs[slot]]
                    if labels[other] != label:
                        limit += _border(borders, planes, arcs[slot] // 2, label, labels[other])
                        if met[labels[other]] != mark:
                            around[neighbours], met[labels[other]], neighbours = (
                                labels[other],
                                mark,
                                neighbours + 1,
                            )
                    elif seen[other] != mark:
                        face[size], seen[other], size = other, mark, size + 1
            is_tried = 0 < neighbours <= MOST_NEIGHBOURS
            if is_tried and _dissolve(
                graph, options, planes, state, face[:size], around[:neighbours], limit, sweeps
            ):
                for node in face[:size]:
                    for slot in range(first[node], first[node + 1]):
                        other = head[arcs[slot]]
                        if (
                            seen[other] > earlier or due[other] != sweep
                        ):  # unless its turn is still to come
                            due[other] = sweep + 1


@kernel
def _dissolve(
    graph: Graph,
    options: LabelCosts,
    planes: Floats,
    state: _State,
    face: Ints,
    around: Ints,
    limit: float,
    sweeps: int,
) -> bool:
    """Share out a face among the labels `around` it, if its energy then stays under `limit`."""
    labels, present, label, at_best = state.labels, state.costs, state.labels[face[0]], 0.0
    costs = np.empty((len(around) + 1, len(face)))
    own = costs[-1]
    for node in face:
        at_best += state.least[node]
    for k in range(len(face)):
        own[k], cheapest = present[face[k]], np.inf
        for j in range(len(around)):
            costs[j, k] = _cost(options, around[j], face[k])
            cheapest = min(cheapest, costs[j, k])
        at_best += cheapest - state.least[face[k]]
        if at_best >= limit:
            return False

    for k in range(len(face)):
        labels[face[k]], present[face[k]] = around[0], costs[0, k]
    idle = 1
    for turn in range(1, min(sweeps, 2) * len(around)):
        j = turn % len(around)
        idle = 1 if _expand(graph, planes, state, around[j], face, costs[j]) else idle + 1
        if idle >= len(around):
            break
    if _energy(graph, planes, state, face) < limit:
        return True
    for k in range(len(face)):
        labels[face[k]], present[face[k]] = label, own[k]
    return False


@kernel
def _cost(options: LabelCosts, label: int, node: int) -> float:
    low, high = np.int64(options.first[label]), np.int64(options.first[label + 1])
    while low < high:
        middle = (low + high) // 2
        if options.nodes[middle] == node:
            return options.costs[middle]
        low, high = (middle + 1, high) if options.nodes[middle] < node else (low, middle)
    return 1e6


@kernel
def _energy(graph: Graph, planes: Floats, state: _State, nodes: Ints) -> float:
    """The misfit of some nodes, and the price of the borders among and around them."""
    first, arcs, head, borders = graph
    labels, level, total = state.labels, state.level, 0.0
    for node in nodes:
        total += state.costs[node]
        for slot in range(first[node], first[node + 1]):
            if level[head[arcs[slot]]] == -2:
                total += _border(
                    borders, planes, arcs[slot] // 2, labels[node], labels[head[arcs[slot]]]
                )
        level[node] = -1  # its links are counted
    for node in nodes:
        level[node] = -2
    return total
