"""ParaView files: one piece per rank and output time, and a .pvd that lists them."""

from pathlib import Path

import meshio
import numpy as np

from thermo_fd import files
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.workbench import Stretch, Workbench


class ParaViewWriter:
    def __init__(self, folder: Path, bench: Workbench) -> None:
        self._bench, case = bench, bench.case
        self._folder, self._comm, self._times = folder, bench.comm, bench.time_grid().times
        self._every, self._families = case.settings.output.paraview_every, case.families
        piece = Mesh(case.mesh.points[bench.local_vertices], bench.local_cells)
        self._points = np.pad(piece.points, ((0, 0), (0, 3 - piece.dimension)))
        kind = ("line", "triangle", "tetra")[piece.dimension - 1] if piece.is_simplicial else "quad"
        self._cells = [(kind, piece.cells_for_viewers)]
        self._pieces: dict[int, list[str]] | None = None

    def _is_due(self, step: int) -> bool:
        return step % self._every == 0 or step == len(self._times) - 1

    def _earlier_pieces(self, step: int) -> dict[int, list[str]]:
        """Those of a resumed run, which may have had other ranks. Any later ones are stale."""
        pieces: dict[int, list[str]] = {}
        for path in sorted(self._folder.glob("step_*_*.vtu")):
            number = path.stem.split("_")[1]
            if number.isdigit() and int(number) < step:
                pieces.setdefault(int(number), []).append(path.name)
            elif number.isdigit():
                path.unlink()
        return pieces

    def write(self, stretch: Stretch) -> None:
        """The steps that are due among those that the stretch has taken, or the start."""
        steps = range(min(stretch.step, stretch.step - len(stretch.rows) + 3), stretch.step + 1)
        if self._pieces is None:
            self._pieces = self._comm.bcast(self._earlier_pieces(steps[0]) if self._comm.rank == 0 else None)
        for step in filter(self._is_due, steps):
            level = {name: array[step - stretch.step - 1] for name, array in stretch.state.items()}
            fields = dict(zip(self._families.fields, self._families.joined(level), strict=True))
            if self._bench.case.solves_flow:
                flux = self._bench.darcy_flux(stretch, step).T
                fields["darcy_flux"] = np.pad(flux, ((0, 0), (0, 3 - flux.shape[1])))
            try:
                self._write_level(step, fields)
            except OSError as error:
                remedy = "Make room on that disk, or raise output.paraview_every, and run the command again."
                raise OSError(error.errno, f"{error.strerror}, while writing to {self._folder}. {remedy}") from error

    def _write_level(self, step: int, fields: dict[str, np.ndarray]) -> None:
        assert self._pieces is not None
        names = self._pieces[step] = [f"step_{step:08d}_{rank}.vtu" for rank in range(self._comm.size)]
        with files.atomic(self._folder / names[self._comm.rank]) as scratch:
            meshio.vtu.write(scratch, meshio.Mesh(self._points, self._cells, point_data=fields))
        if self._comm.rank == 0:
            entries = "".join(
                f'<DataSet timestep="{self._times[step]:.15g}" part="{part}" file="{name}"/>\n'
                for step, parts in self._pieces.items()
                for part, name in enumerate(parts)
            )
            text = f'<VTKFile type="Collection" version="0.1"><Collection>\n{entries}</Collection></VTKFile>\n'
            files.write_text(self._folder / "solution.pvd", text)
