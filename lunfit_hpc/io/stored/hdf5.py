"""The container of stored files: plain HDF5 with a format name, a version and a checksum."""

import functools
import json
import sys
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc import __version__
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import write_bytes

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LIBRARIES = ("numpy", "scipy", "numba", "dynesty")


def is_hdf5(path: str | Path) -> bool:
    """Whether a file starts as HDF5 does, or is named as if it did."""
    try:
        with Path(path).open("rb") as stream:
            return stream.read(8) == _SIGNATURE or Path(path).suffix.lower() in (".h5", ".hdf5")
    except OSError:
        return False


def write(
    path: str | Path, kind: str, version: int, items: Mapping[str, Any], *, sync: bool = True
) -> bytes:
    """Store each item as a dataset: an array as it is, and anything else as JSON text.

    Returns the file's content. It is built in memory, since one write suits a shared file system
    and needs no HDF5 lock.
    """
    import h5py

    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    items = {"versions": {"lunfit-hpc": __version__, **used, "h5py": h5py.__version__}, **items}
    arrays = {
        name: np.asarray(item if isinstance(item, np.ndarray) else _json(item), order="C")
        for name, item in items.items()
    }
    image = _image(
        {"format": kind, "format_version": version, "checksum": _checksum(arrays)}, arrays
    )
    write_bytes(path, image, sync=sync)
    return image


def _json(item: Any) -> bytes:
    return json.dumps(item, check_circular=False).encode()


def _image(attributes: Mapping[str, str | int], arrays: Mapping[str, np.ndarray]) -> bytes:
    """An HDF5 file, by h5py's quicker low-level calls, since a survey makes thousands."""
    from h5py import h5a, h5d, h5f, h5s, string_dtype

    in_memory, creation, link, dataset = _properties()
    # The name is never seen, but two files that are open at once must not share it.
    file = h5f.create(b"%d" % threading.get_ident(), fcpl=creation, fapl=in_memory)
    try:
        for name, value in attributes.items():
            array = np.array(value, string_dtype() if isinstance(value, str) else np.int64)
            h5a.create(file, name.encode(), _hdf5_type(array.dtype), _space(())).write(array)
        for name, array in arrays.items():
            kind, space = _hdf5_type(array.dtype), _space(array.shape)
            created = h5d.create(file, name.encode(), kind, space, dcpl=dataset, lcpl=link)
            created.write(h5s.ALL, h5s.ALL, array, kind)
        h5f.flush(file)
        return bytes(file.get_file_image())
    finally:
        file.close()


@functools.cache
def _properties() -> tuple[Any, Any, Any, Any]:
    """HDF5's property lists: for access to a file, and for making a file, a link and a dataset."""
    from h5py import h5f, h5p, h5t

    kinds = h5p.FILE_ACCESS, h5p.FILE_CREATE, h5p.LINK_CREATE, h5p.DATASET_CREATE
    access, creation, link, dataset = map(h5p.create, kinds)
    access.set_fapl_core(block_size=1 << 19, backing_store=False)
    access.set_libver_bounds(h5f.LIBVER_EARLIEST, h5f.LIBVER_LATEST)
    access.set_fclose_degree(h5f.CLOSE_STRONG)
    link.set_create_intermediate_group(True)
    link.set_char_encoding(h5t.CSET_UTF8)
    for properties in (creation, dataset):
        properties.set_obj_track_times(False)  # so that the same result is the same bytes
    return access, creation, link, dataset


@functools.lru_cache(maxsize=64)
def _space(shape: tuple[int, ...]) -> Any:
    from h5py import h5s

    return h5s.create_simple(shape)


@functools.lru_cache(maxsize=64)
def _hdf5_type(dtype: np.dtype) -> Any:
    from h5py import h5t

    return h5t.py_create(dtype, logical=True)


def read(path: str | Path, versions: Mapping[str, int]) -> tuple[str, dict[str, Any]]:
    """A file's kind and items. `versions` gives the newest version known of each kind."""
    import h5py

    try:
        image = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if not image.startswith(_SIGNATURE):
        raise damaged(path, "it is not HDF5")
    arrays: dict[str, np.ndarray] = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.nbytes > len(image):
                raise ValueError(f"{name} is larger than the file")
            arrays[name] = item[...]

    try:
        with h5py.File.in_memory(image) as file:
            kind, version = str(file.attrs.get("format")), int(file.attrs.get("format_version", 0))
            if kind in versions and version <= versions[kind]:
                file.visititems(collect)
                if file.attrs["checksum"] != _checksum(arrays):
                    raise ValueError("its checksum does not match")
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    if kind not in versions:
        raise InputError(
            f"{path}: is not a {' or '.join(versions)} file. Give one that lunfit wrote."
        )
    if version > versions[kind]:
        raise InputError(
            f"{path}: has the newer format version {version}, and lunfit-hpc {__version__} reads "
            f"up to {versions[kind]}. Upgrade lunfit-hpc."
        )
    return kind, {
        name: json.loads(array.item()) if array.ndim == 0 else array
        for name, array in arrays.items()
    }


def damaged(path: str | Path, cause: object) -> InputError:
    """The error for a file that cannot be what it claims."""
    return InputError(f"{path}: is damaged or not from lunfit ({cause}). Make or copy it again.")


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].data, zlib.crc32(name.encode(), checksum))
    return checksum
