"""Name the formats that daskcum does not read, with a reader whose result it takes."""

from __future__ import annotations

import re

from daskcum._urls import Url
from daskcum._warnings import ReadingWarning, warn

_RASTER = "rioxarray.open_rasterio(path), with dim=('y', 'x')"
_NETCDF4 = "xarray.open_dataset(path, engine='netcdf4')"
#: For each format: a pattern of its first bytes, and what to pass in its place.
_FORMATS = {
    "a TIFF or GeoTIFF image": (rb"II[*+]\0|MM\0[*+]", _RASTER),
    "the header of an ENVI image": (rb"ENVI\s*[\r\n]", f"for the file of its data, {_RASTER}"),
    "a GRIB file": (
        rb"(.{0,80}\n)?GRIB...[\x01\x02]",
        "xarray.open_dataset(path, engine='cfgrib')",
    ),
    "an EDF or BDF recording": (
        rb"0 {7}.{160}\d\d\.\d\d\.\d\d|0 {7}[^\r\n]{248}|\xffBIOSEMI",
        "mne.io.read_raw(path).get_data(), with dim=1",
    ),
    "an old Excel file (.xls), or an encrypted one": (
        rb"\xd0\xcf\x11\xe0",
        "pandas.read_excel(path), or save it as xlsx or CSV",
    ),
    "a NetCDF file of the kind CDF-5": (rb"CDF\x05", _NETCDF4),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", _NETCDF4),
    "a FITS file": (rb"SIMPLE  = ", "astropy.io.fits.getdata(path)"),
    "a Feather or Arrow file": (rb"ARROW1|FEA1", "pandas.read_feather(path)"),
    "a WAV recording": (rb"RIFF....WAVE", "scipy.io.wavfile.read(path)[1]"),
    "a PNG or JPEG image": (rb"\x89PNG|\xff\xd8\xff", "imageio.v3.imread(path), with dim=(0, 1)"),
    "an OpenDocument sheet": (rb"PK.{28}mimetypeapplication/vnd.oasis", "pandas.read_excel(path)"),
    "an SQLite database": (rb"SQLite format 3", "pandas.read_sql(query, connection)"),
    "a Stata file": (rb"<stata_dta>", "pandas.read_stata(path)"),
    "a JSON file": (rb"\s*(\[\s*)?\{\s*\"", "pandas.read_json(path)"),
}

#: What stands in for a file that was not fetched: its first bytes, and the way to the file.
_STAND_INS = {
    "a pointer of Git LFS": (rb"version https://\S+/spec/v1\s", "run `git lfs pull`"),
    "a pointer of git-annex": (rb"[./\w]*/annex/objects/", "run `git annex get`"),
    "a pointer of DVC": (rb"outs:\s+- \w+:", "run `dvc pull`"),
    "a web page": (
        rb"(?is)(\xef\xbb\xbf)?(\s|<!--.*?-->)*<(!doctype html|html)",
        "download the raw file, or use pandas.read_html",
    ),
    "an XML document": (
        rb"\s*<(\?xml|Error>)",
        "it may be a server's refusal; else use pandas.read_xml",
    ),
}
_BINARY_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".npy", ".npz", ".xlsx", ".mat")


def _refuse(url: Url, name: str, reader: str) -> ValueError:
    return ValueError(f"{url} is {name}, which daskcum does not read; in Python, pass {reader}")


def refuse_foreign(url: Url, start: bytes) -> None:
    for name, (pattern, reader) in _FORMATS.items():
        if re.match(pattern, start, re.DOTALL):
            raise _refuse(url, name, reader)
    for name, (pattern, remedy) in _STAND_INS.items():
        if re.match(pattern, start):
            raise ValueError(f"{url} is {name}, and not the data itself; {remedy}")


def warn_of_suffix(url: Url) -> None:
    """Warn that a file with the suffix of a binary format is read as text."""
    if url.url.lower().endswith(_BINARY_SUFFIXES):
        warn(ReadingWarning, f"{url} is not of the format that its name says, and is read as text")


def refuse_envi(url: Url) -> None:
    """Raise for ENVI image data, which has no signature but has a ``.hdr`` file beside it."""
    filesystem, path = url.filesystem()
    if any(filesystem.exists(f"{stem}.hdr") for stem in (path, path.rpartition(".")[0])):
        raise _refuse(url, "an ENVI image", _RASTER)
