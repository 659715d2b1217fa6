"""Times are read one way or refused, and those that are added are written like the rest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import FILL, loaded, read, write_ones
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gsp_jax.labelled.advice import Unsettled
from gsp_jax.labelled.times.labels import parse_times

CLOCKS = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"]
CLOCKS += ["%d %b %Y %I:%M %p", "%Y|%m|%d|%H|%M", "%Y%m%d|%H%M", "%Y/%m/%d|%H:%M", "%Y|%j|%H|%M"]
DAYS = ["%Y-%m-%d", "%d-%b-%Y", "%B %d %Y", "%Y-%j", "%Y%j", "%Y|%m|%d", "%G-W%V-%u", "%a %d %b %Y"]
MONTHS = ["%Y-%m", "%b-%y", "%m/%Y", "%Y%m", "%B %Y", "%Y|%m"]
STEPS = dict.fromkeys(["10min", "h", "3h"], CLOCKS) | {"D": DAYS, "7D": DAYS, "MS": MONTHS}
ZONES = ["Europe/Berlin", "America/St_Johns", "Asia/Kolkata", "UTC"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stations.csv").write_text("name,lat,lon\na,1,1\nb,2,2\n")


def write(labels, separator=",", headings=None):
    headings = headings or [f"aika{i}" for i in range(labels[0].count("|") + 1)]
    lines = ["|".join([*headings, "a", "b"]), *(f"{t}|{i}|{i}" for i, t in enumerate(labels))]
    Path("readings.csv").write_text("\n".join(lines).replace("|", separator) + "\n")


@st.composite
def records(draw):
    step = draw(st.sampled_from(list(STEPS)))
    form, zone = draw(st.sampled_from(STEPS[step])), None
    if form in CLOCKS[:3] and draw(st.booleans()):
        form, zone = form + "%z", draw(st.sampled_from(ZONES))
    start = pd.Timestamp(
        draw(st.sampled_from(["1968-12-30", "1999-10-29", "2020-02-27", "2021-03-26"]))
    )
    times = pd.date_range(start, periods=200 if step == "10min" else 70, freq=step, tz=zone)
    return times, form, draw(st.sets(st.integers(1, 68), max_size=4)), draw(st.sampled_from(",;\t"))


@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(records())
@pytest.mark.slow
def test_tables_round_trip(record):
    times, form, skipped, separator = record
    labels = list(times.strftime(form))
    write([label for i, label in enumerate(labels) if i not in skipped], separator)
    source, readings, _, _ = loaded([*FILL, "--add-times"])
    assert list(readings.clock.times) == list(times)
    assert set(np.flatnonzero(np.isnan(readings.values[:, 0]))) == skipped

    write_ones(source, readings, "out.csv")
    lines = Path("out.csv").read_text().splitlines()[1:]
    added = [
        line.replace(separator, "|").rsplit("|", 2)[0]
        for line in lines[len(lines) - len(skipped) :]
    ]
    if times.tz is None:
        assert added == [labels[i] for i in sorted(skipped)]
    else:  # Just as the clocks change, either offset will do.
        assert list(pd.to_datetime(added, format=form, utc=True)) == list(times[sorted(skipped)])


@pytest.mark.parametrize(
    ("labels", "want"),
    [
        (["21-01-30", "21-01-31", "21-02-01"], ["2021-01-30", "2021-01-31", "2021-02-01"]),
        (["30 Dec", "31 Dec", "01 Jan"], ["2001-12-30", "2001-12-31", "2002-01-01"]),
        (["31-Dec-75", "01-Jan-76"], ["1975-12-31", "1976-01-01"]),
        (["31.12.68", "01.01.69"], ["1968-12-31", "1969-01-01"]),
        (["2021-01-01 12:00 GMT+1"], ["2021-01-01 11:00Z"]),
        (
            ["2021-10-31 02:00 CEST", "2021-10-31 02:00 CET"],
            ["2021-10-31 00:00Z", "2021-10-31 01:00Z"],
        ),
        (["Mon Jan  4 12:00:00 2021"], ["2021-01-04 12:00"]),
        (["9:30 p.m. 13/01/2021"], ["2021-01-13 21:30"]),
        (["2021-01-04", "2021-01-05", "6 Jan 2021"], ["2021-01-04", "2021-01-05", "2021-01-06"]),
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        (["2021-Q4", "2022-Q1"], ["2021-10-01", "2022-01-01"]),
        (["14-01-2021 24:00", "15-01-2021 01:00"], ["2021-01-15 00:00", "2021-01-15 01:00"]),
        (["2021011424", "2021011501"], ["2021-01-15 00:00", "2021-01-15 01:00"]),
        (["3. März 2021", "4 août 2021"], ["2021-03-03", "2021-08-04"]),
        (["13/01/21", "14/01/21"], ["2021-01-13", "2021-01-14"]),
        (["13-Jan-21", "14-Jan-21"], ["2021-01-13", "2021-01-14"]),
        (["13.01.2021 00", "13.01.2021 01"], ["2021-01-13 00:00", "2021-01-13 01:00"]),
        (["2018-08-20-00:00", "2018-08-20-01:00"], ["2018-08-20 00:00", "2018-08-20 01:00"]),
        (["13/Jan/2021:05:30:00", "13 Jan 2021 0630"], ["2021-01-13 05:30", "2021-01-13 06:30"]),
        (
            ["Jan 13, 2021 06 UTC", "Jan 13, 2021 at 7:00Z"],
            ["2021-01-13 06:00Z", "2021-01-13 07:00Z"],
        ),
        (["211231", "220101", "220102"], ["2021-12-31", "2022-01-01", "2022-01-02"]),
    ],
)
def test_labels(labels, want):
    assert list(parse_times(np.array(labels, object), None, str)) == list(pd.to_datetime(want))


@pytest.mark.parametrize(
    "labels", [["21-01-13", "21-01-14"], ["Jan-01", "Jan-02"], ["1/2/2021", "1/3/2021"]]
)
def test_the_formats_that_a_refusal_offers_work(labels):
    with pytest.raises(Unsettled, match=r"ambiguous; pass time_format=") as refusal:
        parse_times(np.array(labels, object), None, str)
    forms = str(refusal.value).split("ambiguous")[1].split("'")[1::2]
    assert (
        len({parse_times(np.array(labels, object), form, str)[1] for form in forms})
        == len(forms)
        > 1
    )


def test_hours_from_1_to_24_are_written_so():
    write(
        [
            f"202101{day}|{hour}"
            for day in (10, 11, 12)
            for hour in range(1, 25)
            if (day, hour) != (11, 24)
        ]
    )
    source, readings, _, _ = loaded([*FILL, "--add-times"])
    write_ones(source, readings, "out.csv")
    assert len(readings.values) == 72 and "\n20210111,24," in Path("out.csv").read_text()


def test_columns_in_any_order_by_the_flag():
    write([f"{hour}|2021|{day}|3" for day in (1, 2) for hour in range(24)], headings=list("pqrs"))
    got = read([*FILL, "--time-column", "q", "s", "r", "p"])
    assert list(got.clock.times) == list(pd.date_range("2021-03-01", periods=48, freq="h"))


def test_the_repeated_autumn_hour_needs_its_zone():
    times = pd.date_range("2021-10-30", periods=50, freq="h", tz="Europe/Berlin")
    write(list(times.strftime("%Y-%m-%d %H:%M")))
    with pytest.raises(ValueError, match=r"line 29: duplicate time.*Europe/Berlin"):
        read(FILL)
    np.testing.assert_array_equal(
        read([*FILL, "--timezone", "Europe/Berlin"]).values[:, 0], range(50)
    )


def test_stamps_that_jitter_share_a_row(rng, capsys):
    hours = np.delete(np.arange(60), 30).repeat(2)
    stamps = pd.Timestamp("2021") + pd.to_timedelta(
        3600 * hours + rng.integers(-50, 50, 118), unit="s"
    )
    pd.DataFrame({"time": stamps, "id": 59 * ["a", "b"], "v": hours}).to_csv(
        "readings.csv", index=False
    )
    np.testing.assert_array_equal(
        read(FILL).values.T, 2 * [np.where(np.arange(60) == 30, np.nan, range(60))]
    )
    assert "in steps of 1 hour" in (report := capsys.readouterr().out) and "snapped" in report


@pytest.mark.parametrize(
    ("header", "form", "flags"),
    [
        ("No,year,month,day,hour,t,id", "1,%Y,%m,%d,%H,{v},{s}", ["--value-column", "t"]),
        ("#YY MM DD hh mm id t\n#yr mo dy hr mn - K", "%y %m %d %H %M {s} {v}", []),
        ("Year,DoY,Hour,id,t", "%Y,%j,%H.0,{s},{v}", []),
        ("asema,pv,kk,vuosi,klo,arvo", "{s},%d,%m,%Y,%H:%M,{v}", []),
        ("id\tday\tslot\tt\n15s\t20d\t5s\t14n", "{s}\t%d/%m/%Y\t%H:00-%H:59\t{v}", []),
    ],
)
def test_publishers_layouts(header, form, flags):
    times = pd.date_range("2021-01-31", periods=40, freq="h")
    lines = [t.strftime(form).format(s=s, v=i + 0.5) for i, t in enumerate(times) for s in "ab"]
    Path("readings.csv").write_text("\n".join([header, *lines]) + "\n")
    got = read([*FILL, *flags])
    assert list(got.clock.times) == list(times) and (np.arange(40) + 0.5 == got.values.T).all()


@pytest.mark.parametrize("last", [23.5, 24])
def test_decimal_hours_are_read_and_written(last):
    hours = np.arange(last - 23.5, last + 0.1, 0.5)
    labels = [f"2021|{day}|{hour:g}" for day in (13, 14, 15) for hour in hours]
    write(labels[:47] + labels[49:], headings=["Year", "DoY", "Hour"])
    source, readings, _, _ = loaded([*FILL, "--add-times"])
    first = pd.Timestamp("2021-01-13") + pd.Timedelta(hours=hours[0])
    assert list(readings.clock.times) == list(pd.date_range(first, periods=144, freq="30min"))
    write_ones(source, readings, "out.csv")
    added = [line.rsplit(",", 2)[0] for line in Path("out.csv").read_text().splitlines()[-2:]]
    assert added == [label.replace("|", ",") for label in labels[47:49]]
