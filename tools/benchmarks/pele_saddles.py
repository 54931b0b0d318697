"""Run by pele's own Python: prints as JSON the transition states that it finds in SECONDS, from SEED, for ATOMS.

It hops between minima, and from each makes a displaced transition-state search, with pele's compiled potential. The
push, the tolerance and the step limit are the best of a dozen settings or more for each size.
"""

import json
import sys
import time

import numpy as np
from pele.optimize import lbfgs_cpp
from pele.systems import LJCluster
from pele.transition_states import findTransitionState

seconds, seed, atoms = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
highest, size, tolerance, steps = {13: (-34, 0.35, 1e-3, 60), 38: (0, 0.1, 1e-2, 30)}[atoms]
np.random.seed(seed)
system = LJCluster(atoms)
potential, found = system.get_potential(), []
minimum = lbfgs_cpp(system.get_random_configuration(), potential).coords
deadline = time.perf_counter() + seconds
while time.perf_counter() < deadline:
    hop = lbfgs_cpp(minimum + np.random.uniform(-0.4, 0.4, 3 * atoms), potential)
    minimum = hop.coords if hop.success and hop.energy < highest else minimum
    push = np.random.normal(size=3 * atoms)
    try:
        saddle = findTransitionState(minimum + size * push, potential, tol=tolerance, nsteps=steps, verbosity=0)
    except Exception:  # a failed search is an ordinary event for it
        continue
    if saddle.success:
        found.append(saddle.coords.tolist())
print(json.dumps(found))
