"""What a newcomer reads first: `arfd --help`, the README and the pages that it leads to."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec

import typer
from typer.testing import CliRunner

from arfctl.cli.app import app as arfctl_app
from arfd.cli.app import app
from arfd.live.capture.kinds import load_rig
from tests.support.harness import ROOT
from tests.support.synthetic import silent_model

README, PAGES = ROOT / "README.md", sorted(ROOT.glob("docs/**/*.md"))
GUIDE = ROOT / "CONTRIBUTING.md"


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.S | re.M)


def links(page):
    """Each relative link's file and anchor."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_relative_link_and_anchor_resolves():
    found = [(page.name, *link) for page in (README, GUIDE, *PAGES) for link in links(page)]
    assert sum(bool(anchor) for _, _, anchor in found) > 50
    broken = [
        f"{page}: {target.name}#{anchor}"
        for page, target, anchor in found
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_every_source_file_and_module_that_the_manual_names_exists():
    sources = [path.as_posix() for path in ROOT.glob("[a-z]*/**/*.py")]
    for page in (GUIDE, ROOT / "docs/architecture.md"):
        for name in re.findall(r"`([\w/]+\.py)`", prose(page)):
            assert any(path.endswith(f"/{name}") for path in sources), f"{page.name}: {name}"
    for page in (GUIDE, *PAGES):
        for name in re.findall(r"[` ]((?:benchmarks|tests)(?:\.\w+)+)", page.read_text()):
            assert find_spec(name), f"{page.name}: {name}"


def test_the_readme_leads_to_every_page():
    assert {page.resolve() for page in PAGES} <= {target for target, _ in links(README)}


def test_the_song_labs_rig_loads_after_each_step(tmp_path):
    (tmp_path / "bu38.model").write_bytes(silent_model())
    text = ""
    for step in re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/tutorials/song.md").read_text(), re.S
    ):
        (tmp_path / "rig.toml").write_text(text := text + step)
        rig = load_rig(tmp_path / "rig.toml")
    assert (list(rig.recorders), list(rig.rules)) == (["box1", "box2"], ["shift"])


def test_help_gives_each_command_one_whole_line_under_its_task():
    text = CliRunner().invoke(app, ["--help"], terminal_width=78).output
    tasks = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.M))
    del tasks["Options"]
    rows = "".join(tasks.values()).splitlines()
    assert len(tasks) > 1
    assert sorted(row.split()[0] for row in rows) == sorted(typer.main.get_command(app).commands)
    assert [row for row in rows if not re.search(r"\w\.$", row)] == []


def test_arfctls_help_cuts_no_commands_summary_short():
    text = CliRunner().invoke(arfctl_app, ["--help"], terminal_width=78).output
    rows = text.partition("Commands:\n")[2].splitlines()
    assert len(rows) == len(typer.main.get_command(arfctl_app).commands)
    assert [row for row in rows if not re.search(r"[\w`]\.$", row)] == []


def test_every_command_in_the_manual_exists_with_its_options():
    programs = {"arfd": app, "arfctl": arfctl_app}
    groups = {name: typer.main.get_command(each) for name, each in programs.items()}
    blocks = [
        b for p in (README, *PAGES) for b in re.findall(r"```sh\n(.*?)```", p.read_text(), re.S)
    ]
    lines = re.findall(r"^(?:arfd|arfctl) .*", "".join(blocks).replace("\\\n", " "), re.M)
    assert len(lines) > 200
    for line in lines:
        program, *words = shlex.split(line.partition(" | ")[0], comments=True)
        group = groups[program]
        commands = [group.commands[word] for word in words if word in group.commands][:1]
        assert commands or words == ["--version"], line
        known = {name for each in (group, *commands) for p in each.params for name in p.opts}
        assert {w.partition("=")[0] for w in words if re.match("--?[a-z]", w)} <= known, line


def test_each_how_to_page_shows_an_example_and_its_output():
    site = (ROOT / "mkdocs.yml").read_text()
    pages = re.findall(r"- (\S+\.md)", site.partition("How to")[2].partition("Reference")[0])
    assert len(pages) > 20
    assert [name for name in pages if "```text" not in (ROOT / "docs" / name).read_text()] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "arfd", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"\| +(\w+)$", report, re.M))
    assert "typer" in imported
    assert imported.isdisjoint({"h5py", "numba", "numpy", "rich", "scipy", "sounddevice", "zmq"})
