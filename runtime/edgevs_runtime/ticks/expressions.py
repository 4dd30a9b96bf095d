"""The expressions of a spec, from text to a tree and back. They are data, and never run as Python."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

from edgevs_runtime.base.errors import EdgevsError

MAX_CHARACTERS = 1000
MAX_DEPTH = 20  # of brackets, calls and signs within one another
MAX_NODES = 200  # numbers, signals and operations, with those of the derived signals that it reads
MAX_DELAY = 3600  # seconds
LARGEST = 3.4e38  # of a float32, which is what a model reads

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
MEMORIES = ("first", "integral", "rate", "lowpass", "delay")
_USAGE = {
    "abs": "abs(x)",
    "sqrt": "sqrt(x)",
    "min": "min(x, y)",
    "max": "max(x, y)",
    "first": "first(x)",
    "integral": "integral(x)",
    "rate": "rate(x)",
    "lowpass": "lowpass(x, seconds)",
    "delay": "delay(x, seconds)",
}
_BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINDING |= {"negative": 7, "**": 8}
_WORDS = ("and", "or", "not")
_INSTEAD = {"^": "**", "=": "==", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "²": "** 2", "<>": "!="}
_PLAIN_NAME = r"[^\W\d²³][^\W²³]*(?:\.[^\W²³]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_PLAIN_NAME})"
    r"|`(?P<quoted>(?:[^`]|``)+)`|(?P<symbol>\*\*|[<>=!]=|<>|&&|\|\||\S)"
)


@dataclass(frozen=True)
class Node:
    operation: str  # number, signal, negative, an operator or a function
    arguments: tuple["Node", ...] = ()
    number: float = 0.0  # also the seconds of lowpass and delay
    name: str = ""  # of a signal

    def walk(self) -> Iterator["Node"]:
        """Each node after its arguments."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def names(self) -> list[str]:
        """The signals that it reads, each once."""
        return list(dict.fromkeys(node.name for node in self.walk() if node.operation == "signal"))

    def substituted(self, meaning: Callable[[str], "Node"]) -> "Node":
        if self.operation == "signal":
            return meaning(self.name)
        return replace(self, arguments=tuple(argument.substituted(meaning) for argument in self.arguments))

    def __str__(self) -> str:
        """Text that parses to this tree."""
        if self.operation == "number":
            return _number_text(self.number)
        if self.operation == "signal":
            return quoted(self.name)
        if self.operation in _USAGE:
            seconds = [_number_text(self.number)] if self.operation in ("lowpass", "delay") else []
            return f"{self.operation}({', '.join([*map(str, self.arguments), *seconds])})"
        binding = _BINDING[self.operation]
        if len(self.arguments) == 1:
            return ("not " if self.operation == "not" else "-") + self.arguments[0]._within(binding)
        groups_left = self.operation not in ("**", *COMPARISONS)
        left, right = self.arguments
        right_text = right._within(_BINDING["negative"] if self.operation == "**" else binding + 1)
        return f"{left._within(binding if groups_left else binding + 1)} {self.operation} {right_text}"

    def _within(self, binding: int) -> str:
        return str(self) if _BINDING.get(self.operation, binding) >= binding else f"({self})"


def _number_text(number: float) -> str:
    return repr(number).removesuffix(".0")


def quoted(name: str) -> str:
    """A signal's name as an expression must spell it."""
    return name if re.fullmatch(_PLAIN_NAME, name) and name not in _WORDS else f"`{name.replace('`', '``')}`"


def check_size(tree: Node) -> Node:
    for count, _ in enumerate(tree.walk(), 1):
        if count > MAX_NODES:
            raise EdgevsError(f"it has more than the limit of {MAX_NODES} numbers, signals and operations. Simplify it")
    return tree


def parse(text: str, most_characters: int = MAX_CHARACTERS) -> Node:
    if len(text) > most_characters:
        raise EdgevsError(f"it is longer than the limit of {most_characters:,} characters. Split it into several")
    return check_size(_Parser(text).whole())


class _Token(NamedTuple):
    kind: str  # a group of _TOKEN, or end
    text: str
    place: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        is_word = kind == "name" and match[kind] in _WORDS
        yield _Token("symbol" if is_word else kind, match[kind].replace("``", "`"), match.start())
    yield _Token("end", "", len(text))


class _Parser:
    """By precedence climbing, with Python's precedence."""

    def __init__(self, text: str) -> None:
        self._tokens = list(_tokens(text))[::-1]
        self._depth = 0

    def whole(self) -> Node:
        tree = self._expression(0)
        if self._tokens[-1].kind != "end":
            self._unexpected("an operator")
        return tree

    @property
    def _symbol(self) -> str:
        return self._tokens[-1].text if self._tokens[-1].kind == "symbol" else ""

    def _takes(self, symbol: str) -> bool:
        is_next = self._symbol == symbol
        if is_next:
            self._tokens.pop()
        return is_next

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._tokens[-1]
        if token.kind == "end":
            raise EdgevsError(f"it ends where {wanted} should follow. Complete it")
        if self._symbol in _INSTEAD:
            advice = f"Write {_INSTEAD[token.text]}"
        elif token.text.lower() in _WORDS and token.kind == "name":
            advice = f"Write {token.text.lower()}"
        elif self._symbol == "`":
            advice = "Close the name with another `"
        else:
            advice = f"Expected {wanted}; a name with blanks or brackets goes between backticks, as `Speed [km/h]`"
        raise EdgevsError(f"unexpected {token.text!r} at character {token.place + 1}. {advice}")

    def _nested(self, binding: int) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise EdgevsError(f"it is nested deeper than the limit of {MAX_DEPTH}. Simplify it")
        tree = self._expression(binding)
        self._depth -= 1
        return tree

    def _expression(self, least_binding: int) -> Node:
        left = self._operand()
        compared = None  # the right side of a comparison just read, for `a < b < c`
        while (operator := self._symbol) != "not" and _BINDING.get(operator, -1) >= least_binding:
            self._tokens.pop()
            is_power = operator == "**"
            right = self._nested(_BINDING["negative"]) if is_power else self._expression(_BINDING[operator] + 1)
            if operator in COMPARISONS and compared:
                left = Node("and", (left, Node(operator, (compared, right))))
            else:
                left = Node(operator, (left, right))
            compared = right if operator in COMPARISONS else None
            check_size(left)
        return left

    def _operand(self) -> Node:
        if self._takes("not"):
            return Node("not", (self._nested(_BINDING["not"]),))
        if self._takes("-"):
            return Node("negative", (self._nested(_BINDING["negative"]),))
        if self._takes("+"):
            return self._nested(_BINDING["negative"])
        if self._takes("("):
            return self._closed(self._nested(0))
        if self._tokens[-1].kind in ("symbol", "end"):
            self._unexpected("a number or a signal")
        token = self._tokens.pop()
        if token.kind == "number":
            if float(token.text) > LARGEST:
                raise EdgevsError(f"{token.text[:20]} is larger than the limit of {LARGEST:g}. Scale it down")
            return Node("number", number=float(token.text))
        if token.kind == "name" and self._takes("("):
            return self._call(token.text)
        return Node("signal", name=token.text)

    def _closed(self, tree: Node) -> Node:
        if not self._takes(")"):
            self._unexpected("a closing bracket")
        return tree

    def _call(self, function: str) -> Node:
        if function not in _USAGE:
            close = difflib.get_close_matches(function.lower(), _USAGE, 1)
            advice = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(_USAGE)}"
            raise EdgevsError(f"there is no function '{function}'. {advice}")
        arguments = [self._nested(0)]
        while self._takes(","):
            arguments.append(self._nested(0))
        return self._closed(_applied(function, arguments))


def _applied(function: str, arguments: list[Node]) -> Node:
    usage = _USAGE[function]
    if function in ("min", "max") and len(arguments) > 2:
        return check_size(Node(function, (_applied(function, arguments[:-1]), arguments[-1])))
    if len(arguments) != usage.count(",") + 1:
        raise EdgevsError(f"{function} has the wrong number of arguments. Write {usage}")
    if "seconds" not in usage:
        return Node(function, tuple(arguments))
    signal, seconds = arguments
    if seconds.operation != "number" or seconds.number <= 0:
        raise EdgevsError(
            f"the seconds of {function} must be a plain number above 0, since nothing may look ahead. "
            f"Write it as {function}(x, 2.5)"
        )
    if function == "delay" and seconds.number > MAX_DELAY:
        raise EdgevsError(f"a delay of {seconds.number:g} s is over the limit of {MAX_DELAY:,} s. Use lowpass instead")
    return Node(function, (signal,), seconds.number)
