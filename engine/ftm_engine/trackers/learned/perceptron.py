"""A small multilayer perceptron. scikit-learn trains it; plain arrays hold and run it."""

import warnings

import numpy as np

from ftm_engine._imports import load
from ftm_engine.arrays import Floats
from ftm_engine.trackers.learned.stored import Arrays

SHAPES = {"w0": "i h", "b0": "h", "w1": "h g", "b1": "g", "w2": "g o", "b2": "o"}

_ITERATIONS = 300


def train(inputs: Floats, targets: Floats, hidden: tuple[int, int], decay: float) -> Arrays:
    """Two tanh layers. The scaling of inputs and targets is folded into the outer weights."""
    regressor = load("sklearn.neural_network:MLPRegressor")(
        hidden_layer_sizes=hidden,
        activation="tanh",
        solver="lbfgs",
        alpha=decay,
        max_iter=_ITERATIONS,
        random_state=0,
    )
    in_mean, in_scale = inputs.mean(axis=0), inputs.std(axis=0).clip(0.1)
    out_mean, out_scale = targets.mean(axis=0), max(float(targets.std(axis=0).max()), 0.1)
    scaled = (targets - out_mean) / out_scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", load("sklearn.exceptions:ConvergenceWarning"))
        regressor.fit(
            (inputs - in_mean) / in_scale, scaled[:, 0] if scaled.shape[1] == 1 else scaled
        )
    (w0, w1, w2), (b0, b1, b2) = regressor.coefs_, regressor.intercepts_
    return {
        "w0": w0 / in_scale[:, None],
        "b0": b0 - (in_mean / in_scale) @ w0,
        "w1": w1,
        "b1": b1,
        "w2": w2 * out_scale,
        "b2": b2 * out_scale + out_mean,
    }


def predict(net: Arrays, inputs: Floats) -> Floats:
    first = np.tanh(inputs @ net["w0"] + net["b0"])
    return np.asarray(np.tanh(first @ net["w1"] + net["b1"]) @ net["w2"] + net["b2"])
