"""Measures of the graph of a flow's strongest links."""

import networkx as nx
import numpy as np

from closedloop.core.arrays import Array

NODAL = ("clustering", "betweenness")
MEASURES = (*NODAL, "rich_club", "global_efficiency")


def graph_measures(flow: Array, density: float) -> tuple[Array, Array]:
    """From `(to, from)`: `MEASURES` of the whole graph, and `NODAL` for each region."""
    count = len(flow)
    links = np.argwhere(~np.eye(count, dtype=bool))
    strongest = links[np.argsort(-flow[*links.T], kind="stable")[: max(1, round(density * len(links)))]]
    graph = nx.empty_graph(count, nx.DiGraph)
    graph.add_edges_from(strongest[:, ::-1].tolist())
    nodal = np.array(
        [[own[node] for node in graph] for own in (nx.clustering(graph), nx.betweenness_centrality(graph))], float
    )
    return np.array([*nodal.mean(axis=1), _rich_club(graph.to_undirected()), _efficiency(graph)]), nodal


def _rich_club(graph: nx.Graph) -> float:
    """The density among the regions whose degree is above the median."""
    median = int(np.median([degree for _, degree in graph.degree]))
    return float(nx.rich_club_coefficient(graph, normalized=False).get(median, 0.0))


def _efficiency(graph: nx.DiGraph) -> float:
    """NetworkX's own is for undirected graphs."""
    inverse = sum(1 / steps for _, own in nx.all_pairs_shortest_path_length(graph) for steps in own.values() if steps)
    return float(inverse / (len(graph) * (len(graph) - 1)))
