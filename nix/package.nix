# artiq-pca alone, for a lab's own flake: see docs/install.md. Call it with the Python package set that
# ARTIQ was built from, so that both have the same numpy and llvmlite.
{
  lib,
  buildPythonPackage,
  hatchling,
  beautifulsoup4,
  h5py,
  matplotlib,
  numba,
  numpy,
  pandas,
  pillow,
  pydantic,
  scipy,
  tifffile,
  tomlkit,
  tqdm,
  # The lab's ARTIQ package. It is not installed from here, but numba must share its llvmlite.
  artiq ? null,
  withNumba ? true,
  withAnalysis ? true,
}:

let
  inherit (builtins) head match readFile;
  # ARTIQ 8 builds its own llvmlite, and ARTIQ 9 takes that of the nixpkgs in its flake.lock. Any other
  # version can break ARTIQ's compiler, and one environment cannot hold two.
  llvmlite = lib.findFirst (input: (input.pname or "") == "llvmlite") null (artiq.propagatedBuildInputs or [ ]);
  sharedNumba = if llvmlite == null then numba else numba.override { inherit llvmlite; };
in
buildPythonPackage {
  pname = "artiq-pca";
  version = head (match ".*__version__ = \"([^\"]+)\".*" (readFile ../artiq_pca/__init__.py));
  pyproject = true;
  src = lib.cleanSource ../.;

  build-system = [ hatchling ];
  dependencies =
    [ beautifulsoup4 h5py numpy pillow pydantic scipy tifffile tomlkit tqdm ]
    ++ lib.optionals withNumba [ sharedNumba ]
    ++ lib.optionals withAnalysis [ matplotlib pandas ];

  pythonImportsCheck = [ "artiq_pca" "artiq_pca.lab.schema" ];

  meta = {
    description = "Image, plan, move, verify and log: defect-free atom arrays on ARTIQ";
    license = lib.licenses.lgpl3Plus;
    mainProgram = "artiq-pca";
  };
}
