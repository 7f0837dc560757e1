import json
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

import artiq_pca

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# Enough of nixpkgs to evaluate the expression. Each package is its own name.
CALL = """{ file, artiq }:
let
  package = import file;
  names = builtins.mapAttrs (name: _: name) (builtins.functionArgs package);
  numba = { outPath = "numba"; override = { llvmlite }: "numba on ${llvmlite.version}"; };
  lib = {
    cleanSource = toString;
    optionals = wanted: list: if wanted then list else [ ];
    findFirst = test: fallback: list: builtins.head (builtins.filter test list ++ [ fallback ]);
    licenses.lgpl3Plus = "LGPL";
  };
  given = { inherit artiq lib numba; buildPythonPackage = x: x; };
in package (removeAttrs names [ "withNumba" "withAnalysis" ] // given)
"""


def parse_package_names(requirements):
    return {re.match(r"[\w-]+", line)[0] for line in requirements}


def test_nix_expression_takes_every_requirement():
    extras = PROJECT["optional-dependencies"]
    arguments = set(re.findall(r"^  (\w+),$", (ROOT / "nix/package.nix").read_text("utf-8"), re.MULTILINE))
    expected = parse_package_names([*PROJECT["dependencies"], *extras["fast"], *extras["analysis"]])
    assert arguments - {"lib", "buildPythonPackage", "hatchling"} == expected


@pytest.mark.skipif(not shutil.which("nix-instantiate"), reason="Nix is not installed")
@pytest.mark.parametrize(
    ("artiq", "numba"),
    [
        ("null", "numba"),
        ('{ propagatedBuildInputs = [ { } { pname = "llvmlite"; version = "0.44"; } ]; }', "numba on 0.44"),
    ],
)
def test_nix_expression_builds_numba_with_artiq_llvmlite(artiq, numba):
    command = ["nix-instantiate", "--eval", "--strict", "--json", "--store", "dummy://", "--expr", CALL]
    command += ["--arg", "artiq", artiq, "--argstr", "file", str(ROOT / "nix/package.nix")]
    package = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert package["version"] == artiq_pca.__version__
    assert set(package["dependencies"]) == parse_package_names(PROJECT["dependencies"]) | {
        numba,
        "matplotlib",
        "pandas",
    }
