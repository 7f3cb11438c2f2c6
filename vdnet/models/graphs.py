"""Making and extending ONNX graphs."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from vdnet.errors import VdnetError

OPSET = 18
ML_OPSET = 3
IR_VERSION = 10

_SIGMOID_OF_A_LINE = (
    "LinearDiscriminantAnalysis",
    "LinearSVC",
    "RidgeClassifier",
    "RidgeClassifierCV",
    "SGDClassifier",
)


class Step(NamedTuple):
    """An ONNX operator whose first operand is the result of the step before it."""

    operator: str
    constants: Sequence[Any] = ()
    """Its other operands."""
    attributes: Mapping[str, Any] = {}


def append_steps(
    model: onnx.ModelProto, source: str, steps: Sequence[Step], output: str
) -> onnx.ModelProto:
    """Chain `steps` after the value `source`, and make their result the graph's only `output`."""
    graph = model.graph
    for number, (operator, constants, attributes) in enumerate(steps, start=1):
        names = [f"vdnet_{len(graph.node)}_{k}" for k in range(len(constants))]
        for name, constant in zip(names, constants, strict=True):
            graph.initializer.append(numpy_helper.from_array(np.asarray(constant), name))
        result = output if number == len(steps) else f"vdnet_{len(graph.node)}"
        graph.node.append(helper.make_node(operator, [source, *names], [result], **attributes))
        source = result
    del graph.output[:]
    graph.output.append(helper.make_tensor_value_info(output, TensorProto.FLOAT, ["rows"]))
    if not any(entry.domain == "" for entry in model.opset_import):
        model.opset_import.append(helper.make_opsetid("", OPSET))
    for entry in model.opset_import:
        if entry.domain == "":  # Converters declare the oldest set that their own nodes need.
            entry.version = max(entry.version, 13)
    return model


def _convertible(fitted: Any) -> Any:
    """Return an estimator that scores the same, in a form that skl2onnx converts correctly.

    Of the linear classifiers, it gets only logistic regression right for two classes.
    """
    from sklearn.linear_model import LogisticRegression

    fitted = copy.copy(getattr(fitted, "best_estimator_", fitted))
    if hasattr(fitted, "steps"):
        name, last = fitted.steps[-1]
        fitted.steps = [*fitted.steps[:-1], (name, _convertible(last))]
    elif hasattr(fitted, "flatten_transform"):  # A vote, whose scores this setting leaves alone.
        fitted.flatten_transform = False
        fitted.estimators_ = [_convertible(voter) for voter in fitted.estimators_]
    elif type(fitted).__name__ in _SIGMOID_OF_A_LINE:
        line = LogisticRegression()
        line.coef_, line.intercept_ = np.atleast_2d(fitted.coef_), np.ravel(fitted.intercept_)
        line.classes_ = fitted.classes_
        return fitted if getattr(fitted, "loss", None) == "modified_huber" else line
    return fitted


def estimator_to_onnx(
    estimator: Any, width: int, columns: Sequence[int], precision: type = np.float32
) -> onnx.ModelProto:
    """Convert a fitted two-class scikit-learn estimator or pipeline to a graph.

    The graph's input, `features`, has `width` columns. The estimator was fitted on `columns` of
    them, and computes in floats of that `precision`.
    """
    from skl2onnx import convert_sklearn
    from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType

    tensor = DoubleTensorType if precision is np.float64 else FloatTensorType
    kind = type(estimator).__name__
    last = estimator = _convertible(estimator)
    while hasattr(last, "steps"):
        last = last.steps[-1][1]
    try:
        model = convert_sklearn(
            estimator,
            name="classifier",
            initial_types=[("chosen", tensor([None, len(columns)]))],
            options={id(last): {"zipmap": False}},
            target_opset={"": OPSET, "ai.onnx.ml": ML_OPSET},
        )
    except (RuntimeError, NameError, ValueError, TypeError) as error:
        cause = str(error).splitlines()[0][:200]
        raise VdnetError(f"skl2onnx cannot write this {kind} as ONNX: {cause}") from error
    graph = model.graph
    graph.initializer.append(numpy_helper.from_array(np.array(columns, np.int64), "columns"))
    computes_in = graph.input[0].type.tensor_type.elem_type
    graph.node.insert(0, helper.make_node("Cast", ["gathered"], ["chosen"], to=computes_in))
    graph.node.insert(0, helper.make_node("Gather", ["features", "columns"], ["gathered"], axis=1))
    features = helper.make_tensor_value_info("features", TensorProto.FLOAT, ["rows", width])
    graph.input[0].CopyFrom(features)
    steps = [Step("Gather", [np.int64(1)], {"axis": 1})]  # The positive class.
    if not hasattr(estimator, "predict_proba"):  # A support vector machine's margin comes first.
        steps = [Step("Gather", [np.int64(0)], {"axis": 1}), Step("Sigmoid")]
    steps.append(Step("Cast", attributes={"to": TensorProto.FLOAT}))
    return append_steps(model, graph.output[1].name, steps, "score")


def strip_converter_notes(model: onnx.ModelProto) -> None:
    """Drop the converters' notes, which hold stack traces with local paths."""
    graph = model.graph
    values = (*graph.input, *graph.output, *graph.value_info, *graph.initializer)
    inner = (node for function in model.functions for node in function.node)
    parts: list[Any] = [model, graph, *graph.node, *values, *model.functions, *inner]
    for part in parts:
        part.ClearField("doc_string")
        part.ClearField("metadata_props")
    model.ir_version = min(model.ir_version, IR_VERSION)
