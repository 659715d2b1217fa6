"""Reads times' labels. A label is read one way only, or refused with the format that settles it."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from gsp_jax.labelled.advice import UNORDERED, Option, Unsettled
from gsp_jax.labelled.times.clock import lay_out_times
from gsp_jax.labelled.times.dates import YEARS, dates_of, parses_of

Where = Callable[[int], str]

_NUMBER = r"[+-]?[0-9]+([.,][0-9]*)?"
_COMPACT = {  # By the number of digits.
    6: [r"(?P<Y>....)(?P<m>..)", r"(?P<y>..)(?P<m>..)(?P<d>..)"],
    7: [r"(?P<Y>....)(?P<j>...)"],
    **dict.fromkeys((8, 10, 12, 14), [r"(?P<Y>....)(?P<m>..)(?P<d>..)(?P<clock>.*)"]),
}
ZONE = r"Z|(?:UTC|GMT)?\s?[+-]\d\d?(?::?\d\d)?|[A-Z]{3,5}"
_ENDING = rf" ?(?P<half>[AP]M)? ?(?P<zone>{ZONE})?(?: \([A-Z ]+\))?$"
# Any date, and a clock that shows itself by a colon or by AM or PM.
_PLAIN_CLOCK = (
    r"^(?P<date>.*?)(?:,? |(?<=\d)[T_])(?P<hour>\d\d?)"
    r"(?:[:H](?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?|(?= ?[AP]M))" + _ENDING
)
# A whole date, of three parts or eight digits. What follows is a clock, however it is joined.
_PART = r"(?:\d{1,4}(?!\d)(?:ST|ND|RD|TH)?|[^\W\d_]{3,}(?![^\W\d_]))"
_LOOSE_CLOCK = (
    rf"^(?P<date>(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?+"
    rf"(?:(?:{_PART}[-/., ]*){{2}}{_PART}|\d{{8}}))"
    r"(?:,? |[-T_:/.])(?P<hour>\d\d?+)"
    r"(?:(?:[:H.]|-(?=\d\d-))?(?P<minute>\d\d)(?:[:M.-]?(?P<second>\d\d(?:[.,]\d+)?)S?|M)?| ?H)?"
    + _ENDING
)
_ZONES = {0: "Z UTC GMT WET", 1: "WEST BST CET MEZ", 2: "CEST MESZ EET", 3: "EEST"}
_ZONES |= {-4: "EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST"}
_OFFSETS = {name: hours for hours, names in _ZONES.items() for name in names.split()}
_MOST_ZONES = 8
_AS_REGULAR = 0.75  # A way to read dates stays if it fills this share of what the best one fills.
_SUMMER_TIME = (  # A zone for each hour and day at which many clocks go back.
    "Europe/Berlin Europe/London Europe/Helsinki America/New_York Australia/Sydney Pacific/Auckland"
)
_ORDER = str.maketrans("bB", "mm")  # From a format's directives to an order, as in dates.py.
_DIRECTIVES = (  # From a clock to its format, in this order.
    (r"Z$|[+-]\d\d:?\d\d$", "%z"),
    (r"(UTC|GMT)$", "%Z"),
    (r"\d+(?=.*[AP]M)", "%I"),
    (r"[AP]M", "%p"),
    (r"^([^%\d]*)\d\d?", r"\1%H"),
    (r"\d\d", "%M"),
    (r"\d\d", "%S"),
    (r"\d+", "%f"),
)
_REWRITES = {  # Into a date, and then a clock.
    r"\b([AP])\.M\.?": r"\1M",
    r"^(.*) (\d\d:[\d:]+(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",  # As C's asctime writes.
    r"(:\d\d) [-–] .*\d:\d\d$": r"\1",  # An interval counts from its start.
    r"^(\d\d?:[\d:]+(?: ?[AP]M)?),? (.*)": r"\2 \1",
}


def parse_times(labels: np.ndarray, stated: str | None, where: Where) -> pd.Index:
    """Distinct labels, in the table's order, as plain numbers, local times, or UTC times.

    A `stated` format may cover the date alone. The time of day is then read as it is without one.
    """
    text = pd.Series([" ".join(label.upper().split()) for label in labels], dtype=object)
    if stated:
        return _as_stated(text, labels, stated, where)
    if text.str.fullmatch(_NUMBER).mean() > 0.5:
        return _digits(text, labels, where)
    return _only_way(_ways(text, labels, where), labels, where)


def read_text_times(labels: pd.Index, stated: str | None, where: Where) -> pd.Index:
    """`parse_times` for an index of text. ISO times with one offset keep it, as in pandas."""
    if stated is None:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if (iso := pd.to_datetime(labels, format="ISO8601")).dtype.kind == "M":
                return iso
    codes, distinct = labels.astype(str).factorize()
    return parse_times(
        distinct.to_numpy(object), stated, lambda i: where(int(np.argmax(codes == i)))
    )[codes]


def compact_dates(numbers: pd.Index) -> pd.Index:
    """Whole numbers such as 201501 as dates, if they are that; else as they are."""
    if (
        numbers.hasnans
        or (numbers % 1 != 0).any()
        or not 1e5 <= numbers.min() <= numbers.max() < 1e14
    ):
        return numbers
    codes, distinct = numbers.astype(np.int64).factorize()
    labels = distinct.astype(str).to_numpy(object)
    times = _digits(pd.Series(labels, dtype=object), labels, str)
    return times[codes] if times.dtype.kind == "M" else numbers


def _unreadable(labels: np.ndarray, bad: np.ndarray, where: Where) -> Unsettled:
    first = int(np.argmax(bad))
    cause = f"{where(first)}: cannot read {labels[first]!r} as a time"
    if bad.mean() < 0.5:
        return Unsettled(f"{cause}, as the others are read: correct it")
    return Unsettled(
        cause,
        Option("time_format", when="with their format, as pandas.to_datetime takes it"),
        UNORDERED,
    )


def _as_stated(text: pd.Series, labels: np.ndarray, form: str, where: Where) -> pd.Index:
    if not (whole := _by_format(labels, form)).hasnans:
        return whole
    dates, seconds, zoned = _split(text)
    if not np.isnan(seconds).any() and not (days := _by_format(dates.to_numpy(), form)).hasnans:
        times = _combined(list(days.date), seconds)
        return times.tz_localize("UTC") if zoned else times
    try:
        ways = _ways(text, labels, where)
    except Unsettled:
        ways = {}
    # strptime knows only English names, so the order of the fields may have to do.
    if (order := "".join(re.findall("%(.)", form)).translate(_ORDER)) in ways:
        return ways[order]
    first = int(whole.isna().argmax())
    cause = f"{where(first)}: {labels[first]!r} does not fit the time format {form!r}"
    raise Unsettled(cause, *_formats(labels, first, ways))


def _by_format(labels: np.ndarray, form: str) -> pd.DatetimeIndex:
    """NaT where a label does not fit, and everywhere if the format itself is faulty."""
    text = pd.Series(labels, dtype=object)
    late = text.str.contains(r"(?<![\d:])24:00").to_numpy(bool)
    text, zoned = text.str.replace(r"(?<![\d:])24:00", "00:00", regex=True), "%z" in form.lower()
    yearless = not re.search("%[YyG]", form) and re.search("%[mbB]", form)
    if yearless:
        text, form = "2000 " + text, f"%Y {form}"
    try:
        with warnings.catch_warnings(action="ignore"):
            times = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=zoned))
    except (ValueError, re.error):
        return pd.DatetimeIndex([pd.NaT] * len(labels))
    if not times.hasnans and (yearless or "%y" in form):
        fields = [
            {"m": t.month, "d": t.day} | ({} if yearless else {"y": t.year % 100}) for t in times
        ]
        dates = pd.DatetimeIndex(np.array(dates_of(fields), "M8[D]")).tz_localize(times.tz)
        times = dates + (times - times.normalize())
    return times.as_unit("us") + pd.to_timedelta(late.astype(int), unit="D")


def _digits(text: pd.Series, labels: np.ndarray, where: Where) -> pd.Index:
    """Compact dates such as 20210131, or else plain numbers."""
    numbers = pd.Index(pd.to_numeric(text.str.replace(",", "."), errors="coerce"))
    if numbers.hasnans:
        raise _unreadable(labels, numbers.isna(), where)
    alike = text.str.isdigit().all() and text.str.len().nunique() == 1
    patterns = _COMPACT.get(len(text[0]), []) if alike else []
    dated = [times for pattern in patterns if (times := _compact(text, pattern)) is not None]
    best = max(dated, key=_density, default=numbers)
    return best if _density(best) >= _density(numbers) / 2 else numbers


def _compact(text: pd.Series, pattern: str) -> pd.DatetimeIndex | None:
    """Reads digits by this pattern. It returns None unless every label is a plausible time."""
    parts = text.str.extract(pattern)
    clock = (parts.pop("clock") if "clock" in parts else text.str[:0]).str.ljust(6, "0")
    hour, minute, second = (clock.str[i : i + 2].astype(int).to_numpy() for i in (0, 2, 4))
    dates = dates_of(parts.astype(int).to_dict("records"))
    plausible = all(date and YEARS[0] <= date.year <= YEARS[1] for date in dates)
    if not plausible or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    return _combined(dates, 3600 * hour + 60 * minute + second)


def _split(text: pd.Series) -> tuple[pd.Series, np.ndarray, bool]:
    """Each label's date as text, its time of day in seconds, and whether those are in UTC."""
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement, regex=True)
    parts = text.str.extract(_PLAIN_CLOCK)
    if (unclear := parts["date"].isna()).any():
        parts[unclear] = text[unclear].str.extract(_LOOSE_CLOCK)
    dates = (
        parts["date"].fillna(text).str.replace(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", regex=True)
    )
    return dates, *_seconds_of_day(parts)


def _ways(text: pd.Series, labels: np.ndarray, where: Where) -> dict[str, pd.DatetimeIndex]:
    """The times by each order of year, month and day that fits all the labels."""
    dates, seconds, zoned = _split(text)
    if np.isnan(seconds).any():
        raise _unreadable(labels, np.isnan(seconds), where)
    codes, distinct = pd.factorize(dates)
    parses = parses_of(list(distinct))
    best = min(parses, key=lambda parse: parse.failures)
    if best.failures:
        raise _unreadable(labels, np.array([date is None for date in best.dates])[codes], where)
    ways = {
        parse.order: _combined([parse.dates[code] for code in codes], seconds)
        for parse in parses
        if not parse.failures
    }
    return {order: times.tz_localize("UTC") if zoned else times for order, times in ways.items()}


def _seconds_of_day(parts: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """Converts a clock's groups to seconds, or NaN, and says whether they are in UTC."""
    hour, minute, second = (
        parts[name].fillna("0").str.replace(",", ".").astype(float).to_numpy()
        for name in ("hour", "minute", "second")
    )
    wrong = (hour > np.where(parts["half"].isna(), 24, 12)) | (minute >= 60) | (second >= 61)
    hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "PM"))
    zones = parts["zone"].dropna().unique()
    if len(zones) > _MOST_ZONES and all(zone.startswith("-") for zone in zones):
        zones = zones[:0]  # These are the ends of intervals, as in 01:00-02:00.
    offsets = parts["zone"].map({zone: offset_hours(zone) for zone in zones}).to_numpy(float)
    zoned = len(zones) > 1 or not np.isnan(offsets).all()
    seconds = 3600 * (hour - offsets if zoned else hour) + 60 * minute + second
    return np.where(wrong, np.nan, seconds), zoned


def offset_hours(zone: str) -> float:
    """East of Greenwich is positive, in GMT+1 too. NaN for a name that is not known."""
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return float(match[1] + "1") * (int(match[2]) + int(match[3] or 0) / 60)
    return _OFFSETS.get(zone, np.nan)


def _combined(dates: list[datetime.date | None], seconds: np.ndarray) -> pd.DatetimeIndex:
    microseconds = np.round(1e6 * seconds).astype("m8[us]")
    return pd.DatetimeIndex(np.array(dates, "M8[D]") + microseconds)


def _density(times: pd.Index) -> float:
    """The share of an even grid's rows that the times fill; 0 if they lie on none."""
    clock = lay_out_times(times)
    if clock.steps is None:
        return 0
    return (len(np.unique(clock.rows)) - 1) / (len(clock.times) - 1 or 1)


def _only_way(
    ways: dict[str, pd.DatetimeIndex], labels: np.ndarray, where: Where
) -> pd.DatetimeIndex:
    """Regularity may tell where the year stands. It never decides between day and month."""
    if len(ways) > 1 and len(labels) > 1:
        density = {order: _density(times) for order, times in ways.items()}
        for order in {"md", "dm"} & ways.keys():  # Dates without a year are not a month apart.
            density[order] *= np.median(abs(np.diff(ways[order]))) < np.timedelta64(28, "D")
        best = max(density.values())
        likely = {order.lower().find("y") for order in ways if density[order] >= _AS_REGULAR * best}
        ways = {order: times for order, times in ways.items() if order.lower().find("y") in likely}
    spans = {order: times.max() - times.min() for order, times in ways.items()}
    if "ymd" in spans and any(spans[order] <= spans["ymd"] for order in spans.keys() - {"ymd"}):
        # Custom puts a short year last, and nothing here speaks against it.
        ways = {order: times for order, times in ways.items() if order != "ymd"}
    first, *others = ways.values()
    if differing := [other for other in others if not other.equals(first)]:
        odd = int(np.argmax(differing[0] != first))
        cause = f"{where(odd)}: the date {labels[odd]!r} is ambiguous"
        raise Unsettled(cause, *_formats(labels, odd, ways))
    return first


def _formats(labels: np.ndarray, example: int, ways: dict[str, pd.DatetimeIndex]) -> list[Option]:
    """A format for each order, with the time of day and the zone.

    Each is tried on the labels. Where strptime cannot read their clock, the date's format is
    given alone, which serves too.
    """
    label = " ".join(labels[example].upper().split())
    date = _split(pd.Series([label], dtype=object))[0][0]
    joint = match[0] if (match := re.search(r"(?<=\w)[-/. ](?=\w)", date)) else " "
    month = "b" if re.search("[A-Z]{3}", date) and len(re.findall(r"\d+", date)) < 3 else "m"
    clock, options = label.removeprefix(date), []
    for pattern, directive in _DIRECTIVES:
        clock = re.sub(pattern, directive, clock, count=1)
    for order, times in ways.items():
        form = joint.join(f"%{field}" for field in order.replace("m", month))
        if re.fullmatch(r"(%[dmbyY].?)+", form):
            # As lists, since pandas 2 takes the same times in two units for different.
            is_whole = list(_by_format(labels, form + clock)) == list(times)
            options.append(Option("time_format", [form + clock * is_whole]))
    return options


def zones_that_repeat(times: pd.Index) -> list[str]:
    """Some zones in which each of these local times came twice."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return []
    zones = _SUMMER_TIME.split()
    return [z for z in zones if times.tz_localize(z, "NaT", "shift_forward").isna().all()]


def in_zone(
    times: pd.DatetimeIndex, zone: str, series: np.ndarray, where: Where
) -> pd.DatetimeIndex:
    """Local times in a named zone. Of a station's two 02:30s in autumn, the first is earlier."""
    earlier = "first" if times[0] <= times[-1] else "last"
    again = pd.MultiIndex.from_arrays([series, times]).duplicated(keep=earlier)
    try:
        local = times.tz_localize(zone, ambiguous=~again, nonexistent="NaT")
    except (KeyError, ValueError):
        raise ValueError(f"{zone} is not a known zone; one is Europe/Berlin") from None
    if local.hasnans:
        line = int(local.isna().argmax())
        raise ValueError(f"{where(line)}: the clocks of {zone} skipped {times[line]}")
    return local
