"""Observations, free flags, F-model and map coefficients, under phenix.refine's labels."""

import errno
import tempfile
from pathlib import Path

import mmtbx.f_model
from cctbx import miller
from cctbx.array_family import flex

from rrr_cctbx.crystal.reading.reflections import Measurements

_MAPS = {"2FOFCWT": "2mFo-DFc", "FOFCWT": "mFo-DFc"}


class _Labels:
    """Names the columns of an array for ``add_miller_array``."""

    def __init__(self, phase_prefix: str) -> None:
        self._phase_prefix = phase_prefix

    def anomalous(self, root_label: str, sign: str | None = None) -> str:
        return root_label if sign is None else f"{root_label}({sign})"

    def sigmas(self, root_label: str, sign: str | None = None) -> str:
        return f"SIG{self.anomalous(root_label, sign)}"

    def phases(self, root_label: str, sign: str | None = None) -> str:
        return f"{self._phase_prefix}{root_label}"


def mtz_bytes(measurements: Measurements, fmodel: mmtbx.f_model.manager) -> bytes:
    observed = measurements.observed
    first = "I-obs" if observed.is_xray_intensity_array() else "F-obs"
    dataset = observed.as_mtz_dataset(first, label_decorator=_Labels(""), title="rrr_cctbx")

    def add(array: miller.array, label: str, phase_prefix: str = "") -> None:
        dataset.add_miller_array(array, label, label_decorator=_Labels(phase_prefix))

    add(measurements.free_set.flags, "R-free-flags")
    add(fmodel.f_obs().customized_copy().set_observation_type_xray_amplitude(), "F-obs-filtered")
    single = _detwinned(fmodel) if fmodel.twin_law else fmodel
    add(abs(fmodel.f_model_scaled_with_k1()).phase_transfer(single.f_model()), "F-model", "PHI")
    maps = single.electron_density_map()
    for label, kind in _MAPS.items():
        add(maps.map_coefficients(map_type=kind, isotropize=True), label, "PH")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "out.mtz")
        dataset.mtz_object().write(str(path))
        content = path.read_bytes()
    if b"MTZENDOFHEADERS" not in content:  # the CCP4 library does not report a failed write
        raise OSError(errno.ENOSPC, "No space left for temporary files", tempfile.gettempdir())
    return content


def _detwinned(fmodel: mmtbx.f_model.manager) -> mmtbx.f_model.manager:
    """One twin domain, with each intensity shared out in the model's proportions."""
    single = mmtbx.f_model.manager(
        f_obs=fmodel.f_obs(),
        r_free_flags=fmodel.r_free_flags(),
        f_calc=fmodel.f_calc(),
        f_mask=fmodel.f_masks(),
        k_mask=fmodel.k_masks(),
        k_isotropic=fmodel.k_isotropic(),
        k_anisotropic=fmodel.k_anisotropic(),
    )
    share = flex.abs(single.f_model().data()) / (abs(fmodel.f_model()).data() + 1e-12)
    single.update(f_obs=fmodel.f_obs().array(fmodel.f_obs().data() * share))
    return single
