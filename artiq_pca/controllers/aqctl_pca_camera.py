"""The camera controller. Which camera it opens, and which files, is fixed on its command line."""

import argparse
import importlib
from typing import Any

from artiq_pca.cameras.camera import Camera, Region
from artiq_pca.cameras.microscope_camera import MicroscopeCamera
from artiq_pca.cameras.pylablib_cameras import AndorSdk2, AndorSdk3, Hamamatsu
from artiq_pca.cameras.replay import ReplayCamera
from artiq_pca.cameras.service import CameraService
from artiq_pca.cameras.simulated import SimulatedCamera
from artiq_pca.errors import InputError
from artiq_pca.files.command_line_settings import parse_key_value
from artiq_pca.rpc.server import create_controller_parser, run_controller

DEFAULT_PORT = 3290
PYLABLIB: dict[str, Any] = {"andor-sdk2": AndorSdk2, "andor-sdk3": AndorSdk3, "hamamatsu": Hamamatsu}


def get_argparser() -> argparse.ArgumentParser:
    """Return the controller's argument parser."""
    parser = create_controller_parser("artiq-pca camera controller", DEFAULT_PORT)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--simulation", action="store_true", help="take frames from the simulated core")
    source.add_argument(
        "--replay", nargs="+", metavar="FRAMES", help="play recorded frames, one for each read"
    )
    source.add_argument(
        "--camera", choices=[*PYLABLIB, "microscope", "custom"], help="the kind of real camera"
    )
    parser.add_argument("--dataset", help="with --replay: which array to take from a file that holds several")
    parser.add_argument(
        "--frame-axis", choices=("first", "last"), help="with --replay: the axis that counts the frames"
    )
    parser.add_argument(
        "-d",
        "--device",
        help="which camera: its index from 0 (the default), or MODULE:CLASS for microscope and custom",
    )
    parser.add_argument(
        "--region",
        nargs=4,
        type=int,
        metavar=("TOP", "LEFT", "HEIGHT", "WIDTH"),
        help="the pixels to read out",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=parse_key_value,
        metavar="KEY=VALUE",
        help="a setting of the camera's library, such as temperature=-70; repeat for more",
    )
    parser.add_argument(
        "--soft-trigger",
        action="store_true",
        help="for a microscope camera with no trigger input, on the bench",
    )
    return parser


def create_camera_service(args: argparse.Namespace) -> CameraService:
    """Open the camera that `args` names. Raise `InputError` with a hint on failure."""
    if args.soft_trigger and args.camera != "microscope":
        raise InputError("--soft-trigger needs --camera microscope.")
    if args.camera is None and (args.device or args.region or args.set):
        raise InputError("--device, --region and --set need --camera.")
    if args.simulation:
        return SimulatedCamera()
    if args.replay:
        from artiq_pca.files.frames import read_frames

        return CameraService(ReplayCamera(read_frames(args.replay, args.dataset, frame_axis=args.frame_axis)))
    try:
        return CameraService(_open_camera(args))
    except InputError:
        raise
    except ImportError as error:
        extra = "pylablib" if args.camera in PYLABLIB else args.camera
        if extra == "custom":
            hint = "Check --device."
        else:
            hint = f'Install it: pip install "artiq-pca[{extra}]".'
        raise InputError(f"the camera's library is missing ({error}). {hint}") from error
    except Exception as error:  # each vendor's library has its own errors
        raise InputError(
            f"cannot open the {args.camera} camera: {type(error).__name__}: {error}\n"
            "Is the vendor's driver installed, and the camera on and free?"
        ) from error


def main() -> None:
    """Serve the camera until terminated."""
    run_controller(get_argparser(), "pca_camera", create_camera_service)


def _open_camera(args: argparse.Namespace) -> Camera:
    region = args.region and Region(*args.region)
    settings = dict(args.set)
    if camera_class := PYLABLIB.get(args.camera):
        if not (index := args.device or "0").isdecimal():
            raise InputError(f"--device {index} is not an index. Count the cameras from 0.")
        return camera_class(camera_class.open_device(int(index)), region, settings)
    module, _, name = (args.device or "").partition(":")
    if not (module and name):
        raise InputError(
            f"--camera {args.camera} needs --device MODULE:CLASS, such as microscope.cameras.pvcam:PVCamera."
        )
    device_class = getattr(importlib.import_module(module), name)
    if args.camera == "custom":
        return device_class(region, settings)
    return MicroscopeCamera(device_class(), region, settings, wired=not args.soft_trigger)


if __name__ == "__main__":
    main()
