"""The paper's formulas, written out literally and densely. Nothing here uses the product."""

import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.linalg import block_diag

ALPHA = np.exp(-2j * np.pi / 3) ** np.arange(3)
METRES = {"ft": 0.3048, "mi": 1609.344}


def builtin(name):
    path = Path(__file__).parents[2] / "feeders" / "builtin" / f"{name}.toml"
    return tomllib.loads(path.read_text(encoding="utf-8"))


def phases_of(row, table):
    given = row.get("phases", [1] if table.get("single_phase") else [1, 2, 3])
    return ["abc".index(p) + 1 for p in given] if isinstance(given, str) else given


def square(value, size):
    if not isinstance(value, list):
        return value * np.eye(size)
    return np.array([[value[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)])


def line_matrix(row, table, key):
    size = len(phases_of(row, table))
    if "code" not in row:
        return square(row.get(key, 0.0), size)
    code = table["codes"][row["code"]]
    length = row["length"] * METRES[table["length_unit"]] / METRES[code["per"]]
    return square(code.get(key, 0.0), size) * length


def impedance(row, table):
    """3×3, per unit on 1 kVA, with zeros for missing phases."""
    on = np.array(phases_of(row, table)) - 1
    kv = table["source"]["kv"] / (1 if table.get("single_phase") else np.sqrt(3))
    z = np.zeros((3, 3), dtype=complex)
    z[np.ix_(on, on)] = line_matrix(row, table, "r_ohm") + 1j * line_matrix(row, table, "x_ohm")
    return z / (1000 * kv**2)


def tree(table):
    """Buses in an order with parents first, each one's line, and the incidence matrix A."""
    graph = nx.Graph()
    for key in ("lines", "switches", "regulators"):
        for row in table.get(key, ()):
            if row.get("closed", True):
                graph.add_edge(row["from"], row["to"], row=row)
    assert nx.is_tree(graph)
    edges = list(nx.bfs_edges(graph, table["source"]["bus"]))
    buses = [child for _, child in edges]
    a = -np.eye(len(buses))
    for n, (parent, _) in enumerate(edges):
        if parent in buses:
            a[n, buses.index(parent)] = 1
    return buses, [graph.edges[edge]["row"] for edge in edges], a


def r_and_x(table):
    """Node names, R and X, by the paper's Proposition 2; regulators are taken at tap 0."""
    buses, rows, a = tree(table)
    count = len(buses)
    f = -np.linalg.inv(a)
    t = np.vstack([np.kron(np.eye(3), np.eye(count)[[n]]) for n in range(count)])
    m = t @ np.kron(np.eye(3), f) @ t.T
    tilde = [np.diag(ALPHA.conj()) @ impedance(row, table) @ np.diag(ALPHA) for row in rows]
    r, x = (2 * m @ block_diag(*map(part, tilde)) @ m.T for part in (np.real, np.imag))
    kept = [(n, p) for n, row in enumerate(rows) for p in sorted(phases_of(row, table))]
    index = np.ix_(*[[3 * n + p - 1 for n, p in kept]] * 2)
    return [f"{buses[n]}.{p}" for n, p in kept], r[index], x[index]


def injections(table, nodes):
    """p and q of a feeder's constant wye loads and its capacitors."""
    s = np.zeros(len(nodes), dtype=complex)
    rows = [(row, -complex(row["kw"], row["kvar"])) for row in table["loads"]]
    for row, power in rows + [(row, 1j * row["kvar"]) for row in table.get("capacitors", ())]:
        at = [i for i, node in enumerate(nodes) if row["bus"] in (node, node.split(".")[0])]
        s[at] += power / len(at)
    return s.real, s.imag


def operator_s(y, mu, cost, limit):
    """The five cases of the paper's control rule."""
    t = mu * cost
    cases = [y > limit + t, y > t, y >= -t, y >= -limit - t]
    return np.select(cases, [limit, y - t, 0 * y, y + t], -limit)


def recursion(voltage, steps, mu, cost, limit, accelerated=False, reset_every=0):
    """Rows (vᵏ, qᵏ), where voltage(k, q) is the squared voltage at the inverters."""
    q = y_before = np.zeros(len(limit))
    rows = []
    for k in range(steps + 1):
        v = voltage(k, q)
        rows.append((v, q))
        t = k % reset_every + 1 if reset_every else k + 1
        beta = (t - 1) / (t + 2) if accelerated else 0
        y = q - mu * (v - 1)
        q, y_before = operator_s((1 + beta) * y - beta * y_before, mu, cost, limit), y
    return tuple(np.array(part) for part in zip(*rows, strict=True))
