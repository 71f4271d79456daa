"""Reading a floor plan image as a viewer shows it."""

import os
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ftm_engine.arrays import Bytes
from ftm_engine.errors import InputError

MAX_PIXELS = 64_000_000
_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")
_TOO_LARGE = (
    f"the image has more than {MAX_PIXELS:,} pixels",
    "Scale it down; 5 cm a pixel will do.",
)


def read_image(path: str | os.PathLike[str]) -> Bytes:
    """RGB pixels of shape (rows, columns, 3), top row first, upright by the EXIF orientation.

    Transparent parts become white, or black if the drawing itself is nearly white.
    """
    with Path(path).open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow's remarks on size and on odd metadata.
        try:
            image = Image.open(stream, formats=_FORMATS)
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            return np.asarray(_flattened(image))
        except Image.DecompressionBombError:
            raise InputError(path, *_TOO_LARGE) from None
        except UnidentifiedImageError:
            cause = f"this is not an image in one of the formats {', '.join(_FORMATS)}"
            raise InputError(path, cause, "Export the plan as PNG.") from None
        except (OSError, SyntaxError, ValueError, EOFError) as error:
            cause = f"the image is damaged ({error})"
            raise InputError(path, cause, "Export the plan again.") from None


def _flattened(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow clips deep greys instead of scaling them.
        grey = np.nan_to_num(np.asarray(image, np.float32), posinf=0).clip(0)
        image = Image.fromarray((grey * (255 / max(grey.max(), 1e-6))).round().astype(np.uint8))
    if not image.has_transparency_data:
        return image.convert("RGB")
    image = image.convert("RGBA")
    opacity = image.getchannel("A")
    levels = np.cumsum(image.convert("L").histogram(mask=opacity))
    nearly_white = levels[160] < 0.01 * levels[-1]
    paper = Image.new("RGB", image.size, "black" if nearly_white else "white")
    paper.paste(image, mask=opacity)
    return paper
