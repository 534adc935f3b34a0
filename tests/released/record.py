"""Make the records with whichever gpuscan is imported; see README.md in this folder."""

import argparse
import contextlib
import fnmatch
import json
import tempfile
from pathlib import Path

import gpuscan
from tests.released import inputs, stored, surface
from tests.released.compare import HERE, differences, read
from tests.released.observe import observe, refusal
from tests.released.runs import REFUSALS, RUNS


def _text(value, depth=0):
    """JSON with each short list or object on one line."""
    line = json.dumps(value, ensure_ascii=False)
    if len(line) <= 320 or not isinstance(value, dict | list):
        return line
    if isinstance(value, dict):
        items = [f"{json.dumps(key)}: {_text(item, depth + 1)}" for key, item in value.items()]
    else:
        items = [_text(item, depth + 1) for item in value]
    indent = "\n" + " " * depth
    return f"{line[0]}{indent} {f',{indent} '.join(items)}{indent}{line[-1]}"


def write(name, value):
    path = HERE / name
    if path.exists():
        for line in differences(read(name), value):
            print(f"{name}: {line}")
    path.parent.mkdir(exist_ok=True)
    path.write_text(_text(value) + "\n", encoding="utf-8")


def record_run(name):
    found, loaded = observe(RUNS[name])
    # Saving can add to a result: a permutation test then measures its curvatures too.
    if loaded and any(differences(loaded, found, exact=False)):
        found["saved"] = loaded
    write(f"outputs/{name}.json", found)


def record_surface():
    write("surface.json", surface.surface())
    write("keywords.json", surface.keywords())


OTHERS = {
    "surface": record_surface,
    "stored": lambda: write("format-1.json", stored.make()),
    "refusals": lambda: write("refusals.json", {line: refusal(line) for line in REFUSALS}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", help=f"runs, patterns of runs, or: {', '.join(OTHERS)}")
    chosen = []
    for name in parser.parse_args().names:
        if not (matches := [name] if name in OTHERS else fnmatch.filter(RUNS, name)):
            parser.error(f"no run is called {name}")
        chosen += matches
    print(f"Recording with {Path(gpuscan.__file__).parent}")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        inputs.write(Path(folder))
        for name in dict.fromkeys(chosen):
            if name in OTHERS:
                OTHERS[name]()
            else:
                record_run(name)


if __name__ == "__main__":
    main()
