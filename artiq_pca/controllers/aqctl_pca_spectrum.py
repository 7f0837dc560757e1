"""The Spectrum AWG controller. Its RF limits are fixed at start-up, and no caller can change them."""

import argparse

from artiq_pca.errors import InputError
from artiq_pca.rpc.server import RpcService, create_controller_parser, run_controller

DEFAULT_PORT = 3291


def get_argparser() -> argparse.ArgumentParser:
    """Return the controller's argument parser, with sipyco's common arguments."""
    parser = create_controller_parser("artiq-pca Spectrum AWG controller", DEFAULT_PORT)
    parser.add_argument(
        "--config",
        metavar="LAB.toml",
        help="its [aod] table gives the RF limits, rf.backend the mode, and [rf.spectrum] the cards",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--simulation", action="store_true", help="use a stand-in for the vendor's driver")
    source.add_argument(
        "-d",
        "--device",
        action="append",
        help="a card; give it once for each, in the order of the AODs, with an AOD's rows before its "
        "columns (default: /dev/spcm0, /dev/spcm1 and so on)",
    )
    parser.add_argument(
        "--ch1-cores",
        nargs="+",
        type=int,
        choices=range(64),
        default=(),
        metavar="CORE",
        help="the DDS cores to route to Ch1, for a firmware that allows more than the usual routing",
    )
    return parser


def create_awg_service(args: argparse.Namespace) -> RpcService:
    """Open the cards that `args` name, in the mode that the lab's back end needs."""
    # These import numba, which --help need not wait for.
    from artiq_pca.backends.spectrum.awg_service import select_awg_backend
    from artiq_pca.lab import Lab, load_lab
    from artiq_pca.lab.rf_limits import require_rf_limits

    if args.config is None and not args.simulation:
        raise InputError(
            "a real card needs the RF limits of your AOD. Give --config LAB.toml, or --simulation."
        )
    lab = Lab() if args.config is None else load_lab(args.config)
    if args.simulation:
        return select_awg_backend(lab).import_submodule("simulated").make_service(lab, args.ch1_cores)
    require_rf_limits(lab)
    return (
        select_awg_backend(lab)
        .import_submodule("service")
        .make_service(lab, args.device or (), args.ch1_cores)
    )


def main() -> None:
    """Serve until terminated."""
    run_controller(get_argparser(), "pca_spectrum", create_awg_service)


if __name__ == "__main__":
    main()
