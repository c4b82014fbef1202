"""A network of three nodes, and the same model written out one population and edge at a time."""

import re

import numpy as np

import popc

W = np.array([[0, 0.8, -1.2], [-1, 0.3, 0.5], [0.6, 0, 0]])
L = np.array([[0, 1, 2], [0.5, 0, 1.5], [1.2, 0, 0]])
B = [0.1, -0.2, 0.35]
PARAMETERS = "param G = 0.7, v = 1.3"


def both(unit, size, arguments, coupling, rest="", rest_by_hand=None):
    """The unit is called U, and has the input I."""
    network = [f"array W = {W.tolist()}, L = {L.tolist()}, b = {B}", rest]
    network += [f"population A[{size}] on W = U({arguments})"]
    network += [f"couple A -> A over W: I += {coupling}"]
    by_hand = [rest if rest_by_hand is None else rest_by_hand]
    for i in range(3):
        by_hand.append(f"population A{i}[{size}] = U({_at(arguments, b=B[i], node=i)})")
        for j in np.flatnonzero(W[i]):
            term = _at(coupling, b=B[i], node=i, L=L[i, j]).replace("A.", f"A{i}.")
            by_hand.append(f"couple A{j} -> A{i}: I += {W[i, j]} * ({term})")
    return [popc.loads("\n".join([PARAMETERS, unit, *each])) for each in (network, by_hand)]


def _at(text, **values):
    return re.sub(r"\w+", lambda x: f"({values[x[0]]})" if x[0] in values else x[0], text)


def by_node(values, name):
    """From the results of the model by hand, with the nodes along the last axis."""
    if "A." not in name:
        return np.asarray(values[name])
    return np.stack([values[name.replace("A.", f"A{i}.")] for i in range(3)], axis=-1)
