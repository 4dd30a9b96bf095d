"""The command line. Each command parses its options, calls the library, and prints."""

import contextlib
import os
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer

import edgevs
from edgevs.cli import bench, device, explain, export, files, replay, top, train, vehicle
from edgevs.cli.output import say_error, start_logging
from edgevs_runtime.base.errors import CheckFailed, EdgevsError

app = typer.Typer(
    rich_markup_mode=None,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    vehicle.demo,
    files.inspect,
    files.decode,
    train.train,
    explain.explain,
    export.export,
    device.build,
    replay.replay,
    vehicle.run,
    top.top,
    bench.bench,
    device.doctor,
    files.cache,
):
    app.command()(command)
app.add_typer(vehicle.sensor, name="sensor")


@app.callback(invoke_without_command=True)
def start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress or notes, only warnings.")] = False,
) -> None:
    """Virtual sensors from CAN logs. New here? Try: edgevs demo

    \b
    Example:
      edgevs train logs/ --dbc car.dbc --sensors Torque,CoolantTemp
      edgevs export --sensors all
      edgevs replay new-drive.log --report report.html
      edgevs run --channel can0
    """
    if version or context.invoked_subcommand is None:
        print(f"edgevs {edgevs.__version__}" if version else context.get_help())
        raise typer.Exit
    start_logging(quiet, repeats=context.invoked_subcommand in ("run", "demo"))


def _terminate(number: int, _frame: object) -> NoReturn:
    sys.exit(128 + number)  # as an exception, so that half-written files are cleared away


def _usage_line(error: Any) -> str:
    command, problem = error.ctx.command_path if error.ctx else "edgevs", error.format_message()
    if getattr(error, "option_name", "") == "--dbc" and command.split()[-1] in ("replay", "run"):
        return f"{command} takes no --dbc: a bundle knows how to decode its signals. Leave it out, or give it to export"
    return f"{problem if problem.endswith(('.', '?')) else problem + '.'} See: {command} --help"


def _run(arguments: list[str] | None) -> int:
    # Newer Typers bring their own Click, so its base of usage errors is found by way of one that Typer names.
    usage_error: Any = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "UsageError")
    try:
        status = app(arguments, prog_name="edgevs", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except usage_error as error:
        say_error(_usage_line(error))
        return 2
    except EdgevsError as error:
        for line in str(error).split("\n") if getattr(error, "has_lines", False) else [str(error)]:
            say_error(line)
        return 1 if isinstance(error, CheckFailed) else 2
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError:
        say_error("there is not enough memory. Close other programs, or take fewer files or signals")
        return 2
    except OSError as error:
        say_error(
            f"{error.filename or 'the system'}: {error.strerror or error}. Check the path, its permissions and the disk"
        )
        return 2


def main(arguments: list[str] | None = None) -> NoReturn:
    with contextlib.suppress(ValueError):  # not in the main thread
        signal.signal(signal.SIGTERM, _terminate)
    sys.exit(_run(arguments))
