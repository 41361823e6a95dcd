"""The model written out again, and a brute-force search over it. Shares no code with the product.

Everything here works on the plain data of a scenario file.
"""

import math
from collections import Counter
from itertools import combinations, pairwise, product

import networkx as nx

EPS = 1e-9


def ends(network, chain):
    """Its sources and its destination, each as a node and the host, or None for the whole node."""
    hosts = {host["name"]: host for host in network.get("hosts", [])}

    def end(name):
        return (hosts[name]["node"], hosts[name]) if name in hosts else (name, None)

    names, last = chain["source"], chain["destination"]
    if names == "*":
        names = [name for name, host in hosts.items() if last not in (name, host["node"])]
    return [end(name) for name in ([names] if isinstance(names, str) else names)], end(last)


def walks(network, chain, nodes, segments, branches=()):
    """For each source, the hops that its packets make, each with the rate that it sends there."""
    sources, (last, receiver) = ends(network, chain)
    rates = chain["bandwidth_mbps"]
    for (first, sender), entry in zip(sources, [segments[0], *branches], strict=True):
        paths = zip([entry, *segments[1:]], rates, strict=True)
        hops = [(hop, mbps) for path, mbps in paths for hop in pairwise(path)]
        if nodes or sender is not receiver:
            hops += [((sender["name"], first), rates[0])] if sender else []
            hops += [((last, receiver["name"]), rates[-1])] if receiver else []
        yield hops


def plugged_in(network):
    """Its servers and links, with a node and a link for each appliance."""
    servers = {node["name"]: node.get("server") for node in network["nodes"]}
    links = list(network["links"])
    for box in network.get("appliances", []):
        servers[box["name"]] = {"virtualization_delay_ms": box["delay_ms"]}
        mbps = box["capacity_mbps"] * (2 if network["duplex"] == "shared" else 1)
        links.append(
            {"a": box["node"], "b": box["name"], "bandwidth_mbps": mbps, "delay_ms": 0, "price": 0}
        )
    return servers, links


def score(scenario, placed):
    """The objective of `placed`, or None if it is infeasible.

    `placed` has (nodes, segments) or (nodes, segments, branches) by chain name.
    """
    network, goal = scenario["network"], scenario["objective"]
    servers, links = plugged_in(network)
    links = {frozenset((link["a"], link["b"])): link for link in links}
    boxes = {box["name"]: box for box in network.get("appliances", [])}
    trunks = set(links)
    for host in network.get("hosts", []):
        free = {"bandwidth_mbps": math.inf, "delay_ms": 0, "price": 0}
        links[frozenset((host["name"], host["node"]))] = free | host
    direction = frozenset if network["duplex"] == "shared" else tuple
    kbit = network["packet_bytes"] * 8 / 1000
    chains = [
        (chain, placed[chain["name"]][0], list(walks(network, chain, *placed[chain["name"]])))
        for chain in scenario["chains"]
        if chain["name"] in placed
    ]

    shared = {kind["type"]: kind for kind in network.get("shared_instances", [])}
    running, pooled, plugged, cost = [], Counter(), Counter(), 0
    for chain, nodes, ways in chains:
        for function, node, mbps in zip(
            chain["functions"], nodes, chain["bandwidth_mbps"], strict=False
        ):
            if node in boxes:
                plugged[node] += 1
                cost += function["license_price"]
            elif function["type"] in shared:
                pooled[node, function["type"]] += (
                    len(ways) * mbps * (2 if chain["symmetric"] else 1)
                )
            else:
                running.append((function, node, 1))
    for (node, kind), mbps in pooled.items():
        count = max(math.ceil(mbps / shared[kind]["capacity_mbps"] - EPS), 1)
        running.append((shared[kind], node, count))
    if any(count > 1 and not boxes[node]["shared"] for node, count in plugged.items()):
        return None

    used, traffic = Counter(), Counter()
    for function, node, count in running:
        cost += count * function["license_price"]
        for demand, price in ("cpu", "cpu"), ("memory_gb", "memory"), ("storage_gb", "storage"):
            used[node, demand] += count * function[demand]
            cost += count * function[demand] * servers[node][f"{price}_price"]
    for chain, _, ways in chains:
        for hops in ways:
            for hop, mbps in hops:
                for way in [hop, hop[::-1]] if chain["symmetric"] else [hop]:
                    traffic[direction(way)] += mbps
                    cost += mbps * links[frozenset(hop)]["price"]
    if any(
        amount > servers[node].get(kind, math.inf) + EPS for (node, kind), amount in used.items()
    ):
        return None
    if any(mbps > links[frozenset(way)]["bandwidth_mbps"] + EPS for way, mbps in traffic.items()):
        return None
    for node in {node for node, _ in used}:
        server = servers[node]
        swing = server["peak_watts"] - server["idle_watts"]
        watts = server["idle_watts"] + swing * used[node, "cpu"] / server["cpu"]
        cost += server["site_price"] + network["watt_price"] * watts

    def wait(numerator, spare):
        return 0 if numerator == 0 else numerator / spare if spare > EPS else math.inf

    total_ms = propagation_ms = 0
    each_source = [(c, nodes, way, len(ways)) for c, nodes, ways in chains for way in ways]
    for chain, nodes, way, sources in each_source:
        hops = [hop for hop, _ in way]
        between_switches = sum(
            frozenset(hop) in trunks and boxes.keys().isdisjoint(hop) for hop in hops
        )
        ms = network["switch_delay_ms"] * (between_switches + len(nodes) + 1)
        for hop in hops:
            link = links[frozenset(hop)]
            propagation_ms += link["delay_ms"] / sources
            rate, load = link["bandwidth_mbps"], traffic[direction(hop)]
            if network["queue_model"] == "md1":  # Pollaczek and Khinchine
                ms += link["delay_ms"] + kbit / rate * (1 + wait(load, rate - load) / 2)
            else:
                ms += link["delay_ms"] + wait(kbit, rate - load)
        for function, node, mbps in zip(
            chain["functions"], nodes, chain["bandwidth_mbps"], strict=False
        ):
            default = function["cpu"] / (sources * mbps / kbit) / (2 if chain["symmetric"] else 1)
            if kind := shared.get(function["type"]):
                default = kind["cpu"] / (kind["capacity_mbps"] / kbit)
            ms += servers[node]["virtualization_delay_ms"]
            if node not in boxes:
                spare = servers[node]["cpu"] - used[node, "cpu"]
                ms += wait(function.get("work_ms", default), spare)
        if ms > chain.get("max_latency_ms", math.inf) + EPS:
            return None
        total_ms += ms / sources
    if weights := goal.get("asgari"):
        shares = [
            mbps / links[frozenset(way)]["bandwidth_mbps"]
            for way, mbps in traffic.items()
            if frozenset(way) in trunks
        ]
        directions = len(trunks) * (2 if network["duplex"] == "full" else 1)
        in_use = len({*(node for node, _ in used), *plugged})
        in_use /= max(sum(map(bool, servers.values())), 1)
        mean_ms = propagation_ms / len(scenario["chains"])
        return (
            weights["servers"] * in_use
            + weights["utilisation"] * sum(shares) / directions
            + weights["delay"] * mean_ms / weights["delay_scale_ms"]
        )
    alpha = goal["alpha"]
    if alpha == 1:
        return cost / goal["cost_scale"]
    if total_ms == math.inf:
        return None
    return alpha * cost / goal["cost_scale"] + (1 - alpha) * total_ms / goal["latency_scale_ms"]


def best_objective(scenario, placed, chain, closed=()):
    """The least objective with `chain` added to `placed`, over all nodes and loop-free paths."""
    options = choices(scenario, chain, closed)
    scores = (score(scenario, placed | {chain["name"]: each}) for each in options)
    return min((value for value in scores if value is not None), default=None)


def best_of_all(scenario):
    """The most chains that can be admitted together, and their least objective."""
    return next(least_by_count(scenario, {}))


def least_by_count(scenario, placed, closed=()):
    """Each number of chains that fit beside `placed`, the most first, and its least objective."""
    options = {
        chain["name"]: [
            each
            for each in choices(scenario, chain, closed)
            if score(scenario, placed | {chain["name"]: each}) is not None
        ]
        for chain in scenario["chains"]
        if chain["name"] not in placed
    }
    for count in range(len(options), -1, -1):
        scores = [
            score(scenario, placed | dict(zip(names, picked, strict=True)))
            for names in combinations(options, count)
            for picked in product(*(options[name] for name in names))
        ]
        if feasible := [value for value in scores if value is not None]:
            yield count, min(feasible)


def choices(scenario, chain, closed=()):
    """Each choice of nodes and loop-free paths that keeps the chain's own rules."""
    network = scenario["network"]
    links = (link for index, link in enumerate(plugged_in(network)[1]) if index not in closed)
    graph = nx.Graph((link["a"], link["b"]) for link in links)
    graph.add_nodes_from(node["name"] for node in network["nodes"])
    paths = {
        (a, b): [[a]] if a == b else list(nx.all_simple_paths(graph, a, b))
        for a, b in product(graph, repeat=2)
    }

    def hosts_for(kind):
        boxes = [box["name"] for box in network.get("appliances", []) if box["type"] == kind]
        return boxes or [
            node["name"]
            for node in network["nodes"]
            if node.get("server") and kind in node["server"].get("types", [kind])
        ]

    homes = [
        [name for name in hosts_for(f["type"]) if name in f.get("allowed_nodes", [name])]
        for f in chain["functions"]
    ]
    for nodes in product(*homes):
        if any(nodes.count(box["name"]) > 1 for box in network.get("appliances", [])):
            continue
        at = {
            function["name"]: node for function, node in zip(chain["functions"], nodes, strict=True)
        }
        if any(len({at[name] for name in group}) > 1 for group in chain["together"]):
            continue
        if any(at[a] == at[b] for group in chain["apart"] for a, b in combinations(group, 2)):
            continue
        sources, (last, _) = ends(network, chain)
        stops = [sources[0][0], *nodes, last]
        for segments in product(*(paths[pair] for pair in pairwise(stops))):
            for branches in product(*(paths[node, stops[1]] for node, _ in sources[1:])):
                yield (nodes, segments, branches) if branches else (nodes, segments)


def with_hosts(rng, scenario, several=0.7):
    """Add three hosts, most with links, and let that share of chains have several sources."""
    nodes = [node["name"] for node in scenario["network"]["nodes"]]
    hosts = scenario["network"]["hosts"] = [
        {"name": f"h{index}", "node": rng.choice(nodes)}
        | ({"delay_ms": rng.choice([0.2, 1])} if rng.random() < 0.6 else {})
        | ({"bandwidth_mbps": rng.choice([10, 20, 40])} if rng.random() < 0.6 else {})
        for index in range(3)
    ]
    names = [host["name"] for host in hosts]
    for chain in scenario["chains"]:
        chain["source"], chain["destination"] = rng.choices(names * 2 + nodes, k=2)
        if rng.random() < several:
            elsewhere = [node for node in nodes if node != hosts[0]["node"]]
            kinds = [rng.sample(names, 2), rng.sample(nodes, 3), [rng.choice(elsewhere), "h0"]]
            others = any(host["node"] != chain["destination"] for host in hosts)
            chain["source"] = rng.choice(kinds + ["*"] * others)
            divisor = rng.choice([1, 2, 2])
            chain["bandwidth_mbps"] = [mbps / divisor for mbps in chain["bandwidth_mbps"]]
    return scenario


def with_asgari(rng, scenario):
    """Now and then add his shared instances, his objective, or both."""
    if rng.random() < 0.3:
        scenario["network"]["shared_instances"] = [
            {
                "type": kind,
                "capacity_mbps": rng.choice([6, 10, 25]),
                "cpu": rng.randint(1, 5),
                "memory_gb": rng.choice([0, 1]),
                "storage_gb": rng.choice([0, 20]),
                "license_price": rng.choice([0, 50]),
            }
            for kind in rng.sample(["firewall", "nat", "ids"], 2)
        ]
    if rng.random() < 0.25:
        weights = {key: rng.choice([0, 0.2, 1]) for key in ("servers", "utilisation", "delay")}
        scenario["objective"] = {"asgari": weights | {"delay_scale_ms": 10}}
    return scenario


def with_appliances(rng, scenario):
    """Leave a type that has no shared instances to one or two appliances."""
    network = scenario["network"]
    shared = [kind["type"] for kind in network.get("shared_instances", [])]
    kind = rng.choice([kind for kind in ("firewall", "nat", "ids") if kind not in shared])
    network["appliances"] = [
        {
            "name": f"box{index}",
            "type": kind,
            "node": rng.choice(network["nodes"])["name"],
            "inside_port": 100 + 2 * index,
            "outside_port": 101 + 2 * index,
            "capacity_mbps": rng.choice([10, 20, 100]),
            "delay_ms": rng.choice([0, 0.5]),
            "shared": rng.random() < 0.5,
            "rewrites_headers": False,
        }
        for index in range(rng.randint(1, 2))
    ]
    for chain in scenario["chains"]:
        for function in chain["functions"]:
            if function["type"] == kind:
                function.pop("allowed_nodes", None)
                chain["together"] = []
    return scenario


def with_wide_figures(rng, scenario):
    """Change some units, so that what was tight stays tight, and then some single figures.

    One kind of price or delay is often so high that it forbids. Each figure stays 0, or from
    1e-4 to 1e9.
    """
    units = {"mbps": 1, "cpu": 1, "_gb": 1, "_ms": 1, "price": 1, "watts": 1, "cost_scale": 1}
    for key in units:
        units[key] = 10.0 ** rng.choice([0, 0, rng.randint(-3, 6)])
    chance = rng.choice([0, 0.1, 0.3])
    forbidding = rng.choice(["price", "price", "delay_ms", "cpu_price", "site_price", None, None])
    # The integer program has a column for each instance, so their number must stay small.
    pooled = "shared_instances" in scenario["network"]

    def widen(value, key=""):
        if isinstance(value, dict):
            return {name: widen(each, name) for name, each in value.items()}
        if isinstance(value, list):
            return [widen(each, key) for each in value]
        unit = next((unit for ending, unit in units.items() if key.endswith(ending)), None)
        if unit is None:
            return value
        if key == forbidding and rng.random() < 0.4:
            return rng.choice([1e8, 1e9])
        if rng.random() < chance and not (pooled and key.endswith("mbps")):
            return float(f"{10 ** rng.uniform(-4, 9):.2g}")
        return value and min(max(value * unit, 1e-4), 1e9)

    return widen(scenario)


def random_scenario(rng, nodes=4, chords=1, most_functions=3, chains=3):
    """A small scenario in which every constraint has a fair chance of binding."""
    names = [f"n{index}" for index in range(nodes)]
    pairs = {tuple(sorted((names[index], rng.choice(names[:index])))) for index in range(1, nodes)}
    pairs |= {tuple(sorted(rng.sample(names, 2))) for _ in range(chords + 1)}
    types = ["firewall", "nat", "ids"]

    def maybe(chance, **keys):
        return keys if rng.random() < chance else {}

    def server():
        return {
            "cpu": rng.randint(5, 16),
            "cpu_price": rng.randint(0, 9),
            "memory_price": rng.randint(0, 9),
            "storage_price": rng.choice([0, 0.07]),
            "site_price": rng.choice([0, 30, 200]),
            "idle_watts": 240,
            "peak_watts": rng.choice([240, 400]),
            "virtualization_delay_ms": rng.choice([0, 0.1, 1]),
            **maybe(0.5, memory_gb=rng.randint(2, 6)),
            **maybe(0.3, storage_gb=rng.randint(40, 120)),
            **maybe(0.2, types=rng.sample(types, 2)),
        }

    def chain(name):
        functions = [
            {
                "name": f"f{index}",
                "type": rng.choice(types),
                "cpu": rng.randint(0, 6),
                "memory_gb": rng.choice([0, 0.5, 1, 2]),
                "storage_gb": rng.randint(0, 40),
                "license_price": rng.choice([0, 20]),
                **maybe(0.5, work_ms=rng.choice([0, 1, 8])),
                **maybe(0.2, allowed_nodes=rng.sample(names, 2)),
            }
            for index in range(rng.randint(0, most_functions))
        ]

        def groups():
            if len(functions) < 2 or rng.random() > 0.25:
                return []
            return [[function["name"] for function in rng.sample(functions, 2)]]

        usual = rng.randint(2, 10)
        return {
            "name": name,
            "source": rng.choice(names),
            "destination": rng.choice(names),
            "bandwidth_mbps": [rng.choice([usual, usual, 5]) for _ in range(len(functions) + 1)],
            "symmetric": rng.random() < 0.3,
            "functions": functions,
            "together": groups(),
            "apart": groups(),
            **maybe(0.6, max_latency_ms=rng.uniform(3, 6 + 5 * len(functions))),
        }

    scenario = {
        "network": {
            "nodes": [{"name": name, **maybe(0.85, server=server())} for name in names],
            "links": [
                {
                    "a": a,
                    "b": b,
                    "bandwidth_mbps": rng.choice([10, 15, 20, 30, 100]),
                    "delay_ms": rng.choice([0, 0.3, 1, 2, 5]),
                    "price": rng.randint(0, 5),
                }
                for a, b in sorted(pairs)
            ],
            "duplex": rng.choice(["full", "shared"]),
            "packet_bytes": rng.choice([500, 1500]),
            "switch_delay_ms": rng.choice([0, 0.1]),
            "watt_price": rng.choice([0, 0.1]),
        },
        "chains": [chain(f"c{index}") for index in range(chains)],
        "objective": {
            "alpha": rng.choice([0, 0.5, 0.9, 1]),
            "cost_scale": 400,
            "latency_scale_ms": 15,
        },
    }
    scenario["network"]["queue_model"] = rng.choice(["mm1", "md1"])
    return scenario
