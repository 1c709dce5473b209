"""The formats of data recorders, through their own libraries. Each group of channels has its own clock, in seconds."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import gc
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...support import limits
from ..source import Source

_STAMP_TRUSTED = 10 * 10**9  # nanoseconds from when a message was recorded


@contextlib.contextmanager
def tdms(path: Path) -> Iterator[Source]:
    """A waveform has a start and a step. Other channels share their group's time channel, if it has one."""
    from nptdms import TdmsFile

    source = Source(str(path))
    with TdmsFile.open(path) as file:
        channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
        starts = [channel.properties["wf_start_time"] for channel in channels if "wf_start_time" in channel.properties]
        for channel in channels:
            name = f"{channel.group_name}.{channel.name}"
            own = channel.properties
            source.add(
                name,
                channel.read_data,
                name if "wf_increment" in own else channel.group_name,
                str(own.get("unit_string", "")),
            )
        for channel in (channel for channel in channels if "wf_increment" in channel.properties):
            name = f"{channel.group_name}.{channel.name}"
            own = channel.properties
            late = (own["wf_start_time"] - min(starts)) / np.timedelta64(1, "s") if "wf_start_time" in own else 0.0
            steps = functools.partial(_even, late + own.get("wf_start_offset", 0.0), own["wf_increment"], len(channel))
            source.add(f"{name}.time", steps, name, "s")
        yield source


def _even(start: float, step: float, count: int) -> np.ndarray:
    return start + step * np.arange(count)


@contextlib.contextmanager
def mdf(path: Path) -> Iterator[Source]:
    """Samples that are marked invalid are missing."""
    from asammdf import MDF

    def samples(group: int, index: int) -> np.ndarray:
        signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
        if signal.samples.dtype.kind not in "fiub":  # a table of texts stands for the numbers
            signal = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
        invalid = signal.invalidation_bits
        return np.asarray(signal.samples if invalid is None else np.where(invalid, np.nan, signal.samples))

    source = Source(str(path))
    hook = sys.unraisablehook
    try:
        file = MDF(path)
    except Exception as error:  # what is left of a damaged file fails again when it is collected
        sys.unraisablehook = lambda _: None
        error.__traceback__ = None
        gc.collect()
        raise
    finally:
        sys.unraisablehook = hook
    with file:
        for number, group in enumerate(file.groups):
            key = f"group{number + 1}"
            master = file.masters_db.get(number)
            for index, channel in enumerate(group.channels if group.channel_group.cycles_nr else ()):
                if index != master:
                    source.add(channel.name, functools.partial(samples, number, index), key)
            if master is not None and group.channel_group.cycles_nr:
                source.add(f"{key}.time", functools.partial(file.get_master, number), key, "s")
        yield source


@contextlib.contextmanager
def ros_bag(path: Path) -> Iterator[Source]:
    """Each number in a topic is `/topic.field`. Its time is its header's stamp, if that is of the bag's own clock."""
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    def messages(topic: str) -> Iterator[tuple[int, Any]]:
        for connection, recorded, raw in bag.messages(bag.topics[topic].connections):
            yield recorded, bag.deserialize(raw, connection.msgtype)

    @functools.cache
    def table(topic: str) -> list[dict[str, float]]:
        rows = []
        for recorded, message in messages(topic):
            stamp = getattr(getattr(message, "header", None), "stamp", None)
            sent = stamp.sec * 10**9 + stamp.nanosec if stamp else recorded
            when = sent if abs(sent - recorded) < _STAMP_TRUSTED else recorded
            rows.append({**dict(_numbers("", message)), "": (when - bag.start_time) / 1e9})
        return rows

    def column(topic: str, field: str) -> np.ndarray:
        return np.array([row.get(field, np.nan) for row in table(topic)])

    source = Source(str(path))
    with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as bag:
        for topic in bag.topics:
            try:
                first = [field for _, message in [next(messages(topic))] for field, _ in _numbers("", message)]
            except Exception:  # it is empty, or of a type that the bag does not define
                continue
            for field in first:
                name = topic if first == [".data"] else topic + field
                source.add(name, functools.partial(column, topic, field), topic)
            source.add(f"{topic}.time", functools.partial(column, topic, ""), topic, "s")
        yield source


def _numbers(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, (int, float)):
        yield name, float(value)
    elif dataclasses.is_dataclass(value):
        for field in (item.name for item in dataclasses.fields(value)):
            if field not in ("header", "__msgtype__") and not field.isupper():
                yield from _numbers(f"{name}.{field}", getattr(value, field))
    elif isinstance(value, (list, np.ndarray)) and len(value) <= limits.CHANNELS:
        for index, item in enumerate(value if isinstance(value, list) else value.tolist()):
            yield from _numbers(f"{name}[{index}]", item)
