import re

import pytest
from gwosc_files import START, write_run

from cwtracks.commands.inspect import inspect
from cwtracks.config.data import DataConfig
from cwtracks.data.screening import screen
from cwtracks.data.sft.files import write_sfts
from cwtracks.errors import InputError
from cwtracks.sources.load import load_sfts


def noise(text):
    return [float(value) / 1e-23 for value in re.findall(r"noise (\S+) /√Hz", text)]


def test_sfts(tmp_path):
    (tmp_path / "segments").write_text(f"{START} {START + 10240}\n{START + 30720} {START + 40960}")
    data = DataConfig(simulate={"segments": tmp_path / "segments", "sqrt_sn": {"H1": 1e-23, "L1": 3e-23}})
    write_sfts(load_sfts(data, 102400, 512, 0), tmp_path)
    patterns, plot = [str(tmp_path / "*.sft")], tmp_path / "plot.png"
    text = inspect(patterns, plot)
    for fact in ("38 from H1", "overlap 50%", "tukey 0.5", "100 to 100.5 Hz", "duty 50.0%, gaps 1"):
        assert fact in text
    assert noise(text) == pytest.approx([1, 3], rel=0.03)
    assert plot.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"within 100 to 100\.5 Hz"):
        inspect(patterns, plot, fmin=99)


def test_strain(tmp_path):
    write_run(tmp_path, 400, ["L1"], gaps=[(100, 200)])
    text = inspect([str(tmp_path / "*.hdf5")], tmp_path / "plot.png", fmin=20)
    assert "L1 at 256 Hz" in text
    assert "duty 75.0%, gaps 1" in text
    assert noise(text) == pytest.approx([1], rel=0.03)


def test_few_sfts_that_carry_half_of_the_weight_are_named(tmp_path):
    data = DataConfig(simulate={"start": START, "duration_days": 1, "sqrt_sn": 1e-23})
    sfts, patterns, plot = load_sfts(data, 102400, 512, 0), [str(tmp_path / "*.sft")], tmp_path / "plot.png"
    write_sfts(sfts, tmp_path)
    assert "weight" not in inspect(patterns, plot) + inspect(patterns, plot, fmax=100.001)
    sfts.data[(sfts.detector == 1) & (sfts.start > START + 0.3 * 86400)] *= 5
    write_sfts(sfts, tmp_path)
    warning = screen(sfts)[1].uneven
    assert "L1 carry half of its weight" in warning and f"warning   {warning}" in inspect(patterns, plot)
