"""What the physical sensors recorded, read with python-can, cantools and pandas. No code of edgevs has a part in it."""

import gzip
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import can
import cantools
import numpy as np
import pandas as pd
from plain_decoding import cantools_messages

_ROUNDING = 1e-6  # seconds


def samples_in_log(log: Path, databases: Sequence[Path], names: Sequence[str]) -> dict[str, pd.Series]:
    """Each signal's values, by their times."""
    carriers = {name.partition(".")[0] for name in names}
    messages = {key: each for dbc in databases for key, each in cantools_messages(dbc).items() if each.name in carriers}
    times, values = defaultdict(list), defaultdict(list)
    for frame in can.LogReader(log):
        try:
            message = messages[frame.arbitration_id]
            decoded = message.decode(frame.data, decode_choices=False, allow_truncated=True)
        except (KeyError, cantools.database.DecodeError):
            continue
        for signal, value in decoded.items():
            times[f"{message.name}.{signal}"].append(frame.timestamp)
            values[f"{message.name}.{signal}"].append(value)
    return {name: pd.Series(values[name], np.array(times[name], float), float) for name in names}


def samples_in_table(path: Path, names: Sequence[str]) -> dict[str, pd.Series]:
    """Likewise. The first column is the time in seconds, and a row of units is passed over."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        dialect = {"sep": ";", "encoding": "cp1252"} if b";" in file.readline() else {}
    table = pd.read_csv(path, index_col=0, low_memory=False, **dialect).reindex(columns=list(names))
    table.index = pd.to_numeric(table.index, errors="coerce").astype(float)
    table = table[table.index.notna()]
    return {name: pd.to_numeric(table[name], errors="coerce").dropna() for name in names}


def held(samples: pd.Series, times: np.ndarray, lasts: float) -> np.ndarray:
    """The latest value at each of the times, or NaN if that is older than `lasts` seconds."""
    sampled = np.append(-np.inf, samples.index)
    latest = np.searchsorted(sampled, times + _ROUNDING, "right") - 1
    return np.where(times - sampled[latest] <= lasts, np.append(np.nan, samples)[latest], np.nan)


def at_ticks(samples: pd.Series, period: float, lasts: float) -> pd.Series:
    """At those multiples of the period that have a value."""
    if samples.empty:
        return samples
    first, last = np.ceil(samples.index[0] / period), np.floor(samples.index[-1] / period)
    times = np.arange(first, last + 1) * period
    return pd.Series(held(samples, times, lasts), times).dropna()
