"""ParaView files: one piece per rank and output time, and a .pvd that lists them."""

from pathlib import Path

import meshio
import numpy as np

from thermo_fd.io import files
from thermo_fd.model.case import field_names
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.simulation import Level, Simulation


class ParaViewWriter:
    def __init__(self, folder: Path, simulation: Simulation) -> None:
        case = simulation.case
        self._folder, self._comm, self._times = folder, simulation.comm, simulation.time_grid().times
        self._every, self._names = case.settings.output.paraview_every, field_names(case.species)
        piece = Mesh(case.mesh.points[simulation.local_vertices], simulation.local_cells)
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

    def write(self, level: Level) -> None:
        if self._pieces is None:
            self._pieces = self._comm.bcast(self._earlier_pieces(level.step) if self._comm.rank == 0 else None)
        if not self._is_due(level.step):
            return
        names = self._pieces[level.step] = [f"step_{level.step:08d}_{rank}.vtu" for rank in range(self._comm.size)]
        fields = dict(zip(self._names, np.concatenate(level.carry[:3]), strict=True))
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
