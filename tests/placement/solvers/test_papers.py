"""That the papers' algorithms are the papers': each against its text, written out plainly."""

import heapq
import math
import operator
import random
from collections import Counter, defaultdict
from itertools import combinations, count, pairwise, product

import pytest

from placement.admission import new_task
from placement.model.occupancy import Occupancy
from placement.solvers.interface import SolverOptions, Task
from placement.solvers.kernels.k_paths import best_to_each_server
from placement.solvers.papers.population import Population
from sfclab import generate, load_scenario, place
from tests.samples import chain, ring


def thesis_instance(seed, nodes=6, density=1.0):
    """Prices are not whole, so no two paths tie."""
    rng = random.Random(seed)
    names = [f"n{index}" for index in range(nodes)]
    servers = [{"cpu": rng.randint(20, 45), "cpu_price": rng.uniform(5, 20)} for _ in names]
    links = [
        {"a": a, "b": b, "bandwidth_mbps": rng.randint(10, 18), "price": rng.uniform(1, 20)}
        for a, b in combinations(names, 2)
        if rng.random() < density
    ]
    functions = [{"type": "f", "cpu": rng.randint(10, 20)} for _ in range(5)]
    rates = [rng.uniform(5, 10) for _ in range(6)]
    return {
        "network": {
            "nodes": [{"name": n, "server": s} for n, s in zip(names, servers, strict=True)],
            "links": links,
            "defaults": {"link": {"delay_ms": 1}},
            "duplex": "shared",
        },
        "chains": [chain("c", functions, source="n0", destination="n1", bandwidth_mbps=rates)],
        "objective": {"alpha": 1, "cost_scale": 1, "latency_scale_ms": 1},
    }


def k_best_paths(document, k, one_link):
    """The cost that Algorithm 2 (`one_link`) or 3 finds. Paths leave the queue in order of cost."""
    servers = {node["name"]: node["server"] for node in document["network"]["nodes"]}
    links = {frozenset((link["a"], link["b"])): link for link in document["network"]["links"]}
    capacity = {name: server["cpu"] for name, server in servers.items()}
    capacity |= {ends: link["bandwidth_mbps"] for ends, link in links.items()}
    (request,) = document["chains"]
    cpus, rates = [f["cpu"] for f in request["functions"]], request["bandwidth_mbps"]
    stored, serial, queue = defaultdict(list), count(), [(0, -1, 0, "n0", Counter(), ("n0",))]

    def offer(cost, layer, node, used, segment):
        if any(amount > capacity[key] for key, amount in used.items()):
            return
        path, kept = (cost, next(serial), layer, node, used, segment), stored[layer, node]
        if len(kept) == k and cost < max(kept)[0]:
            queue.remove(max(kept))
            heapq.heapify(queue)
            kept.remove(max(kept))
        if len(kept) < k:
            kept.append(path)
            heapq.heappush(queue, path)

    def host(cost, layer, node, used):
        if layer < len(cpus):
            cost += cpus[layer] * servers[node]["cpu_price"]
            offer(cost, layer + 1, node, used + Counter({node: cpus[layer]}), (node,))
        elif node == "n1":
            offer(cost, layer + 1, node, used, ())

    while queue:
        cost, _, layer, node, used, segment = heapq.heappop(queue)
        if layer > len(cpus):
            return cost
        host(cost, layer, node, used)
        for other in servers:
            ends = frozenset((node, other))
            if ends in links and other not in segment:
                onward = cost + rates[layer] * links[ends]["price"]
                loaded = used + Counter({ends: rates[layer]})
                if one_link:
                    host(onward, layer, other, loaded)
                else:
                    offer(onward, layer, other, loaded, (*segment, other))
    return None


def cost(document, solver, **options):
    result = place(load_scenario(document), solver, options=options, time_limit_s=100)
    return pytest.approx(result.evaluation.cost) if result.placements else None


@pytest.mark.parametrize(("solver", "density"), [("kmsph", 1), ("csph", 0.6)])
def test_the_k_best_paths_are_those_of_the_listing(solver, density):
    k_matters = 0
    for seed in range(60):
        document = thesis_instance(seed, density=density)
        costs = [k_best_paths(document, k, solver == "kmsph") for k in (1, 2, 5)]
        assert [cost(document, solver, k=k) for k in (1, 2, 5)] == costs, seed
        k_matters += costs[0] != costs[-1]
        if solver == "kmsph":
            assert cost(document, "csp") == costs[0], seed
    assert k_matters > 10


def one_link_costs(document):
    """By tuple of hosts, the cost in the thesis's ILP of each that fits."""
    servers = {node["name"]: node["server"] for node in document["network"]["nodes"]}
    links = {frozenset((link["a"], link["b"])): link for link in document["network"]["links"]}
    (request,) = document["chains"]
    costs = {}
    for hosts in product(servers, repeat=len(request["functions"])):
        cores, mbps = Counter(), Counter()
        for host, function in zip(hosts, request["functions"], strict=True):
            cores[host] += function["cpu"]
        for ends, rate in zip(
            pairwise(["n0", *hosts, "n1"]), request["bandwidth_mbps"], strict=True
        ):
            if len(set(ends)) == 2:
                mbps[frozenset(ends)] += rate
        if all(used <= servers[host]["cpu"] for host, used in cores.items()) and all(
            used <= links[ends]["bandwidth_mbps"] for ends, used in mbps.items()
        ):
            costs[hosts] = sum(used * servers[host]["cpu_price"] for host, used in cores.items())
            costs[hosts] += sum(used * links[ends]["price"] for ends, used in mbps.items())
    return costs


@pytest.mark.parametrize("seed", range(4))
def test_the_thesis_s_exact_methods_agree_on_its_own_problem(seed):
    document = thesis_instance(seed)
    costs = one_link_costs(document)
    least = min(costs.values())
    assert cost(document, "milp", one_link=True) == least
    assert cost(document, "exhaustive", virtual_links=True) == least
    assert cost(document, "kmsph", k=6**4) == least
    for branching in (True, False):
        assert cost(document, "benders", one_link=True, branching=branching) == least

    rising = [value for hosts, value in costs.items() if all(a < b for a, b in pairwise(hosts))]
    for solver in ("milp", "benders"):
        assert cost(document, solver, one_link=True, ordered=True) == min(rising, default=None)


def test_a_proof_for_a_restricted_problem_is_not_called_optimal():
    scenario = load_scenario(thesis_instance(0))
    for solver, options in (
        ("milp", {"ordered": True}),
        ("benders", {"one_link": True}),
        ("exhaustive", {"virtual_links": True}),
    ):
        result = place(scenario, solver, options=options)
        assert (result.status, result.lower_bound) == ("feasible", None)


@pytest.mark.parametrize("seed", range(10))
def test_layered_is_optimal_where_capacity_is_no_limit(seed):
    document = thesis_instance(seed)
    for node in document["network"]["nodes"]:
        node["server"]["cpu"] = 1000
    for link in document["network"]["links"]:
        link["bandwidth_mbps"] = 1000
    assert cost(document, "layered") == place(load_scenario(document)).evaluation.cost
    assert cost(document, "layered", virtual_links=True) == min(one_link_costs(document).values())


def constrained_paths(document):
    """Section 5.4.2: each round of Bellman-Ford keeps the cheapest feasible path to a server."""
    servers = [node["server"] for node in document["network"]["nodes"]]
    links = {
        frozenset((int(link["a"][1:]), int(link["b"][1:]))): link
        for link in document["network"]["links"]
    }
    capacity = {index: server["cpu"] for index, server in enumerate(servers)}
    capacity |= {ends: link["bandwidth_mbps"] for ends, link in links.items()}
    (request,) = document["chains"]
    paths = [(0, (0,), Counter())]
    for function, rate in zip(request["functions"], request["bandwidth_mbps"], strict=False):
        offers = defaultdict(list)
        for (cost, hosts, used), node in product(paths, range(len(servers))):
            cost += function["cpu"] * servers[node]["cpu_price"]
            used = used + Counter({node: function["cpu"]})
            if (ends := frozenset((hosts[-1], node))) in links:
                cost, used = cost + rate * links[ends]["price"], used + Counter({ends: rate})
            if all(amount <= capacity[key] for key, amount in used.items()):
                offers[node].append((cost, (*hosts, node), used))
        paths = [min(each) for each in offers.values()]
    return [list(hosts[1:]) for _, hosts, _ in paths]


def test_the_constrained_start_of_the_ga_has_a_path_to_each_server():
    for seed in range(20):
        document = thesis_instance(seed)
        scenario = load_scenario(document)
        task = Task(
            occupancy=Occupancy(scenario.network),
            objective=scenario.objective,
            chains=scenario.chains,
            settings=None,
            deadline=math.inf,
        )
        assert sorted(best_to_each_server(task)) == sorted(constrained_paths(document)), seed


def test_the_constrained_start_of_the_ga_is_never_worse_than_csp():
    for seed in range(10):
        scenario = load_scenario(thesis_instance(seed))
        csp = place(scenario, "csp").evaluation.cost
        for variant in ("CB", "CT"):
            options = {"variant": variant, "population": 6}
            result = place(scenario, "knapsack-ga", iterations=1, options=options)
            assert not csp or result.evaluation.cost <= csp + 1e-9


def test_ffd_fills_the_largest_servers_first_and_keeps_affinity():
    document = ring()
    for node, cpu in zip(document["network"]["nodes"][1:], (10, 12, 20), strict=True):
        node["server"]["cpu"] = cpu
    functions = [
        {"name": name, "type": "f", "cpu": cpu}
        for name, cpu in zip("vwxyz", (9, 9, 5, 1, 4), strict=True)
    ]
    document["chains"] = [chain(functions=functions)]
    assert place(load_scenario(document), "ffd").placements["web"].nodes == tuple("DDCDC")
    document["chains"] = [chain(functions=functions, together=[["v", "z"]], apart=[["v", "y"]])]
    assert place(load_scenario(document), "ffd").placements["web"].nodes == tuple("DCDCD")


def test_ffd_is_first_fit_in_decreasing_order_of_capacity_and_not_of_what_is_left():
    """Section 5.2. Cores decide, then memory, then storage."""
    keys = ("cpu", "memory_gb", "storage_gb")
    for seed in range(20):
        rng, document = random.Random(seed), ring()
        sizes = rng.sample(list(product((20.5, 30.5), repeat=3)), 3)
        for node, size in zip(document["network"]["nodes"][1:], sizes, strict=True):
            node["server"] |= dict(zip(keys, size, strict=True))
        order = sorted(zip(sizes, "BCD", strict=True), reverse=True)
        left, expected = {name: list(size) for size, name in order}, {}
        for name in "wxyz":
            demands = [[rng.randint(1, 8) for _ in keys] for _ in range(2)]
            functions = [{"type": "f", **dict(zip(keys, d, strict=True))} for d in demands]
            document["chains"].append(chain(name, functions))
            for demand in demands:
                host = next(n for n in left if all(map(operator.le, demand, left[n])))
                left[host] = list(map(operator.sub, left[host], demand))
                expected[name] = (*expected.get(name, ()), host)
        placements = place(load_scenario(document), "ffd").placements
        assert {name: each.nodes for name, each in placements.items()} == expected, seed


def test_a_particle_holds_paths_too():
    """The way through B is the shortest. Only a particle that holds paths ever goes round by D."""
    scenario = load_scenario(ring() | {"chains": [chain(functions=[])]})

    def paths(solver, **options):
        results = (place(scenario, solver, seed=seed, options=options) for seed in range(12))
        return {result.placements["web"].segments[0] for result in results}

    assert paths("random") == {("A", "B", "C"), ("A", "D", "C")}
    assert paths("random", paths=1) == paths("pso") == {("A", "B", "C")}


def test_an_individual_s_score_does_not_depend_on_those_before_it():
    """A bee's move to the same servers must tie, or it would count as a gain or a loss."""
    scenario = load_scenario(generate("khoshkholghi"))
    occupancy, options = Occupancy(scenario.network), SolverOptions()
    population = Population(
        new_task(occupancy, scenario.objective, scenario.chains, "bcha", options)
    )
    individuals = population.populate(20)
    scores = population.score(individuals)
    assert not scores["violations"].any()
    assert population.score(individuals[::-1]).tolist() == scores[::-1].tolist()
