"""The default engine: Gaussians on a small single-precision grid, and pruned FFTs.

Every atom is blurred, or sharpened, by one B chosen so that the narrowest Gaussian just escapes
aliasing, and the structure factors are corrected for it. Work is cut into pieces that do not
depend on the number of threads, so neither does any bit of the result.
"""

from collections.abc import Callable
from itertools import compress
from types import ModuleType

import numpy as np
import scipy.fft
from cctbx import xray

from rrr_cctbx.arrays import Complexes, Floats, Ints, Mask
from rrr_cctbx.atoms import B_PER_U, Atoms
from rrr_cctbx.density import gaussians, separable
from rrr_cctbx.density.engine import Overlaps
from rrr_cctbx.density.lattice import Lattice
from rrr_cctbx.kernels import parallel_map
from rrr_cctbx.simd import WIDTH

ALIASING = 5e-3  # the narrowest Gaussian's worst alias, relative to its true value
CUT = 15.0  # a Gaussian of average strength ends where it has fallen by 2 ** -CUT
SLAB_POINTS = 120_000  # a slab of planes stays in the cache from spreading to its transforms
ATOMS_PER_TASK = 256
LARGEST_B = 1e5  # Å²; such an atom would be spread over a billion points

_IDENTITY = np.array([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])


class FastEngine:
    """See ``Engine``. An instance reuses its buffers, so it serves one caller at a time."""

    def __init__(self, structure: xray.structure, indices: Ints) -> None:
        self.lattice = Lattice(structure, np.asarray(indices).reshape(-1, 3))
        self._terms = gaussians.form_factors(structure)
        self._owner = np.repeat(np.arange(len(self._terms.start) - 1), np.diff(self._terms.start))
        self._share = np.array([s.weight_without_occupancy() for s in structure.scatterers()])
        self._narrowest = np.minimum.reduceat(self._terms.b, self._terms.start[:-1])
        strength = np.abs(self._terms.a) / np.abs(self._terms.a).mean()
        self._cut = CUT + np.clip(np.log2(strength), -3, 2)
        self._to_covariance = gaussians.tensor_transform(self.lattice.to_grid).T / B_PER_U
        self._to_hessian = gaussians.tensor_transform(self.lattice.to_grid.T).T
        self._metric = _IDENTITY @ self._to_covariance

        nx, ny, nz = self.lattice.shape
        planes = max(2, SLAB_POINTS // (ny * nz))
        self._slabs = [slice(x, min(x + planes, nx)) for x in range(0, nx, planes)]
        self._mapped = np.zeros(len(self._slabs), dtype=bool)  # slabs that hold the current map
        self._grid = np.empty((nx, ny, nz + WIDTH), dtype=np.float32)
        self._spectrum = np.empty(self.lattice.spectrum_shape, dtype=np.complex64)
        self._table = np.empty((len(self._owner), gaussians.COLUMNS), dtype=np.float32)
        self._place = np.empty((len(self._owner), gaussians.PLACES), dtype=np.int64)
        self._tabulated: tuple = ()
        self._blur, self._unblur = 0.0, np.ones(len(self.lattice.s_squared))

    def structure_factors(self, atoms: Atoms) -> Complexes:
        self._choose_blur(atoms)
        self._tabulate(atoms)
        weight = (atoms.occupancy * self._share).astype(np.float32)[self._owner]
        nx, ny, nz = self.lattice.shape
        _, k_max, l_max = self.lattice.limits

        def transform_slab(planes: slice) -> None:
            slab, scratch = self._grid[planes], gaussians.scratch(self._runs)
            slab.fill(0)
            self._kernels.spread(self._table, self._place, weight, nx, planes.start, slab, *scratch)
            rows = scipy.fft.rfft(slab[:, :, :nz])[:, :, : l_max + 1]
            rows = scipy.fft.fft(rows, axis=1, overwrite_x=True)
            self._spectrum[planes, : k_max + 1] = rows[:, : k_max + 1]
            self._spectrum[planes, k_max + 1 :] = rows[:, ny - k_max :]

        for slab in np.flatnonzero(~self._reached):
            self._spectrum[self._slabs[slab]] = 0
        parallel_map(transform_slab, compress(self._slabs, self._reached))
        self._transform_x(scipy.fft.fft, "backward")
        return self.lattice.gather(self._spectrum, self._unblur)

    def gradients(self, atoms: Atoms, coefficients: Complexes) -> Atoms:
        return self.map(atoms, coefficients)(atoms).gradients(atoms)

    def map(self, atoms: Atoms, coefficients: Complexes) -> Callable[[Atoms], Overlaps]:
        self._choose_blur(atoms)
        coefficients = np.ascontiguousarray(coefficients, dtype=complex)
        if coefficients.shape != self._unblur.shape:
            raise ValueError("there must be one coefficient for each Miller index")
        self.lattice.scatter(coefficients, self._unblur, self._spectrum)
        self._transform_x(scipy.fft.ifft, "forward")
        self._mapped[:] = False
        return self._overlaps

    def _overlaps(self, atoms: Atoms) -> Overlaps:
        self._check(atoms)
        self._tabulate(atoms)
        parallel_map(self._map_slab, compress(self._slabs, self._reached & ~self._mapped))
        self._mapped |= self._reached
        out = np.zeros((len(atoms), gaussians.MOMENTS))

        def sample(first: int) -> None:
            start, rows = self._terms.start[first:], out[first : first + ATOMS_PER_TASK]
            scratch = gaussians.scratch(self._runs)
            self._kernels.sample(self._table, self._place, start, self._grid, rows, *scratch)

        parallel_map(sample, range(0, len(atoms), ATOMS_PER_TASK))
        out *= self._share[:, None]
        return Overlaps(
            out[:, 0], out[:, 1:4] @ self.lattice.to_grid, out[:, 4:] @ self._to_hessian
        )

    def _map_slab(self, planes: slice) -> None:
        _, ny, nz = self.lattice.shape
        _, k_max, l_max = self.lattice.limits
        slab = self._grid[planes]
        rows = np.zeros((len(slab), ny, nz // 2 + 1), dtype=np.complex64)
        held = rows[:, :, : l_max + 1]
        held[:, : k_max + 1] = self._spectrum[planes, : k_max + 1]
        held[:, ny - k_max :] = self._spectrum[planes, k_max + 1 :]
        _in_place(scipy.fft.ifft, held, 1, "forward")
        slab[:, :, :nz] = scipy.fft.irfft(rows, nz, norm="forward")
        slab[:, :, nz:] = slab[:, :, :WIDTH]

    def _slabs_reached(self) -> Mask:
        """In a cell of many copies, the one copy of the model leaves most slabs empty."""
        nx = self.lattice.shape[0]
        reach = min(self._place[:, 3].max(), nx)
        centres = np.flatnonzero(np.bincount(self._place[:, 0]))
        planes = (centres[:, None] + np.arange(-reach, reach + 1)) % nx
        return np.bincount(planes.ravel() // self._slabs[0].stop, minlength=len(self._slabs)) > 0

    def _transform_x(self, transform: Callable[..., Complexes], norm: str) -> None:
        parallel_map(
            lambda block: _in_place(transform, self._spectrum[block], 0, norm), self.lattice.blocks
        )

    def _check(self, atoms: Atoms) -> None:
        """The kernels trust their input."""
        if len(atoms) != len(self._share):
            raise ValueError(f"the engine has {len(self._share)} atoms, not {len(atoms)}")
        if not np.isfinite(atoms.xyz.sum() + atoms.b.sum() + atoms.b_aniso.sum()):
            raise ValueError("an atom has a position or a B that is not finite")
        if max(np.abs(atoms.b).max(), np.abs(atoms.b_aniso).max()) > LARGEST_B:
            raise ValueError(f"an atom has a B beyond {LARGEST_B:g} Å²")

    def _choose_blur(self, atoms: Atoms) -> None:
        self._check(atoms)
        least = atoms.b + self._narrowest
        if atoms.b_aniso.any():
            least += _least_eigenvalue(atoms.b_aniso)
        blur = np.ceil(-4 * np.log(ALIASING) / self.lattice.alias_margin - least.min())
        if blur != self._blur:
            self._blur, self._unblur = blur, np.exp(blur / 4 * self.lattice.s_squared)

    def _tabulate(self, atoms: Atoms) -> None:
        """A map is usually sampled where the last structure factors were calculated."""
        key = self._blur, atoms.xyz.tobytes(), atoms.b.tobytes(), atoms.b_aniso.tobytes()
        if key == self._tabulated:
            return
        centre = atoms.xyz @ self.lattice.to_grid.T
        covariance = atoms.b_aniso @ self._to_covariance
        covariance += (atoms.b + self._blur)[:, None] * self._metric
        grid = self._metric, self.lattice.shape
        self._runs = gaussians.tabulate(
            *self._terms, self._cut, centre, covariance, *grid, self._table, self._place
        )
        upright = np.abs(self._metric[4:]).max() < 1e-9 * self._metric[2]
        self._kernels: ModuleType = separable if upright and not atoms.b_aniso.any() else gaussians
        self._reached, self._tabulated = self._slabs_reached(), key


def _in_place(transform: Callable[..., Complexes], array: Complexes, axis: int, norm: str) -> None:
    result = transform(array, axis=axis, norm=norm, overwrite_x=True)
    if not np.may_share_memory(result, array):
        array[:] = result


def _least_eigenvalue(tensors: Floats) -> Floats:
    """From the trigonometric root of the cubic, which is many times quicker than LAPACK."""
    mean = tensors @ _IDENTITY / 3
    rest = tensors - mean[:, None] * _IDENTITY
    size = np.sqrt(rest**2 @ (2 - _IDENTITY) / 6) + 1e-30
    xx, yy, zz, xy, xz, yz = rest.T / size
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    return mean + 2 * size * np.cos((np.arccos(np.clip(determinant / 2, -1, 1)) + 2 * np.pi) / 3)
