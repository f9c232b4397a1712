import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_map_of_the_code_names_only_what_exists():
    text = (ROOT / "docs/code-map.md").read_text()
    sources = [*ROOT.glob("pulser_tlsg/**/*.py"), *ROOT.glob("tests/samples/*.py")]
    names = re.findall(r"`([\w/]+\.py)`", text)
    missing = [name for name in names if not any(path.match(name) for path in sources)]
    assert names and not missing
    for name, file in re.findall(r"`(\w+)` in `([\w/]+\.py)`", text):
        assert re.search(rf"^(def )?{name}\b", (ROOT / "pulser_tlsg" / file).read_text(), re.M)
