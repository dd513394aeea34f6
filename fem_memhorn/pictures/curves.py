"""Figures of the iteration: the Hilbert distances, and cost against terminal error."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def hilbert(summary: dict[str, Any]) -> Figure:
    records = [record for record in summary["history"] if record["accepted"]]
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    curves = [
        (top, "hilbert_phi", r"$\varphi_1$", "C0"),
        (top, "hilbert_phi_hat", r"$\hat\varphi_0$", "C1"),
        (bottom, "terminal_error", "terminal error", "C2"),
        (bottom, "residual", r"residual, weighted by $\rho$", "C4"),
    ]
    for index, (level, group) in enumerate(itertools.groupby(records, lambda record: record["level"])):
        part = list(group)
        epochs = [record["epoch"] for record in part]
        for axes, key, label, colour in curves:
            values = [record[key] or np.nan for record in part]
            axes.semilogy(epochs, values, ".-", color=colour, label=None if index else label)
        if index:
            for axes in (top, bottom):
                axes.axvline(epochs[0] - 0.5, color="0.6", linestyle=":", label="new level" if level == 1 else None)
    top.set_ylabel("Hilbert distance of the update")
    bottom.set(xlabel="epoch", ylabel="error")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return figure


def tradeoff(summary: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(6.5, 4.4), layout="constrained")
    axes = figure.subplots()
    phases = summary["tradeoff"]
    epochs = [record for record in summary["history"] if record["accepted"] and record["level"]]
    if len(phases) > 1:
        axes.plot(*_errors_and_costs(phases), "o-", label="each penalty γ")
        for row in phases:
            place = (row["terminal_error"], row["cost"])
            axes.annotate(f"γ = {row['penalty']:.3g}", place, (8, 6), textcoords="offset points", fontsize="small")
    elif epochs:
        axes.plot(*_errors_and_costs(epochs), ".", label="epochs on the way")
    axes.plot(summary["terminal_error"], summary["cost"], "*", markersize=15, color="C3", label="the result")
    if not summary["soft_target"]:
        axes.axvline(summary["settings"]["tolerance"], color="0.4", linestyle="--", label="tolerance")
    if summary["status"] == "target_not_reached" or summary["terminal_error"] > 0.1:
        axes.set_xlim(0, 1.2 * axes.get_xlim()[1])
    else:
        axes.set_xscale("log")
        axes.margins(x=0.18)
    axes.margins(y=0.12)
    axes.set(xlabel="terminal error (total variation)", ylabel="cost")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return figure


def _errors_and_costs(rows: list[dict[str, Any]]) -> tuple[list[float], list[float]]:
    return [row["terminal_error"] for row in rows], [row["cost"] for row in rows]
