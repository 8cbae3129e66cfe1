import pandas as pd
import pytest

from ddclang.errors import DataError, OptionError


def timed(times):
    return "id,t,x,d\n" + "".join(f'1,"{time}",0,keep\n' for time in times.split("|"))


@pytest.mark.parametrize(
    "times",
    [
        "1999|2000|2002",
        "-1|0|2",
        "198012|198101|198103",
        "1980.12|1981.01|1981.03",
        "19804|19811|19813",
        "1980.75|1981|1981.5",
        "1980.917|1981|1981.167",
        "19801231|19810131|19810331",
        "29556|29587|29646",
        "1980-12-01|1981-01-01|1981-03-01",
        "1980-12-31 00:00:00|1981-01-31 00:00:00|1981-03-31 00:00:00",
        "1980-12-03|1981-01-29|1981-03-11",
        "1980-12|1981-01|1981-03",
        "1980m12|1981m1|1981m3",
        "Dec 1980|January 1981|Mar-81",
        "01dec1980|01jan1981|01mar1981",
        "31/12/1980|31/01/1981|31/03/1981",
        "12/1/1980|1/1/1981|3/1/1981",
        "01.12.80|01.01.81|01.03.81",
        "1980q4|1981Q1|Q3 1981",
        "1980-06-30|1981-06-30|1983-06-30",
        "1980-03-10|1981-07-02|1983-05-01",
        "2020-12-21|2020-12-28|2021-01-11",
        "2020-W53|2021-W01|2021-W03",
        "2020w52|2021w1|2021w3",
        "2020-02-28|2020-02-29|2020-03-02",
        "wave9|wave10|wave12",
    ],
)
def test_two_consecutive_periods_and_a_gap(read, times):
    assert read(timed(times)).period.tolist() == [1, 2, 4]
    middle = times.split("|")[1]
    for sign, rows in ((">=", [3, 4]), ("<=", [2, 3]), ("==", [3])):
        assert kept(read, timed(times), f't {sign} "{middle}"') == rows


def kept(read, source, where):
    """The rows that pass. The times are not read as periods, which a few rows may not settle."""
    header, *lines = source.splitlines()
    numbered = "\n".join([f"{header},n", *(f"{line},{k}" for k, line in enumerate(lines))])
    return read(numbered, where=where, time="n").rows.tolist()


@pytest.mark.parametrize(
    "times",
    [
        "2000q4|2001q1|2001q2",
        "20004|20011|20012",
        "2000.75|2001|2001.25",
        "200012|200103|200104",
        "20001231|20010331|20010401",
        "31/12/2000|31/03/2001|01/04/2001",
        "2000w52|2001w13|2001w14",
        "2000-W52|2001-W13|2001-W14",
    ],
)
def test_a_named_time_is_a_span_whatever_the_columns_form(read, times):
    for where, rows in {
        't >= "2001q1"': [3, 4],
        '"2001Q1" >= t': [2, 3],
        't == "2001-Q1"': [3],
        't < "Jan 2001"': [2],
        't > "2000-12-31"': [3, 4],
        't in "2000h2".."2001m3"': [2, 3],
    }.items():
        assert kept(read, timed(times), where) == rows, where


def test_where_takes_statas_quarters(read, tmp_path):
    frame = pd.DataFrame({"t": pd.date_range("2000-10-01", periods=6, freq="QS"), "x": 0, "d": 0})
    frame.to_stata(path := tmp_path / "q.dta", write_index=False, convert_dates={"t": "tq"})
    assert read(path, where='t >= "2001q2"').rows.tolist() == [3, 4, 5, 6]
    assert read(path, where='t == "2001"').rows.tolist() == [2, 3, 4, 5]
    with pytest.raises(OptionError, match="not times that can be compared"):
        read(path, where='t > "wave3"')


def test_a_horizon_may_count_from_any_time(read):
    with pytest.raises(DataError, match="`first_period=60`"):
        read(timed("60|61|63"), horizon=5)
    assert read(timed("60|61|63"), horizon=5, first_period=59).period.tolist() == [2, 3, 5]
    assert read(timed("0|2|6"), horizon=5, first_period=0, period=2).period.tolist() == [1, 2, 4]
    with pytest.raises(DataError, match=r"`63` is not a period.*from 58 to 62"):
        read(timed("60|61|63"), horizon=5, first_period=58)
    with pytest.raises(OptionError, match="no effect"):
        read(timed("60|61"), first_period=60)


@pytest.mark.parametrize(
    ("times", "period", "hint"),
    [
        ("1990|1995|2005", 5, "--period 5"),
        ("1990-01-01|1995-01-01|2005-01-01", "5 years", '--period "5 years"'),
        ("2021-01-04|2021-01-18|2021-02-15", "2 weeks", '--period "2 weeks"'),
        ("2021-01-08|2021-01-11|2021-01-13", "weekday", "--period"),
    ],
)
def test_a_longer_period_has_to_be_stated(read, times, period, hint):
    unstated = read(timed(times))
    assert not unstated.has_move.any()
    assert hint in unstated.warnings[0]
    assert read(timed(times), period=period).period.tolist() == [1, 2, 4]


def test_agents_may_be_out_of_step(read):
    text = "id,t,x,d\n1,1990,0,keep\n1,1995,0,keep\n2,1993,0,keep\n2,1998,0,keep\n"
    assert read(text, period="5").has_move.tolist() == [True, False, True, False]


def test_day_or_month_first(read):
    text = timed("01/02/1980|01/03/1980")
    with pytest.raises(DataError, match='date_format="%d/%m/%Y"'):
        read(text)
    assert read(text, date_format="%d/%m/%Y", period="day").period.tolist() == [1, 30]
    assert read(text, date_format="%m/%d/%Y", period="day").period.tolist() == [1, 2]


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("1980-11", periods=4, freq="M"),
        pd.period_range("1980-11", periods=4, freq="Q"),
        pd.date_range("1980-11-01", periods=4, freq="MS", tz="Asia/Tokyo"),
        pd.date_range("1980-11-01", periods=4, freq="W").date,
    ],
)
def test_dates_in_a_frame(read, times):
    assert read(pd.DataFrame({"t": times, "x": 0, "d": 0})).period.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("times", "options", "error", "message"),
    [
        ("1|2|soon", {}, DataError, "row 4, column `t`: `soon`"),
        ("1980-01-01|1980-13-45", {}, DataError, "row 3, column `t`"),
        ("1|2.3", {}, DataError, "not a whole number of periods apart"),
        ("1|2", {"period": "month"}, OptionError, "needs dates"),
        ("1|2", {"period": 0}, OptionError, "not a length of time"),
        ("1980-01|1980-02", {"period": 2}, OptionError, "needs a unit"),
        ("1980-01|1980-02", {"period": "year"}, DataError, "rows 2 and 3"),
        ("1980-01|1980-02", {"date_format": "%Q"}, OptionError, "cannot be used"),
    ],
)
def test_times_that_are_refused(read, times, options, error, message):
    with pytest.raises(error, match=message):
        read(timed(times), **options)
