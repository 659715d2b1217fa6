"""Every kind of frame is read by the command's rules, and comes back as the kind that it was."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("float32")
NAMES, TIMES = ["1", "2", "3", "4"], pd.date_range("2021-01-13", periods=40, name="time")
STATIONS = pd.DataFrame({"lat": [47, 47.5, 48, 47.2], "lon": [8, 8.3, 8.1, 9]}, NAMES)


@pytest.fixture
def wide(rng):
    values = 10 + rng.normal(size=(40, 1)).cumsum(0) + rng.normal(0, 0.1, (40, 4))
    values[1:-1][rng.random((38, 4)) < 0.1] = np.nan
    return pd.DataFrame(values, TIMES, NAMES).drop(TIMES[7])


@pytest.fixture
def want(wide):
    """The plain fill, by time and then by station."""
    L = gsp.laplacian(gsp.geographic_graph(STATIONS.to_numpy(), sparse=True))
    return gsp.fill(L, wide.reindex(TIMES).to_numpy()).values


@pytest.fixture
def long(wide):
    return wide.melt(var_name="station", ignore_index=False).dropna().reset_index()


def in_order(frame, times):
    return (
        frame.assign(at=times).sort_values(["at", "station"]).value.to_numpy(float).reshape(-1, 4)
    )


TIME_COLUMNS = {
    "text": lambda t: {"observed": t.strftime("%d.%m.%Y")},
    "iso": lambda t: {"observed": t.strftime("%Y-%m-%d")},
    "dates": lambda t: {"observed": t.date},
    "numbers": lambda t: {"observed": t.strftime("%Y%m%d").astype(int)},
    "parts": lambda t: {"day": t.day, "month": t.month, "year": t.year},
    "arrow": lambda t: {"observed": pd.array(t.date, pd.ArrowDtype(pa.date32()))},
    "arrow stamps": lambda t: {"observed": pd.array(t, pd.ArrowDtype(pa.timestamp("s")))},
    "categories": lambda t: {"observed": pd.Categorical(t.strftime("%Y-%m-%d"))},
}


@pytest.mark.parametrize("kind", TIME_COLUMNS)
def test_times_are_found_and_added_in_their_own_form(kind, long, want):
    frame = long.assign(**TIME_COLUMNS[kind](pd.DatetimeIndex(long.time))).drop(columns="time")
    got = gsp.fill_labelled(frame, STATIONS, add_times=True).values
    spelt = pd.DataFrame(TIME_COLUMNS[kind](TIMES)).assign(row=range(40))
    np.testing.assert_allclose(in_order(got, got.merge(spelt, "left").row), want, 1e-5)
    pd.testing.assert_frame_equal(
        got[: len(frame)], frame, check_dtype=kind != "categories", check_categorical=False
    )


@pytest.mark.parametrize("kind", ["polars", "table", "backed"])
def test_frames_that_arrow_backs(kind, long, want):
    frame = long.assign(record=2**60 + long.index, unit="K", time=long.time.dt.date)
    arrow = pa.Table.from_pandas(frame.astype({"station": "category"})).replace_schema_metadata()
    table = {
        "polars": pl.from_arrow(arrow),
        "table": arrow,
        "backed": arrow.to_pandas(types_mapper=pd.ArrowDtype),
    }[kind]
    stations = pl.from_pandas(STATIONS.reset_index(names="id")[::-1])
    values, std = gsp.fill_labelled(table, stations, add_times=True)
    assert type(values) is type(std) is type(table) and values[: len(frame)].equals(table)
    got = values if kind == "backed" else values.to_pandas()
    np.testing.assert_allclose(in_order(got.astype({"station": str}), got.time), want, 1e-5)
    assert got.record.isna().sum() == 160 - len(frame) and (got.unit == "K").all()


def test_added_rows_keep_the_types_and_drop_the_marks(long):
    frame = long.assign(record=2**60 + long.index, quality="Approved").astype(
        {"station": "category"}
    )
    got = gsp.fill_labelled(frame, STATIONS).values
    assert (
        list(got.record[: len(frame)]) == list(frame.record)
        and got.station.dtype == frame.station.dtype
    )
    assert got[len(frame) :][["record", "quality"]].isna().all(axis=None) and len(got) == 156


def test_stations_by_a_column_by_floats_by_a_level_or_beside_the_readings(wide, long, want):
    want = np.delete(want, 7, 0)
    two_levels = pd.concat({"t": wide}, axis=1)
    got = gsp.fill_labelled(two_levels, STATIONS.reset_index(names="code")[::-1]).values
    pd.testing.assert_frame_equal(
        got, pd.DataFrame(want, wide.index, two_levels.columns), rtol=1e-5
    )
    for table, stations in (
        (long.astype({"station": float}), STATIONS),
        (long.join(STATIONS, on="station"), None),
    ):
        got = gsp.fill_labelled(table, stations).values
        np.testing.assert_allclose(in_order(got, got.time), want, 1e-5)


def test_inside(wide):
    wide.iloc[:9, 0] = np.nan
    got = gsp.fill_labelled(wide, STATIONS, inside=True).values
    assert got.notna().equals(wide.ffill().notna())


@pytest.mark.parametrize(
    ("change", "advice", "arguments"),
    [
        (
            lambda t: t.assign(time=(t.time - TIMES[0]).dt.days).rename(columns={"time": "k"}),
            "time='k'",
            {"time": "k"},
        ),
        (
            lambda t: t.rename(columns={"value": "a"}).assign(b=t.value),
            "value='a' or value='b'",
            {"value": "b"},
        ),
        (
            lambda t: t.assign(
                time=(pd.Timestamp("2021-03-04") + (t.time - TIMES[0]) / 24).dt.strftime(
                    "%d/%m/%Y %H:%M"
                )
            ),
            "time_format='%d/%m/%Y %H:%M'",
            {"time_format": "%d/%m/%Y"},
        ),
    ],
)
def test_a_refusal_names_an_argument_that_works(change, advice, arguments, long):
    with pytest.raises(ValueError, match=f"; pass {advice}"):
        gsp.fill_labelled(change(long), STATIONS)
    assert len(gsp.fill_labelled(change(long), STATIONS, **arguments).values) == 156


def test_other_refusals_name_no_flag(wide, long):
    for table, cause in (
        (wide.assign(battery=12.5), r"the table without the columns \['battery'\]"),
        (long.assign(unit=np.where(long.index % 2, "C", "F")), "the rows where 'unit' is 'C'"),
        (pd.concat({"t": wide, "rh": wide}, axis=1), r"table.xs\('t', axis=1, level=0\)"),
    ):
        with pytest.raises(ValueError, match=cause) as refusal:
            gsp.fill_labelled(table, STATIONS)
        assert "--" not in str(refusal.value)


def test_a_dataarrays_range_holds_its_estimates_and_not_its_deviations(wide):
    low, high = np.nanquantile(wide, [0.2, 0.8])
    data = xr.DataArray(
        wide, dims=["time", "station"], attrs={"valid_range": [low, high], "units": "K"}
    )
    values, std = gsp.fill_labelled(data, STATIONS)
    xr.testing.assert_identical(values.where(data.notnull()), data)
    estimates = values.where(data.isnull())
    assert (estimates.min(), estimates.max()) == (low, high) and std.attrs == {"units": "K"}


def test_a_small_table_compiles_few_programs(wide, caplog):
    """Each costs more than the fill's arithmetic, and a stray eager step makes dozens."""
    jax.clear_caches()
    with jax.log_compiles():
        gsp.fill_labelled(wide, STATIONS)
    programs = [line for line in caplog.messages if line.startswith("Compiling")]
    assert 0 < len(programs) <= 8
