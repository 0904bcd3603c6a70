"""A solve's time and memory through the public API alone, so that an earlier release can be measured too.

Usage: public.py CASE JSON_OVERRIDES REPEATS. The figures are those of the rank that needs the most.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import thermo_fd


def peak_kib() -> int:
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)


Simulation = thermo_fd.Simulation  # this imports the solver
imports, began = peak_kib(), time.perf_counter()
simulation = Simulation(thermo_fd.load_case(sys.argv[1], json.loads(sys.argv[2])))
simulation.solve(time=simulation.case.time.step)
start, seconds = time.perf_counter() - began, []
for _ in range(int(sys.argv[3])):
    began = time.perf_counter()
    quantities = simulation.solve().quantities
    seconds.append(time.perf_counter() - began)
found = {"start": start, "solve": min(seconds), "quantities": quantities, "peak_gib": peak_kib() / 2**20}
found["kib_per_vertex"] = (peak_kib() - imports) / len(simulation.case.mesh.points)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found), flush=True)
