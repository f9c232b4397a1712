"""`Verification`: what `verify` found."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from pulser_tlsg.analysis.summary import number, table
from pulser_tlsg.problems.weights import Number


@dataclass(frozen=True, kw_only=True)
class Verification:
    """Whether an encoding's ground states are optima. It is true only if that is proved.

    Each verdict is True, False, or None where a solver's budget ran out.

    Attributes:
        solved: Whether the problem itself was solved exactly.
        optimum: Its best value; None if it was not solved, or if nothing feasible was found.
        ideal: Whether every heaviest independent set of the atom graph reads as an optimum.
        ideal_value: The value that the worst of them reads as.
        real: Whether the ground state with all 1/r⁶ pairs does, and no wrong state ties with it.
        real_value: The value that it reads as, in the worst replica.
        ground_state: Its bitstring.
        margin: The energy of the best wrong state less that of the best right one, in rad/µs.
            It is negative if the ground state is wrong, and None if no state is wrong.
        value_margin: The same in the units of the problem's value.
        margin_is_exact: If not, the true margin is at least this far from zero.
        wrong_state: The bitstring of the best wrong state.
    """

    solved: bool
    optimum: Number | None = None
    ideal: bool | None = None
    ideal_value: Number | None = None
    real: bool | None = None
    real_value: Number | None = None
    ground_state: str | None = None
    margin: float | None = None
    value_margin: float | None = None
    margin_is_exact: bool = True
    wrong_state: str | None = None

    @property
    def agree(self) -> bool | None:
        """Whether the problem, the atom graph and the Hamiltonian agree; None if inconclusive."""
        return False if False in (self.ideal, self.real) else self.ideal and self.real

    def __bool__(self) -> bool:
        return self.agree is True

    def to_json(self) -> dict[str, Any]:
        """The attributes as plain JSON."""
        return {"agree": self.agree, **asdict(self)}

    def __str__(self) -> str:
        verdict = {
            True: "right: the ground state is an optimum",
            False: "wrong: a perfect anneal can return an answer that is not optimal",
            None: "inconclusive: an exact solver's budget ran out",
        }
        lines = [("Verdict", verdict[self.agree])]
        if not self.solved:
            return table([*lines, ("Problem", "not solved within the budget")])
        found = "no feasible solution found" if self.optimum is None else None
        lines += [
            ("Problem", found or f"the optimum is {number(self.optimum)}"),
            ("Ideal", _model(self.ideal, self.ideal_value, "blockade only, however ties break")),
            ("Real", _model(self.real, self.real_value, "all 1/r^6 interactions")),
        ]
        if self.margin is not None and self.value_margin is not None:
            lines += [("Margin", self._describe_margin(self.margin, self.value_margin))]
        return table(lines)

    def _describe_margin(self, energy: float, value: float) -> str:
        if not self.real and energy >= 0:
            relation = "ties with" if self.margin_is_exact else "is at least as low as"
            return f"none: a wrong state {relation} the best right one"
        side = "above the ground state" if self.real else "below the best right one"
        bound = "" if self.margin_is_exact else "at least "
        size = f"{abs(energy):.3g} rad/µs ({abs(value):.3g} in value)"
        return f"the best wrong state is {bound}{size} {side}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _model(verdict: bool | None, value: Number | None, model: str) -> str:
    if verdict is None:
        return f"not solved within the budget ({model})"
    return f"{'right' if verdict else 'wrong'}: reads as {number(value)} ({model})"
