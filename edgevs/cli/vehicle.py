"""Commands about the live bus: run, sensor, and the demo that ends on one."""

import json
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option, Typer

import edgevs
from edgevs.cli import options
from edgevs.cli.output import print_json, print_table

sensor = Typer(
    rich_markup_mode=None,
    help="""Add, drop, read or correct a sensor of a running daemon.

\b
Example:
  edgevs sensor add Torque@5
""",
)
Name = Annotated[str, Argument(metavar="SENSOR")]


def demo(out: Annotated[Path, Option("--out", metavar="DIR", help="Where its files go.")] = Path("demo")) -> None:
    """Do the whole job on a simulated electric car.

    \b
    Example:
      edgevs demo
    """
    edgevs.demo(out)


def run(
    channel: Annotated[
        list[str] | None, Option("--channel", metavar="[BUS=]NAME", help="Default: can0. Repeatable.")
    ] = None,
    interface: Annotated[
        str | None, Option("--interface", metavar="NAME", help="Any of python-can's. Default: socketcan.")
    ] = None,
    bitrate: Annotated[
        int | None, Option("--bitrate", metavar="N", min=1, help="For interfaces other than socketcan.")
    ] = None,
    bundle: Annotated[Path | None, Option("--bundle", metavar="DIR", help="Default: ./bundle.")] = None,
    sensors: Annotated[
        list[str] | None, Option("--sensors", metavar="A@HZ,B", help="Default: all, at every tick.")
    ] = None,
    config: Annotated[Path | None, Option("--config", metavar="FILE.toml", help="Options override it.")] = None,
    engine: options.Engine = None,
    watch: options.Watch = None,
    false_alarms: Annotated[
        float | None,
        Option(
            "--false-alarms", metavar="N", help="How many you accept from --watch, per sensor and hour. Default: 1."
        ),
    ] = None,
    correct: Annotated[
        list[str] | None,
        Option("--correct", metavar="SENSOR", help="Correct it whenever its physical value comes on the bus."),
    ] = None,
    socket: options.Socket = None,
    file: Annotated[
        Path | None, Option("--file", metavar="FILE", help="Also write the readings to rotating files.")
    ] = None,
    metrics: Annotated[
        str | None,
        Option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback unless told."),
    ] = None,
    publish: Annotated[
        str | None, Option("--publish", metavar="ID", help="Send the readings as CAN frames from this id on, as 0x600.")
    ] = None,
    state: Annotated[
        Path | None, Option("--state", metavar="DIR", help="Where the sensors' state is saved for a restart.")
    ] = None,
    no_wait: Annotated[bool, Option("--no-wait", help="Exit if a channel is missing at the start.")] = False,
    duration: Annotated[
        float | None, Option("--duration", metavar="SECONDS", min=0, max=1e9, help="Stop after so long.")
    ] = None,
) -> None:
    """Serve sensors from the live bus, as JSON lines on stdout.

    It sends no frame unless --publish says so. SIGHUP loads the bundle again.

    \b
    Example:
      edgevs run --channel can0 --sensors Torque@10,CoolantTemp@0.2
    """
    for number in (signal.SIGINT, signal.SIGTERM):  # also while it is still starting
        signal.signal(number, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    settings: dict[str, Any] = {
        "engine": engine,
        "watch": options.names(watch) or None,
        "correct": options.names(correct) or None,
        "false_alarms": false_alarms,
        "wait": False if no_wait else None,
        "control": socket and {"socket": str(socket)},
        "state": state and {"folder": str(state)},
        "file": file and {"path": str(file)},
    }
    if metrics:
        host, _, port = metrics.rpartition(":")
        settings["metrics"] = {"port": _integer(port, "--metrics")} | ({"host": host.strip("[]")} if host else {})
    if publish:
        if not publish.lower().startswith("0x"):
            raise BadParameter("write the id in hexadecimal, as 0x600", param_hint="--publish")
        settings["publish"] = {"first_id": _integer(publish, "--publish")}
    edgevs.run(
        config,
        bundle=bundle,
        channels=options.names(channel),
        interface=interface,
        bitrate=bitrate,
        sensors=options.names(sensors) or None,
        duration=duration,
        **settings,
    )


def _integer(text: str, option: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise BadParameter(f"'{text}' is no whole number", param_hint=option) from None


@sensor.command("list")
def list_sensors(socket: options.Socket = None, as_json: options.Json = False) -> None:
    """Show the bundle's sensors and their rates.

    \b
    Example:
      edgevs sensor list
    """
    rates = edgevs.Client(socket).sensors()
    if as_json:
        return print_json(rates)
    print_table(["sensor", ">rate"], [(name, f"{rate:.3g} Hz" if rate else "off") for name, rate in rates.items()])


@sensor.command()
def add(name: Annotated[str, Argument(metavar="SENSOR[@HZ]")], socket: options.Socket = None) -> None:
    """Serve a sensor, or change its rate.

    \b
    Example:
      edgevs sensor add Torque@5
    """
    from edgevs_runtime.daemon.config import parse_rates

    edgevs.Client(socket).add(*parse_rates([name]).popitem())


@sensor.command()
def drop(name: Name, socket: options.Socket = None) -> None:
    """Stop serving a sensor.

    \b
    Example:
      edgevs sensor drop Torque
    """
    edgevs.Client(socket).drop(name)


@sensor.command()
def read(name: Name, socket: options.Socket = None) -> None:
    """Print a sensor's latest reading.

    \b
    Example:
      edgevs sensor read Torque
    """
    print(json.dumps(edgevs.Client(socket).read(name).as_dict()))


@sensor.command(context_settings={"ignore_unknown_options": True})  # so that a value may be negative
def correct(name: Name, value: Annotated[float, Argument(metavar="VALUE")], socket: options.Socket = None) -> None:
    """Tell a sensor its true value, as measured just now.

    \b
    Example:
      edgevs sensor correct RotorTemp 64.5
    """
    edgevs.Client(socket).correct(name, value)
