import pkgutil
import re
import subprocess
import sys

from controller_app.functions.catalogue import load_catalogue
from tests.samples import ROOT, block, blocks, sfclab


def test_the_examples_run(tmp_path):
    (tmp_path / "web.yaml").write_text(block("README.md", "yaml"))
    assert "optimal: 1 of 1 chains" in sfclab("place", tmp_path / "web.yaml").stdout

    script = block("docs/python.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    violations, ratio = printed.split()
    assert violations == "()"
    assert float(ratio) > 1

    (tmp_path / "types.yaml").write_text(blocks("docs/functions.md", "yaml")[1])
    assert list(load_catalogue(tmp_path / "types.yaml").function_types) == ["dpi"]


def test_the_steps_of_a_request_name_code_that_exists():
    page = (ROOT / "docs" / "architecture.md").read_text()
    names = re.findall(
        "`(.*?)`", " ".join(re.findall(r"^\| \d\. .*?\|(.*?)\|", page, re.MULTILINE))
    )
    assert len(names) > 15
    for name in names:
        pkgutil.resolve_name(name if name.startswith("placement.") else f"controller_app.{name}")


def test_links_lead_to_files_and_headings():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.is_file(), (page.name, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            anchors = [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
            assert not anchor or anchor in anchors, (page.name, path, anchor)
