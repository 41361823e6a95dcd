import random
from itertools import combinations, product

import networkx as nx

from topologies.network import Link, Network, Node
from topologies.quickest import quickest_path


def test_it_takes_the_path_that_networkx_does_even_among_equals():
    rng = random.Random(1)
    for _ in range(60):
        names = [f"n{number}" for number in range(rng.randint(2, 9))]
        pairs = [rng.sample(pair, 2) for pair in combinations(names, 2) if rng.random() < 0.35]
        rng.shuffle(pairs)
        links = tuple(Link(a, b, 100, rng.choice([0, 0.1, 0.2, 0.3])) for a, b in pairs)
        network = Network(tuple(map(Node, names)), links, ())
        for ends in product(names, repeat=2):
            expected = None
            if nx.has_path(network.graph, *ends):
                expected = tuple(nx.shortest_path(network.graph, *ends, "delay_ms"))
            assert quickest_path(network, *ends) == expected
