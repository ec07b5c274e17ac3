"""Reachability in call graphs."""

from __future__ import annotations

from collections.abc import Collection


def reachable(starts: set[str], edges: Collection[tuple[str, str]]) -> set[str]:
    """Return the nodes in `starts`, and all that the edges lead to from them."""
    if all(end in starts for start, end in edges if start in starts):
        return starts  # Importing networkx takes longer than analysing a small file.
    import networkx

    graph = networkx.DiGraph(list(edges))
    graph.add_nodes_from(starts)
    return {node for layer in networkx.bfs_layers(graph, list(starts)) for node in layer}
