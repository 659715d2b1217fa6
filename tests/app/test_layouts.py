"""A file's layout is settled once and printed. Where it cannot be, the advice works as printed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import FILL, advice, edit, loaded, read, write_ones

from gsp_jax.app.files import text
from gsp_jax.app.main import main

NAMES = ["alder", "birch", "cedar", "Min Tor"]
STATIONS = pd.DataFrame({"station": NAMES, "lat": [47, 47.5, 48, 47.2], "lon": [8, 8.3, 8.1, 9]})


@pytest.fixture
def wide(tmp_path, monkeypatch, rng, float32):
    monkeypatch.chdir(tmp_path)
    STATIONS.to_csv("stations.csv", index=False)
    values = (10 + rng.normal(size=(40, 1)).cumsum(0) + rng.normal(0, 0.1, (40, 4))).round(2)
    values[1:-1][rng.random((38, 4)) < 0.1] = np.nan
    times = pd.date_range("2021-01-13", periods=40, name="date")
    return pd.DataFrame(values, times, pd.Index(NAMES, name="station"))


@pytest.fixture
def long(wide):
    return wide.melt(ignore_index=False).reset_index()


def save(frame, **options):
    frame.to_csv("readings.csv", index=False, **options)


def values(arguments=FILL):
    got = read(arguments)
    return pd.DataFrame(got.values, columns=got.names)[NAMES].to_numpy()


def test_the_layout_and_every_skipped_line_are_printed(long, capsys):
    save(long.assign(grade="A"))
    edit("readings.csv", lambda t: f"Air, in degrees\n# a comment\n{t}Total,,12\nEOF\n")
    read(FILL)
    report = capsys.readouterr().out
    assert (
        "headings on line 3; lines skipped: 1 above the headings, 1 of comment, 2 of totals"
        in report
    )
    assert "Time: 'date'. Station: 'station'. Readings: 'value'. Copied: 'grade'." in report


@pytest.mark.parametrize(
    "change",
    [
        lambda t: "Orchard air temperature\n" + t,
        lambda t: "from,to,height,lat,lon\n1990-01-01,1994-12-31,20,47.1,8.2\n\n" + t,
        lambda t: "Station,many\nFrom,2021-01-13\n" * 150 + "\n" + t,
        lambda t: t + "Generated 2021-03-14 10:00\n",
        lambda t: t.replace(",\n", "\n"),
    ],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_the_table_is_found(change, is_long, wide, long):
    save(long if is_long else wide.reset_index(), date_format="%m/%d/%Y %I:%M %p")
    edit("readings.csv", change)
    if is_long or "many" not in Path("readings.csv").read_text():
        np.testing.assert_array_equal(values(), wide)
    else:  # Its legend is most of the file.
        np.testing.assert_array_equal(values([*FILL, "--header-line", "302"]), wide)


def test_last_rows_that_are_data_are_kept(wide, long):
    parts = {"year": long.date.dt.year, "month": long.date.dt.month, "day": long.date.dt.day}
    save(pd.DataFrame({"station": long.station, **parts, "value": long.value}))
    np.testing.assert_array_equal(values(), wide)
    wide.iloc[-3:] = np.nan
    save(wide.reset_index(), date_format="%b %d %Y")
    np.testing.assert_array_equal(values(), wide)


def test_a_row_that_holds_names_from_both_files_is_no_header(wide, long):
    STATIONS.assign(label=STATIONS.station + " Farm", region="North").to_csv("stations.csv")
    save(long.rename(columns={"value": "t"}).assign(label=long.station + " Farm", region="North"))
    np.testing.assert_array_equal(values(), wide)


def test_readings_in_any_spelling_come_before_a_stations_constants(wide, long):
    pressure = (long.value + 1000).map("{:,.2f}".format).str.replace(",", " ").str.replace(".", ",")
    save(long[["date", "station"]].assign(p=pressure, elevation=long.station.str.len()), sep=";")
    np.testing.assert_allclose(values(), wide + 1000)


@pytest.mark.parametrize("name", ["r_{}_BASE.csv", "{}2021.csv", "{}/data.csv"])
def test_the_station_in_a_files_name(name, wide):
    known = dict(zip(NAMES, ["XX-Ald", "XX-Bir", "XX", "Min Tor"], strict=True))
    STATIONS.replace(known).to_csv("stations.csv", index=False)
    for station, column in wide.items():
        Path(name.format(known[station])).parent.mkdir(exist_ok=True)
        column.rename("t").to_csv(name.format(known[station]))
    got = read(["fill", *map(name.format, known.values()), *FILL[2:]])
    np.testing.assert_array_equal(
        pd.DataFrame(got.values, columns=got.names)[list(known.values())], wide
    )


@pytest.mark.parametrize("flags", [[], ["--stations", "readings.csv"]])
@pytest.mark.parametrize("dropped", [[], ["station"]])
def test_coordinates_beside_the_readings(flags, dropped, wide, long):
    save(long.merge(STATIONS).drop(columns=dropped))
    got = read(["fill", "readings.csv", "--out", "filled.csv", *flags])
    order = [got.places.xy.tolist().index(xy) for xy in STATIONS[["lon", "lat"]].values.tolist()]
    np.testing.assert_array_equal(got.values[:, order], wide)


def test_coordinates_under_a_wide_header(wide):
    rows = STATIONS.set_index("station").T.to_csv(header=False)
    save(wide.reset_index())
    edit("readings.csv", lambda t: t.replace("\n", "\n" + rows, 1))
    got = read(["fill", "readings.csv", "--out", "filled.csv"])
    np.testing.assert_array_equal(got.values, wide)
    np.testing.assert_array_equal(got.places.xy, STATIONS[["lon", "lat"]])


@pytest.mark.parametrize("ruled", [False, True])
def test_stations_in_fixed_columns_with_an_unused_one_twice(ruled, wide):
    save(wide.reset_index())
    unused = pd.DataFrame({"station": ["Dent on Moor"] * 2, "lat": [1, 2], "lon": [3, 4]})
    header, *rows = pd.concat([STATIONS, unused]).to_string(index=False).splitlines()
    Path("stations.csv").write_text("\n".join([header, *["------------ ---- ---"] * ruled, *rows]))
    np.testing.assert_array_equal(read(FILL).places.xy, STATIONS[["lon", "lat"]])


def test_blanks_in_fixed_columns_do_not_shift_the_readings(wide):
    table = wide.rename(columns={"Min Tor": "tor"})
    STATIONS.replace("Min Tor", "tor").to_csv("stations.csv", index=False)
    Path("readings.csv").write_text(table.reset_index().to_string(index=False, na_rep=""))
    np.testing.assert_array_equal(read(FILL).values, wide)


def interleaved(long, heading, shift="0h"):
    other = long.assign(value=long.value + 50, date=long.date + pd.Timedelta(shift))
    return pd.concat([long.assign(**{heading: "air temp"}), other.assign(**{heading: "RH"})])


def relabelled(long, form, step="h"):
    hours = (long.date - long.date[0]).dt.days * pd.Timedelta(1, step)
    return long.assign(date=(pd.Timestamp("2021-03-04", tz="UTC") + hours).dt.strftime(form))


REFUSED = {
    "two units at once": lambda t: interleaved(t, "unit"),
    "under a strange heading": lambda t: interleaved(t, "suure"),
    "two quantities in turn": lambda t: interleaved(t, "unit", "12h"),
    "two columns of numbers": lambda t: t.rename(columns={"value": "t, in °C"}).assign(u=-t.value),
    "day or month, with an offset": lambda t: relabelled(t, "%d/%m/%Y %H:%M:%S+00:00"),
    "day or month, with PM": lambda t: relabelled(t, "%-d/%-m/%Y %I:%M %p"),
    "day or month, with a weekday": lambda t: relabelled(t, "%a %d-%m-%Y %Hh%M"),
    "a word": lambda t: t.astype({"value": object}).fillna({"value": "no data's here"}),
    "a code": lambda t: t.fillna(-9999.999),
    "a dead station": lambda t: t.assign(value=t.value.where(t.station != "cedar", 99)),
    "thousands": lambda t: t.assign(value=(1000 * t.value.fillna(10)).map("{:,.0f}".format)),
    "a column that is no station": lambda t: (
        t.pivot(index="date", columns="station", values="value")
        .assign(**{"-battery V": 12.5})
        .reset_index()
    ),
    "the autumn hour": lambda t: t.assign(
        date=np.tile(
            pd.date_range(
                "2021-11-06 12:00", periods=40, freq="h", tz="America/New_York"
            ).tz_localize(None),
            4,
        )
    ),
    "month or day first": lambda t: t.assign(
        a=1 + t.index % 40 % 10, b=1 + t.index % 40 // 10, c=2021
    ).drop(columns="date"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_the_advice_works_as_printed(case, long, capsys):
    save(REFUSED[case](long))
    assert main(FILL) == 1
    ways = advice(capsys.readouterr().err)
    assert ways
    for flags in ways:
        assert read([*FILL, *flags]).values.shape[1] == 4, flags


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S+%f:%f", "%Q", "%Y-%m-%d"])
def test_a_wrong_format_gets_advice_too(form, long, capsys):
    save(relabelled(long, "%d/%m/%Y %H:%M:%S+01:00"))
    assert main([*FILL, "--time-format", form]) == 1
    firsts = [read([*FILL, *flags]).clock.times[0] for flags in advice(capsys.readouterr().err)]
    assert firsts == list(pd.to_datetime(["2021-03-03 23:00Z", "2021-04-02 23:00Z"]))


@pytest.mark.parametrize("clock", [" %H:%M", "T%H:%M:%S%z", " %I:%M %p", " %H:%M:%S.%f %Z"])
def test_the_advised_format_is_whole(clock, long, capsys):
    save(relabelled(long, f"%d/%m/%Y{clock}"))
    assert main(FILL) == 1
    assert advice(capsys.readouterr().err)[0] == ["--time-format", f"%d/%m/%Y{clock}"]


@pytest.mark.parametrize("names", [[1, 2, 3, 4], [101, 102, 103, 104], list("wxyz")])
def test_stations_under_a_strange_heading_are_not_hours(names, long, capsys):
    save(long.assign(station=np.repeat(names, 40)).set_axis(["date", "well", "value"], axis=1))
    line = ["fill", "readings.csv", "--out", "filled.csv"]
    assert main(line) == 1
    assert read([*line, *advice(capsys.readouterr().err)[0]]).names == list(map(str, names))


def test_a_blank_column_stays_where_it_is(wide):
    table = wide.reset_index()
    table.insert(2, "", "")
    save(table)
    write_ones(*loaded(FILL)[:2], "out.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("out.csv"), pd.read_csv("readings.csv").fillna(dict.fromkeys(NAMES, 1))
    )


def test_where_takes_one_quantity_and_says_what_it_leaves(wide, long, capsys):
    both = interleaved(long, "suure")
    save(pd.concat([both.assign(height=2), both.assign(height=10, value=0)]))
    np.testing.assert_array_equal(
        values([*FILL, "--where", "suure=rh", "--where", "height=2"]), wide + 50
    )
    assert "--where leaves out, also of the output: 480." in capsys.readouterr().out
    assert main([*FILL, "--where", "suure=no2"]) == 1
    assert "only 'air temp', 'RH'" in capsys.readouterr().err


def test_an_estimate_never_passes_for_a_measurement(long):
    marks = {"quality": "Approved", "hours": 24, "QN_9": 3, "site_status": long.station + " ok"}
    about = {"unit": "K", "paikka": long.station.str.upper(), "region": "North"}
    save(given := long.assign(**marks, **about).dropna())
    assert main([*FILL, "--flag-column", "how"]) == 0
    filled = pd.read_csv("filled.csv")
    added = filled[len(given) :]
    assert len(filled) == len(long) > len(given) and added[list(marks)].isna().all(axis=None)
    assert (added.unit == "K").all() and (added.region == "North").all()
    assert (added.paikka == added.station.str.upper()).all()
    assert (added.how == "filled").all() and filled.how[: len(given)].isna().all()


def test_the_flag_overwrites_no_mark_and_needs_a_long_table(wide, long, capsys):
    save(long.assign(quality="M"))
    assert main([*FILL, "--flag-column", "quality"]) == 1
    (flags,) = advice(capsys.readouterr().err)
    write_ones(*loaded([*FILL, *flags])[:2], "filled.csv")
    filled = pd.read_csv("filled.csv")
    assert (filled.quality == "M").all() and filled[flags[1]].notna().equals(long.value.isna())
    save(wide.reset_index())
    assert main([*FILL, "--flag-column", "how"]) == 1 and "long tables" in capsys.readouterr().err


def test_inside_leaves_the_ends_of_each_record(wide):
    wide.iloc[:9, 0] = wide.iloc[30:, 1] = np.nan
    inside = wide.ffill().notna() & wide.bfill().notna()
    save(wide.reset_index())
    assert main([*FILL, "--inside"]) == 0
    np.testing.assert_array_equal(pd.read_csv("filled.csv", index_col=0).notna(), inside)
    save(wide.melt(ignore_index=False).reset_index().dropna())
    assert main([*FILL, "--inside"]) == 0
    assert (
        pd.read_csv("filled.csv").value.count()
        == len(pd.read_csv("filled.csv"))
        == inside.values.sum()
    )


def test_uneven_times_with_a_cycle_are_filled(wide, rng, capsys):
    table = wide.add(5 * np.sin(np.arange(40) * np.pi / 2), axis=0)
    table.index = table.index[0] + pd.to_timedelta(rng.uniform(1, 6, 40).cumsum().round(1), "h")
    save(table.reset_index())
    assert main(FILL) == 0 and "Cycles found" in capsys.readouterr().out


@pytest.mark.parametrize("damaged", ["10.", "Approved"])
def test_a_write_that_changes_a_cell_fails_and_leaves_nothing(damaged, long, monkeypatch, capsys):
    def careless(path, page, write=text.write):
        write(path, page)
        path.write_text(path.read_text().replace(damaged, "1" + damaged, 1))

    monkeypatch.setattr(text, "write", careless)
    save(long.assign(quality="Approved"))
    assert main(FILL) == 1 and "would not be the same in the output" in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["readings.csv", "stations.csv"]


def test_a_geotiff_is_called_one(wide, capsys):
    Path("image.tif").write_bytes(b"II*\0" + bytes(100))
    assert (
        main(["fill", "image.tif", "--out", "o.nc"]) == 1 and "GeoTIFF" in capsys.readouterr().err
    )


def test_a_table_on_a_later_sheet(wide, capsys):
    with pd.ExcelWriter("r.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="cover", index=False)
        wide.to_excel(book, sheet_name="air temperature")
    command = ["fill", "r.xlsx", *FILL[2:]]
    assert main(command) == 1
    (flags,) = advice(capsys.readouterr().err)
    np.testing.assert_array_equal(values([*command, *flags]), wide)
