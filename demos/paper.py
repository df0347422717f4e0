"""Recompute the nine tables and three figures of Jin, Lazarov, Pasciak and Zhou.

Prints each value beside the printed one, writes CSV and PNG files, and fails if a value disagrees
with paper_tables.csv. docs/paper.md explains the columns and the differences.
"""

import argparse
import csv
import functools
import itertools
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import paper_examples
from matplotlib.figure import Figure

import dolfrac
from dolfrac.verification import ConvergenceTable

Row = dict[str, Any]
RUN = ("table", "example", "mass", "alpha", "t", "l1_steps")
# Each figure shows one table, with a line for each value of one column.
FIGURES = {1: ("4", "alpha"), 2: ("7", "t"), 3: ("9", "t")}


def entries(most_cells: int = 129, most_steps: int = 100_000) -> list[Row]:
    with Path(__file__).with_name("paper_tables.csv").open() as file:
        return [
            row
            for row in csv.DictReader(file)
            if int(row["cells_per_side"]) <= most_cells and int(row["l1_steps"] or 0) <= most_steps
        ]


@functools.cache
def errors(
    example: str, mass: str, alpha: float, t: float, steps: int, cells: int
) -> dict[str, float]:
    problem = paper_examples.problem(example, cells, alpha, mass=mass)
    if not steps:
        u = dolfrac.solve(problem, t)(t)
        return paper_examples.errors(example, u, paper_examples.exact(example, alpha, t))
    semidiscrete = dolfrac.solve(problem, t, dolfrac.Eigen())(t)
    return paper_examples.errors(
        example, dolfrac.solve(problem, t, dolfrac.L1(steps))(t), semidiscrete
    )


def recompute(row: Row) -> Row:
    numbers = (
        float(row["alpha"]),
        float(row["t"]),
        int(row["l1_steps"] or 0),
        int(row["cells_per_side"]),
    )
    value = errors(row["example"], row["mass"], *numbers)[row["norm"]]
    reference, tolerance = (
        (row["recomputed"], 0.01) if row["recomputed"] else (row["printed"], 0.02)
    )
    deviation = value / float(reference) - 1
    return row | {"dolfrac": value, "deviation": deviation, "agrees": abs(deviation) <= tolerance}


def report(rows: list[Row]) -> str:
    """One run under refinement, beside the printed values."""
    columns = {}
    for norm in ("L2", "H1"):
        chosen = [row for row in rows if row["norm"] == norm]
        columns[norm] = [row["dolfrac"] for row in chosen]
        columns[f"{norm} printed"] = [float(row["printed"]) for row in chosen]
    title = ", ".join(f"{key} {rows[0][key]}" for key in RUN if rows[0][key])
    sizes = [1 / int(row["cells_per_side"]) for row in chosen]
    return f"{title}\n{ConvergenceTable(sizes, **columns)}\n"


def draw(rows: list[Row], table: str, column: str) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    for panel, norm in zip(figure.subplots(1, 2), ("L2", "H1"), strict=True):
        chosen = [row for row in rows if (row["table"], row["norm"]) == (table, norm)]
        for value, group in itertools.groupby(chosen, lambda row: row[column]):
            line = list(group)
            h = [1 / int(row["cells_per_side"]) for row in line]
            [ours] = panel.loglog(
                h, [row["dolfrac"] for row in line], "o-", label=f"{column} = {value}"
            )
            panel.loglog(h, [float(row["printed"]) for row in line], "x:", color=ours.get_color())
        panel.set(xlabel="h", ylabel=f"{norm} error")
        panel.legend()
    figure.suptitle(
        f"Example ({chosen[0]['example']}), table {table}. Solid: dolfrac. Dotted: printed."
    )
    return figure


def main(folder: str = "results", most_cells: int = 129, most_steps: int = 100_000) -> list[Row]:
    rows, first_rank = [], MPI.COMM_WORLD.rank == 0
    for _, run in itertools.groupby(
        entries(most_cells, most_steps), lambda row: [row[k] for k in RUN]
    ):
        done = [recompute(row) for row in run]
        rows += done
        if first_rank:
            print(report(done), flush=True)
    if first_rank:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with Path(folder, "paper_tables.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        for number, content in FIGURES.items():
            draw(rows, *content).savefig(Path(folder, f"paper_figure_{number}.png"), dpi=110)
        agreeing = sum(row["agrees"] for row in rows)
        worst = max(abs(row["deviation"]) for row in rows)
        print(f"{agreeing} of {len(rows)} entries agree; the largest deviation is {worst:.2%}.")
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default="results")
    parser.add_argument("--most-cells", type=int, default=129, help="leave out finer meshes")
    parser.add_argument("--most-steps", type=int, default=100_000, help="leave out longer L1 runs")
    sys.exit(not all(row["agrees"] for row in main(**vars(parser.parse_args()))))
