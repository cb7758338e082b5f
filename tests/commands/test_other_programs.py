"""The files in which the field's programs write sources and candidates, against LALSuite's own reading of them."""

import math

import lalpulsar
import pytest
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.time import Time
from lal_programs import run_lal
from scenes import DAY, START, makefakedata, stretches

from cwtracks import Binary, InputError, Isolated
from cwtracks.commands.template_tables import parameters, read_templates
from cwtracks.models import Run

RUN, EPOCH = Run(1024, START, START + 3 * DAY), START - 10_000_000
ISOLATED = Isolated(run=RUN, f1=(-2e-9, 0))
BINARY = Binary(run=RUN, asini=(1, 3), period_days=(0.5, 2), ecc=(0, 0.1), f1=(-1e-9, 0))
STAR = {"f0": 110.56, "alpha": 1.2, "delta": -0.4, "f1": -1e-9}
MOVED = STAR | {"f0": 110.56 - 1e-9 * (RUN.middle - EPOCH)}
OPTIONS = {"Freq": 110.56, "f1dot": -1e-9, "refTime": EPOCH}
PAR = "PSRJ J0435-2255\nF0 55.28 1 1e-9\nF1 -5D-10\nRAJ 04:35:01.1845\nDECJ -22:55:05.922\nPEPOCH 58458.885\n"


def templates(path, model=ISOLATED):
    """Each row's columns, at the model's reference time."""
    columns = model.to_columns(parameters(model, read_templates(path, model)[1], str(path)))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def toplist(epoch):
    return f"%% argv[1]: '--refTime'\n%% argv[2]: '{epoch}'\n%% freq alpha delta f1dot\n110.56 1.2 -0.4 -1e-09\n%DONE\n"


def near(columns):
    return pytest.approx(columns, rel=1e-12, abs=0)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return tmp_path / "file"

    return save


@pytest.fixture(scope="module")
def sfts(tmp_path_factory):
    signal, starts = STAR | {"ref_time": EPOCH, "h0": 2e-24}, stretches(1, 144, 3, 1800, 0)
    return makefakedata(tmp_path_factory.mktemp("sfts"), starts, 110.3, 110.8, {"H1": 1e-23}, tsft=1800, signal=signal)


def test_weaves_toplists_come_with_their_epoch(sfts, tmp_path, caplog):
    setup, output = tmp_path / "setup.fits", tmp_path / "toplist"
    segments = {"first-segment": f"{START}/129600", "segment-count": 2, "metric-type": "directed"}
    run_lal("WeaveSetup", detectors="H1", spindowns=1, **segments, **{"output-file": setup, "ref-time": EPOCH})
    options = {"setup-file": setup, "output-file": output, "sft-files": sfts, "toplist-limit": 3}
    options |= {"semi-max-mismatch": 0.1, "coh-max-mismatch": 0.1, "extra-statistics": "coh2F"}
    region = {"alpha": "1.2/0", "delta": "-0.4/0", "freq": "110.5599/2e-4", "f1dot": "-1e-9/0"}
    run_lal("Weave", "--segment-info", toplists="mean2F,sum2F", **options, **region)
    cells, loudest = read_templates(output, ISOLATED)[0], templates(output)[0]
    assert list(cells["toplist"]) == ["mean2F_toplist"] * 3 + ["sum2F_toplist"] * 3 and "coh2F" in caplog.text
    # Its grid has steps of 2.7 µHz.
    assert loudest["f0"] == pytest.approx(MOVED["f0"], abs=2e-6) and loudest | {"f0": 0} == near(STAR | {"f0": 0})
    with pytest.raises(InputError, match="no rows of templates"):
        templates(setup)
    output.write_bytes(output.read_bytes()[:-3000])
    with pytest.raises(InputError, match="damaged FITS file"):
        templates(output)


@pytest.mark.long_except("apart")
@pytest.mark.parametrize("epoch", [(f"--refTime={EPOCH}",), ("--refTime", str(EPOCH))], ids=["joined", "apart"])
def test_a_toplist_of_gct_comes_with_its_epoch(sfts, tmp_path, epoch):
    grid = {"skyRegion": "(1.2,-0.4)", "gridType1": 0, "dAlpha": 0.1, "dDelta": 0.1, "dFreq": 1e-5, "df1dot": 1e-10}
    options = {"DataFiles1": sfts, "tStack": 129600, "nStacksMax": 2, "nCand1": 1, "fnameout": tmp_path / "toplist"}
    run_lal(
        "HierarchSearchGCT",
        *epoch,
        "--printCand1",
        "--semiCohToplist",
        Freq=110.5599,
        FreqBand=2e-4,
        f1dot=-1e-9,
        **grid,
        **options,
    )
    assert templates(tmp_path / "toplist") == [near(MOVED)]


@pytest.mark.parametrize("epoch", [EPOCH, f"{EPOCH:.9e}", f"{Time(EPOCH, format='gps').tt.mjd:.11f}MJD"])
def test_joined_toplists_with_one_epoch_however_it_was_typed(saved, epoch):
    assert templates(saved(toplist(epoch) * 2)) == [near(MOVED)] * 2


def test_the_loudest_of_computefstatistic(sfts, tmp_path):
    run_lal("ComputeFstatistic_v2", DataFiles=sfts, Alpha=1.2, Delta=-0.4, **OPTIONS, outputLoudest=tmp_path / "out")
    assert templates(tmp_path / "out") == [near(MOVED)]


def test_a_file_of_injections_is_read_as_lalsuite_reads_it(saved):
    amplitudes = "h0 = 1e-24\ncosi = 1\npsi = 0\nphi0 = 0\n"
    path = saved(
        f"[TS0]\nAlpha = 1.2 # radians\nDelta = -0.4\nFreq = 110.56\nf1dot = -1e-9\nrefTime = {EPOCH}\n{amplitudes}\n"
        f"[TS1]\nAlpha = 04:35:01.18\nDelta = -00:55:05.9\nFreq = 50\nrefTime = 58458.885MJD\n{amplitudes}"
    )
    expected = []
    for source in lalpulsar.PulsarParamsFromFile(str(path), None).data:
        doppler = source.Doppler
        f0, f1 = lalpulsar.ExtrapolatePulsarSpins(doppler.fkdot, RUN.middle - float(doppler.refTime))[:2]
        expected.append(near({"f0": f0, "alpha": doppler.Alpha, "delta": doppler.Delta, "f1": f1}))
    assert templates(path) == expected and list(read_templates(path, ISOLATED)[0]["name"]) == ["TS0", "TS1"]


def test_sources_in_braces(saved):
    source = f"{{Alpha=1.2; Delta=-0.4; Freq=110.56; f1dot=-1e-9; refTime={EPOCH}}}"
    assert templates(saved(f"{source},{source}\n{source}\n")) == [near(MOVED)] * 3


def test_the_hardware_injections_par_files_are_read_as_lalsuite_reads_them(shared_data):
    paths = sorted(shared_data.glob("hardware-injections/*/*.par"))
    assert len(paths) > 80
    for path in paths:
        par = lalpulsar.ReadTEMPOParFile(str(path))
        value = {name: lalpulsar.PulsarGetREAL8ParamOrZero(par, name) for name in ("RA", "DEC", "PEPOCH", "A1", "PB")}
        f0, f1 = 2 * lalpulsar.PulsarGetREAL8VectorParam(par, "F").data
        expected = {
            "f0": f0 + f1 * (RUN.middle - value["PEPOCH"]),
            "alpha": value["RA"],
            "delta": value["DEC"],
            "f1": f1,
        }
        if value["A1"]:
            tp, argp = (lalpulsar.PulsarGetREAL8Param(par, name) for name in ("T0", "OM"))
            expected |= {"asini": value["A1"], "period": value["PB"], "ecc": 0, "argp": argp}
        (ours,) = templates(path, BINARY if value["A1"] else ISOLATED)
        if value["A1"]:
            assert math.remainder((ours.pop("tasc") - tp) / value["PB"] + argp / math.tau, 1) == pytest.approx(
                0, abs=1e-9
            )
        assert ours == pytest.approx(expected, rel=1e-11, abs=1e-25), path.name


@pytest.mark.parametrize("text", [PAR.lower(), PAR.replace(" ", "\u00a0 ").replace("-", "\u2212")])
def test_a_par_file_in_lower_case_or_pasted_from_a_web_page(saved, text):
    assert templates(saved(text)) == templates(saved(PAR))


def test_a_par_file_in_tcb_is_converted(saved, caplog):
    (tdb,), (tcb,) = (read_templates(saved(PAR + units), ISOLATED)[1].to_dict("records") for units in ("", "UNITS TCB"))
    assert "taken to be TDB" in caplog.text and "twice F0" in caplog.text
    first, later = (Time(58458.885 + days, format="mjd", scale="tcb").tdb for days in (0, 1000))
    assert tcb["ref_time"] - tdb["ref_time"] == pytest.approx((first.mjd - 58458.885) * DAY, abs=1e-3)
    assert tcb["f0"] == pytest.approx(110.56 * 1000 / (later - first).jd, rel=1e-12)


def test_a_par_file_with_ecliptic_coordinates_and_a_nearly_circular_orbit(saved, caplog):
    orbit = "BINARY ELL1\nA1 2\nFB0 1e-5\nTASC 58575\nEPS1 -0.003\nEPS2 0.004\nPBDOT 1e-12\nJUMP -f A 1\nJUMP -g B 2\n"
    (ours,) = templates(saved(f"F0 55.28\nELONG 250\nELAT -20\nPEPOCH 58575\n{orbit}"), BINARY)
    sky = SkyCoord(250, -20, unit="deg", frame=BarycentricMeanEcliptic).icrs
    assert (ours["alpha"], ours["delta"]) == pytest.approx((sky.ra.radian, sky.dec.radian), abs=2e-7)
    assert (ours["period"], ours["ecc"], math.sin(ours["argp"])) == pytest.approx((1e5, 0.005, -0.6))
    assert math.remainder(ours["tasc"] - Time(58575, format="mjd", scale="tt").gps, 1e5) == pytest.approx(0, abs=1e-3)
    assert "PBDOT cannot be followed" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAR + "GLEP_1 58500\nGLF0_1 1e-6", "has GLF0_1"),
        (PAR + "GLF0_1 1e-6\nGLF1_1 1e-15", "has GLF0_1, GLF1_1"),
        (PAR.replace("58458.885", str(EPOCH)), f"PEPOCH is {EPOCH}, .* Give it as an MJD"),
        (toplist(EPOCH) + toplist(START), f"several reference times, from {EPOCH} to {START}"),
        (PAR + "F3 1e-30", "values of f3"),
        (PAR + "A1 2\nPB 1\nT0 58500", "Use the model binary"),
        (PAR + "F0 30", "F0 is given twice"),
        (PAR.replace("-5D-10", "none"), "F1 is 'none'"),
        (PAR.replace("04:35:01.1845", "1.2"), "RAJ is '1.2'. Give it as hh:mm:ss"),
        (PAR.replace("DECJ", "#"), "lacks DECJ"),
        ("Freq = 1\nAlpha = 1\nDelta = 1\nFreq = 2", "line 4: Freq is given twice"),
        ("Freq = 1\nAlpha = 1\nDelta 1", "line 3: 'Delta 1' is not `name = value`"),
        ("[A]\nFreq = 1\nAlpha = 1\nDelta = 1\n[B]\nFreq = 1\nAlpha = 1", "source 2, column delta: an empty cell"),
        ("Freq = 1\nAlpha = 1\nDelta = 1\ntransientWindowType = rect", "values of transientwindowtype"),
    ],
)
def test_what_cannot_be_followed_or_read_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        templates(saved(text))


@pytest.mark.parametrize("title", ["freq = 110.56 Hz", "F0 110.56"])
def test_a_tables_title_does_not_make_it_another_format(saved, title):
    assert templates(saved(f"{title}\nf0,alpha,delta,f1,ref_time\n110.56,1.2,-0.4,-1e-9,{EPOCH}")) == [near(MOVED)]


def test_an_epoch_that_is_assumed_is_named_if_it_matters(saved, caplog):
    templates(saved("f0,alpha,delta,f1\n110.56,1.2,-0.4,0"))
    assert not caplog.text
    templates(saved("f0,alpha,delta,f1\n110.56,1.2,-0.4,-1e-9"))
    assert f"no ref_time, so f0 is taken to hold at GPS {RUN.middle:.0f}" in caplog.text
