"""Every flag that a message names exists on the command that shows it, or on one that the message names.

The messages are taken from the source, so new ones are tested too.
"""

import ast
import json
import re

import numpy as np
import pytest
from typer.main import get_command

from testbed import InputError, run_link
from testbed.cli.app import app
from testbed.cli.flags import Advice, flags_by_command
from testbed.settings.spelling import flag
from tests.support import ROOT, cli, gaussian

GROUP = get_command(app)
FLAGS = flags_by_command(GROUP)
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text())
    for package in ("testbed", "calibration", "drivers")
    for path in sorted((ROOT / package).rglob("*.py"))
}
#: Code that only these commands run may spell out their flags. All other code writes `name` in backticks.
COMMANDS_OF = {
    "testbed/cli/benches.py": ["survey"],
    "testbed/cli/sweeps.py": ["sweep", "paper"],
    "testbed/gui/": ["gui"],
    "testbed/bench/emulation.py": ["emulate"],
    "drivers/virtual/": ["emulate"],
}
#: These define the flags. Their help is tested as the commands show it.
PARSERS = ("testbed/cli/app.py", "testbed/cli/entry.py", "testbed/cli/flags.py")
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")
#: A command line within a message, up to its closing quote or the end of its sentence.
COMMAND_LINE = re.compile(rf"(?:'|mimo-testbed )({'|'.join(FLAGS)}) ((?:(?!\. )[^'])*)")
OTHER_PROGRAM = re.compile(r"\b(?:pip|apt|apt-get|brew|conda) install (?:(?!\. )[^'])*")


def texts(node):
    """The strings in a syntax tree, without docstrings. X stands for each value in an f-string."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                yield from texts(part.value)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def absent_flags(message, command):
    message = OTHER_PROGRAM.sub("", message)
    lines = [*COMMAND_LINE.findall(message), (command, COMMAND_LINE.sub("", message))]
    return [name for owner, line in lines for name in FLAG.findall(line) if name not in FLAGS[owner]]


def worded_for(command, message):
    advice = Advice()
    advice.choose(command, FLAGS)
    return advice.word(message)


def test_the_check_finds_a_flag_that_is_absent():
    (message,) = texts(ast.parse('fail(f"{path} is raw. " "Add --datatype, or try \'run --scan\'.")'))
    assert absent_flags(message, "run") == ["--scan", "--datatype"]
    assert absent_flags(message, "replay") == ["--scan"]
    assert absent_flags("'mimo-testbed doctor --scan' lists them. Then use --port.", "run") == ["--port"]


@pytest.mark.parametrize("command", FLAGS)
def test_every_message_names_only_flags_that_exist(command):
    messages = [option.help or "" for option in GROUP.commands[command].params if hasattr(option, "help")]
    messages.append(GROUP.commands[command].help)
    advice = Advice()
    advice.choose(command, FLAGS)
    for file, tree in SOURCES.items():
        commands = next((own for place, own in COMMANDS_OF.items() if file.startswith(place)), FLAGS)
        if command in commands and file not in PARSERS:
            messages += [advice.word(text) for text in texts(tree) if "`" in text or "--" in text]
    assert len(messages) > 100
    assert {message: absent for message in messages if (absent := absent_flags(message, command))} == {}


def test_every_name_in_backticks_is_a_flag_or_is_defined():
    nodes = [node for tree in SOURCES.values() for node in ast.walk(tree)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    named = {
        name
        for file, tree in SOURCES.items()
        if not file.startswith("testbed/detection/compiled/")  # its messages are for those who write kernels
        for text in texts(tree)
        for name in re.findall(r"`([a-z]\w*)(?:=[^`]+)?`", text)
    }
    flags = set().union(*FLAGS.values())
    assert "datatype" in named and not {name for name in named - defined if flag(name) not in flags}


def test_the_terminal_words_every_message_for_its_command():
    spelling = [file for file in SOURCES if "for_the_shell" in (ROOT / file).read_text()]
    assert [file for file in spelling if file.startswith("testbed/cli/")] == ["testbed/cli/flags.py"]


def test_a_setting_that_the_command_lacks_leads_to_one_that_has_it(tmp_path):
    assert worded_for("run", "Lower `tx_gain`.") == "Lower --tx-gain."
    assert worded_for("replay", "Lower `tx_gain`, or use `waveform='ofdm'`.") == (
        "Lower 'tx_gain', or use --waveform ofdm. ('tx_gain' is an option of 'run', not of 'replay'.)"
    )
    run_link(compression=2, ebn0=25, frames=16, detectors="zf", record=tmp_path / "take")
    (warning,) = json.loads(cli("replay", tmp_path / "take", "--json")[0])["warnings"]
    assert "'tx_gain' is an option of 'run'" in warning and not absent_flags(warning, "replay")


@pytest.fixture
def captures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = gaussian(np.random.default_rng(0), 20_000).astype(np.complex64)
    noise.tofile("x.bb")
    np.savez("x.npz", tone=np.exp(0.7j * np.arange(5000)), noise=noise)


def test_the_advice_on_an_interferers_file_can_be_followed(captures):
    message = cli("run", "--interferer", "x.bb", status=2)[1]
    assert "--interferer, as in 'x.bb datatype=cf32'" in message and not absent_flags(message, "run")
    with pytest.raises(InputError, match=r"`interferer`, as in 'x\.npz variable=NAME'"):
        run_link(interferer="x.npz")
    with pytest.raises(InputError, match=r"as in 'x\.bb datatype=cf32 rate=20M'"):
        run_link(interferer="x.bb datatype=cf32")
    link = {"channel": "cable", "ebn0": 20, "frames": 16, "detectors": "zf"}
    for text, code in [
        ("x.bb datatype=cf32", "interference"),
        ("x.npz variable=noise", "interference"),
        ("x.npz variable=tone", "spur"),
    ]:
        result = run_link(interferer=f"{text} rate=4M level=-10", **link)
        assert [finding.code for finding in result.findings] == [code]
