"""The export command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_table
from edgevs.reports.figures import number, size

if TYPE_CHECKING:
    pass


def export(
    sensors: options.Sensors = None,
    model: options.Model = Path("model"),
    out: Annotated[Path, Option("--out", metavar="DIR", help="Where the bundle goes.")] = Path("bundle"),
    max_inputs: options.MaxInputs = None,
    threshold: options.Threshold = None,
    levels: Annotated[
        list[str] | None,
        Option("--levels", metavar="K,K", help="Add cheaper graphs with so many inputs, for overload."),
    ] = None,
    int8: Annotated[bool, Option("--int8", help="Use INT8 weights on the CPU where validation allows.")] = False,
    dbc: Annotated[
        list[str] | None,
        Option("--dbc", metavar="[BUS=]FILE", help="Put a model from tables on the bus of this database. Repeatable."),
    ] = None,
    mapping: Annotated[
        list[str] | None,
        Option("--map", metavar="COLUMN=Message.Signal", help="Where --dbc has another name for a column. Repeatable."),
    ] = None,
    whole_patch: Annotated[
        bool, Option("--whole-patch", help="Serve each nearer tick of a forecast too, as SENSOR@-TICKS.")
    ] = False,
) -> None:
    """Bake each sensor into its own pruned ONNX graph, in a bundle.

    \b
    Example:
      edgevs export --sensors all
    """
    if not all(count.isdecimal() for count in options.names(levels)):
        raise BadParameter("give numbers of inputs, as 6,3", param_hint="--levels")
    counts = [int(count) for count in options.names(levels)]
    graphs = edgevs.export(
        model,
        sensors=options.names(sensors or ["all"]),
        out=out,
        max_inputs=max_inputs,
        threshold=threshold,
        levels=counts,
        int8=int8,
        dbc=dbc or [],
        map=options.column_pairs(mapping, "--map"),
        whole_patch=whole_patch,
    )
    print_table(
        ["sensor", ">level", ">inputs", ">error", "weights", ">size", ">off the model by"],
        [
            (name, g.level, len(g.inputs), number(rmse), g.weights, size(g.bytes), f"{g.deviation:.0e} sd")
            for g in graphs
            for name, rmse in g.sensors.items()
        ],
    )
    note("wrote %s. Next: edgevs replay DRIVE%s", out, options.unless_default("bundle", out))
