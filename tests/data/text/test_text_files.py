import numpy as np
import pytest

from cwtracks.config.data import DataConfig
from cwtracks.data.gps import to_gps, to_utc
from cwtracks.data.text.asd import read_asd
from cwtracks.data.text.decode import read_text
from cwtracks.data.text.lines import read_lines
from cwtracks.data.text.segments import read_segments, read_timestamps
from cwtracks.data.text.tables import column_floats, read_table
from cwtracks.errors import InputError
from cwtracks.sources.load import known_lines


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.txt").write_bytes(text.encode(encoding))
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(saved, encoding, newline):
    assert read_text(saved(f"a: é{newline}b: 1", encoding)) == "a: é\nb: 1"


def test_unreadable_text_is_refused(saved, tmp_path):
    with pytest.raises(InputError, match=r"line 2.*Save the file as UTF-8"):
        read_text(saved("a\né", "cp1252"))
    with pytest.raises(InputError, match="limit"):
        read_text(saved("a" * 11), max_bytes=10)
    with pytest.raises(InputError, match="absent: cannot be read"):
        read_text(tmp_path / "absent")


def test_utc_dates_count_leap_seconds():
    # GW150914, and the start of O3.
    assert to_gps("2015-09-14T09:50:45.4Z") == 1126259462.4
    assert to_gps("2019-04-01 17:00:00+02:00") == to_gps("2019/4/1 15:00 utc") == 1238166018
    assert str(to_utc(1238166018)) == "2019-04-01 15:00:00"


@pytest.mark.parametrize(
    "text",
    [
        "1238166018 1238166118\n1238167018 1238167218\n",
        "  1238166018\t1238166118.0 100 % first\n\n1238167018 1238167218 200",
        "Données O3a\nStart,End\n1238166018,1238166118,\n,,\n1238167018, 1238167218,\n",
        'sep=;\n"1238166018";"1238166118,0"\n1.238.167.018;1238167218\n',
        "2019-04-01 15:00:00 UTC  2019-04-01T15:01:40Z\n1238167018|1238167218",
        "# index start end duration\n1 1238167018 1238167218 200\n2 1238166018 1238166118 100",
        '{"id": "H1_DATA", "segments": [[1238166018, 1238166118], [1238167018, 1238167218]]}',
        '"# start, end",\n"1238166018 1238166118"\n"1238167018 1238167218"',
        "Run 3\n1238166018 1238166118\n1238167018 1238167218",
        ",1238166018,1238166118\n,1238167018,1238167218",
    ],
)
def test_segments_as_people_save_them(saved, text):
    assert read_segments(saved(text, "cp1252")).tolist() == [
        [1238166018, 1238166118],
        [1238167018, 1238167218],
    ]


def floats(path):
    return column_floats(read_table(path), "f0")


def times(path):
    return column_floats(read_table(path), "tasc", dates=True)


def lines(path):
    return read_lines(path, "H1")


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_segments, "1238166018 1238166118 3", "line 1: the last column, 3, is not"),
        (read_segments, "\n1238166018 100", "line 2: the end, 100, is before"),
        (read_segments, "l238166018 1238166118\n1238167018 1238167218", "line 1: 'l238166018' is not a time"),
        (read_segments, "01/02/2019,03/02/2019", "line 1: '01/02/2019' does not say which is the day"),
        (read_segments, "start end\n", "no rows"),
        (read_timestamps, "1238166018 1238166118", "not a number of nanoseconds"),
        (read_timestamps, "1238166018\n1238166018", "line 2: 1238166018 repeats line 1"),
        (read_asd, "1,125;1e-23", "line 1: '1,125' could be 1.125 or 1125"),
        (read_asd, "10 1e-23\n11 nan", "line 2: 'nan' is not a finite number"),
        (read_asd, "1e-23 10", "no frequencies"),
        (read_asd, "#N/A,1e-23\n10,1e-23", "line 1: '#N/A' is not"),
        (floats, "f0,alpha\n#DIV/0!,2\n1,2", "line 2, column f0: '#DIV/0!' is not"),
        (times, "f0,tasc\n100,43556", "43556 looks like a spreadsheet's date"),
        (read_asd, "10 1e-46", "PSD"),
        (lines, "60 4 0 1 2 0.1 0.1", "the type, 4"),
        (lines, "60 1 0 1 2 0.1 0.1\n60 1 2 0.1 0.1", "line 2: is not an LVK row"),
        (lines, "60 1 0 1 1e9 0.1 0.1", "limit"),
        (lines, "60 61 62", "begins with 3 numbers"),
        (floats, "f0,alpha\n1,2\n\nx,3", "line 4, column f0: 'x' is not"),
        (floats, "f0,alpha\n1,2\n,3", "line 3, column f0: an empty cell"),
        (floats, "f0,alpha\n100,5,2", "line 2: has 3 cells"),
        (floats, "f0,F0\n1,2", "two columns"),
        (floats, "freq,alpha\n1,2", "no column 'f0', only freq, alpha"),
        (floats, "1,2\n3,4", "no header"),
        (floats, 'f0,a,note\n1,2,"open\n3,4,12 inch"', "line 2: .* is not CSV"),
        (floats, 'note,f0,a\n"open,1,2\nb,3,4\n12 inch",5,6', "line 2: .* is not CSV"),
        (read_segments, "start,end\nn/a,1238256018\n1238266018,1238346018", "line 2: 'n/a' is not a time"),
        (read_segments, "not known,1238256018\n1238266018,1238346018", "line 1: "),
        (read_segments, '1238166018,"1238166518,500', "line 1: '\"1238166518' is not a time"),
        (read_segments, ",1238256018\n1238266018,1238346018", "line 1: an empty cell"),
        (read_segments, "1238166018 1238256018 90000\n1238266018 1238346018 100", "line 2: .*LALSuite's"),
        (read_segments, "1238166018 1238256018 3.0 100", "not the 25 hours of LALSuite's"),
        (read_segments, '{"segments": [[1238166018, 1238166118], [1238167018]]}', "segment 2: .* is not"),
        (read_segments, '{"segments": [[1238166118, 1238166018]]}', "segment 1: .* is not"),
        (read_segments, '{"segments": [[1238166018, ', "not valid JSON"),
        (read_segments, '{"id": "H1_DATA"}', "no `segments`"),
        (read_timestamps, "n/a\n1238166018", "line 1: 'n/a' is not a time"),
        (read_asd, "100 1e-23 5e-24", "has 3 columns. Set data.simulate.asd_column to a number from 2 to 3"),
        (lines, "% spacing offset first last left right\n60 0 1 10 0.06 0.06 mains", "line 2: .*none of the formats"),
        (lines, "60,0,1,10,1,1,mains", "none of the formats"),
        (lines, "60,1,0,1,2,n/a,0.1,mains", "'n/a' where a number may belong"),
        (lines, "110.5,11O.6,fan", "'11O.6' where a number may belong"),
        (lines, "110.5,fan\n110,53 fan", "line 2: is not an unidentified line"),
        (lines, "110.5 to 110.6", "'to' where a number may belong"),
        (lines, "110.5, 110.6 fan", "where a number may belong"),
    ],
)
def test_ambiguity_names_the_line_and_the_value(saved, read, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(text))


@pytest.mark.parametrize("text", ["10,125;2,5e-23\n11;1e-23", "10,125\t2,5E-23\n11\t1e-23", "11 1e-23\n10.125 2.5e-23"])
def test_asd_with_decimal_commas_or_out_of_order(saved, text):
    assert read_asd(saved(text))(10.125) / 2.5e-23 == pytest.approx(1)


@pytest.mark.parametrize(
    "text",
    [
        "f0,delta,tasc\n100.125,-0.5,1238166018\n",
        "My templates;;\n\n F0 ;Delta;TASC;\n;;\n100,125;−0,5;2019-04-01 15:00:00;\n",
        "# f0 delta tasc\n1.00125e2  -0.5 1238166018 # best\n",
        '"f0"\t"delta"\t"tasc"\n% note\n"100.125"\t"-.5"\t"1,238,166,018"',
    ],
)
def test_tables_as_people_save_them(saved, text):
    table = read_table(saved(text))
    assert list(table) == ["f0", "delta", "tasc"]
    assert [column_floats(table, name, dates=True).item() for name in table] == [100.125, -0.5, 1238166018]


@pytest.mark.parametrize(
    ("text", "ranges"),
    [
        ("60 1 0.5 1 2 0.25 0.5 % 60 Hz mains", [(60.25, 61), (120.25, 121)]),
        ("Spacing,Type\n60,2,0,1,2,0.25,0.5,60 Hz mains", [(59.75, 60.5), (119.5, 121)]),
        ("60 60 2 0.25 0.5 /*60 Hz mains*/", [(59.75, 60.5), (119.75, 120.5)]),
        ("59.5  ,  60.5 , 60 Hz mains", [(59.5, 60.5)]),
        ("1 059,5;1.060,5;60 Hz mains", [(1059.5, 1060.5)]),
        ("59,61,60 Hz mains", [(59, 61)]),
        ("59.5 60.5 60 Hz mains", [(59.5, 60.5)]),
    ],
)
def test_line_formats(saved, text, ranges):
    assert [(line.low, line.high, line.label) for line in lines(saved(text))] == [(*r, "60 Hz mains") for r in ranges]


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ('110.51,110.61,"see log #123, both arms"', "see log #123, both arms"),
        ("110.4,110.45,on 50% of the time", "on 50% of the time"),
        ("110.4,110.45,50% of the time", "50% of the time"),
        ("110.4,110.45,#3 fan, since 2019-04-01 15:00,,", "#3 fan, since 2019-04-01 15:00"),
        ('110.4 110.45 the "big" fan', 'the "big" fan'),
        ("110.4 110.45 % on 50%", "on 50%"),
        ("331.300 0 0 1 1 0.01 0.01 violin modes 1,2", "violin modes 1,2"),
        ("331.300 0 0 1 1 0.01 0.01 0,5 Hz comb", "0,5 Hz comb"),
        ("1 2 fan\n3 4 2 fans", "2 fans"),
        ("110.4,110.45", "file.txt:1"),
    ],
)
def test_labels_are_as_written(saved, text, label):
    assert lines(saved(text))[-1].label == label


def test_a_legacy_code_page_in_a_label_is_named(saved, caplog):
    assert lines(saved("110.5,110.6,café fan", "cp1252"))[0].label == "café fan"
    assert "line 1: is in a legacy code page, and is read as Windows-1252" in caplog.text


def test_lvk_lists_are_read_as_lalsuite_reads_them(saved):
    from lalpulsar.lineFileParser import LineFileParser

    top, parser = "# repo\n# tag\n# hash\nFrequency [Hz], Comments\n", LineFileParser()
    path = saved(top + "23.5,60 Hz sideband\n110.5321,unknown\n110.6012,\n")
    parser.parse_unidentified_lines_csv(path)
    found = lines(path)
    path = saved(top + "16.5,0,0,1,1,0.05,0.1,Calibration\n10,2,0.5,2,4,0.05,0.1,Comb\n")
    parser.parse_identified_lines_csv(path, "O3")
    found += lines(path)
    expected = np.column_stack([parser.lines_left_side, parser.lines_right_side])
    np.testing.assert_allclose([(line.low, line.high) for line in found], expected, rtol=1e-14)


@pytest.mark.parametrize("rest", ["100", "25.0 100"])
def test_lalsuite_segment_lists_are_read_and_their_counts_reported(saved, rest, caplog):
    assert read_segments(saved(f"1238166018 1238256018 {rest}")).tolist() == [[1238166018, 1238256018]]
    assert "LALSuite's number of SFTs" in caplog.text


@pytest.mark.parametrize(
    "header", ["# frequency strain thermal", "f [Hz]  strain [1/rtHz]  Thermal (a)", "f,Strain,thermal"]
)
def test_an_asd_column_is_chosen_by_name_or_number(saved, header):
    path = saved(f"{header}\n100 1e-23 5e-24\n200 2e-23 4e-24\n")
    assert read_asd(path, "strain").value.tolist() == read_asd(path, 2).value.tolist() == [1e-23, 2e-23]
    assert read_asd(path, "Thermal").value.tolist() == read_asd(path, 3).value.tolist() == [5e-24, 4e-24]
    for column in (None, 1, 4, "quantum"):
        with pytest.raises(InputError, match="from 2 to 3, or to one of strain, thermal"):
            read_asd(path, column)


def test_an_asd_is_refused_where_it_would_underflow(saved):
    curve = read_asd(saved("10 1e-23\n20 1e-23\n30 1e-46"))
    assert curve(15) / 1e-23 == pytest.approx(1)
    with pytest.raises(InputError, match="too low for an ASD"):
        curve(29.9)


KINDS = {
    read_segments: [
        "1238166018 1238166118",
        "815155213 815158213",
        "1238166018 1238166118 100",
        "1 1238166018 1238166118 100",
        "1238166018 1238256018 25.0 100",
        '{"segments": [[1238166018, 1238166118]]}',
    ],
    read_timestamps: ["1238166018", "714180733 0", "1238166018 500000000"],
    read_asd: ["10 1e-23\n11 2e-23", "0 1e-23\n8192 1e-22"],
    lines: ["59 61", "59.5,60.5,mains", "60 60 2 0.25 0.5", "60 1 0 1 2 0.1 0.1", "110.5,unknown", "110.5"],
    None: ["1238166018 4531", "f0,alpha,delta\n110.5,1.2,0.4", "f0,alpha,delta,f1,f2\n110.5,1.2,0.4,0,0", "1e-23 10"],
}


@pytest.mark.parametrize("read", [read for read in KINDS if read])
def test_no_file_of_one_kind_passes_for_another(saved, read):
    for kind, texts in KINDS.items():
        for text in texts:
            if kind is read:
                read(saved(text))
            else:
                with pytest.raises(InputError, match=r"file\.txt"):
                    read(saved(text))


def test_real_files(shared_data):
    old, new = (read_timestamps(path) for path in sorted(shared_data.glob("timestamps/*")))
    np.testing.assert_allclose(old, new, rtol=0, atol=2e-7)
    for path in shared_data.glob("segments/*"):
        table = np.loadtxt(path)
        assert np.diff(read_segments(path)).sum() == np.diff(table[:, :2]).sum()
    path = shared_data / "asd/O3-L1-asd.txt"
    assert np.array_equal(read_asd(path).value, np.loadtxt(path)[:, 1])


def test_known_lines_for_all_detectors_or_for_each(shared_data):
    o1, notches, s5 = sorted(shared_data.glob("lines/*"))
    assert len(known_lines(DataConfig(sfts="a", lines=notches), ["H1", "L1"])) == 2 * len(
        notches.read_text().splitlines()
    )
    found = known_lines(DataConfig(sfts="a", lines={"H1": [o1, s5]}), ["H1", "L1"])
    mains = {(line.detector, line.label, round(line.high, 6)) for line in found if line.low < 180 < line.high}
    assert mains == {("H1", "Power mains", 180.18), ("H1", "60_Hz_lines", 181)}
    assert known_lines(DataConfig(sfts="a"), ["H1"]) == []


def test_a_disturbed_band_of_o4s_lists(saved):
    heading = "Frequency or frequency spacing [Hz],Type (0:line; 3:band),Offset,First,Last,Left,Right,Comments"
    (band,) = read_lines(saved(f"{heading}\n110.58,3,0,1,1,0.01,0.01,a disturbed band"), "H1")
    assert (band.low, band.high, band.label) == (pytest.approx(110.57), pytest.approx(110.59), "a disturbed band")


@pytest.mark.parametrize(
    "row", ["0.996 Hz,1,0,10,12,0.002,0.002,comb", "110.5 Hz; 110.6 Hz; fan", "0.996,1,3,10,12,0.002 Hz,0.002 Hz,comb"]
)
def test_a_unit_in_a_cell_does_not_turn_the_other_numbers_into_a_label(saved, row):
    with pytest.raises(InputError, match=r"line 1: .*Hz.* where a number may belong"):
        read_lines(saved(row), "H1")
    lines = read_lines(saved("60 Hz, 1st harmonic\n120 Hz, mains"), "H1")
    assert [line.low for line in lines] == [60, 120]


def test_a_quoted_label_may_run_over_lines_but_swallows_no_row(saved):
    found = read_lines(saved('59,61,"the mains,\n\n2 harmonics ""seen"""\n119,121,second\n'), "H1")
    assert [(line.low, line.label) for line in found] == [(59, 'the mains,  2 harmonics "seen"'), (119, "second")]
    found = read_lines(saved('59,61,"left open\n119,121,a 5" pipe\n'), "H1")
    assert [line.low for line in found] == [59, 119]


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"\x89HDF\r\n\x1a\n", "an HDF5 file"),
        (b"PK\x03\x04", "a spreadsheet"),
        (b"\x02\xf3\0\0\x91", "not a text file"),
    ],
)
def test_a_binary_file_is_named_as_such(tmp_path, start, kind):
    (tmp_path / "table.csv").write_bytes(start + bytes(range(256)))
    with pytest.raises(InputError, match=kind):
        read_table(tmp_path / "table.csv")
