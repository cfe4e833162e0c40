"""Check that the sdist holds the committed files and the wheel the product's, and nothing else.

Usage: python contents.py CHECKOUT DIST
"""

import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

PACKAGES = ("closedloop/", "drivers/", "simulators/")
SUFFIXES = (".py", ".typed", ".toml", ".html", ".css", ".js", ".d.ts")
METADATA = {"METADATA", "RECORD", "WHEEL", "entry_points.txt", "licenses/LICENSE"}
NEEDED = {
    *(f"{package}py.typed" for package in PACKAGES),
    "closedloop/presets/tep-orientation.toml",
    "closedloop/report/templates/page.html",
    "closedloop/web/static/index.html",
}


def differences(path: Path, held: set[str], wanted: set[str]) -> list[str]:
    print(f"{path.name}: {len(held)} files, {path.stat().st_size // 1000} kB")
    lacking = [f"{path.name} lacks {name}" for name in sorted(wanted - held)]
    return lacking + [f"{path.name} should not hold {name}" for name in sorted(held - wanted)]


def main(checkout: str, dist: str) -> list[str]:
    committed = set(subprocess.check_output(["git", "-C", checkout, "ls-files", "-z"], text=True).split("\0")[:-1])
    [sdist], [wheel] = Path(dist).glob("*.tar.gz"), Path(dist).glob("*.whl")
    with tarfile.open(sdist) as tar, zipfile.ZipFile(wheel) as archive:
        in_sdist, in_wheel = {name.partition("/")[2] for name in tar.getnames()}, set(archive.namelist())
    packaged = {name.replace("configs/", "closedloop/presets/") for name in committed}
    product = {name for name in packaged if name.startswith(PACKAGES) and name.endswith(SUFFIXES)}
    metadata = {f"{sdist.name.removesuffix('.tar.gz')}.dist-info/{name}" for name in METADATA}
    problems = differences(sdist, in_sdist, committed | {"PKG-INFO"})
    return problems + differences(wheel, in_wheel, product | NEEDED | metadata)


if __name__ == "__main__":
    sys.exit("\n".join(main(*sys.argv[1:])) or None)
