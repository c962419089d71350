"""How a help page opens, and what a log says when it cannot redraw a line."""

import io
import re
import shlex

import numpy as np
import pytest

from distpu._cli.arguments import _COMMANDS, parse
from distpu._cli.main import main
from distpu._cli.terminal import ProgressBar
from distpu._runtime.progress import Status


def help_of(capsys, *command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_opens_with_two_examples_that_the_command_accepts(command, capsys):
    top = help_of(capsys, command).splitlines()[:10]
    examples = [line for line in top if line.startswith(f"  distpu {command}")]
    assert [parse(shlex.split(example)[1:])["command"] for example in examples] == [command, command]


def test_the_common_flags_come_first_and_only_once(capsys):
    flags = re.findall(r"^  (?:-\w(?: OUT)?, )?(--[a-z-]+)", help_of(capsys, "grid"), re.MULTILINE)
    assert flags[:3] == ["--out", "--spacing", "--bounds"]
    assert len(flags) == len(set(flags)) > 40


def test_a_log_says_once_when_each_stage_ends(tmp_path, capsys):
    np.savetxt(tmp_path / "a.xyz", np.random.default_rng(0).random((300, 3)))
    assert main(["grid", "--verbose", str(tmp_path / "a.xyz"), "-o", str(tmp_path / "a.zarr")]) == 0
    printed = capsys.readouterr()
    ended = re.findall(r"^(\w+): done in ", printed.err, re.MULTILINE)
    assert ended[0] == "read" and ended[-3:] == ["fit", "blend", "write"]
    assert len(ended) == len(set(ended))
    patches = re.search(r"[\d,]+ patches", printed.out)[0]
    assert re.search(rf"^fit: done in .* s, {patches}$", printed.err, re.MULTILINE)


def test_a_log_adds_up_a_stage_that_runs_twice_and_calls_no_cancelled_stage_done():
    log, begun = io.StringIO(), ()
    bar = ProgressBar(print, is_verbose=True, stream=log)
    for stage, seconds in [("read", 0), ("plan", 2), ("screen", 3), ("plan", 7), ("plan", 40), ("fit", 41)]:
        begun = tuple(dict.fromkeys((*begun, stage)))
        bar(Status(stage=stage, seconds=seconds, done=1, total=4, _stages=begun))
    bar(Status(state="cancelled", stage="fit", seconds=50, _stages=begun))
    assert log.getvalue().splitlines() == [
        "read: done in 2.0 s",
        "screen: done in 4.0 s",
        "plan: 1 of 4 tasks",
        "plan: done in 35 s",
    ]
