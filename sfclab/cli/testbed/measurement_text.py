"""A measurement as text for a terminal."""

from typing import Any

from sfclab.cli.tables import print_reasons, print_table
from sfclab.report.figures import (
    figure,
    interval_text,
    invalid_text,
    lines,
    loss_text,
    overhead_text,
    pace_text,
    percent,
    remarks,
    share_text,
    stolen_text,
)


def print_measurement(document: dict[str, Any]) -> None:
    rows = [row for row in document["chains"] if row["accepted"]]
    if rows and document["load"] == "declared":
        _print_loaded(document, lines(rows))
    elif rows:
        kind = "Round-trip" if document["round_trip"] else "One-way"
        print(f"{kind} latency in ms, and the median's error against each model:\n")
        print_table(
            [
                *("chain", "functions>", "model>", "measured>", "error>", "p5 - p95>"),
                *("probes>", "calibrated>", "error>"),
            ],
            [
                [
                    row["label"],
                    len(row["functions"]),
                    figure(row["model_ms"]),
                    figure(row["measured"]["median_ms"]),
                    percent(row["model_error"]),
                    f"{figure(row['measured']['p5_ms'])} - {figure(row['measured']['p95_ms'])}",
                    f"{row['measured']['received']}/{row['measured']['sent']}",
                    figure(row["calibrated_model_ms"]),
                    percent(row["calibrated_error"]),
                ]
                for row in lines(rows)
            ],
        )
        print()
    for title, key in (("plain", "model_error"), ("calibrated", "calibrated_error")):
        if errors := document[key]:
            print(
                f"Error against the {title} model: "
                f"{errors['median']:.1%} at the median, {errors['worst']:.1%} at worst"
            )
    if fitted := document["calibration"]:
        print(
            f"Overhead of the {document['datapath']} datapath, fitted on "
            f"{len(fitted['observations'])} other chains: {overhead_text(fitted)}"
        )
    faults = [f"{row['name']}: {fault}" for row in rows for fault in row["faults"]]
    if rows:
        fine = (
            "returned" if document["round_trip"] else "arrived, and passed its functions in order"
        )
        for row in rows:
            for remark in remarks(row):
                print(f"{row['name']}: {remark}")
        lossy = [row for row in lines(rows) if row["measured"]["expected_loss"]]
        for row in lossy:
            print(f"{row['label']}: {loss_text(row['measured'])}")
        print("\n".join(faults) or f"Every {'other ' * bool(lossy)}probe {fine}.")
    for queue, count in document["queue_drops"].items():
        print(f"{queue} dropped {count} frames")
    print_reasons(document["chains"])
    if stolen := stolen_text(document["stolen_share"]):
        print(stolen)
    if not document["valid"]:
        print(invalid_text(document))


def _print_loaded(document: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    print("One-way latency in ms under load, and the mean's error against each model:\n")
    print_table(
        [
            *("chain", "Mbit/s>", "offered>", "loss>", "mm1>", "md1>", "mean>", "95% interval>"),
            *("p50>", "p99>", "mm1>", "md1>", "calib.>"),
        ],
        [
            [
                row["label"],
                f"{row['measured']['declared_mbps']:g}",
                figure(row["measured"]["offered_mbps"]),
                share_text(row["measured"]["loss"]),
                *(figure(each["model_ms"], "infinite") for each in row["queue_models"].values()),
                figure(row["measured"]["mean_ms"]),
                interval_text(row["measured"]),
                *(figure(row["measured"][key]) for key in ("p50_ms", "p99_ms")),
                *(percent(each["error"]) for each in row["queue_models"].values()),
                percent(row["calibrated_error"]),
            ]
            for row in rows
        ],
    )
    print(f"\n{pace_text(document)}")
    for queue in document["queues"][:1]:
        print(
            f"The busiest queue was {queue['name']}, at {queue['measured_utilisation']:.0%}. The "
            f"model, {document['queue_model']}, has {queue['modelled_utilisation']:.0%}."
        )
