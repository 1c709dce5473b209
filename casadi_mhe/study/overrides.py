"""Changes settings by name, for `--set KEY=VALUE` and for the axes of a comparison."""

from __future__ import annotations

import ast
import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..core.plan.entries import named_covariances
from ..definition import covariance, vectors
from ..definition.covariance import Covariance
from ..definition.filters import DirtyDerivative, LossyIntegrator
from ..definition.model import Model
from ..definition.sensor import GaussMarkov, Sensor
from ..definition.settings import OPTIONS, Settings
from ..definition.solvers import SOLVERS, Ipopt, solver_named
from ..support import validation
from ..support.errors import InputError

_PARTS: dict[str, Any] = OPTIONS | {"solver": Ipopt}  # last, so that `tolerance` is the solver's
_BY_NAME = ("guess", "prior_std", "process_std", "measurement_std", "input_std", "process_density", "bounds")
_NESTED: dict[str, Any] = {"sensors": Sensor, "disturbances": GaussMarkov}  # by name, and then by option
_OTHER_CLASSES = (DirtyDerivative, LossyIntegrator, Sensor, GaussMarkov, Covariance)
_CLASSES = {kind.__name__: kind for kind in (*_PARTS.values(), *SOLVERS.values(), *_OTHER_CLASSES)}
_WORDS = {"true": True, "on": True, "false": False, "off": False, "none": None, "inf": math.inf}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def full_key(key: str) -> str:
    """`tolerance` is short for `solver.tolerance`, and so on."""
    options = {part: _fields(kind) for part, kind in _PARTS.items()}
    options["solver"] = list(dict.fromkeys(field for kind in SOLVERS.values() for field in _fields(kind)))
    short = {field: f"{part}.{field}" for part, fields in options.items() for field in fields}
    head, dot, tail = key.partition(".")
    head = head.replace("-", "_")
    validation.one_of("the setting", head, [*_fields(Settings), *short])
    if dot and head in _PARTS:
        validation.one_of(f"the option of {head}", tail, options[head])
    elif dot and head not in (*_BY_NAME, *_NESTED):
        raise InputError(f"the setting is {key!r}, but {head} has no parts: write {head}=VALUE")
    return short.get(head, head) + dot + tail


def apply(model: Model, settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """All at once, so that their order does not matter."""
    names = {
        "prior_std": [*model.states, *settings.estimate],
        "process_std": model.states,
        "measurement_std": model.output_names,
        "input_std": model.inputs,
        "process_density": model.states,
        "sensors": (*model.output_names, *model.inputs),
        "disturbances": model.states,
    }
    fields = {name: getattr(settings, name) for name in _fields(Settings)}
    for key, value in sorted(((full_key(key), value) for key, value in changes.items()), key=_wholes_first):
        head, _, tail = key.partition(".")
        old = fields[head]
        if not tail:
            fields[head] = solver_named(value, old) if head == "solver" and isinstance(value, str) else value
        elif head in _PARTS:
            part = _PARTS[head]() if old is None else old
            if not dataclasses.is_dataclass(part) or isinstance(part, type):
                raise InputError(f"{head} is {old!r}, which has no {tail}: write '{head}={_PARTS[head].__name__}()'")
            if tail not in _fields(part):
                raise InputError(f"the {head} {getattr(part, 'name', type(part).__name__)} has no option {tail!r}")
            fields[head] = dataclasses.replace(part, **{tail: value})
        elif head in _NESTED:
            fields[head] = _with_option(head, old, names[head], tail, value)
        elif isinstance(old, Covariance):
            old = named_covariances(model, dataclasses.replace(settings, **{head: fields[head]}))[head]
            new = vectors.expanded(head, {tail: value}, (*model.states, *model.parameters, *model.output_names))
            fields[head] = covariance.with_stds(old, {**old, **validation.by_name(head, new, validation.non_negative)})
        else:
            given = dict.fromkeys(names[head], old) if head in names and validation.is_number(old) else old
            if not isinstance(given := {} if given is None else given, Mapping):
                raise InputError(f"{head} is {old!r}, which has no names, so {key} cannot be set beside it")
            fields[head] = {**{k: v for k, v in given.items() if not k.startswith(f"{tail}[")}, tail: value}
    return Settings(**fields)


def _wholes_first(change: tuple[str, Any]) -> tuple[int, bool]:
    """And a std before its tau, since it may bring the GaussMarkov into being."""
    key, _ = change
    return key.count("."), key.endswith(".tau")


def _with_option(head: str, old: Any, names: Sequence[str], tail: str, value: Any) -> dict[str, Any]:
    """The sensors or disturbances, after a change such as `voltage.bias.std`. A name may have dots of its own."""
    validation.instance(head, old or {}, Mapping, "a dict by name")
    choices = [*names, *vectors.groups(tuple(names))]
    name = max((name for name in choices if f"{tail}.".startswith(f"{name}.")), key=len, default=tail.split(".")[0])
    validation.known(head, [name], choices, "a state" if head == "disturbances" else "an output or an input")
    path = tail[len(name) :].split(".")[1:]
    by_entry = dict(vectors.expanded(head, old or {}, names))
    for entry, own in vectors.expanded(head, {name: value}, names, _for_each_entry(path)).items():
        by_entry[entry] = _replaced(f"{head}.{name}", by_entry.get(entry), _NESTED[head], path, own)
    return {entry: item for entry, item in by_entry.items() if item is not None}


def _for_each_entry(path: Sequence[str]) -> Callable[[str, Any, tuple[int, ...]], list[Any]]:
    """A list has a value for each entry of a vector, unless it is a range."""
    return (lambda _, value, shape: [value] * math.prod(shape)) if path == ["range"] else vectors.split


def _replaced(key: str, old: Any, kind: type, path: Sequence[str], value: Any) -> Any:
    if not path:
        return value
    option, *rest = path
    validation.one_of(f"the option of {key}", option, _fields(kind))
    if rest and option != "bias":
        raise InputError(f"{key}.{option} has no parts: write {key}.{option}=VALUE")
    if old is None and kind is GaussMarkov and option != "std":
        raise InputError(f"{key} is not set, so it has no {option}: give {key}.std too")
    validation.instance(key, old, (kind, type(None)), f"{kind.__name__}(...)")
    new = _replaced(f"{key}.{option}", getattr(old, option, None), GaussMarkov, rest, value)
    return kind(**{option: new}) if old is None else dataclasses.replace(old, **{option: new})


def parse_value(text: str) -> Any:
    """A literal, arithmetic, a bare word, or one of the package's classes, as in Huber(2). No code runs."""
    if text in SOLVERS or text in Ipopt.hessians:
        return text
    try:
        return _evaluate(ast.parse(text.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, ArithmeticError, MemoryError) as error:
        cause = "" if "<ast." in str(error) else f": {error}"
        examples = "0.1, 1/50, true, (0, None), [mu] or Huber(2)"
        raise InputError(f"{text!r} is not a value such as {examples}{cause}") from None


def _evaluate(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, (ast.List, ast.Tuple)):
        return [_evaluate(item) for item in node.elts]
    if isinstance(node, ast.Dict) and all(node.keys):
        return {_evaluate(key): _evaluate(value) for key, value in zip(node.keys, node.values, strict=True) if key}
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_evaluate(node.operand)
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        left = _evaluate(node.left)
        right = _evaluate(node.right)
        if not (validation.is_number(left) and validation.is_number(right)):
            raise ValueError("arithmetic takes only numbers")
        return _ARITHMETIC[type(node.op)](left, right)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        validation.one_of("the class", node.func.id, _CLASSES)
        return _CLASSES[node.func.id](
            *map(_evaluate, node.args), **{str(k.arg): _evaluate(k.value) for k in node.keywords}
        )
    return ast.literal_eval(node)
