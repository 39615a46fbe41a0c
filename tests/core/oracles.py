"""The paper's algorithm taken literally: a dense Jacobian and the whole program, through SciPy."""

import numpy as np
import torch
from scipy import optimize


def names_of(model, layer):
    return [name for name, _ in model.named_parameters() if name == layer or name.startswith(f"{layer}.")]


def dense_jacobian(model, inputs, layer):
    """Outputs `(n, m)` and the Jacobian `(n, m, weights)`, one backward pass for each entry."""
    parameters = [model.get_parameter(name) for name in names_of(model, layer)]
    outputs = model(inputs)
    rows = [torch.autograd.grad(y, parameters, retain_graph=True, materialize_grads=True) for y in outputs.flatten()]
    jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])
    return outputs.detach().double(), jacobian.view(*outputs.shape, -1).double()


def flat(model, layer, deltas):
    return torch.cat([deltas[name].flatten() for name in names_of(model, layer)]).double()


def label_rows(model, inputs, labels, layer, margin=0.05):
    """`A, r` with `AΔ ≥ r`."""
    outputs, jacobian = dense_jacobian(model, inputs, layer)
    margins = np.broadcast_to(margin, len(inputs))
    pairs = [(i, int(y), j) for i, y in enumerate(labels) for j in range(outputs.shape[1]) if j != y]
    a = np.stack([(jacobian[i, y] - jacobian[i, j]).numpy() for i, y, j in pairs])
    return a, np.array([margins[i] + float(outputs[i, j] - outputs[i, y]) for i, y, j in pairs])


def whole_optimum(a, r, norm, limit=None, basis=None):
    """The least norm of `z` with `a Δ ≥ r` and `|Δ| ≤ limit`, where `Δ = basis z`; None if there is none."""
    size = a.shape[1]
    basis = np.eye(size) if basis is None else basis
    a = a @ basis
    if limit is not None:
        a, r = np.vstack([a, basis, -basis]), np.concatenate([r, np.full(2 * size, -limit)])
    if norm == "l2":  # Lawson and Hanson's least-distance programming
        system, target = np.vstack([a.T, r]), np.eye(size + 1)[-1]
        weights, distance = optimize.nnls(system, target, maxiter=100 * len(r))
        residual = system @ weights - target
        if distance >= 1e-9 and not residual[-1]:
            raise ArithmeticError("The least distance is beyond rounding.")
        return None if distance < 1e-9 else float(np.linalg.norm(residual[:-1] / residual[-1]))
    total, largest = {"l1": (1, 0), "linf": (0, 1), "l1+linf": (1 / size, 1)}[norm]
    rows = np.block([[-a, a, np.zeros((len(r), 1))], [np.eye(size), np.eye(size), -np.ones((size, 1))]])
    found = optimize.linprog(np.append(np.full(2 * size, total), largest), rows, np.append(-r, np.zeros(size)))
    if found.status not in (0, 2):
        raise ArithmeticError(found.message)
    return found.fun if found.status == 0 else None


def margins(outputs, labels):
    rivals = outputs.scatter(1, labels[:, None], -torch.inf).amax(1)
    return (outputs.gather(1, labels[:, None])[:, 0] - rivals).detach()
