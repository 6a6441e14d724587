"""Evaluates a user's formulas and conditions on the columns of a table.

Python's parser turns the text into a syntax tree, and this module evaluates the tree itself. It
accepts only the operators and functions that are listed here, so the text is never run as code.
"""

import ast
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.table import EXACT_BELOW

ColumnKey: TypeAlias = str | int  # a name, or a number from 1
# Takes the columns, and whether to compute with Python's exact numbers.
_Node: TypeAlias = Callable[[Mapping[ColumnKey, Any], bool], Any]

LONGEST = 1000  # characters
_DEEPEST = 100  # levels of nesting
_IS_INTEGER = np.frompyfunc(lambda value: type(value) is int, 1, 1)


def _truth(values: Any) -> Any:
    """Turns values of 0 and 1 into booleans. Any other value is an error."""
    if np.any((values != 0) & (values != 1)):
        raise InputError("a condition is needed, such as X > 0, or a column of only 0 and 1")
    return values == 1


def _bit(flags: Any, place: Any) -> Any:
    """Returns bit number `place` of `flags`, where bit 0 is the lowest."""
    whole = (flags % 1 == 0) & (place % 1 == 0) & (place >= 0) & (place < 64)
    is_exact = _IS_INTEGER(flags) if flags.dtype == object else np.abs(flags) < EXACT_BELOW
    if not np.all(whole & np.asarray(is_exact, bool)):
        raise InputError(
            "bit(FLAGS, N) needs whole numbers, and N below 64. FLAGS from 2**53 on must be stored "
            "as integers"
        )
    return flags // 2**place % 2


def _power(base: Any, exponent: Any) -> Any:
    """Raises one number to a power, exactly if the result is an integer of a modest size."""
    is_whole = type(base) is type(exponent) is int and 0 <= exponent * base.bit_length() <= 256
    return (
        base**exponent if is_whole and exponent >= 0 else np.float64(base) ** np.float64(exponent)
    )


def _exactly(function: Callable[..., Any], operands: list[Any]) -> Any:
    """Applies a function to arrays of Python's numbers, so that long integers keep every digit."""
    if function is np.power:
        return np.asarray(np.frompyfunc(_power, 2, 1)(*operands), object)
    if function in _EXACT:
        return np.asarray(function(*operands), object)
    return _as_exact(function(*(x.astype(np.float64) for x in operands)))


def _as_exact(values: Any) -> Any:
    """Returns an array of Python's numbers, in which whole numbers are integers."""
    values = np.asarray(values)
    if values.dtype == object:
        return values
    values = values.astype(np.float64)
    is_whole = (np.abs(values) < EXACT_BELOW) & (values % 1 == 0)
    integers = np.where(is_whole, values, 0).astype(np.int64).astype(object)
    return np.where(is_whole, integers, values.astype(object))


def _where(test: Any, a: Any, b: Any) -> Any:
    return np.where(_truth(test), a, b)


def _logical(operator: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a logical operator that refuses operands other than 0 and 1."""
    return lambda *operands: operator(*map(_truth, operands))


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    **dict.fromkeys([ast.And, ast.BitAnd], _logical(np.logical_and)),
    **dict.fromkeys([ast.Or, ast.BitOr], _logical(np.logical_or)),
    **dict.fromkeys([ast.Not, ast.Invert], _logical(np.logical_not)),
}
# The functions that a formula may call, each with its number of arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ("abs", "sqrt", "exp", "log", "log10", "isfinite")},
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "bit": (_bit, 2),
    "where": (_where, 3),
}
# The operations whose results would change if long integers were rounded.
_EXACT: set[Callable[..., Any]] = {
    np.add,
    np.subtract,
    np.multiply,
    np.mod,
    np.positive,
    np.negative,
    np.abs,
}
_EXACT |= {np.minimum, np.maximum, _bit, _where}


class Expression:
    """A formula over the columns of a table, such as "WEIGHT * WEIGHT_FKP".

    Attributes:
        text: The formula.
        option: The name of the option that gave the formula, for error messages.
        columns: The columns that it uses, as the keys of a dictionary, in sequence.
        guarded: The columns that it tests with `isfinite`.
        only_column: The column, if the formula is nothing more than one column.
    """

    def __init__(self, text: str | float, option: str) -> None:
        self.text, self.option = " ".join(str(text).split()), option
        self.columns: dict[ColumnKey, None] = {}
        self.guarded: set[ColumnKey] = set()
        self._has_long_integer = False
        if len(self.text) > LONGEST:
            raise InputError(f"{option} is longer than the limit of {LONGEST} characters")
        if "#" in self.text:  # Python would silently take the rest for a comment
            raise self._error("# has no meaning here; for a column by number, write col(N)")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.text, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            hint = 'write col("NAME") for an unusual name and col(N) for column N; equality is =='
            raise self._error(f"this is no formula; {hint}") from None
        self._root, self.only_column = self._compile(tree.body, 0), _column(tree.body)

    def __call__(self, columns: Mapping[ColumnKey, Floats], size: int) -> Floats:
        """Evaluates the formula on `size` rows, as float64. A condition gives 0 or 1.

        If a column holds Python's integers, as `Table.blocks` gives for long ids, or the formula
        has such a number, it is evaluated with those.
        """
        exact = self._has_long_integer or any(values.dtype == object for values in columns.values())
        try:
            with np.errstate(all="ignore"):  # the caller reports values that are not finite
                return np.broadcast_to(np.asarray(self._root(columns, exact), np.float64), size)
        except (InputError, ArithmeticError) as error:
            raise self._error(str(error)) from None

    def holds(self, columns: Mapping[ColumnKey, Floats], size: int) -> Any:
        """Evaluates the formula as a condition on `size` rows, and returns booleans."""
        values = self(columns, size)
        try:
            return _truth(values)
        except InputError as error:
            raise self._error(str(error)) from None

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.option} {self.text!r}: {message}")

    def _compile(self, node: ast.expr, depth: int) -> _Node:
        """Turns a node of the syntax tree into a function of the columns."""
        if depth > _DEEPEST:
            raise self._error(f"it is nested more than {_DEEPEST} deep")

        def apply(
            function: Callable[..., Any], *operands: ast.expr, compares: bool = False
        ) -> _Node:
            parts = [self._compile(operand, depth + 1) for operand in operands]

            def evaluate(columns: Mapping[ColumnKey, Any], exact: bool) -> Any:
                values = [part(columns, exact) for part in parts]
                if exact:
                    return _as_exact(function(*values)) if compares else _exactly(function, values)
                return np.asarray(function(*values), np.float64)

            return evaluate

        if (used := _column(node)) is not None:
            self.columns[used] = None
            return lambda columns, exact: _as_exact(columns[used]) if exact else columns[used]
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                self._has_long_integer |= type(number) is int and number >= EXACT_BELOW
                plain = np.asarray(number, np.float64)
                as_given = np.array(number, object) if type(number) is int else _as_exact(plain)
                return lambda columns, exact: as_given if exact else plain
            case ast.UnaryOp(op, operand):
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op, operands):
                return apply(lambda *values: reduce(_OPERATORS[type(op)], values), *operands)
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                if any(map(_is_bitwise, (left, *rest))):
                    raise self._error("&, | and ~ bind before a comparison: use and, or and not")
                return apply(lambda *values: _chain(ops, values), left, *rest, compares=True)
            case ast.Call(ast.Name(name), operands, []) if name.lower() in _FUNCTIONS:
                function, needed = _FUNCTIONS[name.lower()]
                if len(operands) != needed:
                    raise self._error(f"{name} takes {needed} argument{'s' * (needed > 1)}")
                if function is np.isfinite and (column := _column(operands[0])) is not None:
                    self.guarded.add(column)
                return apply(function, *operands)
        raise self._error(
            f"{ast.get_source_segment(self.text, node)} is none of: a number, a column, "
            f"+ - * / ** %, a comparison, and, or, not, {', '.join(_FUNCTIONS)}"
        )


def _column(node: ast.expr) -> ColumnKey | None:
    """Returns the name or number of the column that a node refers to, or else None."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name(name), "x" | "y" | "z" as axis):
            return f"{name}.{axis}"
        case ast.Subscript(ast.Name(name), ast.Constant(int() as place)):
            return f"{name}.{place}"
        case ast.Call(ast.Name("col"), [ast.Constant(str() | int() as column)], []):
            return column
    return None


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _chain(ops: list[ast.cmpop], values: tuple[Any, ...]) -> Any:
    """Evaluates a chain of comparisons, such as 0.4 < Z < 0.7."""
    tests = (_OPERATORS[type(op)](a, b) for op, (a, b) in zip(ops, pairwise(values), strict=True))
    return reduce(np.logical_and, tests)
