"""The model file: a NumPy archive of a JSON header and the training data. docs/formats.md defines the format."""

from __future__ import annotations

import json
import math
import os
import uuid
import zipfile
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tlrdask.collection import checks
from tlrdask.gp._names import checked_names
from tlrdask.gp._observations import Covariance, Nugget, Observations
from tlrdask.gp._structure import angle_of, assembled, is_data, matern_terms
from tlrdask.kernels import Kernel, Matern, OnColumns, Periodic, Product, Rotated, Sum

FilePath: TypeAlias = str | os.PathLike[str]

_FORMAT, _VERSIONS = "tlrdask-gp", (1, 2, 3)
_HEADER = "header.json"
_TYPES = {"matern": Matern, "periodic": Periodic, "sum": Sum, "product": Product, "on": OnColumns, "rotated": Rotated}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, MemoryError)


class ModelFileError(ValueError):
    """A model file cannot be read or written. The message gives the file, the cause and the remedy."""


@dataclass(frozen=True, eq=False)
class Model:
    data: Observations
    kernel: Covariance
    nugget: Nugget
    tol: float | None
    fit_nu: bool
    log_likelihood: float
    coordinate_names: tuple[str, ...] | None
    covariate_names: tuple[str, ...] | None
    has_dates: bool


def check_replaceable(path: FilePath) -> None:
    """Raise now, before a long fit, if `write_model` could not or would not write here."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ModelFileError(f"{path}: the folder {target.parent} does not exist. Create it, or choose another path.")
    if target.exists() and not _is_model(target):
        raise ModelFileError(f"{path} exists and is not a tlrdask model, so it is not replaced. Choose another path.")
    if not os.access(target.parent, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ModelFileError(f"{path}: there is no permission to write here. Choose another path.")


def write_model(path: FilePath, model: Model) -> None:
    header = json.dumps(_header_of(model), indent=2, allow_nan=False)
    arrays = {"coordinates": model.data.coordinates, "values": model.data.values, "nugget": np.asarray(model.nugget)}
    if model.data.covariates.size:
        arrays["covariates"] = model.data.covariates
    check_replaceable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".tlrdask-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                with archive.open(_HEADER, "w") as member:
                    member.write(header.encode())
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise ModelFileError(f"{path}: {error.strerror or error}. Check the path and the free space.") from error
    finally:
        temporary.unlink(missing_ok=True)


def read_model(path: FilePath) -> Model:
    try:
        with open(path, "rb") as file:
            if not _is_model(Path(path)):
                raise ModelFileError(f"{path} is not a tlrdask model, or is cut short. Make one with `tlrdask fit`.")
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["version"] not in _VERSIONS:
                    raise ModelFileError(
                        f"{path} has format version {header['version']!r}, and this tlrdask reads versions up to "
                        f"{_VERSIONS[-1]}. Upgrade tlrdask, or fit the model again."
                    )
                return _model_from(header, archive)
    except OSError as error:
        raise ModelFileError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from error
    except ModelFileError:
        raise
    except _DAMAGE as error:
        cause = f"missing: {error}" if isinstance(error, KeyError) else error
        raise ModelFileError(f"{path} is damaged ({cause}). Restore it, or fit the model again.") from error


def _is_model(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(json.loads(archive.read(_HEADER))["format"] == _FORMAT)
    except (OSError, *_DAMAGE):
        return False


def _header_of(model: Model) -> dict[str, Any]:
    if not is_data(model.kernel):
        raise TypeError(
            "a model file holds only kernels from tlrdask.kernels, and no code, such as the function of a Radial; "
            "pickle any other model"
        )
    terms = matern_terms(model.kernel)
    header: dict[str, Any] = {
        "format": _FORMAT,
        "version": 1,
        "kernel": [_parameters_of(term) for term in terms or ()],
        "trend": model.data.trend,
        "lonlat": model.data.lonlat,
        "tol": model.tol,
        "log_likelihood": model.log_likelihood,
        "coordinate_names": model.coordinate_names,
    }
    if model.fit_nu:
        header["fit_nu"] = True  # It changes no prediction, so a reader may ignore it.
    angle, count = angle_of(model.kernel), model.data.covariates.shape[1]
    has_further_axes = model.data.lonlat and model.data.coordinates.shape[1] > 2
    needs_tree = terms is None or has_further_axes or model.has_dates or model.data.values.ndim > 1
    if needs_tree or count or model.data.method != "ml" or angle is not None:
        header |= {"version": 2, "method": model.data.method, "angle": angle}
        header |= {"covariates": count, "covariate_names": model.covariate_names}
    if needs_tree:
        header |= {"version": 3, "kernel": _tree_of(model.kernel), "dates": model.has_dates}
        del header["angle"]
    return header


def _parameters_of(term: Matern) -> dict[str, Any]:
    return {
        "nu": "inf" if math.isinf(term.nu) else term.nu,
        "length_scale": term.length_scale,
        "variance": term.variance,
    }


def _tree_of(value: Any) -> Any:
    """A kernel as its type and its fields, which may hold further kernels."""
    if isinstance(value, tuple):
        return [_tree_of(item) for item in value]
    if not isinstance(value, Kernel):
        return value
    name = next(name for name, kind in _TYPES.items() if isinstance(value, kind))
    if isinstance(value, Matern):
        return {"type": name} | _parameters_of(value)
    return {"type": name} | {key: _tree_of(item) for key, item in vars(value).items()}


def _from_tree(tree: Any) -> Any:
    if isinstance(tree, list):
        return tuple(map(_from_tree, tree))
    if not isinstance(tree, dict):
        return tree
    if tree["type"] not in _TYPES:
        raise ValueError(f"there is no kernel of the type {tree['type']!r}")
    kind: Any = _TYPES[tree["type"]]
    return kind(*(_from_tree(tree[field.name]) for field in fields(kind)))


def _model_from(header: dict[str, Any], archive: zipfile.ZipFile) -> Model:
    def array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    if header["version"] == 1:
        header = header | {"method": "ml", "angle": None, "covariates": 0, "covariate_names": None}
    lonlat, fit_nu = header["lonlat"], header.get("fit_nu", False)
    has_dates = header["version"] >= 3 and header["dates"]
    if not all(isinstance(flag, bool) for flag in (lonlat, fit_nu, has_dates)):
        raise TypeError("lonlat, fit_nu and dates must be true or false")
    count = checks.whole_number("covariates", header["covariates"], least=0)
    covariates = array("covariates") if count else None
    data = Observations(array("coordinates"), array("values"), header["trend"], lonlat, covariates, header["method"])
    if data.covariates.shape[1] != count:
        raise ValueError(f"the header counts {count} covariates, and the array has {data.covariates.shape[1]}")
    if header["version"] >= 3:
        kernel = _from_tree(header["kernel"])
    else:
        terms = [Matern(term["nu"], term["length_scale"], term["variance"]) for term in header["kernel"]]
        kernel = assembled(terms, header["angle"])
    data.check_kernel(kernel)
    return Model(
        data,
        kernel,
        data.checked_nugget(array("nugget")),
        checks.tolerance(header["tol"]),
        fit_nu,
        float(header["log_likelihood"]),
        checked_names("coordinate", header["coordinate_names"], data.coordinates.shape[1]),
        checked_names("covariate", header["covariate_names"], count),
        has_dates,
    )
