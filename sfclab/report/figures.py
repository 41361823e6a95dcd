"""How figures and routes are written, on the page and in the terminal alike."""

from typing import Any

_NOTABLY_STOLEN = 0.03
_MOST_PATHS = 4


def figure(value: float | None, absent: str = "-") -> str:
    if value is None:
        return absent
    return f"{value:.2f}" if value == 0 or abs(value) >= 1 else f"{value:#.3g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:+.1%}"


def share_text(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def interval_text(measured: dict[str, Any]) -> str:
    low, high = measured["mean_low_ms"], measured["mean_high_ms"]
    return "-" if low is None else f"{figure(low)} - {figure(high)}"


def pace_text(run: dict[str, Any]) -> str:
    return (
        f"At dilation {run['dilation']:g}, the testbed was given {run['packets_per_s']:,.0f} "
        f"packets a second, which is {run['switch_passes_per_s']:,.0f} passes through a switch."
    )


def overhead_text(fitted: dict[str, Any]) -> str:
    """Without the terms that explain nothing."""
    terms = {each: fitted[f"per_{each}_ms"] for each in ("switch", "port", "function", "process")}
    return ", ".join(f"{ms:.2g} ms per {each}" for each, ms in terms.items() if ms) or "none"


def loss_text(measured: dict[str, Any]) -> str:
    return (
        f"its links lost {measured['lost_on_links']:,} of {measured['sent']:,} probes, "
        f"and are declared to lose {100 * measured['expected_loss']:.3g}%"
    )


def stolen_text(share: float | None) -> str:
    if share is None or share < _NOTABLY_STOLEN:
        return ""
    return f"This virtual machine's host took {share:.0%} of its time, which adds to the overhead."


def invalid_text(run: dict[str, Any]) -> str:
    return (
        f"INVALID: the machine was the bottleneck ({'; '.join(run['invalid_reasons'])}). "
        f"Run nothing else meanwhile, or give a --dilation above {run['dilation']:g}."
    )


def gap_text(result: dict[str, Any]) -> str:
    """What follows the value of an answer that has a bound but no proof."""
    if result["status"] != "feasible" or result["lower_bound"] is None:
        return ""
    return f", lower bound {result['lower_bound']:.6g} (gap {result['gap']:.2%})"


def weights_text(result: dict[str, Any]) -> str:
    weights = result.get("asgari") or {
        key: result[key] for key in ("alpha", "cost_scale", "latency_scale_ms")
    }
    listed = ", ".join(f"{key} {value:g}" for key, value in weights.items())
    return f"asgari: {listed}" if "asgari" in result else listed


def stops(row: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """Each node that a chain's first source reaches, in order, with the functions passed there."""
    route: list[tuple[str, list[str]]] = [(row["segments"][0][0], [])]
    for index, path in enumerate(row["segments"]):
        route += [(node, []) for node in path[1:]]
        route[-1][1].extend(row["functions"][index : index + 1])
    return route


def trunk(row: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """The `stops` from where all sources have met."""
    return stops(row)[len(row["segments"][0]) - 1 :]


def entries(row: dict[str, Any]) -> list[list[str]]:
    """Each source's path to there."""
    return [row["segments"][0], *row.get("branches", ())]


def _stops_text(route: list[tuple[str, list[str]]]) -> str:
    return " > ".join(f"{node} [{', '.join(names)}]" if names else node for node, names in route)


def route_text(row: dict[str, Any], *, brief: bool = False) -> str:
    """Several sources' paths stand in braces, up to where they meet. If `brief`, not many do."""
    if not row.get("branches"):
        return _stops_text(stops(row))
    paths = list(dict.fromkeys(" > ".join(path[:-1] or path) for path in entries(row)))
    if brief and len(paths) > _MOST_PATHS:
        paths = [f"{len(entries(row))} sources"]
    return f"{{{', '.join(paths)}}} > {_stops_text(trunk(row))}"


def lines(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A measured chain's row, or else one like it for each of its sources. Each has a `label`."""

    def label(row: dict[str, Any], source: str) -> str:
        is_worst = source == row["worst_source"] and len(row["sources"]) > 1
        return f"{row['name']} from {source}" + " (worst)" * is_worst

    return [
        row | part | {"label": label(row, part["source"]) if part else row["name"]}
        for row in rows
        for part in row.get("sources", [{}])
    ]


def remarks(row: dict[str, Any]) -> list[str]:
    """What a reader needs in order to read a measured chain's figures. None is a fault."""
    found = []
    if row["taps"]:
        found.append(
            f"no packet waits for a tap, so the model here leaves out {', '.join(row['taps'])}"
        )
    if row["within_bound"] is False:
        origin = f" from {row['worst_source']}" if "sources" in row else ""
        found.append(f"its latency{origin} is over its bound of {row['max_latency_ms']:g} ms")
    return found
