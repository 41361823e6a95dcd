"""One network in each format, written without any of the product's code."""

import json
from xml.sax.saxutils import escape


def graphml(names, links):
    keys = [("n", "node", "label"), ("d", "edge", "delay_ms"), ("b", "edge", "bandwidth_mbps")]
    lines = ['<graphml xmlns="http://graphml.graphdrawing.org/xmlns">']
    lines += [f'<key id="{k}" for="{kind}" attr.name="{name}"/>' for k, kind, name in keys]
    lines += ['<graph edgedefault="undirected">']
    lines += [
        f'<node id="{n}"><data key="n">{escape(x)}</data></node>' for n, x in enumerate(names)
    ]
    lines += [
        f'<edge source="{a}" target="{b}">'
        f'<data key="d">{ms}</data><data key="b">{mbps}</data></edge>'
        for a, b, ms, mbps in links
    ]
    return "\n".join([*lines, "</graph></graphml>"])


def gml(names, links):
    labels = [escape(name, {'"': "&quot;"}) for name in names]
    lines = [f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels)]
    lines += [
        f"edge [ source {a} target {b} delay_ms {ms} bandwidth_mbps {mbps} ]"
        for a, b, ms, mbps in links
    ]
    return "\n".join(["graph [", *lines, "]"])


def node_link(names, links):
    keys = ("source", "target", "delay_ms", "bandwidth_mbps")
    edges = [dict(zip(keys, link, strict=True)) for link in links]
    return json.dumps(
        {"nodes": [{"id": n, "name": x} for n, x in enumerate(names)], "edges": edges}
    )


def miniedit(names, links):
    cables = [
        {"src": names[a], "dest": names[b], "opts": {"bw": mbps, "delay": f"{ms}ms"}}
        for a, b, ms, mbps in links
    ]
    return json.dumps({"switches": [{"opts": {"hostname": x}} for x in names], "links": cables})


def link_list(names, links):
    cells = ['"' + name.replace('"', '""') + '"' for name in names]
    rows = [f"{cells[a]},{cells[b]},{ms},{mbps}" for a, b, ms, mbps in links]
    return "\n".join(["Source,Target,Delay (ms),Bandwidth (Mbit/s)", *rows])


def sndlib_native(names, links):
    lines = ["?SNDlib native format; type: network; version: 1.0", "NODES ("]
    lines += [f"  n{n} ( {n % 170}.25 {n % 80}.75 )" for n in range(len(names))]
    lines += [")", "LINKS ("]
    lines += [
        f"  L{n} ( n{a} n{b} ) {mbps} 0 0 0 ( 40 1 )" for n, (a, b, _, mbps) in enumerate(links)
    ]
    return "\n".join([*lines, ")", "DEMANDS (", "  d ( n0 n1 ) 1 12.5 UNLIMITED", ")"])


def sndlib_xml(names, links):
    lines = ['<network xmlns="http://sndlib.zib.de/network"><networkStructure>']
    lines += ['<nodes coordinatesType="geographical">']
    lines += [
        f'<node id="n{n}"><coordinates><x>{n % 170}.25</x><y>{n % 80}.75</y></coordinates></node>'
        for n in range(len(names))
    ]
    lines += ["</nodes><links>"]
    lines += [
        f"<link><source>n{a}</source><target>n{b}</target>"
        f"<preInstalledModule><capacity>{mbps}</capacity></preInstalledModule></link>"
        for a, b, _, mbps in links
    ]
    lines += ['</links></networkStructure><demands><demand id="d"><source>n0</source>']
    lines += ["<target>n1</target><demandValue>12.5</demandValue></demand></demands></network>"]
    return "\n".join(lines)


NAMED = {"graphml": graphml, "gml": gml, "json": node_link, "mn": miniedit, "csv": link_list}
ALL = NAMED | {"txt": sndlib_native, "xml": sndlib_xml}
