"""The command line, as a user runs it."""

import subprocess
import sys

import yaml


def cwtracks(*arguments, cwd, ok=True):
    command = [sys.executable, "-m", "cwtracks.cli", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=900)
    assert (done.returncode == 0) == ok, done.stderr[-3000:]
    assert "Traceback" not in done.stderr
    return done


def save(config, folder):
    (folder / "config.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
    return folder / "config.yaml"
