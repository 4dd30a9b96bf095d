"""What `train` and `explain` say of a budget of flash."""

from typing import TYPE_CHECKING

from edgevs.cli.output import print_table, say
from edgevs.reports.figures import number

if TYPE_CHECKING:
    from edgevs.evaluation.explanation import Explanation
    from edgevs.model.budget import Budget


def print_budget(budget: "Budget", explanation: "Explanation") -> None:
    sizes = f"{budget.flash_used / 1000:,.1f} of {budget.flash / 1000:,.1f} kB of flash"
    sizes += f" and {budget.ram_used / 1000:,.1f} kB of RAM"
    if budget.instructions is None:
        say(
            f"\nIts C takes about {sizes} on a Cortex-M4F. That is reckoned, as no ARM compiler and emulator were here."
        )
    else:
        say(f"\nIts C takes {sizes}, and {budget.instructions:,} instructions a tick, on an emulated Cortex-M4F.")
    errors = {name: sensor.validation.rmse for name, sensor in explanation.sensors.items()}
    if errors == budget.rmse_without:
        say("The model fits as it is, so the budget cost nothing.")
        return
    rows = [
        (name, number(errors[name], explanation.sensors[name].unit), number(without))
        for name, without in budget.rmse_without.items()
    ]
    print_table(["sensor", ">error", ">without the budget"], rows)
    changes = " ".join(f"{name}={value}" for name, value in budget.changes.items()) or "fewer inputs"
    cost = budget.cost(errors)
    say(f"With {changes}, the error is {cost:.2f} times that without the budget, and its square {cost**2:.2f} times.")
    if budget.left_out:
        say(f"It has no {' and no '.join(budget.left_out)}, which the model without the budget has.")
