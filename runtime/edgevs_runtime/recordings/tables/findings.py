"""What reading a table had to guess, and which of the user's hints it could use."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Guess:
    text: str  # with the option that overrides it
    is_doubtful: bool = False


@dataclass
class Findings:
    guesses: list[Guess] = field(default_factory=list)
    used_hints: list[str] = field(default_factory=list)
    structure: list[str] = field(default_factory=list)  # the columns that are a clock or a long table's cells
    former_clock: str = "none"  # the hint that gives the clock as release 1.0 read it
    has_implied_clock: bool = False  # an index or a stated step, which release 1.1 missed too

    def guess(self, text: str, is_doubtful: bool = False) -> None:
        if Guess(text, is_doubtful) not in self.guesses:
            self.guesses.append(Guess(text, is_doubtful))

    def warn(self, text: str) -> None:
        self.guess(text, is_doubtful=True)
